"""Which scans are repeats of one measurement, and each region's reliability from them."""

import collections

import pandas as pd

from bids_qsm.dataset.text.identifiers import matching_label
from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.errors import UsageError
from bids_qsm.notices import Notice
from bids_qsm.regression.ordering import natural_order
from bids_qsm.regression.outcomes import REGION_OUTCOMES
from bids_qsm.regression.reliability import COLUMNS, LEAST_PEOPLE, reliability
from bids_qsm.workflows.group.cohort import Cohort
from bids_qsm.workflows.group.tables import Table

LONGEST_DAYS = 183


def repeats_of(cohort: Cohort, sessions: tuple[str, ...], phenotypes: Phenotypes) -> pd.Series:
    """Each repeat's person, by its scan: the first run of each of the `sessions` of --rescans.

    Without those, all runs of each person's first visit that has several.
    """
    visits = collections.defaultdict(list)
    for result in sorted(cohort.pooled, key=lambda result: natural_order(result.name)):
        visits[result.visit].append(result)
    known = sorted({session for _, session in visits if session})
    wanted = [matching_label(label, "ses", known) for label in sessions]
    if unknown := [label for label in wanted if label not in known]:
        remedy = f"The sessions are: {', '.join(known) or 'none'}."
        raise UsageError("--rescans", f"no result is of a session {unknown[0]}", remedy)
    by_person = collections.defaultdict(list)
    for (person, session), runs in visits.items():
        if session in wanted:
            by_person[person].append(runs[0])
        elif not wanted and runs[1:]:
            by_person.setdefault(person, runs)
    repeated = {person: own for person, own in by_person.items() if own[1:]}
    if wanted:
        lacking = {f"sub-{person}" for person, _ in visits if person not in repeated}
        cohort.warn("summaries", "Not in the reliability, for want of a rescan", sorted(lacking))
        days = {
            p: [phenotypes.days(p).get(f"ses-{r.visit[1]}", 0) for r in own]
            for p, own in repeated.items()
        }
        late = [
            f"sub-{person}" for person, own in days.items() if max(own) - min(own) > LONGEST_DAYS
        ]
        cohort.warn(
            "timing",
            "These rescans lie over half a year apart, so true change counts as error",
            late,
        )
    pipelines = {str(result.pipeline) for own in repeated.values() for result in own}
    if len(repeated) >= LEAST_PEOPLE and len(pipelines) == 1:
        return pd.Series({r.name: person for person, own in repeated.items() for r in own})
    if wanted or repeated:
        why = f"it needs {LEAST_PEOPLE} people with repeats" if len(pipelines) < 2 else "see above"
        cohort.warnings.append(
            Notice("not-written", f"No table of reliability was written: {why}.")
        )
    return pd.Series(dtype=str)


def reliability_table(frame: pd.DataFrame, repeats: pd.Series) -> Table | None:
    """A row for each region, side and outcome that the repeats have."""
    own = frame[frame["scan"].isin(repeats.index)]
    own, rows = own.set_index(own["scan"].map(repeats)), []
    for outcome in (one for one in REGION_OUTCOMES if own[one.column].notna().any()):
        for (region, side), values in own.groupby(["region", "hemisphere"], sort=False):
            about = {"region": region, "hemisphere": side, "outcome": outcome.column}
            found = reliability(values[outcome.column], outcome.unit)
            rows.append(about | {"unit": outcome.unit} | found)
    return Table(list(COLUMNS), rows) if rows else None
