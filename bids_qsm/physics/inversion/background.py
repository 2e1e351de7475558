"""Background field removal. The field of sources outside the mask is harmonic inside it."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import ball_kernel
from bids_qsm.physics.grids.fourier import apply_kernel, to_image, to_kspace
from bids_qsm.physics.grids.poisson import ITERATIONS, PoissonSolver, conjugate_gradients, laplacian

RESHARP_RADIUS_MM = 1.5
RESHARP_REGULARISATION = 1e-6
RESHARP_ITERATIONS = 40
VSHARP_RADII_MM = (12.0, 9.0, 6.0, 4.0, 3.0, 2.0, 1.0)
VSHARP_THRESHOLD = 0.05


class BoundaryValueFilter(PoissonSolver):
    """Laplacian boundary value (LBV) background removal (Zhou et al. 2014).

    It keeps a field's Laplacian, and takes the local field as zero outside the mask. The field
    must be known one voxel past the mask. `solve` applies no high-pass filter.

    Args:
        mask: (x, y, z), where the local field is solved for.
        voxel_mm: The voxel's three sides.
        high_pass: A filter that takes more out of the Laplacian, as a single echo needs.
    """

    def __init__(
        self,
        mask: Tensor,
        voxel_mm: Sequence[float],
        high_pass: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(mask, voxel_mm)
        self._high_pass = high_pass

    def source(self, field_ppm: Tensor) -> Tensor:
        """The Laplacian of an (x, y, z) field in ppm per mm², after any high-pass filter."""
        return self.kept(laplacian(field_ppm, self.voxel_mm))

    def kept(self, source: Tensor) -> Tensor:
        """What any high-pass filter lets through of an (x, y, z) Laplacian, in ppm per mm²."""
        return self._high_pass(source) if self._high_pass else source

    def __call__(self, field_ppm: Tensor, *, iterations: int = ITERATIONS) -> Tensor:
        """Remove a field's harmonic part.

        Args:
            field_ppm: (x, y, z), the unwrapped total field.
            iterations: Of conjugate gradients.

        Returns:
            The local field, (x, y, z) in ppm, zero outside the mask.
        """
        return self.solve(self.source(field_ppm), iterations=iterations)


def _ball_fits(mask_spectrum: Tensor, kernel: Tensor, least: float, shape: torch.Size) -> Tensor:
    return to_image(mask_spectrum * kernel, shape) > 1 - least / 2


def resharp(field_ppm: Tensor, mask: Tensor, voxel_mm: Sequence[float]) -> tuple[Tensor, Tensor]:
    """RESHARP background removal (Sun and Wilman 2014), by preconditioned conjugate gradients.

    It minimises ‖M(δ-ρ)*(x - field)‖² + λ‖x‖², where ρ is the spherical mean value kernel.

    Args:
        field_ppm: (x, y, z), the unwrapped total field.
        mask: (x, y, z), where it is valid.
        voxel_mm: The voxel's three sides.

    Returns:
        The local field, (x, y, z) in ppm and zero outside M; and M, the mask eroded by the kernel.
    """
    smv_kernel, least = ball_kernel(mask.shape, voxel_mm, RESHARP_RADIUS_MM, mask.device)
    valid = _ball_fits(to_kspace(mask.float()), smv_kernel, least, mask.shape)
    difference = 1 - smv_kernel

    def normal(volume: Tensor) -> Tensor:
        return apply_kernel(apply_kernel(volume, difference).mul_(valid), difference)

    approximate_inverse = 1 / (difference**2 + 1e-4)
    local = conjugate_gradients(
        lambda volume: normal(volume).add_(volume, alpha=RESHARP_REGULARISATION),
        normal(field_ppm),
        RESHARP_ITERATIONS,
        lambda volume: apply_kernel(volume, approximate_inverse),
    )
    return local * valid, valid


def vsharp(field_ppm: Tensor, mask: Tensor, voxel_mm: Sequence[float]) -> tuple[Tensor, Tensor]:
    """V-SHARP background removal (Wu et al. 2012): spherical mean value filters of varying radius.

    Each voxel takes the largest ball that fits in the mask. A truncated deconvolution by the
    largest of all follows.

    Args:
        field_ppm: (x, y, z), the unwrapped total field.
        mask: (x, y, z), where it is valid.
        voxel_mm: The voxel's three sides.

    Returns:
        The local field, (x, y, z) in ppm; and the mask where any ball fits, outside which it is 0.
    """
    spectrum, mask_spectrum = to_kspace(field_ppm), to_kspace(mask.float())
    filtered, valid = torch.zeros_like(field_ppm), torch.zeros_like(mask)
    for radius_mm in VSHARP_RADII_MM[::-1]:
        smv_kernel, least = ball_kernel(mask.shape, voxel_mm, radius_mm, mask.device)
        fits = _ball_fits(mask_spectrum, smv_kernel, least, mask.shape)
        filtered = torch.where(fits, to_image(spectrum * (1 - smv_kernel), mask.shape), filtered)
        valid |= fits
    inverse = torch.where((1 - smv_kernel).abs() > VSHARP_THRESHOLD, 1 / (1 - smv_kernel), 0)
    return apply_kernel(filtered, inverse) * valid, valid
