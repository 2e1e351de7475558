"""Gathering a cohort's results from the derivatives, and what must not be pooled unnoticed."""

import collections
import functools
import hashlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_qsm.dataset.derivatives.outputs import ScanOutputs, list_failures, list_results
from bids_qsm.dataset.derivatives.record import ScanRecord
from bids_qsm.dataset.names import labelled_folders
from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.errors import MissingInputError, NothingMatchedError
from bids_qsm.settings import Settings

MAX_NAMED = 25


@dataclass(frozen=True)
class Result:
    """One scan's finished result by one method."""

    outputs: ScanOutputs
    record: ScanRecord

    @functools.cached_property
    def tables(self) -> dict[str, Path]:
        """Its region tables by atlas."""
        return self.outputs.tables(self.record)

    @property
    def doubt(self) -> str:
        """The checks that put it in serious doubt, or "no"."""
        return ", ".join(self.record.serious_doubts) or "no"

    @functools.cached_property
    def pipeline(self) -> dict[str, str | None]:
        """Results that differ in any of these are never pooled."""
        record, checksums = self.record, sorted(self.record.weights.sha256.values())
        joint = "".join(checksums)
        joint = hashlib.sha256(joint.encode()).hexdigest() if len(checksums) > 1 else joint
        return {
            "reference": record.reference.region,
            "background": record.background,
            "weights": joint[:12] or None,
            "regularisation": f"{record.regularisation:g}",
            "bids_qsm_version": record.software.version,
        }

    @property
    def protocol(self) -> str:
        """The acquisition in a few words."""
        scan = self.record.acquisition
        times = "/".join(f"{t:.1f}" for t in scan.echo_times_ms)
        voxel = "x".join(f"{mm:.2g}" for mm in scan.voxel_size_mm)
        scanner = f"{scan.manufacturer or ''} {scan.field_strength_t:.1f} T".strip()
        return f"{scanner}, TE {times} ms, {voxel} mm"


@dataclass
class Cohort:
    """One method's results, its failed scans with the reason, and who has neither."""

    method: str
    include_doubtful: bool = False
    results: list[Result] = field(default_factory=list)
    failures: list[tuple[ScanOutputs, str]] = field(default_factory=list)
    missing: list[dict[str, str]] = field(default_factory=list)

    @property
    def summarised(self) -> list[Result]:
        """The results that go into summaries, mean maps and models."""
        return [r for r in self.results if self.include_doubtful or not r.record.serious_doubts]


def name_some(names: list[str]) -> str:
    """A list that stays readable; the quality table has them all."""
    more = f" and {len(names) - MAX_NAMED} more" if len(names) > MAX_NAMED else ""
    return ", ".join(names[:MAX_NAMED]) + more


def _selected(entities: dict[str, str], settings: Settings) -> bool:
    wanted = {"sub": settings.participant_label, "ses": settings.session_label}
    return all(not labels or entities.get(key) in labels for key, labels in wanted.items())


def _missing(cohort: Cohort, phenotypes: Phenotypes, settings: Settings) -> list[dict[str, str]]:
    present = [result.outputs.entities for result in cohort.results] + [
        outputs.entities for outputs, _ in cohort.failures
    ]
    visits = {(entities["sub"], entities.get("ses")) for entities in present}
    subjects = {subject for subject, _ in visits}
    missing = []
    for subject in settings.participant_label or phenotypes.subjects:
        if subject not in subjects:
            missing.append({"sub": subject})
        else:
            absent = [
                {"sub": subject, "ses": s}
                for s in phenotypes.sessions(subject)
                if (subject, s) not in visits
            ]
            missing += [entities for entities in absent if _selected(entities, settings)]
    return missing


