"""The phase at TE = 0, which the coils and their combination leave (Eckstein et al. 2018).

    φ₀ = φ₁ - t₁ · unwrap(φ₂ - φ₁) / (t₂ - t₁)

This is noisy, but φ₀ is smooth nearly everywhere, and so is smoothed. Where it is not, as around a
pole of the coil combination, each voxel keeps its own estimate.
"""

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import TINY, smooth
from bids_qsm.physics.grids.geometry import along_axis
from bids_qsm.physics.phase.coarse_echoes import CoarseEchoes
from bids_qsm.physics.phase.echoes import Echoes, wrap
from bids_qsm.physics.phase.unwrapping import unwrap_best_path

COARSE_MM = 2.0
OFFSET_SIGMA_MM = 4.0
# Below this local coherence the offset is not smooth.
SMOOTH_OFFSET_COHERENCE = 0.6
# Smoothing is biased for about twice this far around such a place.
ROUGH_REACH_MM = 10.0


def _mean_ramp(signal: Tensor) -> Tensor:
    """The linear part of a signal's phase, as an off-centre echo leaves it."""
    ramp = torch.zeros_like(signal.real)
    for axis, size in enumerate(signal.shape):
        step = signal.narrow(axis, 1, size - 1) * signal.narrow(axis, 0, size - 1).conj()
        ramp += step.sum().angle() * along_axis(torch.arange(size, device=ramp.device), axis)
    return ramp


def _coil_offset(coarse: CoarseEchoes, echoes: Echoes) -> Tensor:
    def refine(volume: Tensor) -> Tensor:
        return coarse.refine(volume, echoes.phase_rad.shape[1:])

    def blurred(volume: Tensor, sigma_mm: float = OFFSET_SIGMA_MM) -> Tensor:
        return smooth(volume, coarse.voxel_mm, sigma_mm)

    weight, (first_s, second_s, *_) = coarse.magnitude[1] ** 2 * coarse.mask, coarse.times_s
    measured = coarse.phase_rad[0] - coarse.rad_per_s * first_s
    offset = _mean_ramp(torch.polar(weight.sqrt(), measured))
    mean = blurred(torch.polar(weight, measured - offset))
    rough = (mean.abs() < SMOOTH_OFFSET_COHERENCE * blurred(weight).clamp(min=TINY)) & coarse.mask
    offset += mean.angle()
    # Smoothing what is left over, twice more, undoes the first round's bias at the mask's edge.
    for _ in range(2):
        offset += blurred(torch.polar(weight, measured - offset)).angle()
    smoothed = torch.atan2(refine(offset.sin()), refine(offset.cos()))
    if not rough.any():
        return smoothed
    first, second = echoes.phase_rad[:2]
    expected = refine(coarse.rad_per_s) * (second_s - first_s)
    step = expected + wrap(second - first - expected)
    nearness = blurred(rough.float(), ROUGH_REACH_MM)
    own_share = refine((nearness / 0.003).clamp_(max=1))
    return smoothed + own_share * wrap(first - step * first_s / (second_s - first_s) - smoothed)


def remove_offsets(echoes: Echoes, mask: Tensor) -> Echoes:
    """Echoes whose phase is zero at TE = 0.

    One echo cannot tell offset from field and is returned as it is.
    """
    if len(echoes) == 1:
        return echoes
    coarse = CoarseEchoes.of(echoes, mask, COARSE_MM, unwrap_best_path)
    return echoes.less_phase([_coil_offset(coarse, echoes)] * len(echoes))
