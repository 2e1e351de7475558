"""The phase at TE = 0, which the coils and their combination leave (Eckstein et al. 2018).

    φ₀ = φ₁ - t₁ · unwrap(φ₂ - φ₁) / (t₂ - t₁)

This is noisy, but φ₀ is smooth nearly everywhere, and so is smoothed. `rough_offsets` has the rest.
"""

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import extended, smooth
from bids_qsm.physics.grids.geometry import along_axis
from bids_qsm.physics.phase.coarse_echoes import CoarseEchoes
from bids_qsm.physics.phase.echoes import Echoes, wrap
from bids_qsm.physics.phase.rough_offsets import offset_precision, rough_offset_rad
from bids_qsm.physics.phase.unwrapping import unwrap_best_path

COARSE_MM = 2.0
OFFSET_SIGMA_MM = 4.0


def mean_ramp(signal: Tensor) -> Tensor:
    """The linear part of a signal's phase, as an off-centre echo leaves it, from its mean steps.

    Args:
        signal: (x, y, z), complex.

    Returns:
        (x, y, z) in radians, zero at the first voxel.
    """
    ramp = torch.zeros_like(signal.real)
    for axis, size in enumerate(signal.shape):
        step = signal.narrow(axis, 1, size - 1) * signal.narrow(axis, 0, size - 1).conj()
        ramp += step.sum().angle() * along_axis(torch.arange(size, device=ramp.device), axis)
    return ramp


def _coil_offset(coarse: CoarseEchoes, echoes: Echoes, mask: Tensor) -> Tensor:
    def refine(volume: Tensor) -> Tensor:
        return coarse.refine(volume, echoes.phase_rad.shape[1:])

    def blurred(volume: Tensor) -> Tensor:
        return smooth(volume, coarse.voxel_mm, OFFSET_SIGMA_MM)

    weight, (first_s, second_s, *_) = coarse.magnitude[1] ** 2 * coarse.mask, coarse.times_s
    measured = coarse.phase_rad[0] - coarse.rad_per_s * first_s
    offset = mean_ramp(torch.polar(weight.sqrt(), measured))
    # Smoothing what is left over, twice more, undoes the first round's bias at the mask's edge.
    for _ in range(3):
        offset += blurred(torch.polar(weight, measured - offset)).angle()
    smoothed = torch.atan2(refine(offset.sin()), refine(offset.cos()))
    first, second = echoes.phase_rad[:2]
    expected = refine(extended(coarse.rad_per_s, coarse.mask)) * (second_s - first_s)
    step = expected + wrap(second - first - expected)
    residual_rad = wrap(first - step * first_s / (second_s - first_s) - smoothed)
    precision = offset_precision(echoes, mask)
    return smoothed.add_(rough_offset_rad(residual_rad, precision, echoes.grid.voxel_mm))


def remove_offsets(echoes: Echoes, mask: Tensor) -> Echoes:
    """Remove the coil's phase offset, extrapolated from two echoes (after Eckstein et al. 2018).

    Their phase difference is unwrapped by the best path on a coarse grid, on the CPU. The offset is
    smoothed, but for the detail that stands out of the noise.

    Args:
        echoes: Of a unipolar readout.
        mask: (x, y, z), where the phase is reliable.

    Returns:
        Echoes whose phase is zero at TE = 0. One echo cannot tell offset from field, and is
        returned as it is.
    """
    if len(echoes) == 1:
        return echoes
    coarse = CoarseEchoes.of(echoes, mask, COARSE_MM, unwrap_best_path)
    return echoes.less_phase([_coil_offset(coarse, echoes, mask)] * len(echoes))
