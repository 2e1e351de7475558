"""Phase that jumps from slice to slice, as where each slice of a 2D scan has its own offset."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from bids_qsm.physics.grids.filters import TINY, smooth_weighted
from bids_qsm.physics.phase.echoes import Echoes, wrap

IN_PLANE_STRIDE = 2
JITTER_RAD, JITTER_PPM = 0.02, 0.004
# The SD of a step less the mean of its two neighbours, for independent offsets of unit SD.
ROUGHNESS_GAIN = math.sqrt(5)
# A brain's mean over a whole slice has next to nothing that varies faster than this blur lets it.
SIGMA_SLICES = 1.5
# A slice with less than this share of the largest one's signal is too small to tell.
FULL_SHARE = 0.1


def _in_slices(volume: Tensor, axis: int) -> Tensor:
    return volume.movedim(axis, 0)[:, ::IN_PLANE_STRIDE, ::IN_PLANE_STRIDE]


def _mean_steps(steps_rad: Tensor, magnitude: Tensor, mask: Tensor, axis: int) -> Tensor:
    size = _in_slices(magnitude, axis) * _in_slices(mask, axis)
    return torch.polar(size[1:] * size[:-1], steps_rad).sum((1, 2))


def echo_steps(echoes: Echoes, mask: Tensor, axis: int, echo: int) -> Tensor:
    """One echo's phase difference from each slice to the next, as a weighted circular mean.

    Args:
        echoes: The scan.
        mask: (x, y, z), the voxels to average over.
        axis: The axis across the slices.
        echo: The echo's index.

    Returns:
        Complex (slices - 1,). The angle is the step in radians, and the modulus its weight.
    """
    steps_rad = _in_slices(echoes.phase_rad[echo], axis).diff(dim=0)
    return _mean_steps(steps_rad, echoes.magnitude[echo], mask, axis)


def offset_steps(echoes: Echoes, mask: Tensor, axis: int) -> Tensor:
    """The `echo_steps` at TE = 0, extrapolated from the first two echoes.

    Args:
        echoes: Two or more.
        mask: (x, y, z), the voxels to average over.
        axis: The axis across the slices.

    Returns:
        Complex (slices - 1,). The angle is the step in radians, and the modulus its weight.
    """
    first, second = (_in_slices(phase, axis).diff(dim=0) for phase in echoes.phase_rad[:2])
    lever = echoes.times_s[0] / (echoes.times_s[1] - echoes.times_s[0])
    return _mean_steps(first - lever * wrap(second - first), echoes.magnitude[1], mask, axis)


def jitter_rad(steps: Tensor) -> float:
    """Estimate the SD of independent slice offsets, from their third differences.

    Args:
        steps: Complex (slices - 1,), from `echo_steps` or `offset_steps`.

    Returns:
        The SD in radians. What changes smoothly across slices does not count.
    """
    curvature = wrap(steps.angle().diff())
    weight = steps.abs().unfold(0, 3, 1).amin(1) ** 2
    mean_square = (weight * (curvature.diff() / 2) ** 2).sum() / weight.sum().clamp(min=TINY)
    return float(mean_square.sqrt()) / ROUGHNESS_GAIN


def field_jitter_ppm(echoes: Echoes, mask: Tensor, axis: int) -> float:
    """The last echo's `jitter_rad` as a field. Breathing causes it, if it grows with echo time.

    Args:
        echoes: The scan.
        mask: (x, y, z), the voxels to average over.
        axis: The axis across the slices.

    Returns:
        The SD in ppm.
    """
    return jitter_rad(echo_steps(echoes, mask, axis, -1)) / echoes.rad_per_ppm[-1]


def least_jitter_ppm(echoes: Echoes) -> float:
    """The detection limit of `field_jitter_ppm`: below this it may be a 3D scan's ringing."""
    return max(JITTER_PPM, JITTER_RAD / echoes.rad_per_ppm[-1])


def fast_offsets_rad(steps: Tensor) -> Tensor:
    """Each slice's own phase, by summing the steps with a high-pass filter across the slices.

    Args:
        steps: Complex (slices - 1,), from `echo_steps`.

    Returns:
        (slices,) in radians, less all that changes smoothly across slices.
    """

    def high_pass(values: Tensor, weight: Tensor, sigma: float) -> Tensor:
        low = smooth_weighted(values[:, None, None], weight[:, None, None], (1, 1e3, 1e3), sigma)
        return values - low.flatten()

    weight, angles = steps.abs(), steps.angle()
    angles = torch.cat([angles[:1], wrap(angles.diff())]).cumsum(0)
    trust = (weight / (FULL_SHARE * weight.max() + TINY)).clamp_(max=1)
    offsets = functional.pad((high_pass(angles, weight, SIGMA_SLICES) * trust).cumsum(0), (1, 0))
    # What the sum has let drift is no slice's own.
    return high_pass(offsets, torch.ones_like(offsets), 3 * SIGMA_SLICES)
