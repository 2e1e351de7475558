"""Gathering a cohort's results from the derivatives."""

import functools
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from bids_qsm.anatomy.statistics import BRAIN
from bids_qsm.dataset.derivatives.outputs import ScanOutputs, list_failures, list_results
from bids_qsm.dataset.derivatives.record import ScanRecord
from bids_qsm.dataset.labels.atlases import atlas_label
from bids_qsm.dataset.names import labelled_folders
from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.dataset.text.verdicts import Verdict
from bids_qsm.errors import MissingInputError, NothingMatchedError
from bids_qsm.method_table import METHODS
from bids_qsm.notices import Notice
from bids_qsm.quantities import SOURCES, Quantity
from bids_qsm.settings import Settings, require_choice
from bids_qsm.workflows.group.variants import Variants, traits_of

MAX_NAMED = 25


@dataclass(frozen=True)
class Result:
    """One scan's finished result by one method.

    `tables` are by atlas. Its values less `shift_ppm` are relative to the region `reference`.
    """

    outputs: ScanOutputs
    record: ScanRecord
    tables: dict[str, Path]
    reference: str
    shift_ppm: float = 0.0

    @property
    def name(self) -> str:
        """The scan's name, such as sub-01_ses-02."""
        return self.outputs.name

    @property
    def visit(self) -> tuple[str, str | None]:
        """Its person's label and its session's."""
        return self.outputs.entities["sub"], self.outputs.entities.get("ses")

    @property
    def traits(self) -> dict[str, str]:
        """All in which it may differ from a repeat of it."""
        return traits_of(self.outputs.entities, self.record, self.protocol)

    @property
    def phase_sign(self) -> str | None:
        """An imported map has none."""
        return self.record.phase_sign.sign if self.record.phase_sign else None

    @property
    def doubt(self) -> str:
        """The checks that put it in serious doubt, or "no"."""
        return ", ".join(self.record.serious_doubts) or "no"

    @functools.cached_property
    def pipeline(self) -> dict[str, str | None]:
        """Results that differ in any of these are never pooled."""
        return self.record.pipeline | {"reference": self.reference}

    @property
    def separation(self) -> str | None:
        """How its sources were separated, if they were. Those of two ways are never pooled."""
        own, tesla = self.record.separation, self.record.acquisition.field_strength_t or 3
        if own is None:
            return None
        route = f"{own.route} in a slab" if own.r2_coverage else own.route
        return f"{route}, {3 * own.relaxivity_per_s_ppm / tesla:.0f}/s/ppm at 3 T"

    @property
    def protocol(self) -> str:
        """The acquisition in a few words."""
        return self.record.acquisition.protocol


@dataclass
class Cohort:
    """One method's results, its failed scans with the reason, and who has neither.

    `left_out` has the scans that go into no summary, mean map or model, each with the reason.
    `verdicts` are the reader's on single lesions and foci, each with its scan. `given` has the
    word of each verdict that was used, by its scan and the name of any finding.
    """

    method: str
    results: list[Result] = field(default_factory=list)
    failures: list[tuple[ScanOutputs, str]] = field(default_factory=list)
    missing: list[dict[str, str]] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)
    verdicts: list[tuple[str, Verdict]] = field(default_factory=list)
    given: dict[tuple[str, str], str] = field(default_factory=dict)

    @property
    def summarised(self) -> list[Result]:
        """The results that go into summaries."""
        return [result for result in self.results if result.name not in self.left_out]

    @property
    def fell_back(self) -> list[Result]:
        """The few that are referenced to the brain, where all others share another region."""
        results = self.summarised
        own = [result for result in results if result.reference == BRAIN]
        shared = len({result.reference for result in results}) == 2
        return own if shared and 2 * len(own) <= len(results) else []

    @functools.cached_property
    def variants(self) -> Variants:
        """The kinds of scan among the summarised results, once those are settled."""
        return Variants({result.name: (result.visit, result.traits) for result in self.summarised})

    def pooled_for(self, terms: Collection[str]) -> list[Result]:
        """The results that go into a model with these terms."""
        kept = self.variants.alike(terms) - {result.name for result in self.fell_back}
        return [result for result in self.summarised if result.name in kept]

    @property
    def pooled(self) -> list[Result]:
        """The results that go into mean maps."""
        return self.pooled_for(())

    @property
    def unpoolable(self) -> tuple[Quantity, ...]:
        """The sources, if they were separated in several ways."""
        ways = {result.separation for result in self.summarised} - {None}
        return SOURCES if len(ways) > 1 else ()

    def warn(self, kind: str, label: str, names: list[str], severity: str | None = None) -> None:
        """Add a warning that names some scans, if there are any."""
        if names:
            self.warnings.append(Notice(kind, f"{label}: {name_some(names)}.", severity))

    def leave_out(self, reason: str, names: list[str], kind: str = "left-out") -> None:
        """Keep these scans out of every summary, and say so."""
        self.left_out = dict.fromkeys(names, reason) | self.left_out
        self.warn(kind, f"Left out of the summary, the mean map and any model, as {reason}", names)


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


def _result(outputs: ScanOutputs, record: ScanRecord, atlases: list[str | None]) -> Result:
    """A table that the scan's last run did not make counts only if --atlas names it."""
    tables = outputs.tables(record) | (outputs.tables(record, earlier=True) if atlases else {})
    chosen = {name: path for name, path in tables.items() if not atlases or name in atlases}
    return Result(outputs, record, chosen, record.reference.region)


def gather(settings: Settings) -> tuple[list[Cohort], Phenotypes]:
    """A cohort for each method. A scan whose last attempt failed is left out."""
    root = settings.output_dir
    if not root.is_dir():
        raise MissingInputError(
            root, "no such folder", "Run the participant level first, with the same output folder."
        )
    subjects = list(labelled_folders(root, "sub"))
    phenotypes = Phenotypes(settings.bids_dir, subjects, root)
    cohorts, atlases = dict[str, Cohort](), [atlas_label(choice) for choice in settings.atlas]

    def cohort_of(outputs: ScanOutputs) -> Cohort:
        return cohorts.setdefault(outputs.method, Cohort(outputs.method))

    def wanted(outputs: ScanOutputs) -> bool:
        return _selected(outputs.entities, settings) and settings.method in (None, outputs.method)

    failures = [(outputs, error) for outputs, error in list_failures(root) if wanted(outputs)]
    failed = {outputs.record_path for outputs, _ in failures}
    for outputs in (o for subject in subjects for o in list_results(root, subject)):
        if not wanted(outputs) or outputs.record_path in failed:
            continue
        if record := outputs.record():
            cohort_of(outputs).results.append(_result(outputs, record, atlases))
        else:
            cause = "some of its files are missing or damaged; run the participant level again"
            failures.append((outputs, cause))
    if not cohorts:
        require_choice("--method", settings.method, METHODS)
        kind = settings.method or "participant-level"
        cause = f"it holds no finished {kind} result for the selection"
        raise NothingMatchedError(
            root, cause, "Run the participant level first, and check --method and the labels."
        )
    for choice, atlas in zip(settings.atlas, atlases, strict=True):
        if atlas and not any(atlas in r.tables for c in cohorts.values() for r in c.results):
            remedy = "Run the participant level with it first."
            raise NothingMatchedError(
                f"--atlas {choice}", "no participant has a table of it", remedy
            )
    for outputs, error in failures:
        cohort_of(outputs).failures.append((outputs, error))
    for cohort in cohorts.values():
        cohort.missing = _missing(cohort, phenotypes, settings)
    return [cohorts[method] for method in sorted(cohorts)], phenotypes
