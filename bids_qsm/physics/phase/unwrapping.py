"""Exact phase unwrapping: only whole turns are added."""

import math
import warnings

import numpy as np
import torch
from skimage.restoration import unwrap_phase
from torch import Tensor

from bids_qsm.limits import return_free_memory
from bids_qsm.physics.grids.filters import extended, largest_component, masked_median
from bids_qsm.physics.grids.geometry import decimate, extents, interpolate_decimated, strides_for
from bids_qsm.physics.phase.echoes import wrap

# The path takes about 300 bytes for each voxel of the mask.
LARGEST_PATH_VOXELS = 6_000_000
# In a larger box the path sets the peak of a run's memory.
LARGE_BOX_VOXELS = 1_000_000


def unwrap_best_path(phase_rad: Tensor, mask: Tensor) -> Tensor:
    """Best-path phase unwrapping (Abdul-Rahman et al. 2007), by scikit-image on the CPU.

    Voxels are joined in order of their reliability.

    Args:
        phase_rad: (x, y, z), wrapped.
        mask: (x, y, z), one connected component.

    Returns:
        (x, y, z) in radians, zero outside `mask`. Its median is within ±π, as a shimmed field's is.
    """
    box = tuple(slice(*span) for span in extents(mask))
    # The library ranks voxels on the array's faces at random, so none of the mask lies there.
    wrapped = np.pad(wrap(phase_rad[box]).cpu().numpy(), 1)
    outside = np.pad(~mask[box].cpu().numpy(), 1, constant_values=True)
    if wrapped.size > LARGE_BOX_VOXELS:
        return_free_memory()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = unwrap_phase(np.ma.masked_array(wrapped, outside), rng=0).filled(0)
    unwrapped = torch.zeros_like(phase_rad)
    unwrapped[box] = torch.from_numpy(result[1:-1, 1:-1, 1:-1]).to(unwrapped)
    turns = (masked_median(unwrapped, mask) / (2 * math.pi)).round()
    return (unwrapped - 2 * math.pi * turns) * mask


def unwrap_towards(phase_rad: Tensor, expected_rad: Tensor) -> Tensor:
    """Unwrap against a prediction, as temporal unwrapping does.

    Args:
        phase_rad: Wrapped, of any shape.
        expected_rad: The prediction, of the same shape.

    Returns:
        The phase plus the whole turns that bring each voxel within ±π of the prediction.
    """
    return wrap(phase_rad - expected_rad).add_(expected_rad)


def unwrap_in_space(phase_rad: Tensor, mask: Tensor, voxel_mm: tuple[float, ...]) -> Tensor:
    """Spatial unwrapping by `unwrap_best_path`, with a bound on its memory.

    A very large mask of fine voxels is unwrapped at about 1 mm, and the other voxels follow that.

    Args:
        phase_rad: (x, y, z), wrapped.
        mask: (x, y, z), one connected component.
        voxel_mm: The voxel's three sides.

    Returns:
        (x, y, z) in radians, zero outside `mask`.
    """
    strides = strides_for(voxel_mm, 1.0)
    if max(strides) == 1 or int(mask.sum()) <= LARGEST_PATH_VOXELS:
        return unwrap_best_path(phase_rad, mask)
    coarse_mask = largest_component(decimate(mask, strides))
    coarse = unwrap_best_path(decimate(phase_rad, strides), coarse_mask)
    # The mask's outermost voxels lie beyond the coarse ones.
    coarse = extended(coarse, coarse_mask)
    return unwrap_towards(phase_rad, interpolate_decimated(coarse, strides, mask.shape)).mul_(mask)
