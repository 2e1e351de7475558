"""Telling the phase's sign from the data: veins and iron-rich nuclei are paramagnetic."""

import math
from dataclasses import dataclass

from torch import Tensor
from torch.nn import functional

from bids_qsm.anatomy.placement import band_pass, implausibility, place_template
from bids_qsm.anatomy.priors import WORKING_MM, load_priors
from bids_qsm.anatomy.volume import Volume, transform_points
from bids_qsm.physics.grids.filters import TINY, erode, smooth_weighted
from bids_qsm.physics.grids.geometry import strides_for

BLOCK_MM = 12.0
# Blocks vote, so that a calcification, however strong, counts only for the few that it touches.
CLEAR_Z_SCORE = 4.0
CLEAR_MAJORITY = 0.7
# Without veins, the edges of the tissues alone can reach a clear majority of either sign.
CERTAIN_MAJORITY = 0.85
CLEAR_NUCLEUS_PPM = 0.012


@dataclass(frozen=True)
class SignEvidence:
    """What a map says of the phase's sign.

    Attributes:
        verdict: 1 if the map clearly has the right sign, -1 if clearly not, and otherwise 0.
        paramagnetic_blocks: How many blocks have fine detail with a skewness above 1.
        diamagnetic_blocks: How many have one below -1.
        nuclei_ppm: The contrast of the left and right pallidum, and then of the midbrain's nuclei.
            Empty if the veins left no doubt, or the nuclei cannot be found.
    """

    verdict: int
    paramagnetic_blocks: int
    diamagnetic_blocks: int
    nuclei_ppm: tuple[float, ...] = ()


def _vein_votes(chi: Volume, valid: Tensor) -> tuple[int, int]:
    """How many blocks have fine detail skewed up, and how many down."""
    core = erode(valid, chi.voxel_mm, 4.0)
    fine = (chi.data - smooth_weighted(chi.data, valid, chi.voxel_mm, 2.5)) * core
    sides = [
        min(a, b) for a, b in zip(strides_for(chi.voxel_mm, BLOCK_MM), core.shape, strict=True)
    ]
    filled, second, third = (
        functional.avg_pool3d(x[None], sides)[0] for x in (core.float(), fine**2, fine**3)
    )
    skewness = (third / second.clamp(min=TINY) ** 1.5)[filled > 0.5]
    return int((skewness > 1).sum()), int((skewness < -1).sum())


def _nuclei_ppm(chi: Volume, valid: Tensor, magnitude: Volume | None) -> tuple[float, ...]:
    """Contrast of each side's pallidum and midbrain nuclei; none where they cannot be found."""
    mask = chi.with_data(valid).coarse(WORKING_MM)
    mask, coarse = mask.with_data((mask.data > 0.5).float()), chi.coarse(WORKING_MM)
    if not mask.data.any():
        return ()
    fit = place_template(mask, [magnitude.coarse(WORKING_MM), coarse] if magnitude else [coarse])
    if implausibility(fit):
        return ()
    contrast, found = band_pass(coarse, mask.data, 1.0), []
    for group in load_priors(valid.device).tissues[-2:]:
        points = group.points()[group.data > 0.5]
        for side in (-1, 1):
            moved = transform_points(
                fit.matrix, points[(side * points[:, 0] > 0) & (points[:, 2] > -24)]
            )
            seen = mask.sample(moved, outside="zeros") > 0.5
            if seen.float().mean() < 0.5:
                return ()
            found.append(round(float(contrast.sample(moved[seen]).mean()), 4))
    return tuple(found)


def _shared_sign(contrasts_ppm: tuple[float, ...]) -> int:
    """1 or -1 if all are clearly of that sign, and otherwise 0."""
    signs = {(ppm > CLEAR_NUCLEUS_PPM) - (ppm < -CLEAR_NUCLEUS_PPM) for ppm in contrasts_ppm}
    return signs.pop() if len(signs) == 1 else 0


def infer_phase_sign(chi: Volume, valid: Tensor, magnitude: Volume | None) -> SignEvidence:
    """Judge a map's sign by its veins, or failing that by its nuclei.

    Veins skew the high-pass filtered map upwards, so blocks of `BLOCK_MM` vote by their skewness,
    in a sign test. Unless that is certain, the template is placed. Both pallida can then undo a
    clear vote. To settle an unclear one, they and the midbrain's nuclei must all agree.

    Args:
        chi: A linear estimate of susceptibility, in ppm.
        valid: (x, y, z), where it holds.
        magnitude: On the same grid, if there is one. It helps to place the template.

    Returns:
        The verdict, with its evidence.
    """
    up, down = _vein_votes(chi, valid)
    z_score = (up - down) / math.sqrt(max(up + down, 1))
    vote, majority = 1 if up > down else -1, max(up, down) / max(up + down, 1)
    is_clear = abs(z_score) > CLEAR_Z_SCORE and majority > CLEAR_MAJORITY
    if is_clear and majority > CERTAIN_MAJORITY:
        return SignEvidence(vote, up, down)
    nuclei = _nuclei_ppm(chi, valid, magnitude)
    # Both pallida can be calcified, so they never decide without the midbrain.
    pallida, midbrain = _shared_sign(nuclei[:2]), _shared_sign(nuclei[2:])
    if is_clear:
        verdict = 0 if pallida == -vote and midbrain != vote else vote
    else:
        verdict = pallida if pallida == midbrain and pallida * z_score > -2 else 0
    return SignEvidence(verdict, up, down, nuclei)
