"""The group's long table, its summary and its quality table."""

from typing import Any

import numpy as np
import pandas as pd

from bids_qsm.anatomy.statistics import COLUMNS
from bids_qsm.dataset.names import join_entities
from bids_qsm.dataset.phenotypes import Phenotypes
from bids_qsm.dataset.text import read_table
from bids_qsm.reports.pages import QUALITY_MEASURES
from bids_qsm.workflows.cohort import Cohort, Result

Table = tuple[list[str], list[dict[str, Any]]]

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
OUTLIER_Z_SCORE = 3.5
MIN_SCANS_FOR_OUTLIERS = 5
# The directions in which a measure is bad, and the least spread assumed, as a share of its median.
OUTLIER_RULES = {
    "snr": ((-1,), 0.08),
    "echo_fit_residual_rad": ((1,), 0.12),
    "coverage": ((-1,), 0.015),
    "brain_volume_ml": ((-1, 1), 0.08),
    "registration_fit": ((-1,), 0.08),
}


def _identity(entities: dict[str, str], *, scan: bool = True) -> dict[str, Any]:
    session = f"ses-{entities['ses']}" if "ses" in entities else None
    return {
        "participant_id": f"sub-{entities['sub']}",
        "session_id": session,
        "scan": join_entities(entities) if scan else None,
    }


def _joined(
    columns: list[str], rows: list[tuple[dict[str, str], dict[str, Any]]], phenotypes: Phenotypes
) -> Table:
    """Add the phenotypes; one whose name is taken gets the prefix participant_."""
    added: dict[str, None] = {}
    joined, taken = [], set(columns)
    for entities, row in rows:
        values = {
            f"participant_{k}" if k in taken else k: v
            for k, v in phenotypes.of(entities["sub"], entities.get("ses")).items()
        }
        added |= dict.fromkeys(values)
        joined.append(values | row)
    return [*columns, *added], joined


def long_table(results: list[Result], atlas: str, phenotypes: Phenotypes) -> Table:
    """Every scan's rows."""
    rows = []
    for result in results:
        entities = result.outputs.entities
        common = _identity(entities) | result.pipeline | {"method": result.outputs.method}
        rows += [
            (entities, row | common)
            for row in read_table(result.outputs.tables(result.record)[atlas], ("region",))
        ]
    return _joined(list(dict.fromkeys([*IDENTITY, *COLUMNS, *PIPELINE])), rows, phenotypes)


def as_frame(table: Table) -> pd.DataFrame:
    """The long table for computing: means and ages as numbers, and a label for each pipeline."""
    columns, rows = table
    frame = pd.DataFrame(rows, columns=columns)
    frame[PIPELINE] = frame[PIPELINE].fillna("n/a")
    told_apart = [name for name in PIPELINE[1:] if frame[name].nunique() > 1] or ["reference"]
    ages = next(
        (frame[column] for column in columns if column.strip().lower() == "age"),
        pd.Series("", frame.index),
    )
    return frame.assign(
        mean_ppm=pd.to_numeric(frame["mean_ppm"], errors="coerce"),
        age=pd.to_numeric(ages.fillna("").astype(str).str.replace(",", "."), errors="coerce"),
        pipeline=frame[PIPELINE[1:]].apply(
            lambda row: ", ".join(f"{name} {row[name]}" for name in told_apart), axis=1
        ),
    )


def summary_table(frame: pd.DataFrame) -> Table:
    """Statistics of the scans' means, for each region and side within each pipeline."""
    keys, rows = ["region", "hemisphere", *PIPELINE], []
    for values, group in frame.groupby(keys, sort=False):
        measured = group.dropna(subset="mean_ppm")
        described = measured["mean_ppm"].describe()
        row: dict[str, Any] = dict(zip(keys, values, strict=True)) | {
            name: round(float(described[own]), 8) for name, own in STATISTICS.items()
        }
        rows.append(
            row | {"n": len(measured), "n_participants": measured["participant_id"].nunique()}
        )
    return [*keys[:2], *STATISTICS, "n_participants", *PIPELINE], rows


def _outlier_reasons(rows: list[dict[str, Any]]) -> list[list[str]]:
    """By the modified z-score (Iglewicz and Hoaglin 1993), which outliers do not distort."""
    reasons: list[list[str]] = [[] for _ in rows]
    for column, (directions, least_spread) in OUTLIER_RULES.items():
        values = np.array([row[column] for row in rows], dtype=float)
        if np.isfinite(values).sum() < MIN_SCANS_FOR_OUTLIERS:
            continue
        median = np.nanmedian(values)
        spread = max(1.4826 * np.nanmedian(np.abs(values - median)), least_spread * abs(median))
        for direction in directions:
            for index in np.flatnonzero(direction * (values - median) > OUTLIER_Z_SCORE * spread):
                reasons[index].append(
                    f"{'high' if direction > 0 else 'low'} {column} ({values[index]:g}; median"
                    f" {median:g})"
                )
    return reasons


def quality_table(cohort: Cohort, phenotypes: Phenotypes) -> Table:
    """One row for each scan, finished or failed, and for each participant without one."""
    measures = {key: column for key, (column, _) in QUALITY_MEASURES.items()}
    done = [
        _identity(result.outputs.entities)
        | {column: result.record["Quality"][key] for key, column in measures.items()}
        | result.pipeline
        | {
            "status": "done",
            "phase_sign": result.record["PhaseSign"]["Sign"],
            "protocol": result.protocol,
        }
        | {"n_warnings": len(result.record["Warnings"])}
        for result in cohort.results
    ]
    rows = []
    for result, row, reasons in zip(cohort.results, done, _outlier_reasons(done), strict=True):
        reasons += ["registration failed"] * result.record["Quality"]["RegistrationFailed"]
        rows.append(
            (
                result.outputs.entities,
                row | {"outlier": "yes" if reasons else "no", "reason": "; ".join(reasons) or None},
            )
        )
    rows += [
        (o.entities, _identity(o.entities) | {"status": "failed", "reason": error})
        for o, error in cohort.failures
    ]
    rows += [
        (e, _identity(e, scan=False) | {"status": "missing", "reason": "no result"})
        for e in cohort.missing
    ]
    columns = [
        *IDENTITY,
        "status",
        "outlier",
        "reason",
        "n_warnings",
        *measures.values(),
        "phase_sign",
        "protocol",
        *PIPELINE[1:],
    ]
    return _joined(columns, sorted(rows, key=lambda pair: pair[0]["sub"]), phenotypes)
