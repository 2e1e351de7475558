"""Fresh contrast for a head that was already scanned. Fields add, so it needs no second scan."""

import math

import numpy as np
import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import smooth_weighted
from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.simulation.shapes import smooth_noise, white_noise

# Real maps are flat on this scale: dark tracts surround bright nuclei. Without this, a network
# guesses slow trends from the simulator's anatomy, and lifts the whole base of a real brain.
LEVELLING_SIGMA_MM = (11.0, 18.0)
LEVELLED_SHARE = (0.45, 1.0)
# Lesions lie beyond this, and have no dark surround.
ORDINARY_PPM = 0.2
# One octave at each of these sizes in mm, with this typical RMS.
TEXTURE_PPM = {1.3: 0.004, 3.0: 0.003, 7.0: 0.003}
# Sources smaller than a voxel, in a voxel of 1 mm³ in ordinary tissue; iron-rich tissue has more.
SPECKLE_PPM = (0.002, 0.007)
SPECKLE_DOUBLES_AT_PPM = 0.1
SHARPER_BY = (0.0, 0.5)
OCTAVE_GAIN = (0, 1.6)


def varied_ppm(
    rng: np.random.Generator, chi_ppm: Tensor, mask: Tensor, grid: Grid, lifelike: float
) -> Tensor:
    """A change of χ that adds texture, and levels slow trends as far as it is `lifelike`."""
    ordinary = mask & (chi_ppm.abs() < ORDINARY_PPM)
    trend = smooth_weighted(chi_ppm, ordinary, grid.voxel_mm, rng.uniform(*LEVELLING_SIGMA_MM))
    change = trend.mul_(-lifelike * rng.uniform(*LEVELLED_SHARE))
    for scale_mm, rms_ppm in TEXTURE_PPM.items():
        voxels = [max(scale_mm / mm, 0.8) for mm in grid.voxel_mm]
        change.add_(
            smooth_noise(rng, mask.shape, voxels), alpha=rms_ppm * rng.uniform(*OCTAVE_GAIN)
        )
    return change.mul_(mask)


def unresolved_ppm(rng: np.random.Generator, chi_ppm: Tensor, mask: Tensor, grid: Grid) -> Tensor:
    """Sources that one scan's field shows, and that a map from many orientations averages out."""
    chi_ppm = chi_ppm.clamp(-ORDINARY_PPM, 2 * ORDINARY_PPM)
    size_ppm = rng.uniform(*SPECKLE_PPM) / max(math.prod(grid.voxel_mm), 1) ** 0.5
    # The product of two normal values has the long tails of scattered small vessels.
    speckle = white_noise(rng, mask.shape) * (1 + smooth_noise(rng, mask.shape, 2.0))
    speckle *= size_ppm * 0.5**0.5 * (1 + chi_ppm.clamp(0, ORDINARY_PPM) / SPECKLE_DOUBLES_AT_PPM)
    finest = chi_ppm - smooth_weighted(chi_ppm, mask, grid.voxel_mm, 0.6)
    return torch.add(speckle, finest, alpha=rng.uniform(*SHARPER_BY)).mul_(mask)
