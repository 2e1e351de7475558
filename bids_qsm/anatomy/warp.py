"""A transform between two worlds as a coarse displacement field, which is how it is saved too."""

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
    """A dense displacement field, which is interpolated linearly and added to each position.

    Attributes:
        displacement_mm: Three images on one grid, for the world's x, y and z.
    """

    displacement_mm: tuple[Volume, ...]

    @classmethod
    def of(
        cls, move: Callable[[Tensor], Tensor], shape: tuple[int, ...], affine: np.ndarray
    ) -> "Warp":
        """Sample a transform as a displacement field over the whole of an image's grid.

        Args:
            move: Takes world positions, as (..., 3) in mm, to those of the other world.
            shape: The image's three sizes.
            affine: (4, 4), from its voxel indices to mm.

        Returns:
            The field, rounded to `STEP_MM`, on nodes that are at least `SPACING_MM` apart.
        """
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
        """Where positions, as (..., 3) in mm, land."""
        return points + sample_together(self.displacement_mm, points).movedim(0, -1)

    def of_grid(self, shape: tuple[int, ...], affine: np.ndarray) -> Tensor:
        """Where every voxel of a grid lands, quicker than by calling the warp on their positions.

        Args:
            shape: The grid's three sizes.
            affine: (4, 4), from voxel indices to mm. Its axes must be parallel to the field's.

        Returns:
            (x, y, z, 3), in mm.
        """
        fine, points = Volume(torch.empty(shape, device="meta"), affine), grid_points(shape, affine)
        for axis, displacement in zip(points.unbind(-1), self.displacement_mm, strict=True):
            axis.add_(displacement.refined_to(fine))
        return points
