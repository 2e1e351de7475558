"""The group's long table, and its summaries."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bids_qsm.anatomy.statistics import columns_of
from bids_qsm.dataset.names import join_entities
from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.dataset.text.tables import NOT_AVAILABLE, parse_number, read_table
from bids_qsm.findings import FOCI
from bids_qsm.regression.ordering import natural_order
from bids_qsm.regression.outcomes import OUTCOMES
from bids_qsm.regression.variables import OLDEST_YEARS
from bids_qsm.workflows.group.cohort import Cohort, Result
from bids_qsm.workflows.group.findings import VERDICT, CohortFindings


@dataclass(frozen=True)
class Table:
    """Rows by column name; what a row lacks is n/a."""

    columns: list[str]
    rows: list[dict[str, Any]]


IDENTITY = ["participant_id", "session_id", "scan"]
PIPELINE = ["method", "reference", "background", "weights", "regularisation", "bids_qsm_version"]
STATISTICS = {
    "n": "count",
    "mean_ppm": "mean",
    "sd_ppm": "std",
    "median_ppm": "50%",
    "q1_ppm": "25%",
    "q3_ppm": "75%",
}
DOUBT, LEFT_OUT, SEPARATION, VARIANT = "serious_doubt", "left_out", "separation", "variant"
_REFERENCED = [c for c, o in OUTCOMES.items() if o.quantity and o.quantity.is_referenced]


def identity(entities: dict[str, str], *, scan: bool = True) -> dict[str, Any]:
    """The columns that say whose scan it is."""
    session = f"ses-{entities['ses']}" if "ses" in entities else None
    return {
        "participant_id": f"sub-{entities['sub']}",
        "session_id": session,
        "scan": join_entities(entities) if scan else None,
    }


def joined(
    columns: list[str], rows: list[tuple[dict[str, str], dict[str, Any]]], phenotypes: Phenotypes
) -> Table:
    """Add the phenotypes; one whose name is taken gets the prefix participant_."""
    added: dict[str, None] = {}
    joined, taken = [], {*columns, VARIANT}
    for entities, row in rows:
        values = {
            f"participant_{k}" if k in taken else k: v
            for k, v in phenotypes.of(entities["sub"], entities.get("ses")).items()
        }
        added |= dict.fromkeys(values)
        joined.append(values | row)
    return Table([*columns, *added], joined)


def _rows(result: Result, atlas: str) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = list(read_table(result.tables[atlas], ("region",)))
    for row in rows if result.shift_ppm else ():
        for column in _REFERENCED:
            if (value := parse_number(row.get(column))) is not None:
                row[column] = round(value - result.shift_ppm, 6) + 0.0
    return rows


def _of_cohort(
    cohort: Cohort,
    by_scan: Mapping[str, list[dict[str, Any]]],
    own: list[str],
    phenotypes: Phenotypes,
) -> Table:
    """Each scan's rows, whose `own` columns are set between those that tell of the scan."""
    rows = []
    for result in (result for result in cohort.results if result.name in by_scan):
        entities = result.outputs.entities
        common = identity(entities) | result.pipeline | {"method": cohort.method}
        common |= {DOUBT: result.doubt, LEFT_OUT: cohort.left_out.get(result.name, "no")}
        common |= {SEPARATION: result.separation}
        if result.name not in cohort.left_out:
            common[VARIANT] = cohort.variants.label(result.name)
        rows += [(entities, row | common) for row in by_scan[result.name]]
    columns = dict.fromkeys([*IDENTITY, *own, *PIPELINE, DOUBT, LEFT_OUT])
    further = [name for name in (SEPARATION, VARIANT) if any(row.get(name) for _, row in rows)]
    return joined([*columns, *further], rows, phenotypes)


def long_table(
    cohort: Cohort, atlas: str, findings: CohortFindings | None, phenotypes: Phenotypes
) -> Table:
    """Every scan's rows, under the cohort's reference, with the counts of this atlas's findings."""
    by_scan = {r.name: _rows(r, atlas) for r in cohort.results if atlas in r.tables}
    if findings:
        scans = findings.rows if findings.kind == FOCI else by_scan
        by_scan = {scan: findings.counted(scan, by_scan.get(scan, [])) for scan in scans}
    own = columns_of([row for rows in by_scan.values() for row in rows])
    return _of_cohort(cohort, by_scan, own, phenotypes)


