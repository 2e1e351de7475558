"""Finding a stimulator's leads in the magnitude, as long, straight, dark lines.

A lead that is thinner than a voxel, or nearly parallel to the field, hardly shows in the map,
though the field of its tip spoils the nucleus that it ends in. But it always dephases the signal.
"""

import math

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy.volume import Volume, transform_points
from bids_qsm.physics.grids.filters import TINY, dilate, erode, masked_median, smooth_weighted

# In blocks of this size veins fade, and a lead does not.
BLOCK_MM, SURROUNDINGS_SIGMA_MM = 2.0, 5.0
# Off the midline, hardly a vessel runs straight for so far.
LENGTH_MM, SAMPLES = 40.0, 21
# For most of its length, a lead has less than this share of its surroundings' signal. On every side
# of it the signal is back, or it is part of a sheet such as the tentorium.
DARK_SHARE, LENGTH_SHARE = 0.6, 0.8
BRIGHT_SHARE, SIDE_MM, SIDES = 0.85, 5.0, 16
# The straight sinus is such a line. The band that it lies in widens backwards, for a turned head.
MIDLINE_MM, MIDLINE_WIDENING = 12.0, 0.5
# A lead is aimed at a deep nucleus, so its line passes this near the brain's centre.
AIM_MM = 40.0
# A pole of the coil combination is a dark line too, but only around a lead is R2* raised.
DECAY_SIGMA_MM, RAISED_PER_S = 2.0, 5.0
MOST_POINTS, LINES_AT_ONCE = 1500, 1000


def _candidates_mm(brightness: Volume, inside: Tensor) -> Tensor:
    """The ends of each line between dark points that lies as a lead may, as (line, 2, 3)."""
    points_mm = brightness.points()
    dark = (brightness.data < DARK_SHARE) & erode(inside, brightness.voxel_mm, SIDE_MM)
    dark_mm = points_mm[dark][brightness.data[dark].argsort(stable=True)[:MOST_POINTS]]
    apart_mm = torch.cdist(dark_mm, dark_mm).triu()
    ends_mm = dark_mm[((apart_mm > LENGTH_MM) & (apart_mm < LENGTH_MM + 2 * BLOCK_MM)).nonzero()]
    middle_mm, along_mm = ends_mm.mean(1) - points_mm[inside].mean(0), ends_mm.diff(dim=1)[:, 0]
    is_aimed = torch.linalg.cross(middle_mm, along_mm).norm(dim=1) < AIM_MM * along_mm.norm(dim=1)
    x, y, _ = middle_mm.T
    return ends_mm[is_aimed & (x.abs() > MIDLINE_MM - MIDLINE_WIDENING * y.clamp(max=0))]


def _along_leads_mm(brightness: Volume, raised_per_s: Volume | None, ends_mm: Tensor) -> Tensor:
    """Points along those of the lines that are dark between bright sides, as (point, 3)."""
    lines_mm = torch.lerp(ends_mm[:, :1], ends_mm[:, 1:], torch.linspace(0, 1, SAMPLES)[:, None])
    is_dark = brightness.sample(lines_mm).quantile(LENGTH_SHARE, 1) < DARK_SHARE
    if raised_per_s:
        is_dark &= raised_per_s.sample(lines_mm).median(1).values > RAISED_PER_S
    if not is_dark.any():
        return lines_mm.new_zeros(0, 3)
    lines_mm, angles = lines_mm[is_dark], torch.arange(SIDES) * 2 * math.pi / SIDES
    across = torch.linalg.svd(ends_mm[is_dark].diff(dim=1)).Vh[:, 1:]
    shifts_mm = SIDE_MM * torch.stack([angles.cos(), angles.sin()], 1) @ across
    sides = brightness.sample(lines_mm[:, None] + shifts_mm[:, :, None]).median(2).values
    return lines_mm[sides.amin(1) > BRIGHT_SHARE].flatten(0, 1)


def find_leads(magnitude: Volume, r2star_per_s: Tensor | None, valid: Tensor) -> Tensor:
    """Test the lines between pairs of dark points against the signal beside them.

    Args:
        magnitude: T2*-weighted, in RAS order.
        r2star_per_s: (x, y, z) on its grid, if the scan has it.
        valid: (x, y, z), where the map holds.

    Returns:
        (x, y, z), the valid voxels within `BLOCK_MM` of a lead's axis.
    """
    # Along the grid's own axes, so that the midline follows the slices' planning.
    affine, leads = np.diag([*magnitude.voxel_mm, 1]), torch.zeros_like(valid)
    coarse, share = (Volume(v, affine).coarse(BLOCK_MM) for v in (magnitude.data, valid))
    inside = share.data > 0.5
    around = smooth_weighted(coarse.data, inside, coarse.voxel_mm, SURROUNDINGS_SIGMA_MM)
    brightness = coarse.with_data(coarse.data / around.clamp_(min=TINY))
    if not len(candidates_mm := _candidates_mm(brightness, inside)):
        return leads
    raised = None
    if r2star_per_s is not None:
        excess_per_s = (r2star_per_s - masked_median(r2star_per_s, valid)) * valid
        raised = Volume(excess_per_s, affine).coarse(BLOCK_MM).blurred(DECAY_SIGMA_MM)
    for ends_mm in candidates_mm.split(LINES_AT_ONCE):
        points_mm = _along_leads_mm(brightness, raised, ends_mm)
        indices = transform_points(np.linalg.inv(affine), points_mm)
        leads[tuple(indices.round().long().T)] = True
    return dilate(leads, magnitude.voxel_mm, BLOCK_MM) & valid if leads.any() else leads