def gather(settings: Settings) -> tuple[list[Cohort], Phenotypes]:
    """A cohort for each method. A scan whose last attempt failed is left out."""
    root = settings.output_dir
    if not root.is_dir():
        raise MissingInputError(
            root, "no such folder", "Run the participant level first, with the same output folder."
        )
    subjects = list(labelled_folders(root, "sub"))
    phenotypes = Phenotypes(settings.bids_dir, subjects)
    cohorts: dict[str, Cohort] = {}

    def cohort_of(outputs: ScanOutputs) -> Cohort:
        return cohorts.setdefault(outputs.method, Cohort(outputs.method, settings.include_doubtful))

    def wanted(outputs: ScanOutputs) -> bool:
        return _selected(outputs.entities, settings) and settings.method in (None, outputs.method)

    failures = [(outputs, error) for outputs, error in list_failures(root) if wanted(outputs)]
    failed = {outputs.record_path for outputs, _ in failures}
    for outputs in (o for subject in subjects for o in list_results(root, subject)):
        if not wanted(outputs) or outputs.record_path in failed:
            continue
        if record := outputs.record():
            cohort_of(outputs).results.append(Result(outputs, record))
        else:
            cause = "some of its files are missing or damaged; run the participant level again"
            failures.append((outputs, cause))
    if not cohorts:
        kind = settings.method or "participant-level"
        cause = f"it holds no finished {kind} result for the selection"
        raise NothingMatchedError(
            root, cause, "Run the participant level first, and check --method and the labels."
        )
    for outputs, error in failures:
        cohort_of(outputs).failures.append((outputs, error))
    for cohort in cohorts.values():
        cohort.missing = _missing(cohort, phenotypes, settings)
    return [cohorts[method] for method in sorted(cohorts)], phenotypes


def cohort_warnings(cohort: Cohort, phenotypes: Phenotypes) -> list[str]:
    """Who is absent, and what differs between those present."""
    results, warnings = cohort.results, []
    fate = (
        "and included as asked"
        if cohort.include_doubtful
        else "so left out of the summary, the mean map and any model (see --include-doubtful)"
    )
    groups = {
        f"In serious doubt, {fate}": [
            f"{r.outputs.name} ({r.doubt})" for r in results if r.record.serious_doubts
        ],
        "Failed": [outputs.name for outputs, _ in cohort.failures],
        "Missing": [
            "_".join(f"{key}-{value}" for key, value in entities.items())
            for entities in cohort.missing
        ],
        "Registration failed, so regions are n/a": [
            r.outputs.name for r in results if r.record.quality.registration_failed
        ],
        "Not in participants.tsv": sorted(
            {f"sub-{s}" for r in results if phenotypes.is_unlisted(s := r.outputs.entities["sub"])}
        ),
    }
    warnings += [f"{label}: {name_some(names)}." for label, names in groups.items() if names]
    apart = (
        "They are summarised apart; run the participant level again with one setting to pool them."
    )
    mixtures: dict[str, tuple[list[Any], str]] = {
        "references": ([r.pipeline["reference"] for r in results], apart),
        "background removals": ([r.pipeline["background"] for r in results], apart),
        "weights": ([r.pipeline["weights"] for r in results], apart),
        "regularisations": ([r.pipeline["regularisation"] for r in results], apart),
        "versions of bids-qsm": (
            [r.pipeline["bids_qsm_version"] for r in results],
            "They are summarised apart; run the participant level again to redo the older maps.",
        ),
        "protocols": (
            [r.protocol for r in results],
            "They are pooled; values depend on the protocol, so model it.",
        ),
        "phase signs": (
            [r.record.phase_sign.sign for r in results],
            "That is right only if vendors or converters differ; look at the maps.",
        ),
    }
    for what, (values, advice) in mixtures.items():
        if len(counts := collections.Counter(values)) > 1:
            warnings.append(
                f"Mixed {what}:"
                f" {name_some([f'{value} (n = {n})' for value, n in counts.most_common()])}."
                f" {advice}"
            )
    if len({r.outputs.entities["sub"] for r in results}) < len(results):
        warnings.append(
            "Some participants have several scans; the summary counts each scan, and gives"
            " n_participants too."
        )
    return [f"{cohort.method}: {warning}" for warning in warnings]
