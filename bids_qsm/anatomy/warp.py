"""A map between two worlds as a coarse displacement field, which is how it is saved too."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import nibabel as nib
import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from bids_qsm.anatomy.volume import Volume, grid_points, sample_together

# Deformations are smoother than this, and none is known more finely than the step. Both keep the
# files small.
SPACING_MM, STEP_MM, MOST_NODES = 4.0, 1 / 32, 300_000


@dataclass(frozen=True)
class Warp:
    """Adds to each position its displacement along x, y and z, interpolated linearly."""

    displacement_mm: tuple[Volume, ...]

    @classmethod
    def of(
        cls, move: Callable[[Tensor], Tensor], shape: tuple[int, ...], affine: np.ndarray
    ) -> "Warp":
        """A function of positions, sampled over the whole of an image's grid."""
        sides_mm = (np.array(shape) - 1) * nib.affines.voxel_sizes(affine)
        spacing_mm = max(SPACING_MM, (sides_mm.prod() / MOST_NODES) ** (1 / 3))
        nodes = tuple(math.ceil(mm / spacing_mm) + 1 for mm in sides_mm)
        # ITK takes only axes at right angles, and a file holds them in single precision.
        axes = scipy.linalg.polar(affine[:3, :3])[0] * spacing_mm
        grid = nib.affines.from_matvec(axes, affine[:3, 3]).astype(np.float32).astype(float)
        points = grid_points(nodes, grid)
        moved_mm = ((move(points) - points) / STEP_MM).round_().mul_(STEP_MM)
        return cls(tuple(Volume(axis.contiguous(), grid) for axis in moved_mm.unbind(-1)))

    def __call__(self, points: Tensor) -> Tensor:
        """Where positions of shape (..., 3) land."""
        return points + sample_together(self.displacement_mm, points).movedim(0, -1)

    def of_grid(self, shape: tuple[int, ...], affine: np.ndarray) -> Tensor:
        """The same, but quicker, for every voxel of a grid whose axes are those of this one's."""
        fine, points = Volume(torch.empty(shape, device="meta"), affine), grid_points(shape, affine)
        for axis, displacement in zip(points.unbind(-1), self.displacement_mm, strict=True):
            axis.add_(displacement.refined_to(fine))
        return points
