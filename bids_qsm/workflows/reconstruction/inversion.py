"""From a head's total field to its maps: settle the sign, invert, and check."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.checks.catalogue import MAP_CHECKS, Finding, run_checks
from bids_qsm.checks.large_sources import describe_sources
from bids_qsm.checks.measures import measure_map, unexplained_field, with_echoes
from bids_qsm.dataset.derivatives.record import LargeSource, PhaseSign, Quality, Step
from bids_qsm.dataset.scans.orientation import Direction
from bids_qsm.errors import DataError
from bids_qsm.methods import published
from bids_qsm.methods.base import LocalField, Maps, MethodOptions, settled
from bids_qsm.methods.catalogue import run_method
from bids_qsm.methods.local_field import boundary_value_field
from bids_qsm.networks.device import CPU
from bids_qsm.notices import Notice
from bids_qsm.physics.grids.geometry import Box
from bids_qsm.physics.inversion.strong_sources import StrongSources
from bids_qsm.physics.phase.total_field import TotalField
from bids_qsm.quantities import STEP_PPM
from bids_qsm.workflows.reconstruction.field import HeadField
from bids_qsm.workflows.reconstruction.head import Head
from bids_qsm.workflows.reconstruction.phase_sign import SignChoice, settle_sign
from bids_qsm.workflows.running.fallback import Computation, compute_on
from bids_qsm.workflows.running.stages import Stages

AUTOMATIC_SIGN = SignChoice()


@dataclass(frozen=True)
class Reconstruction:
    """Maps on the head's grid and on the CPU, not yet referenced, and how they came about."""

    images: ScanImages
    local_ppm: Tensor
    unexplained_ppm: Tensor
    steps: list[Step]
    phase_sign: PhaseSign
    b0_direction: Direction
    quality: Quality
    large_sources: tuple[LargeSource, ...]
    findings: list[Finding]
    method_warnings: list[Notice]
    computation: Computation = field(default_factory=lambda: Computation(CPU, []))

    @property
    def warnings(self) -> list[Notice]:
        """Those that put the map in doubt come first."""
        found = [finding.notice for finding in self.findings]
        return found + self.method_warnings + self.computation.warnings


def _invert(
    head: Head,
    fitted: HeadField,
    total: TotalField,
    lbv: LocalField,
    sign: int,
    options: MethodOptions,
) -> Maps:
    """On the head's grid."""
    if fitted.raw is not None:
        device, weights = total.mask.device, options.network_weights
        raw = replace(fitted.raw, phase_rad=sign * fitted.raw.phase_rad).to(device)
        brain = head.brain.to(device)
        maps = published.reconstruct_echo_wise(raw, brain, weights, options.memory_bytes)
        return replace(maps, steps=[*fitted.correction_steps, *maps.steps])
    boxed = run_method(total, lbv, options)
    chi, local, valid = map(fitted.box.restore, (boxed.chi_ppm, boxed.local_ppm, boxed.mask))
    return Maps(
        chi,
        local,
        valid,
        [*fitted.correction_steps, *fitted.fitting_steps, *boxed.steps],
        boxed.warnings,
    )


def _with_sources(maps: Maps, sources: StrongSources, box: Box) -> Maps:
    chi, field = (
        box.restore(volume) * maps.mask for volume in (sources.chi_ppm, sources.field_ppm)
    )
    return replace(maps, chi_ppm=maps.chi_ppm + chi, local_ppm=maps.local_ppm + field)


def _require_finite(maps: Maps, source: str) -> None:
    if (
        not maps.mask.any()
        or not maps.chi_ppm.isfinite().all()
        or not maps.local_ppm.isfinite().all()
    ):
        cause = "the reconstruction gave an empty map, or values that are not finite"
        raise DataError(
            source, cause, "Check the mask and the weights. On a GPU, try BIDS_QSM_FLOAT32=1."
        )


def _unexplained(maps: Maps, lbv: LocalField, box: Box) -> tuple[Tensor, float]:
    chi, mask = box.crop(maps.chi_ppm), box.crop(maps.mask) & lbv.mask
    left, share = unexplained_field(lbv.ppm, chi, mask, lbv.modelled[0].kernel, lbv.grid.voxel_mm)
    return box.restore(left).cpu(), share


def reconstruct_maps(
    head: Head,
    fitted: HeadField,
    options: MethodOptions,
    device: torch.device,
    stages: Stages,
    choice: SignChoice = AUTOMATIC_SIGN,
) -> Reconstruction:
    """Falls back to the CPU if the GPU's memory does not suffice even for tiles."""

    def reconstruct_on(chosen: torch.device) -> Reconstruction:
        total, box = fitted.total.to(chosen), fitted.box
        with stages("background and sign"):
            lbv = boundary_value_field(total)
            sign, sign_record, sign_findings = settle_sign(head, box, lbv, choice)
            if sign < 0:
                total, lbv = total.negated(), replace(lbv, ppm=-lbv.ppm)
        with stages(options.name):
            maps = _invert(head, fitted, total, lbv, sign, options)
            _require_finite(maps, head.source)
        with stages("checking the map"):
            unexplained_ppm, share = _unexplained(maps, lbv, box)
            del lbv
            brain, chi, valid = head.brain.to(chosen), maps.chi_ppm, maps.mask
            result = measure_map(
                total.echoes.grid, brain, head.mask_step, chi, valid, share, head.scale
            )
            result = with_echoes(result, total)
            if (strong := fitted.sources) is not None:
                maps = _with_sources(
                    maps, (strong.negated() if sign < 0 else strong).to(chosen), box
                )
            chi_ppm = (maps.chi_ppm.cpu() / STEP_PPM).round_().mul_(STEP_PPM)
            images = head.images(valid.cpu(), chi_ppm, fitted.r2star_per_s)
            sources = describe_sources(images)
            result = replace(result, sources=sources, sources_isolated=strong is not None)
            findings = run_checks(MAP_CHECKS, result, fitted.findings + sign_findings)
        return Reconstruction(
            images,
            maps.local_ppm.cpu(),
            unexplained_ppm,
            head.steps + settled(maps.steps),
            sign_record,
            total.echoes.grid.b0_direction,
            replace(
                result.quality,
                motion_percent=head.motion_percent,
                sharpness=round(head.sharpness.peak, 2),
            ),
            sources,
            findings,
            maps.warnings,
        )

    result, computation = compute_on(device, reconstruct_on, stages.name)
    return replace(result, computation=computation)
