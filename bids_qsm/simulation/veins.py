"""Veins, from the faint ones of white matter to the great veins of the midline."""

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy import template
from bids_qsm.simulation.layout import Layout
from bids_qsm.simulation.shapes import vessel_paths
from bids_qsm.simulation.tissue import Head, band, blurred, noise, random_points

BLOOD_PPM = (0.2, 0.45)
FAINT_VEINS = (300, 2200)
FAINT_SHARE = (0.025, 0.11)
SMALL_VEINS = (5, 120)
LARGE_VEINS = (2, 16)
PIAL_SHARE = (0.02, 0.4)
PIAL_LEVEL = (0.3, 0.6)
PIAL_SPACING_MM = (9, 16)
PIAL_WIDTH = (0.07, 0.13)
SMALL_SHARE = (0.3, 1.0)
LARGE_SIGMA_MM = (0.6, 1.3)
WALL_SIGMA_MM = (0.3, 0.6)
BLOOD_R2STAR_PER_S = (40, 80)
BLOOD_DENSITY = (0.7, 1)
# Where the internal cerebral veins join, behind the thalami, in template mm.
GALEN_MM = (0, -38, 8)
SINUS_RADIUS_MM = (2.5, 5.0)
# How far a sinus's axis lies above the brain's surface, and the height of the transverse ones.
SINUS_HEIGHT_MM, TRANSVERSE_Z_MM = (-3.0, 1.0), (-28, -16)


def _paths(rng: np.random.Generator, where: Tensor, counts: tuple[int, int]) -> Tensor:
    starts = random_points(rng, where, int(rng.integers(*counts)))
    return vessel_paths(rng, starts, template.SHAPE).float()


def _pial_veins(rng: np.random.Generator, fluid: Tensor) -> Tensor:
    """Two sheets meet in a curve: here the brain's surface, and a random one that cuts it."""
    surface = band(blurred(fluid, 1.0), rng.uniform(*PIAL_LEVEL), 0.22)
    cut = band(noise(rng, rng.uniform(*PIAL_SPACING_MM)), 0, rng.uniform(*PIAL_WIDTH))
    return surface * cut * (0.9 * noise(rng, 10)).exp_().mul_(rng.uniform(*PIAL_SHARE))


def add_veins(rng: np.random.Generator, head: Head, layout: Layout, detail: float) -> None:
    """A vein narrower than a voxel takes only its share of it. `detail` scales the faint ones."""
    free = head.brain & (head.labels == 0)
    calibre = (0.5 * noise(rng, 12)).exp_()
    faint = _paths(rng, head.brain, FAINT_VEINS) * rng.uniform(*FAINT_SHARE)
    small = _paths(rng, free, SMALL_VEINS) * rng.uniform(*SMALL_SHARE) * free
    large = _paths(rng, free & ((layout.height_mm > -4) | (layout.fluid > 0.5)), LARGE_VEINS)
    deep = np.array(GALEN_MM) - template.ORIGIN_MM + rng.normal(0, 3, (rng.integers(4), 3))
    large += vessel_paths(rng, deep, template.SHAPE)
    large = (blurred(large, rng.uniform(*LARGE_SIGMA_MM)) * 12 - 0.5).clamp_(min=0) * free
    faint = detail * (faint * calibre + _pial_veins(rng, layout.fluid))
    share = torch.maximum(faint + small * calibre, large)
    head.vessels = blurred(share.clamp_(max=1), rng.uniform(*WALL_SIGMA_MM)) * head.brain
    head.paint(
        head.vessels,
        rng.uniform(*BLOOD_PPM),
        rng.uniform(*BLOOD_R2STAR_PER_S),
        rng.uniform(*BLOOD_DENSITY),
    )


def add_sinuses(rng: np.random.Generator, head: Head, height_mm: Tensor) -> None:
    """The superior sagittal and the transverse sinuses, which a brain mask takes in."""
    x, y, z = (torch.from_numpy(axis).float() for axis in template.coordinates_mm())
    level_mm, radius_mm = rng.uniform(*TRANSVERSE_Z_MM), rng.uniform(*SINUS_RADIUS_MM)
    across_mm = height_mm - rng.uniform(*SINUS_HEIGHT_MM)
    over_the_top = ((z > level_mm) & (y < -60)) | ((z > 20) & (y < 55))
    sagittal = torch.where(over_the_top, x.abs(), torch.inf)
    transverse = torch.where(y < -40, (z - level_mm).abs(), torch.inf)
    from_axis_mm = torch.hypot(torch.minimum(sagittal, transverse), across_mm)
    share = (radius_mm * (1 + 0.12 * noise(rng, 20)) - from_axis_mm + 0.5).clamp_(0, 1)
    head.paint(
        share,
        rng.uniform(*BLOOD_PPM),
        rng.uniform(*BLOOD_R2STAR_PER_S),
        rng.uniform(*BLOOD_DENSITY),
    )
    head.outside_ppm *= 1 - share
    head.white *= 1 - share
    head.vessels = head.vessels.maximum(share)
    head.brain = head.brain | (share > 0.5)
