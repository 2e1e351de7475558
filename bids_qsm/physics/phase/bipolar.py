"""The phase that a bipolar readout adds to every echo of one polarity (Li et al. 2015).

    φₑ = φ₀ + ω tₑ + pₑ θ,   pₑ = 0 or 1

θ is smooth, and mostly a ramp along the readout. The second difference of three echoes' phase,
their bend, cancels φ₀ and ω, and leaves a known multiple of θ. Which echoes have p = 1 follows from
their times, since echoes may have been left out, and the data must then confirm it.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bids_qsm.physics.grids.integration import unwrap_least_squares
from bids_qsm.physics.phase.coarse_echoes import CoarseEchoes, fit_polynomial
from bids_qsm.physics.phase.echoes import Echoes, wrap

COARSE_MM, SIGMA_MM = 3.0, 4.0
THRESHOLD_RAD = 0.03
# An echo's time lies within this share of a spacing from its place in the train.
TIMING_TOLERANCE = 0.15


@dataclass(frozen=True)
class BipolarOffset:
    """The phase offset between odd and even echoes.

    Attributes:
        offset_rad: θ, (x, y, z) on the coarse grid.
        polarities: p for each echo, 0 or 1.
    """

    offset_rad: Tensor
    polarities: tuple[int, ...]

    def removed_from(self, coarse: CoarseEchoes) -> CoarseEchoes:
        """The coarse echoes, and their frequency, as a unipolar readout would have given them."""
        p, times_s = self.polarities, coarse.times_s
        added = torch.stack([polarity * self.offset_rad for polarity in p])
        rad_per_s = coarse.rad_per_s - (added[1] - added[0]) / (times_s[1] - times_s[0])
        return replace(coarse, phase_rad=coarse.phase_rad - added, rad_per_s=rad_per_s)


def _polarities(times_s: tuple[float, ...]) -> list[tuple[int, ...]]:
    """By the evenly spaced train that holds these times, and else by their order."""
    shortest_s = min(later - t for t, later in itertools.pairwise(times_s))
    by_order = tuple(echo % 2 for echo in range(len(times_s)))
    for parts in (1, 2, 3):
        places = [(t - times_s[0]) * parts / shortest_s for t in times_s]
        if all(abs(place - round(place)) < TIMING_TOLERANCE for place in places):
            return list(dict.fromkeys([tuple(round(place) % 2 for place in places), by_order]))
    return [by_order]


def _coherences(coarse: CoarseEchoes) -> Tensor:
    weights = map(coarse.weight, coarse.triples)
    return torch.stack([(w * coarse.bend(i).cos()).sum() / w.sum() for i, w in enumerate(weights)])


def _candidates(coarse: CoarseEchoes) -> Iterator[tuple[BipolarOffset, list[int]]]:
    """Each with the triples that it bends, besides the one that it was fitted to."""
    for p in _polarities(coarse.times_s):
        coefficients = [
            p[i + 2] - p[i + 1] - (p[i + 1] - p[i]) * coarse.spacing_ratio(i)
            for i in coarse.triples
        ]
        first, *others = (i for i in coarse.triples if coefficients[i])
        smoothed, weight = coarse.smoothed_bend(first, SIGMA_MM), coarse.weight(first)
        if smoothed.sum().real > math.cos(THRESHOLD_RAD) * smoothed.abs().sum():
            continue
        fitted = fit_polynomial(unwrap_least_squares(smoothed.angle(), coarse.mask), weight, 2)
        # Smoothing flattened the ramp at the mask's edge; what is left over needs no unwrapping.
        fitted += fit_polynomial(wrap(coarse.bend(first) - fitted), weight, 2)
        for turns in (0, -1, 1) if others else (0,):
            yield BipolarOffset((fitted + 2 * math.pi * turns) / coefficients[first], p), others


def find_bipolar_offset(coarse: CoarseEchoes) -> BipolarOffset | None:
    """Estimate θ as a quadratic polynomial in space, from the second difference of three echoes.

    The candidate that most raises the phase's linearity in echo time is taken.

    Args:
        coarse: The echoes. With two, θ passes for a field, and is harmless.

    Returns:
        The offset; None for a unipolar readout, or for fewer than three echoes.
    """
    if not coarse.triples:
        return None
    before, least_gain = _coherences(coarse), THRESHOLD_RAD**2 / 2
    best, best_gain = None, 0.0
    for candidate, others in _candidates(coarse):
        gains = _coherences(candidate.removed_from(coarse)) - before
        # Eddy currents bend the first echo alone; a bipolar offset straightens later ones too.
        confirmed = not others or gains[others].sum() > least_gain
        if confirmed and gains.sum() > best_gain + least_gain:
            best, best_gain = candidate, float(gains.sum())
    return best


def correct_bipolar(echoes: Echoes, mask: Tensor) -> Echoes | None:
    """Bipolar readout correction (after Li et al. 2015): remove the odd-even phase offset.

    Args:
        echoes: Three or more are needed to find it.
        mask: (x, y, z), where the phase is reliable.

    Returns:
        The echoes as a unipolar readout would have given them; None if no offset was found.
    """
    if len(echoes) < 3:
        return None
    coarse = CoarseEchoes.of(echoes, mask, COARSE_MM)
    if (bipolar := find_bipolar_offset(coarse)) is None:
        return None
    added_rad = coarse.refine(bipolar.offset_rad, mask.shape)
    return echoes.less_phase(polarity * added_rad for polarity in bipolar.polarities)
