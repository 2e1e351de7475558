"""Bone, scalp and air, which give the background field."""

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy import template
from bids_qsm.simulation.shapes import solid
from bids_qsm.simulation.tissue import Head, noise

AIR_PPM, FAT_PPM = 9.4, 0.6
BONE_PPM = (-2.6, -1.2)
SKULL_MM = (4, 7)
ROUGHNESS_MM = (0.3, 1.5)
ROUGHNESS_SIZE_MM = (3, 8)
SKIN_HEIGHT_MM = (11, 16)
CAVITY_STRETCH = (0.6, 1.3)
SINUS_WALL_MM = (0.5, 3)
SCALP_R2STAR_PER_S = (35, 60)
# Marrow lies where noise of unit spread exceeds this.
MARROW_THRESHOLD = (-0.5, 2)
# Frontal, ethmoid and sphenoid sinuses and the mastoids: centre and radii in template mm.
AIR_CAVITIES = (
    ((0, 70, -20), (22, 12, 14)),
    ((0, 42, -44), (18, 28, 20)),
    ((0, 10, -42), (15, 14, 12)),
    ((-58, -28, -46), (22, 14, 14)),
    ((58, -28, -46), (22, 14, 14)),
)


def add_skull_and_air(
    rng: np.random.Generator,
    head: Head,
    height_mm: Tensor,
    scalp_brightness: float,
    fat_share: float = 0.0,
) -> None:
    """Everything outside the brain; `height_mm` is the distance above its surface.

    `fat_share` is fat's part of the signal of the scalp and the marrow.
    """
    _, y, z = (torch.from_numpy(axis) for axis in template.coordinates_mm())
    roughness = noise(rng, rng.uniform(*ROUGHNESS_SIZE_MM))
    skull_mm = rng.uniform(*SKULL_MM) + rng.uniform(*ROUGHNESS_MM) * roughness
    marrow = (
        (height_mm > 2)
        & (height_mm < skull_mm - 1.5)
        & (noise(rng, 6) > rng.uniform(*MARROW_THRESHOLD))
    )
    # The cord and the nerves leave through gaps in the skull's base.
    window, gap = solid(
        template.SHAPE, (np.array([0, -42, -75]) - template.ORIGIN_MM).tolist(), (14, 16, 22)
    )
    bone = ~head.brain & (height_mm < skull_mm) & ~marrow
    bone[window] &= ~gap
    below = (z < -30 + 0.25 * y) & (height_mm < 35) & (y > -100)
    air = (height_mm > rng.uniform(*SKIN_HEIGHT_MM)) & ~below
    wall_mm = rng.uniform(*SINUS_WALL_MM)
    for centre, radii in AIR_CAVITIES:
        position = np.array(centre) - template.ORIGIN_MM + rng.normal(0, 3, 3)
        window, cavity = solid(
            template.SHAPE,
            position.tolist(),
            (np.array(radii) * rng.uniform(*CAVITY_STRETCH, 3)).tolist(),
        )
        air[window] |= cavity & (height_mm[window] > wall_mm) & (roughness[window] > -1.2)
    head.paint(~head.brain, 0.0, rng.uniform(*SCALP_R2STAR_PER_S), 0.8 * scalp_brightness)
    head.paint(bone, 0.0, 300, 0.05)
    head.paint(air, 0.0, 0, 0)
    head.outside_ppm = torch.where(air, AIR_PPM, bone * rng.uniform(*BONE_PPM))
    if fat_share:
        head.fat = fat_share * ~(head.brain | bone | air)
        head.outside_ppm += FAT_PPM * head.fat
