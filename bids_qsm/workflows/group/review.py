"""Which scans need a look, in which order, and what the cohort's notices come to."""

import collections
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from bids_qsm.notices import FAILURE, NOTE, SERIOUS, WARNING, Notice
from bids_qsm.reports.usual import QUALITY_MEASURES, unusual
from bids_qsm.workflows.group.analysis import Analysis
from bids_qsm.workflows.group.cohort import Result
from bids_qsm.workflows.group.pooling import REJECTED
from bids_qsm.workflows.group.tables import LEFT_OUT

# Among at least this many scans, a warning that all have is the protocol's and singles none out.
LEAST_TO_SHARE = 3


@dataclass(frozen=True)
class Entry:
    """One scan, with its row of the quality table and all that sets it apart, gravest first."""

    name: str
    row: dict[str, Any]
    result: Result | None
    notices: list[Notice]

    @property
    def severity(self) -> str:
        """That of its gravest notice."""
        return self.notices[0].severity if self.notices else NOTE

    @property
    def needs_a_look(self) -> bool:
        """Whether any is more than a note."""
        return self.severity != NOTE

    @property
    def need(self) -> tuple[int, ...]:
        """Larger is more urgent. A check's finding counts for more than an unusual measure."""
        severities = collections.Counter(notice.severity for notice in self.notices)
        checks = sum(n.severity == WARNING and n.kind != "unusual" for n in self.notices)
        return (
            severities[FAILURE],
            severities[SERIOUS],
            checks,
            severities[WARNING],
            severities[NOTE],
        )

    @property
    def summary(self) -> str:
        """Its notices in a few words."""
        words = (n if n.kind in ("unusual", "left-out") else n.heading for n in self.notices)
        return "; ".join(dict.fromkeys(words))


def _shared_kinds(results: list[Result]) -> set[str]:
    kinds = [{n.kind for n in r.record.warnings if n.severity != SERIOUS} for r in results]
    return set.intersection(*kinds) if len(kinds) >= LEAST_TO_SHARE else set()


def _of_row(row: dict[str, Any]) -> Iterable[Notice]:
    if row["status"] == "failed":
        yield Notice("failed", row["reason"], FAILURE)
    elif row["status"] == "missing":
        yield Notice("missing", row["reason"])
    elif row["outlier"] == "yes":
        yield Notice("outlier", row["reason"])
    if (reason := row.get(LEFT_OUT, "no")) != "no":
        yield Notice("left-out", f"Left out: {reason}", NOTE if reason == REJECTED else WARNING)
    for name in unusual(row):
        measure = QUALITY_MEASURES[name]
        yield Notice("unusual", f"{measure.label} is {measure.shown(row[name])}")


def entries_of(analysis: Analysis) -> list[Entry]:
    """Every scan, with those most in need of a look first."""
    results = {result.name: result for result in analysis.cohort.results}
    shared, entries = _shared_kinds(analysis.cohort.results), []
    for row in analysis.quality.rows:
        name = row["scan"] or "_".join(filter(None, (row["participant_id"], row["session_id"])))
        result = results.get(name) if row["status"] == "done" else None
        own = [n for n in result.record.warnings if n.kind not in shared] if result else []
        entries.append(
            Entry(name, row, result, sorted([*own, *_of_row(row)], key=lambda n: n.rank))
        )
    return sorted(entries, key=lambda entry: entry.need, reverse=True)


@dataclass
class Gathered:
    """All notices of one kind and severity. Each distinct text has the scans that gave it."""

    first: Notice
    texts: dict[str, list[str]] = field(default_factory=dict)

    @property
    def scans(self) -> list[str]:
        """Those that gave any."""
        return list(dict.fromkeys(scan for own in self.texts.values() for scan in own))


def gather_notices(
    analysis: Analysis, entries: list[Entry], others: list[Notice]
) -> list[Gathered]:
    """Those of the scans, of the cohort and any `others`, with the gravest first."""
    found: dict[tuple[str, str], Gathered] = {}

    def add(notice: Notice, *scans: str) -> None:
        one = found.setdefault((notice.kind, notice.severity), Gathered(notice))
        one.texts.setdefault(notice, []).extend(scans)

    for entry in entries:
        own = [n for n in entry.notices if n.kind in ("failed", "unusual")]
        for notice in (*(entry.result.record.warnings if entry.result else ()), *own):
            add(notice, entry.name)
    for notice in (*analysis.warnings, *others):
        if notice.kind != "failed":
            add(notice)
    return sorted(found.values(), key=lambda one: one.first.rank)
