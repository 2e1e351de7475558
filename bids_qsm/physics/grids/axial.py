"""Resampling to and from 1 mm voxels with B0 along the third axis."""

import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor
from torch.nn import functional

from bids_qsm.physics.grids.geometry import Grid

VOXEL_TOLERANCE_MM = 0.005
TILT_TOLERANCE_DEG = 0.2


def _resample(volume: Tensor, matrix: np.ndarray, shape: tuple[int, ...]) -> Tensor:
    """`matrix` takes the result's voxel offsets from its centre to the source's."""
    scaled = matrix * np.array(shape) / np.array(volume.shape)[:, None]
    theta = torch.tensor(
        np.pad(scaled[::-1, ::-1], ((0, 0), (0, 1))), dtype=torch.float32, device=volume.device
    )
    points = functional.affine_grid(theta[None], [1, 1, *shape], align_corners=False)
    return functional.grid_sample(volume.float()[None, None], points, align_corners=False)[0, 0]


class AxialGrid:
    """The 1 mm axial grid that holds a volume. Data that are on such a grid pass untouched.

    Args:
        shape: The native volume's (x, y, z) size.
        grid: Its voxel size and direction of B0.

    Attributes:
        shape: The size of the axial grid, which has the same centre.
        is_native: Whether the native grid is 1 mm and axial already.
    """

    def __init__(self, shape: tuple[int, ...], grid: Grid) -> None:
        self._native_shape = shape
        self.is_native = grid.tilt_deg < TILT_TOLERANCE_DEG and all(
            abs(mm - 1) < VOXEL_TOLERANCE_MM for mm in grid.voxel_mm
        )
        upright = Rotation.align_vectors([[0, 0, 1]], [grid.b0_direction])[0].as_matrix()
        self._from_native = upright * np.array(grid.voxel_mm)
        self.shape = tuple(np.ceil(np.abs(self._from_native) @ shape - 1e-3).astype(int).tolist())

    def from_native(self, volume: Tensor) -> Tensor:
        """Trilinear resampling of an (x, y, z) volume to `shape`; never give it wrapped phase."""
        return (
            volume
            if self.is_native
            else _resample(volume, np.linalg.inv(self._from_native), self.shape)
        )

    def to_native(self, volume: Tensor) -> Tensor:
        """Trilinear resampling of an (x, y, z) volume from the axial grid back to the scan's."""
        return (
            volume if self.is_native else _resample(volume, self._from_native, self._native_shape)
        )

    def result_to_native(self, volume: Tensor, mask: Tensor) -> Tensor:
        """Resample a masked map back, normalised by its mask so that its edge does not fade.

        Args:
            volume: (x, y, z) on the axial grid, in any unit.
            mask: (x, y, z) on the axial grid, where `volume` is valid.

        Returns:
            (x, y, z) on the scan's grid.
        """
        return self.to_native(volume * mask) / self.to_native(mask.float()).clamp(min=0.05)
