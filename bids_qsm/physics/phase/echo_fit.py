"""Fits over echoes: the total field with its noise, and echo-wise results combined."""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import TINY, interior, masked_median
from bids_qsm.physics.grids.geometry import decimate
from bids_qsm.physics.grids.poisson import laplacian
from bids_qsm.physics.phase.echoes import Echoes, wrap
from bids_qsm.physics.phase.unwrapping import unwrap_in_space, unwrap_towards

# Voxels up to this much noisier than the median keep full weight, so that the weight marks
# poor data and does not draw the magnitude's anatomy into the map.
NOISE_TOLERANCE = 1.5
MEDIAN_TO_SD = 1.4826
# About that of a brain, from 1.5 to 7 T.
R2STAR_PER_S_PER_T = 6.5
SLIGHT_SHARE = 1 / 3


@dataclass(frozen=True)
class FieldFit:
    """A multi-echo fit of the field. Each volume is (x, y, z), and zero outside the mask.

    Attributes:
        field_ppm: The total field.
        noise_ppm: Its standard error.
        residual_rad: The echoes' root-mean-square misfit, weighted by squared magnitude.
    """

    field_ppm: Tensor
    noise_ppm: Tensor
    residual_rad: Tensor


def image_noise(echoes: Echoes, mask: Tensor) -> Tensor:
    """Estimate the thermal noise robustly, from the median absolute Laplacian of the first echo.

    Args:
        echoes: Only the first magnitude is read.
        mask: (x, y, z). Its interior is sampled.

    Returns:
        The noise's SD, a positive scalar in the magnitude's units.
    """
    roughness = laplacian(echoes.magnitude[0], (1, 1, 1)).abs_() / math.sqrt(42)
    return (MEDIAN_TO_SD * masked_median(roughness, interior(mask))).clamp(min=TINY)


def _first_field_ppm(echoes: Echoes, mask: Tensor) -> Tensor:
    """One spatial unwrapping, of the first echo or the first difference, whichever is shorter."""
    gains, phase = echoes.rad_per_ppm, echoes.phase_rad
    gain, wrapped = gains[0], phase[0]
    if len(echoes) > 1 and gains[1] - gains[0] < 0.9 * gains[0]:
        gain, wrapped = gains[1] - gains[0], phase[1] - phase[0]
    field = unwrap_in_space(wrapped, mask, echoes.grid.voxel_mm) / gain
    # Unwrapping leaves a whole number of turns open; unevenly spaced echoes settle it.
    sample = [decimate(x, (4, 4, 4)) for x in (phase, field, mask)]
    shifts = [turns * 2 * math.pi / gain for turns in (0, -1, 1)]
    agreement = [
        sum(
            ((p - g * (sample[1] + shift)).cos() * sample[2]).sum()
            for p, g in zip(sample[0], gains, strict=True)
        )
        for shift in shifts
    ]
    best = max(range(3), key=lambda index: float(agreement[index]) * (0.98 if index else 1))
    return field + shifts[best]


def fit_field(echoes: Echoes, mask: Tensor, noise: Tensor) -> FieldFit:
    """Fit the total field by least squares through the origin, weighted by squared magnitude.

        f = Σ mₑ² gₑ φₑ / Σ mₑ² gₑ²,   with gₑ = γ B₀ tₑ

    One spatial unwrapping starts it. Each echo is then unwrapped in time, towards the fit of the
    echoes before it.

    Args:
        echoes: Free of the phase offset at TE = 0.
        mask: (x, y, z), where the phase is reliable.
        noise: The images' noise SD, a scalar in the magnitude's units.

    Returns:
        The field in ppm, with its standard error and the misfit.
    """
    field = _first_field_ppm(echoes, mask)
    moment, precision = torch.zeros_like(field), torch.zeros_like(field)
    images = list(zip(echoes.magnitude, echoes.phase_rad, echoes.rad_per_ppm, strict=True))
    for magnitude, phase, gain in images:
        weight = magnitude**2
        moment.addcmul_(weight, unwrap_towards(phase, field * gain), value=gain)
        precision.add_(weight, alpha=gain**2)
        field = torch.where(precision > 0, moment / precision, field)

    misfit, power = moment.zero_(), torch.zeros_like(field)
    for magnitude, phase, gain in images:
        misfit += wrap(torch.sub(phase, field, alpha=gain)).mul_(magnitude).square_()
        power.addcmul_(magnitude, magnitude)
    # Echoes that disagree (partial volume, flow) make a voxel noisier than thermal noise alone.
    variance = (misfit / (2 * max(len(echoes) - 1, 1))).clamp_(min=noise**2)
    return FieldFit(
        field.mul_(mask),
        variance.div_(precision.clamp_(min=TINY)).sqrt_().mul_(mask),
        misfit.div_(power.clamp_(min=TINY)).sqrt_().mul_(mask),
    )


def data_weight(noise: Tensor, mask: Tensor) -> Tensor:
    """The weight of a data-fidelity term: the inverse of the noise, capped for ordinary voxels.

    Args:
        noise: (x, y, z), each voxel's noise SD in any unit.
        mask: (x, y, z).

    Returns:
        (x, y, z): 1 up to `NOISE_TOLERANCE` times the median noise, then less; 0 outside `mask`.
    """
    tolerated = NOISE_TOLERANCE * masked_median(noise, mask)
    return (tolerated / noise.clamp(min=TINY)).clamp_(max=1) * mask


def count_low_weight_echoes(echoes: Echoes) -> int:
    """How many of the first echoes have, together, little weight in `combine_echo_maps`.

    A brain's usual decay stands for the magnitude, so a GPU need not be asked.

    Args:
        echoes: Only their times and the field strength are read.

    Returns:
        The most whose weights add up to less than `SLIGHT_SHARE` of all. Two always remain.
    """
    r2star_per_s = R2STAR_PER_S_PER_T * echoes.field_strength_t
    weights = (time_s**2 * math.exp(-r2star_per_s * time_s) for time_s in echoes.times_s)
    sums = list(itertools.accumulate(weights))
    return sum(so_far < SLIGHT_SHARE * sums[-1] for so_far in sums[:-2])


def combine_echo_maps(maps: Iterator[Tensor], echoes: Echoes) -> Tensor:
    """Combine echo-wise maps by magnitude-weighted least squares (Gao et al. 2022, Eq. 4).

    x = (EᵀME)⁻¹EᵀMY, which is the maps' mean weighted by magnitude times TE².

    Args:
        maps: Yields one (..., x, y, z) map for each echo, in order. Only one is held at a time.
        echoes: Give the magnitudes and the echo times.

    Returns:
        (..., x, y, z), in the maps' unit.
    """

    def weight(echo: int) -> Tensor:
        relative_time = echoes.times_s[echo] / echoes.times_s[-1]
        return (echoes.magnitude[echo].float() + TINY).mul_(relative_time**2)

    total = next(maps) * weight(0)
    for echo in range(1, len(echoes)):
        total.addcmul_(next(maps), weight(echo))
    return total.div_(functools.reduce(Tensor.add_, map(weight, range(len(echoes)))))
