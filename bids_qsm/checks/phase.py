"""Faults of the phase images."""

import numpy as np
import torch
from torch import Tensor

from bids_qsm.checks.evidence import Fault, ScanEvidence, whereabouts
from bids_qsm.physics.grids.filters import smooth
from bids_qsm.physics.phase.echoes import wrap
from bids_qsm.physics.phase.slice_offsets import field_jitter_ppm, least_jitter_ppm

LEAST_CORE_VOXELS = 2000
# A shimmed head's slow field is twice this or more, and the coils' phase adds to it. The limit on
# the phase follows from that, but stays within this range.
SLOW_SIGMA_MM, LEAST_SLOW_PPM, SLOW_LIMITS_RAD = 14.0, 0.008, (0.04, 0.2)
# Slow variation is most of any unfiltered phase.
LEAST_SLOW_SHARE = 0.5
# A wrap runs between voxels within this of ±π, and a smeared one does so over a few voxels.
NEAR_WRAP_RAD, SMEAR_VOXELS = 0.6, (2, 3, 4, 6)
SMEARED_SHARE, LEAST_SMEARED = 0.4, 30
# Levelling the slices leaves the slow part of their jumps, which from here on rivals the tissue.
GROSS_SLICE_FIELD_PPM = 0.015


def slow_phase_rad(scan: ScanEvidence) -> tuple[float, float]:
    """The typical size of the last echo's slowly varying phase, and of all its phase."""
    coarse, core = scan.coarse, scan.core
    phase = coarse.phase_rad[-1]
    # Stored phase may count from any origin.
    phase = wrap(phase - torch.polar(core.float(), phase).sum().angle())
    slow = smooth(torch.polar(core.float(), phase), coarse.grid.voxel_mm, SLOW_SIGMA_MM).angle()
    return float(slow[core].abs().median()), float(phase[core].abs().median())


def filtered(scan: ScanEvidence) -> Fault | None:
    """Any high-pass filter, of any width, leaves the phase with next to no slow variation."""
    if scan.core.sum() < LEAST_CORE_VOXELS:
        return None
    slow_rad, all_rad = slow_phase_rad(scan)
    least_rad = float(np.clip(LEAST_SLOW_PPM * scan.coarse.rad_per_ppm[-1], *SLOW_LIMITS_RAD))
    if slow_rad > least_rad or slow_rad > LEAST_SLOW_SHARE * all_rad:
        return None
    return Fault(
        "The phase was high-pass filtered, as for SWI: it has no slow variation anywhere. The map's"
        " values are far too low. Export the unfiltered phase, or the real and imaginary images."
    )


def smeared_share(phase_rad: Tensor, brain: Tensor, axis: int) -> float:
    """Of the wraps along an axis, the share that pass through values in between."""
    lines, inside = (v.movedim(axis, 0)[:, ::3, ::3].contiguous() for v in (phase_rad, brain))
    side = lines.sign() * (lines.abs() > torch.pi - NEAR_WRAP_RAD) * inside
    steps = wrap(lines.diff(dim=0))
    sharp, smeared = int((side[1:] * side[:-1] < 0).sum()), 0
    for width in (w for w in SMEAR_VOXELS if w + 3 < len(lines)):
        # Windows of a jump and one voxel either side, where the phase runs the other way or rests.
        sides, slopes = side.unfold(0, width + 3, 1), steps.unfold(0, width + 2, 1)
        jump = (sides[..., 1] * sides[..., -2] < 0) & ~sides[..., 2:-2].any(-1)
        for end in (0, -1):
            jump &= slopes[..., end] * sides[..., -2] < 0.15
        smeared += int(jump.sum())
    return smeared / (smeared + sharp) if smeared > LEAST_SMEARED else 0.0


def interpolated(scan: ScanEvidence) -> Fault | None:
    """A wrap in measured phase is one step of nearly 2π."""
    phase_rad = scan.echoes.phase_rad[-1]
    if max(smeared_share(phase_rad, scan.brain, axis) for axis in range(3)) < SMEARED_SHARE:
        return None
    return Fault(
        "The wrapped phase was interpolated or smoothed, so its wraps are smeared into false fields"
        " throughout the map. Export it without interpolation, filters or distortion correction,"
        " or resample the real and imaginary images instead."
    )


def _pole_fault(scan: ScanEvidence, place: Tensor, outcome: str) -> Fault:
    return Fault(
        f"A pole of the coil combination, where fringe lines end, runs through"
        f" {whereabouts(place, scan.coarse_brain)}; the report outlines it. {outcome} Combine the"
        " coils with a phase-preserving method, such as ASPIRE or adaptive combination with a"
        " prescan.",
        scan.refine(place),
    )


def poles_in_field(scan: ScanEvidence) -> Fault | None:
    """A pole that one echo cannot cancel, or that moves from echo to echo."""
    if scan.poles is None or scan.poles_cancel:
        return None
    outcome = "The tissue around it is left out of the map, and what is near it may still be wrong."
    return _pole_fault(scan, scan.poles, outcome)


def poles_cancelled(scan: ScanEvidence) -> Fault | None:
    """A pole that is the same in all echoes."""
    place = scan.poles
    outcome = "It is the same in all echoes and was removed, but the map is noisier around it."
    return None if place is None else _pole_fault(scan, place, outcome)


def slice_jitter(scan: ScanEvidence) -> Fault | None:
    """Steps between slices that cannot be removed. What removal leaves is judged in the map."""
    echoes = scan.corrections.echoes
    if len(echoes) == 1:
        jitter_ppm = max(field_jitter_ppm(echoes, scan.brain, axis) for axis in range(3))
        limit_ppm, why = least_jitter_ppm(echoes), "One echo cannot remove that"
    else:
        jitter_ppm, limit_ppm = scan.corrections.slice_field_ppm, GROSS_SLICE_FIELD_PPM
        why = "It differs too much between the echoes to be removed"
    if jitter_ppm < limit_ppm:
        return None
    return Fault(
        f"The phase jumps from slice to slice, as in a 2D scan. {why}, and the map is striped"
        " throughout. Use a 3D acquisition."
    )


def slice_offsets_removed(scan: ScanEvidence) -> Fault | None:
    """Steps between slices that were the same in all echoes."""
    if not scan.corrections.slice_offsets:
        return None
    return Fault(
        "The phase jumped between slices, as a 2D scan or a patchy coil combination leaves it. This"
        " was removed."
    )


def stray_echo(scan: ScanEvidence) -> Fault | None:
    """One echo that the others outvoted."""
    if (echo := scan.corrections.stray_echo) is None:
        return None
    return Fault(
        f"The phase of echo {echo + 1} of {len(scan.echoes)}, at"
        f" {1000 * scan.echoes.times_s[echo]:g} ms, is not in step with the others, so that echo"
        " was left out. Check its EchoTime, and that its file belongs to this scan."
    )


def echoes_disagree(scan: ScanEvidence) -> Fault | None:
    """Echoes that disagree, with no single one to blame."""
    if not scan.corrections.echoes_disagree:
        return None
    why = "Three echoes cannot show which is" if len(scan.echoes) == 3 else "More than one echo is"
    return Fault(
        f"Phase does not grow in step with EchoTime. {why} at fault, and the whole map may be"
        " wrong. Check each EchoTime, and that all echoes are of one scan and one coil combination;"
        " --bids-filter-file can leave an echo out."
    )
