"""From a head's echoes to its total field: mend them, check them, and fit."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from bids_qsm.checks.catalogue import SCALED_ECHOES, SCAN_CHECKS, Finding, run_checks
from bids_qsm.checks.evidence import ScanEvidence
from bids_qsm.dataset.derivatives.record import Step
from bids_qsm.errors import DataError
from bids_qsm.limits import return_free_memory
from bids_qsm.methods.base import MethodOptions
from bids_qsm.physics.cone import directional_spectrum
from bids_qsm.physics.grids.filters import interior, largest_component
from bids_qsm.physics.grids.geometry import Box
from bids_qsm.physics.inversion.strong_sources import StrongSources, find_strong_sources
from bids_qsm.physics.phase.bipolar import correct_bipolar
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.physics.phase.phase_corrections import correct_phase
from bids_qsm.physics.phase.reliability import reliable_mask, without_phase
from bids_qsm.physics.phase.step_field import StepField, fit_step_field
from bids_qsm.physics.phase.total_field import TotalField
from bids_qsm.physics.phase.unwrapped_field import UnwrappedField, fit_unwrapped_field
from bids_qsm.physics.relaxation import fit_r2star
from bids_qsm.workflows.reconstruction.direction import Settled, StatedDirection, settle_direction
from bids_qsm.workflows.reconstruction.head import Head
from bids_qsm.workflows.running.fallback import compute_on
from bids_qsm.workflows.running.stages import Stages

MIN_VALID_VOXELS = 500
NOT_STATED = StatedDirection()


@dataclass(frozen=True)
class CheckedEchoes:
    """The mended `echoes` within a `box` around the `reliable` phase, and what was found in them.

    `raw` are those of the whole head, which are kept only for a method that needs them.
    """

    echoes: Echoes
    reliable: Tensor
    box: Box
    has_singularities: bool
    r2star_per_s: Tensor | None
    raw: Echoes | None
    steps: list[Step]
    findings: list[Finding]


@dataclass(frozen=True)
class HeadField:
    """All that is wanted of the echoes. `box` places the total field on the head's grid.

    The field is that of all but the strong `sources`. `raw` are the mended echoes, for a method
    that takes them as they are. `fitting_steps` lead from those to the field.
    """

    total: TotalField
    sources: StrongSources | None
    box: Box
    r2star_per_s: Tensor | None
    raw: Echoes | None
    correction_steps: list[Step]
    fitting_steps: list[Step]
    findings: list[Finding]


def _reliable(head: Head, scan: ScanEvidence, findings: list[Finding]) -> Tensor:
    reliable = reliable_mask(
        scan.corrections.echoes, scan.brain & ~without_phase(scan.echoes, scan.brain)
    )
    if scan.poles is not None and not scan.poles_cancel:
        reliable = largest_component(reliable & ~scan.refine(scan.poles).to(reliable.device))
    if int(interior(reliable).sum()) < MIN_VALID_VOXELS:
        remedy = " ".join(finding.text for finding in findings if finding.serious) or (
            "Check that this is unfiltered gradient-echo phase, properly coil-combined, and that"
            " the mask is right."
        )
        raise DataError(head.source, "almost none of the brain has usable phase", remedy)
    return reliable


def _total_field(
    echoes: Echoes,
    reliable: Tensor,
    options: MethodOptions,
    stated: StatedDirection,
    *,
    has_singularities: bool,
) -> tuple[TotalField, StrongSources | None, list[Step], Settled]:
    def unwrap(some: Echoes) -> UnwrappedField:
        total = fit_unwrapped_field(some, reliable)
        return total.without_branch_cuts() if has_singularities else total

    corrected, several = correct_bipolar(echoes, reliable), len(echoes) > 1
    echoes = corrected or echoes
    total: TotalField = unwrap(echoes) if options.unwraps else fit_step_field(echoes, reliable)
    spectrum = directional_spectrum(
        total.laplacian(), total.weight * interior(reliable), echoes.grid
    )
    settled = settle_direction(echoes.grid.b0_direction, stated, spectrum)
    # The fit itself does not depend on the direction.
    grid = replace(echoes.grid, b0_direction=settled.direction)
    echoes, total = (
        replace(echoes, grid=grid),
        replace(total, echoes=replace(total.echoes, grid=grid)),
    )
    return_free_memory()
    sources = find_strong_sources(echoes, total) if options.isolates_sources else None
    if sources is not None and isinstance(total, StepField):
        sources.take_out_of(total, echoes)
    elif sources is not None:
        del total
        total = unwrap(sources.removed_from(echoes)).ignoring(sources.open_voids(reliable))
    ran = {
        "bipolar-correction": corrected is not None,
        "strong-sources": sources is not None,
        "phase-offset": several,
        "best-path" if options.unwraps else "wrapped-steps": True,
        "echo-fit": several,
    }
    return (
        total,
        sources and sources.halved(),
        [Step(name) for name, did in ran.items() if did],
        settled,
    )


def _correction_steps(scan: ScanEvidence) -> list[Step]:
    steps = [Step("slice-offsets")] if scan.corrections.slice_offsets else []
    if (stray := scan.corrections.stray_echo) is not None:
        time_ms = round(1000 * scan.echoes.times_s[stray], 4)
        steps.append(Step("echo-rejection", echo_time_ms=time_ms))
    return steps


def check_echoes(
    head: Head,
    echoes: Echoes,
    options: MethodOptions,
    device: torch.device,
    stages: Stages,
    metadata: dict[str, Any] | None = None,
) -> CheckedEchoes:
    """Correct and check the echoes, fit R2*, and keep only their part with reliable phase."""

    def check_on(chosen: torch.device) -> CheckedEchoes:
        with stages("checking the echoes"):
            given, brain = echoes.to(chosen), head.brain.to(chosen)
            scan = ScanEvidence(
                given,
                correct_phase(given, brain),
                brain,
                head.mask_step,
                head.motion_percent,
                head.sharpness,
                metadata or {},
            )
            findings, mended = run_checks(SCAN_CHECKS, scan), scan.corrections.echoes
        with stages("R2*"):
            has_r2star = len(mended) > 1 and all(f.name != SCALED_ECHOES for f in findings)
            r2star = fit_r2star(mended, brain).cpu() if has_r2star else None
        with stages("total field"):
            reliable = _reliable(head, scan, findings)
            box = Box.around(reliable, mended.grid.voxel_mm)
            boxed = mended.cropped(box), box.crop(reliable), box, not scan.poles_cancel
        raw = mended if options.takes_raw_phase else None
        return CheckedEchoes(*boxed, r2star, raw, _correction_steps(scan), findings)

    return compute_on(device, check_on, stages.name)[0]


def fit_head_field(
    checked: CheckedEchoes,
    options: MethodOptions,
    device: torch.device,
    stages: Stages,
    stated: StatedDirection = NOT_STATED,
) -> HeadField:
    """The total field, the main field's direction and any strong sources."""

    def fit_on(chosen: torch.device) -> HeadField:
        echoes, reliable = checked.echoes.to(chosen), checked.reliable.to(chosen)
        with stages("total field"):
            total, sources, steps, settled = _total_field(
                echoes, reliable, options, stated, has_singularities=checked.has_singularities
            )
        raw = checked.raw and replace(checked.raw, grid=total.echoes.grid)
        corrections, findings = checked.steps + settled.steps, checked.findings + settled.findings
        return HeadField(
            total, sources, checked.box, checked.r2star_per_s, raw, corrections, steps, findings
        )

    return compute_on(device, fit_on, stages.name)[0]
