"""Deforming the parcels until their folds are those of one scan's tissues."""

from collections.abc import Callable

import torch
from torch import Tensor

from bids_qsm.anatomy.deformation import lucas_kanade_step_mm
from bids_qsm.anatomy.volume import Volume, sample_together
from bids_qsm.physics.grids.filters import smooth

WORKING_MM = 2.0
# The grid's voxels, the blur of the images, the reach of a step, and the number of steps.
LEVELS = ((4.0, 2.5, 8.0, 8), (2.0, 1.2, 4.0, 8))
FIELD_SMOOTHING_MM = 1.6


def register_to_tissues(
    tissues: list[Volume], known: Volume, atlas: list[Volume], to_atlas: Callable[[Tensor], Tensor]
) -> Callable[[Tensor], Tensor]:
    """A better `to_atlas`, by which the atlas's tissues meet the scan's where those are `known`."""
    coarse = known.coarse(WORKING_MM)
    placed = list(map(coarse.with_data, sample_together(atlas, to_atlas(coarse.points()))))
    tissues, shifts = [tissue.coarse(WORKING_MM) for tissue in tissues], list[Volume]()
    for voxel_mm, sigma_mm, window_sigma_mm, steps in LEVELS:
        grid = coarse.coarse(voxel_mm)
        points, weights = grid.points(), [(grid.data > 0.9).float()] * len(tissues)
        targets = [one.blurred(sigma_mm).coarse(voxel_mm).data for one in tissues]
        moving = [one.blurred(sigma_mm) for one in placed]
        shift_mm = sample_together(shifts, points) if shifts else torch.zeros(3, *grid.data.shape)
        for _ in range(steps):
            moved = sample_together(moving, points + shift_mm.movedim(0, -1))
            residuals = [own - target for own, target in zip(moved, targets, strict=True)]
            shift_mm += lucas_kanade_step_mm(
                residuals, targets, weights, grid.voxel_mm, window_sigma_mm
            )
            shift_mm = torch.stack([smooth(a, grid.voxel_mm, FIELD_SMOOTHING_MM) for a in shift_mm])
        shifts = list(map(grid.with_data, shift_mm))
    return lambda points: to_atlas(points + sample_together(shifts, points).movedim(0, -1))
