"""Every check, in the order in which they speak. To add one: a function, a line here, a doc row."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from torch import Tensor

from bids_qsm.checks import blur, large_sources, magnitude, phase, pose, protocol, sidecar, symptoms
from bids_qsm.checks.evidence import Fault, MapEvidence, ScanEvidence
from bids_qsm.notices import SERIOUS, Notice

Evidence = TypeVar("Evidence")
UNLIKE_A_BRAIN = "unlike-a-brain"


@dataclass(frozen=True)
class Check(Generic[Evidence]):
    """A `serious` check puts the map in doubt. One that is `muted` yields to an earlier such."""

    name: str
    test: Callable[[Evidence], Fault | None]
    serious: bool = False
    muted: bool = False


@dataclass(frozen=True)
class Finding:
    """What a check found."""

    name: str
    text: str
    serious: bool = False
    place: Tensor | None = None

    @property
    def notice(self) -> Notice:
        """What the reader is told."""
        return Notice(self.name, self.text, SERIOUS if self.serious else None)


SCALED_ECHOES, IMPLANT = "scaled-magnitudes", "implant"
SIDECAR_CHECKS: tuple[Check[dict[str, Any]], ...] = (
    Check("lossy-compression", sidecar.lossy, serious=True),
)
SCAN_CHECKS: tuple[Check[ScanEvidence], ...] = (
    Check("echo-order", magnitude.reversed_echoes, serious=True),
    Check("mask-misfit", magnitude.mask_misfit, serious=True),
    Check("filtered-phase", phase.filtered, serious=True),
    Check("interpolated-phase", phase.interpolated, serious=True),
    Check("gross-motion", pose.gross_motion, serious=True, muted=True),
    Check("mixed-runs", pose.mixed_runs, serious=True, muted=True),
    Check("slice-jitter", phase.slice_jitter, serious=True, muted=True),
    Check("pole", phase.poles_in_field, serious=True, muted=True),
    Check("echoes-disagree", phase.echoes_disagree, serious=True, muted=True),
    Check("motion", pose.motion, muted=True),
    Check("blur", blur.blurred, muted=True),
    Check("distortion", blur.distorted),
    Check("pole-removed", phase.poles_cancelled, muted=True),
    Check("slice-offsets-removed", phase.slice_offsets_removed, muted=True),
    Check("echo-left-out", phase.stray_echo),
    Check(SCALED_ECHOES, magnitude.scaled_echoes),
    Check("saturated", magnitude.saturated),
)
MAP_CHECKS: tuple[Check[MapEvidence], ...] = (
    Check(IMPLANT, large_sources.implants_found, serious=True),
    Check("source-shadow", large_sources.sources_shade, serious=True, muted=True),
    Check("gross-stripes", symptoms.gross_stripes, serious=True, muted=True),
    Check("poor-echo-fit", symptoms.poor_echo_fit, serious=True, muted=True),
    Check(UNLIKE_A_BRAIN, symptoms.unlike_a_brain, serious=True, muted=True),
    Check("unexplained-field", symptoms.unexplained_field, serious=True, muted=True),
    Check("large-source", large_sources.sources_found, muted=True),
    Check("stripes", symptoms.stripes, muted=True),
    Check("low-coverage", symptoms.low_coverage, muted=True),
    Check("deep-loss", symptoms.deep_loss, muted=True),
    Check("no-head", protocol.unguided_mask),
    Check("one-echo", protocol.one_echo),
    Check("low-snr", protocol.low_snr),
    Check("large-tilt", protocol.large_tilt),
    Check("coarse-voxels", protocol.coarse_voxels),
    Check("thin-slab", protocol.thin_slab),
)
# For a map of a local field that the user gave.
INVERSION_CHECKS: tuple[Check[MapEvidence], ...] = (
    *(check for check in MAP_CHECKS if check.name != "large-source"),
    Check("large-source", large_sources.sources_left_in, muted=True),
)


def run_checks(
    checks: Iterable[Check[Evidence]], evidence: Evidence, earlier: Iterable[Finding] = ()
) -> list[Finding]:
    """The earlier findings and the new ones, with the serious ones first."""
    findings = list(earlier)
    for check in checks:
        if check.muted and any(finding.serious for finding in findings):
            continue
        if fault := check.test(evidence):
            findings.append(Finding(check.name, fault.text, check.serious, fault.place))
    return sorted(findings, key=lambda finding: not finding.serious)
