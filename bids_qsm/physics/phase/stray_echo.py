"""Whether phase is linear in echo time, and if not, which one echo is the outlier."""

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import TINY, smooth_weighted
from bids_qsm.physics.grids.integration import unwrap_least_squares
from bids_qsm.physics.phase.bipolar import find_bipolar_offset
from bids_qsm.physics.phase.coarse_echoes import CoarseEchoes, fit_polynomial
from bids_qsm.physics.phase.echoes import Echoes

SIGMA_MM = 6.0
# What a tenth of the brain may exceed. Eddy currents and white matter bend real echoes by a third
# as much. A bend that is linear in space gives a harmonic field, and matters less.
BEND_RAD, CURVED_BEND_RAD = 0.5, 0.22
# A wrong echo time bends the phase in proportion to the field; this is its share of the spacing.
TIMING_SHARE, TIMING_CORRELATION = 0.08, 0.7
# Echoes that have decayed further than this are noise, and weigh next to nothing in the fit.
FAINT_SHARE = 0.1


def _triple_misfit(coarse: CoarseEchoes, first: int) -> float:
    ratio, mask = coarse.spacing_ratio(first), coarse.mask
    bend = unwrap_least_squares(coarse.smoothed_bend(first, SIGMA_MM).angle(), mask)
    field = smooth_weighted(coarse.rad_per_s, coarse.weight(first), coarse.voxel_mm, SIGMA_MM)
    curved, field = ((v - fit_polynomial(v, mask.float(), 1))[mask] for v in (bend, field))
    # Uneven spacing magnifies the middle echo's error.
    lever = (1 + ratio) / 2
    misfits = [curved.abs().quantile(0.9) / (CURVED_BEND_RAD * lever)]
    if len(coarse.times_s) > 3:
        misfits.append(bend[mask].abs().quantile(0.9) / (BEND_RAD * lever))
    timing_s = (curved @ field).abs() / (field @ field + TINY)
    if timing_s * field.norm() > TIMING_CORRELATION * curved.norm():
        spacing_s = coarse.times_s[first + 2] - coarse.times_s[first + 1]
        misfits.append(timing_s / (TIMING_SHARE * spacing_s))
    return float(torch.stack(misfits).max())


def train_misfit(echoes: Echoes, mask: Tensor) -> float:
    """The phase's nonlinearity in echo time, from the second difference of each three echoes.

    Three echoes cannot tell a bend that is linear in space from a bipolar readout, so with no more
    than three only a curved one counts.

    Args:
        echoes: Two or more, on a coarse grid already.
        mask: (x, y, z), on that grid.

    Returns:
        The worst misfit over its limit: above 1 where the echoes disagree beyond what real ones do.
    """
    coarse = CoarseEchoes.of(echoes, mask, 0)
    if len(echoes) > 3 and (bipolar := find_bipolar_offset(coarse)):
        coarse = bipolar.removed_from(coarse)
    sizes = [magnitude[coarse.mask].median() for magnitude in coarse.magnitude]
    bright = [first for first in coarse.triples if sizes[first + 2] > FAINT_SHARE * sizes[0]]
    return max((_triple_misfit(coarse, first) for first in bright), default=0.0)


def find_stray_echo(echoes: Echoes, mask: Tensor) -> int | None:
    """Find an outlying echo by a leave-one-out search on `train_misfit`.

    Args:
        echoes: On a coarse grid already. At least three must remain to show that they agree.
        mask: (x, y, z), on that grid.

    Returns:
        The index of the echo without which the others agree; None if there is none.
    """
    if len(echoes) < 4:
        return None
    misfits = [train_misfit(echoes.without(echo), mask) for echo in range(len(echoes))]
    if len(echoes) == 4:
        # All four sets of three agree if the bend is linear; the right one is not bent at all.
        bends = [_mean_bend_rad(echoes.without(echo), mask) / BEND_RAD for echo in range(4)]
        misfits = list(map(max, misfits, bends))
    best = min(range(len(echoes)), key=misfits.__getitem__)
    return best if misfits[best] < 1 else None


def _mean_bend_rad(echoes: Echoes, mask: Tensor) -> float:
    coarse = CoarseEchoes.of(echoes, mask, 0)
    return float(coarse.smoothed_bend(0, SIGMA_MM).angle()[coarse.mask].abs().quantile(0.9))
