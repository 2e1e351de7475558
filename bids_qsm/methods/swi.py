"""Susceptibility-weighted images, darkened by the map and not by the phase.

The map's sign is settled and its background is gone, so veins are dark for every vendor and at
every angle to the main field, and no wraps show above the sinuses.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from bids_qsm.anatomy.brain_mask import bias_field_of, correct_bias
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.physics.grids.filters import smooth_weighted
from bids_qsm.physics.phase.echoes import Echoes

# Contrast wider than this is taken out of the map, so that it darkens veins more than nuclei.
DETAIL_SIGMA_MM = 4.0
# The weight falls from 1 at zero to 0 at about the susceptibility of venous blood.
BLACK_PPM = 0.4
WEIGHT_POWER = 3
PROJECTION_MM = 9.0


@dataclass(frozen=True)
class Swi:
    """Both are about 1 in tissue, and zero outside the brain. The projection spans `slices`."""

    image: Tensor
    minimum: Tensor
    slices: int


def combined_magnitude(echoes: Echoes) -> Tensor:
    """The root sum of squares."""
    return echoes.magnitude.square().sum(0).sqrt_()


def susceptibility_weighted(magnitude: Tensor, images: ScanImages) -> Swi:
    """Where the map is not valid, the magnitude stands alone."""
    combined = images.placed(magnitude)
    brightness = correct_bias(combined, bias_field_of(combined)).data
    slow_ppm = smooth_weighted(images.chi_ppm, images.valid, images.voxel_mm, DETAIL_SIGMA_MM)
    darkness = ((images.chi_ppm - slow_ppm) / BLACK_PPM).clamp_(0, 1) * images.valid
    image = brightness * (1 - darkness) ** WEIGHT_POWER * images.brain
    reach = max(1, round((PROJECTION_MM / images.voxel_mm[2] - 1) / 2))
    # Only valid voxels are projected, or bone in the mask's rim would darken the slices beside it.
    lines = torch.where(images.valid, -image, -torch.inf)
    minimum = -functional.max_pool1d(lines, 2 * reach + 1, stride=1, padding=reach)
    return Swi(image, minimum.minimum(image), 2 * reach + 1)