def findings_table(cohort: Cohort, findings: CohortFindings, phenotypes: Phenotypes) -> Table:
    """Every scan's lesions, or its foci."""
    own = dict.fromkeys(column for rows in findings.rows.values() for row in rows for column in row)
    return _of_cohort(cohort, findings.rows, [*own, VERDICT], phenotypes)


def _kept_apart(frame: pd.DataFrame) -> list[str]:
    return [*PIPELINE, VARIANT] if VARIANT in frame else PIPELINE


def as_frame(table: Table) -> pd.DataFrame:
    """The rows that are summarised: outcomes and ages as numbers, and a label for each pipeline."""
    columns = table.columns
    frame = pd.DataFrame([row for row in table.rows if row[LEFT_OUT] == "no"], columns=columns)
    frame = frame.reindex(columns=list(dict.fromkeys([*columns, *OUTCOMES])))
    frame[PIPELINE] = frame[PIPELINE].fillna("n/a")
    told_apart = [name for name in _kept_apart(frame)[1:] if frame[name].nunique() > 1] or [
        "reference"
    ]
    ages = next(
        (frame[column] for column in columns if column.strip().lower() == "age"),
        pd.Series("", frame.index),
    )
    labels = frame[told_apart].astype(str).drop_duplicates()
    labels["pipeline"] = [
        ", ".join(map(" ".join, row.items())) for row in labels.to_dict("records")
    ]
    years = pd.to_numeric(ages.fillna("").astype(str).str.replace(",", "."), errors="coerce")
    return frame.assign(
        **{column: pd.to_numeric(frame[column], errors="coerce") for column in OUTCOMES},
        age=years.where(years.between(0, OLDEST_YEARS)),
        pipeline=frame[told_apart].astype(str).merge(labels, "left")["pipeline"],
    )


def without_reference(frame: pd.DataFrame) -> pd.DataFrame:
    """Less the reference region's own mean, which is zero but for rounding."""
    names = frame["region"] + ("_" + frame["hemisphere"]).replace("_both", "")
    return frame.assign(mean_ppm=frame["mean_ppm"].where(names != frame["reference"]))


def summary_table(frame: pd.DataFrame) -> Table:
    """Statistics of the scans' means, for each region and side within each pipeline."""
    keys, rows = ["region", "hemisphere", *_kept_apart(frame)], []
    for values, group in frame.groupby(keys, sort=False):
        measured = group.dropna(subset="mean_ppm")
        described = measured["mean_ppm"].describe()
        row: dict[str, Any] = dict(zip(keys, values, strict=True)) | {
            name: round(float(described[own]), 8) for name, own in STATISTICS.items()
        }
        rows.append(
            row | {"n": len(measured), "n_participants": measured["participant_id"].nunique()}
        )
    return Table([*keys[:2], *STATISTICS, "n_participants", *keys[2:]], rows)


def descriptive_table(
    frame: pd.DataFrame, factors: dict[str, pd.Series], sessions: dict[str, str]
) -> Table:
    """n, mean and SD of every outcome, by each factor's levels and by visit.

    `factors` have each scan's level, and `sessions` any label in place of its session's own. A
    visit's runs are averaged first, so n counts people.
    """
    keys, rows = ["region", "hemisphere", "level", "session_id"], list[dict[str, Any]]()
    frame = frame.assign(session_id=frame["scan"].map(sessions)) if sessions else frame
    outcomes = [column for column in OUTCOMES if frame[column].notna().any()]
    for name, levels in (
        factors or {NOT_AVAILABLE: pd.Series("all", frame["scan"].unique())}
    ).items():
        own = frame.assign(level=frame["scan"].map(levels)).fillna({"session_id": NOT_AVAILABLE})
        visits = own.groupby([*keys, "participant_id"], sort=False)[outcomes].mean()
        for column in outcomes:
            cells = visits[column].groupby(keys, sort=False).agg(n="count", mean="mean", sd="std")
            about = cells.assign(variable=name, outcome=column, unit=OUTCOMES[column].unit)
            rows += about.reset_index().to_dict("records")
    places = {
        pair: place
        for place, pair in enumerate(zip(frame["region"], frame["hemisphere"], strict=True))
    }
    rows.sort(
        key=lambda row: (
            outcomes.index(row["outcome"]),
            places[row["region"], row["hemisphere"]],
            row["variable"],
            natural_order(row["level"]),
            natural_order(row["session_id"]),
        )
    )
    return Table([*keys[:2], "outcome", "variable", *keys[2:], "n", "mean", "sd", "unit"], rows)
