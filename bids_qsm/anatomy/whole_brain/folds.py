"""Deforming the parcels until their folds are those of one scan's tissues."""

from collections.abc import Callable

import torch
from torch import Tensor

from bids_qsm.anatomy.deformation import lucas_kanade_step_mm
from bids_qsm.anatomy.volume import Volume, sample_together
from bids_qsm.physics.grids.filters import smooth

WORKING_MM = 2.0
# In mm the grid's voxels, and the SDs of the images' blur and of a step's window; then the steps.
LEVELS = ((4.0, 2.5, 8.0, 8), (2.0, 1.2, 4.0, 8))
FIELD_SMOOTHING_MM = 1.6


def register_to_tissues(
    tissues: list[Volume], known: Volume, atlas: list[Volume], to_atlas: Callable[[Tensor], Tensor]
) -> Callable[[Tensor], Tensor]:
    """Refine a registration, so that the atlas's tissue maps meet the scan's.

    It is coarse to fine, by the steps of Lucas and Kanade (1981), with the demons' Gaussian
    smoothing of the displacement (Thirion 1998).

    Args:
        tissues: The scan's tissue probabilities, from 0 to 1.
        known: On their grid, 1 where they can be trusted and 0 elsewhere.
        atlas: The same tissues' fractions, on one grid in template space.
        to_atlas: Takes the scan's world positions, as (..., 3) in mm, to template space.

    Returns:
        A better `to_atlas`.
    """
    coarse = known.coarse(WORKING_MM)
    placed = list(map(coarse.with_data, sample_together(atlas, to_atlas(coarse.points()))))
    tissues, shifts = [tissue.coarse(WORKING_MM) for tissue in tissues], list[Volume]()
    for voxel_mm, sigma_mm, window_sigma_mm, steps in LEVELS:
        grid = coarse.coarse(voxel_mm)
        points, weights = grid.points(), [(grid.data > 0.9).float()] * len(tissues)
        targets = [one.blurred(sigma_mm).coarse(voxel_mm).data for one in tissues]
        moving = [one.blurred(sigma_mm) for one in placed]
        shift_mm = sample_together(shifts, points) if shifts else torch.zeros(3, *grid.data.shape)
        # A step is along the grid's axes, which in an oblique scan are not the world's.
        to_world = torch.tensor(grid.affine[:3, :3] / grid.voxel_mm).float()
        for _ in range(steps):
            moved = sample_together(moving, points + shift_mm.movedim(0, -1))
            residuals = [own - target for own, target in zip(moved, targets, strict=True)]
            step_mm = lucas_kanade_step_mm(
                residuals, targets, weights, grid.voxel_mm, window_sigma_mm
            )
            shift_mm += torch.tensordot(to_world, step_mm, 1)
            shift_mm = torch.stack([smooth(a, grid.voxel_mm, FIELD_SMOOTHING_MM) for a in shift_mm])
        shifts = list(map(grid.with_data, shift_mm))
    return lambda points: to_atlas(points + sample_together(shifts, points).movedim(0, -1))
