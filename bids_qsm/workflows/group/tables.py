"""The group's long table and its summary."""

from pathlib import Path
from typing import Any

import pandas as pd

from bids_qsm.anatomy.statistics import COLUMNS
from bids_qsm.dataset.derivatives.outputs import to_json
from bids_qsm.dataset.names import join_entities
from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.dataset.text.tables import format_table, read_table
from bids_qsm.files import write_atomically
from bids_qsm.workflows.group.cohort import Result
from bids_qsm.workflows.maps.files import COLUMN_DESCRIPTIONS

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
DOUBT = "serious_doubt"
_SIDECARS = {
    "stats": {
        "Description": "Every scan's regions, joined to participants.tsv and sessions.tsv",
        **COLUMN_DESCRIPTIONS,
        DOUBT: {"Description": "The checks that put this scan in serious doubt, or no"},
    },
    "summary": {
        "Description": (
            "Statistics of the scans' mean_ppm; different references, backgrounds, weights,"
            " regularisations and releases have their own rows"
        )
    },
    "qc": {
        "Description": (
            "Quality of each scan;"
            " outliers lie beyond a modified z-score of 3.5, or failed registration"
        )
    },
}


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
        common = (
            identity(entities)
            | result.pipeline
            | {"method": result.outputs.method, DOUBT: result.doubt}
        )
        rows += [(entities, row | common) for row in read_table(result.tables[atlas], ("region",))]
    return joined(list(dict.fromkeys([*IDENTITY, *COLUMNS, *PIPELINE, DOUBT])), rows, phenotypes)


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


def shown_summary(summary: Table) -> Table:
    """For the page: both sides together, less the options that all rows share."""
    columns, rows = summary
    shared = [c for c in PIPELINE if c != "reference" and len({row[c] for row in rows}) < 2]
    both = [row for row in rows if row["hemisphere"] == "both"]
    return [column for column in columns if column not in ("hemisphere", *shared)], both


def write_table(folder: Path, prefix: str, suffix: str, table: Table) -> None:
    """With its sidecar."""
    write_atomically(folder / f"{prefix}_{suffix}.tsv", format_table(*table))
    write_atomically(folder / f"{prefix}_{suffix}.json", to_json(_SIDECARS[suffix]))
