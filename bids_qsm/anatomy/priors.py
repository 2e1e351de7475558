"""The template at the resolution that registration works at."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bids_qsm.anatomy import template
from bids_qsm.anatomy.volume import Volume
from bids_qsm.physics.workers import for_each

WORKING_MM = 2.0
# Structures that share a level of iron, and so a channel.
_IRON_GROUPS = (
    ("thalamus",),
    ("caudate", "putamen"),
    ("pallidum_external", "pallidum_internal"),
    ("substantia_nigra", "red_nucleus", "subthalamic_nucleus", "dentate"),
)


def signed_distance_mm(mask: np.ndarray, voxel_mm: float) -> Tensor:
    """The signed Euclidean distance transform of a mask.

    Args:
        mask: (x, y, z), boolean.
        voxel_mm: The side of its voxels, which must be cubes.

    Returns:
        (x, y, z), the distance to the mask's surface in mm, negative inside.
    """
    outside, inside = for_each(ndimage.distance_transform_edt, (~mask, mask))
    return torch.from_numpy(np.where(mask, 0.5 - inside, outside - 0.5) * voxel_mm).float()


@dataclass(frozen=True)
class Priors:
    """The template's outline and tissue priors, on one grid at `WORKING_MM`.

    Attributes:
        height_mm: The signed distance to the brain's surface, negative inside.
        tissues: Fractions from 0 to 1 of grey matter, white matter, the lateral ventricles, and
            then each of `_IRON_GROUPS`.
    """

    height_mm: Volume
    tissues: tuple[Volume, ...]


@functools.cache
def _priors() -> Priors:
    atlas = template.load_template()
    box = (slice(12, 180), slice(12, 220), slice(0, 172))

    def coarse(data: np.ndarray) -> Volume:
        return Volume(torch.from_numpy(data), template.AFFINE).window(box).coarse(WORKING_MM)

    def fraction(structures: tuple[str, ...]) -> Volume:
        indices = [template.label_index(name, side) for name in structures for side in "LR"]
        member = np.zeros(template.SHAPE, bool)
        member[template.DEEP_BRAIN] = np.isin(atlas.labels[template.DEEP_BRAIN], indices)
        return coarse(member)

    brain = coarse(atlas.brain)
    height = brain.with_data(signed_distance_mm(brain.data.numpy() > 0.5, WORKING_MM)).blurred(1.5)
    grey, white = (
        brain.with_data(coarse(tissue).data / 255) for tissue in (atlas.grey, atlas.white)
    )
    return Priors(height, (grey, white, fraction(("csf",)), *map(fraction, _IRON_GROUPS)))


def load_priors(device: torch.device | None = None) -> Priors:
    """The template's outline and tissues on a device. They are computed only once in a process."""
    priors = _priors()
    if device is None:
        return priors
    return Priors(priors.height_mm.to(device), tuple(one.to(device) for one in priors.tissues))
