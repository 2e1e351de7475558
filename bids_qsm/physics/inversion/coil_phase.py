"""Taking the coil's phase out of one echo's Laplacian. It is smooth, but it is not harmonic."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from bids_qsm.physics.grids.filters import TINY, erode, smooth
from bids_qsm.physics.grids.fourier import apply_kernel, frequencies_per_mm
from bids_qsm.physics.grids.geometry import Grid

# Many rounds of a wide blur cut off more sharply than one of a narrow blur, here at waves of 8 cm.
# So they take all of the coil's phase, and little of the nuclei's field.
SIGMA_MM, ROUNDS, COARSE_MM = 36.0, 48, 8.0
# A soft edge, because a sum of Laplacians is all boundary term where it ends sharply.
EDGE_MM = 5.0
# Where the squared dipole kernel is below this, tissue gives next to no field and the inversion
# magnifies the coil's. So shorter waves go there, down to those that this blur lets through.
CONE_WIDTH, CONE_SIGMA_MM = 0.01, 6.0
LEAST_TAPER = 0.3


class CoilPhaseFilter:
    """A high-pass filter for a single echo's Laplacian, inside one mask.

    It subtracts an iterated, normalised Gaussian blur, and then shorter waves near the magic-angle
    cone.

    Args:
        mask: (x, y, z), where the Laplacian is valid.
        grid: Gives the voxel size.
        kernel: The dipole kernel, as a half spectrum.
    """

    def __init__(self, mask: Tensor, grid: Grid, kernel: Tensor) -> None:
        voxel_mm = self._voxel_mm = grid.voxel_mm
        core = erode(mask, voxel_mm, EDGE_MM).float()
        self._taper = smooth(core, voxel_mm, EDGE_MM / 2) ** 2 * mask
        sides_mm = [size * mm for size, mm in zip(mask.shape, voxel_mm, strict=True)]
        self._cells = [math.ceil(mm / COARSE_MM) for mm in sides_mm]
        self._cell_mm = [mm / count for mm, count in zip(sides_mm, self._cells, strict=True)]
        self._cell_taper = self._pooled(self._taper)
        kx, ky, kz = frequencies_per_mm(mask.shape, voxel_mm, mask.device)
        blur = torch.exp(-2 * (math.pi * CONE_SIGMA_MM) ** 2 * (kx**2 + ky**2 + kz**2))
        self._cone = blur * CONE_WIDTH / (CONE_WIDTH + kernel**2)
        self._cone_total = smooth(self._taper, voxel_mm, CONE_SIGMA_MM).clamp_(min=LEAST_TAPER)

    def _pooled(self, volume: Tensor) -> Tensor:
        return functional.interpolate(volume[None, None], self._cells, mode="area")[0, 0]

    def _low_pass(self, laplacian: Tensor) -> Tensor:
        blurred = self._pooled(smooth(laplacian * self._taper, self._voxel_mm, SIGMA_MM))
        total = smooth(self._cell_taper, self._cell_mm, SIGMA_MM).clamp_(min=TINY)
        low = torch.zeros_like(blurred)
        for _ in range(ROUNDS):
            low += (blurred - smooth(low * self._cell_taper, self._cell_mm, SIGMA_MM)) / total
        return functional.interpolate(low[None, None], laplacian.shape, mode="trilinear")[0, 0]

    def __call__(self, laplacian: Tensor) -> Tensor:
        """An (x, y, z) Laplacian less what is taken for the coil's, both in ppm per mm²."""
        kept = laplacian - self._low_pass(laplacian)
        return kept - apply_kernel(kept * self._taper, self._cone) / self._cone_total
