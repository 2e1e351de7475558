"""The part of a coil's phase offset that is not smooth: patches, singularities and slice offsets.

Two echoes measure the offset in every voxel, but noisily. So its detail is kept only where that
stands out of the noise, as in a locally adaptive Wiener filter (Lee 1980).

An offset is alike in all echoes, and so is absent from their difference. All that could pass for
one is there too: thermal noise, ringing, flow and dephasing. So the difference tells the noise.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import (
    TINY,
    erode,
    interior,
    masked_median,
    smooth,
    smooth_weighted,
)
from bids_qsm.physics.grids.geometry import block_sums
from bids_qsm.physics.grids.integration import add_divergence, ends, from_blocks
from bids_qsm.physics.phase.echoes import Echoes, wrap

BLOCK_MM = 2.0
# Where the field steps by s radians from voxel to voxel, dephasing bends the phase by about this
# times s⁴: not at all in most of a brain, and by any amount as s nears half a turn.
DEPHASING_RAD = 0.3
# Rounding errors in simulated data must not pass for an offset.
LEAST_NOISE_RAD = 0.003
# A low bandwidth moves the fat of the scalp and the marrow this far into the brain, where it may
# bend the phase by this much.
FAT_SHIFT_MM, FAT_RAD = 4.0, 0.5
# Denoising across echoes gives them all the same fine phase, tissue's included. So a residual that
# is spread over the whole brain counts as noise, unless it is larger than this.
LARGEST_DENOISED_RAD = 0.15
# A faint patch shows only in local means. Their power, pooled over this many blocks, must be this
# many times white noise's, since partial Fourier and filters make noise alike in neighbours.
POOLING_BLOCKS, FAINT_POWER = 2.0, 1.2
# With less noise than this, the means would show the smooth offset's own small errors.
LEAST_FAINT_RAD = 0.03


class _LocalMeans:
    """Means around each voxel of a mask, which are computed on blocks of about `BLOCK_MM`."""

    def __init__(self, mask: Tensor, voxel_mm: Sequence[float]) -> None:
        self._mask, self._factors = mask.float(), [1 + (1.5 * mm < BLOCK_MM) for mm in voxel_mm]
        self._count = self._sums(self._mask).clamp_(min=TINY)
        self.is_filled = self._count > self._count.max() / 2

    def _sums(self, volume: Tensor) -> Tensor:
        return smooth(block_sums(volume, self._factors), (1, 1, 1), 1.0)

    def on_blocks(self, volume: Tensor) -> Tensor:
        return self._sums(volume * self._mask).div_(self._count)

    def noise_share(self, step_axis: int | None) -> float:
        """Of the noise's variance, what a mean keeps if the voxels of a block share their noise."""
        share = (4 * math.pi) ** -1.5
        # Successive steps cancel.
        return share if step_axis is None else share / (3 * self._factors[step_axis] ** 2)

    def to_voxels(self, blocks: Tensor) -> Tensor:
        return from_blocks(blocks, self._factors, self._mask.shape)


def offset_precision(echoes: Echoes, mask: Tensor) -> Tensor:
    """The precision of the offset that the first two echoes give in each voxel.

    It follows from the local variance of their phase difference, with a term for dephasing.

    Args:
        echoes: Two or more.
        mask: (x, y, z), where the phase is reliable.

    Returns:
        The inverse variance, (x, y, z) in rad⁻². It is zero outside the mask's interior, and low
        in its rim, whose signal may be shared with fat.
    """
    inside, (first_s, second_s, *_) = interior(mask), echoes.times_s
    means = _LocalMeans(inside, echoes.grid.voxel_mm)
    difference_rad = echoes.phase_rad[1] - echoes.phase_rad[0]

    def variance_along(axis: int) -> Tensor:
        step_rad = wrap(difference_rad.diff(dim=axis))
        # A second difference of white noise has six times its variance.
        own = add_divergence(torch.zeros_like(difference_rad), step_rad, axis).square_().div_(6)
        ends(own, axis)[0].add_(step_rad.square_().square_().square_(), alpha=DEPHASING_RAD**2)
        return means.on_blocks(own)

    lever = first_s / (second_s - first_s)
    variance = torch.stack([variance_along(axis) for axis in range(3)]).amax(0)
    variance.mul_(((1 + lever) ** 2 + lever**2) / 2).add_(LEAST_NOISE_RAD**2)
    rim = ~erode(mask, echoes.grid.voxel_mm, FAT_SHIFT_MM)
    return means.to_voxels(variance).add_(rim, alpha=FAT_RAD**2).reciprocal_().mul_(inside)


def _noise_gain(power: Tensor) -> Tensor:
    """Steeper than Wiener's 1 / power, so that nothing is left of a large jump."""
    return power.clamp(min=1).square_().reciprocal_()


def rough_offset_rad(
    residual_rad: Tensor, precision: Tensor, voxel_mm: Sequence[float], step_axis: int | None = None
) -> Tensor:
    """Denoise an offset's detail by locally adaptive Wiener-like shrinkage (after Lee 1980).

    Args:
        residual_rad: The measured offset less a smooth one; (x, y, z), of voxels or of steps.
        precision: Its inverse variance in rad⁻², of the same shape and zero outside the mask.
        voxel_mm: The voxel's three sides.
        step_axis: The axis of the steps; None for voxels.

    Returns:
        The shrunk residual in radians: zero where neither its local power nor that of its local
        means is more than the noise's.
    """
    means = _LocalMeans(precision > 0, voxel_mm)
    squares = residual_rad.square()
    spread = 2 * masked_median(means.on_blocks(squares), means.is_filled)
    floor = spread * (spread < LARGEST_DENOISED_RAD**2) + TINY
    noise = _noise_gain(means.on_blocks(squares.mul_(precision.clamp(max=1 / floor))))
    weight = precision.clamp(max=2 / spread.clamp(min=TINY))
    total = means.on_blocks(weight).clamp_(min=TINY)
    faint = means.on_blocks(weight.mul_(residual_rad)).div_(total).mul_(noise).square_()
    faint.div_(total.reciprocal_().add_(LEAST_FAINT_RAD**2) * means.noise_share(step_axis))
    faint = smooth_weighted(faint, means.is_filled, (1, 1, 1), POOLING_BLOCKS)
    return means.to_voxels(1 - noise * _noise_gain(faint / FAINT_POWER)).mul_(residual_rad)
