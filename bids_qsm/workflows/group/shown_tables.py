"""The group's tables as its page shows them."""

import math
from typing import Any

import pandas as pd

from bids_qsm.anatomy import lesions
from bids_qsm.regression.outcomes import DEFAULT_OUTCOME, OUTCOMES, PPB_PER_PPM
from bids_qsm.regression.regions import SIGNIFICANT
from bids_qsm.reports.model_text import shown_size, shown_unit
from bids_qsm.reports.usual import unusual
from bids_qsm.workflows.group.model import Study
from bids_qsm.workflows.group.pooling import REJECTED
from bids_qsm.workflows.group.quality import COLUMNS, OUTLIER_RULES
from bids_qsm.workflows.group.tables import DOUBT, LEFT_OUT, PIPELINE, Table

MOST_OUTSIDE, _SPREADS = 100, ("within_sd", "smallest_detectable_change")
_COUNTS = (
    *("n_lesions", "volume_mm3", "n_rims", "rim_volume_mm3"),
    *("n_microbleeds", "n_calcifications"),
)


def shown_summary(summary: Table) -> Table:
    """Both sides together, less the options that all rows share."""
    shared = [c for c in PIPELINE if c != "reference" and len({r[c] for r in summary.rows}) < 2]
    both = [row for row in summary.rows if row["hemisphere"] == "both"]
    return Table([c for c in summary.columns if c not in ("hemisphere", *shared)], both)


def shown_reliability(table: Table) -> Table:
    """Of the mean susceptibility on both sides, in ppb."""
    rows = [
        {name: row.get(name) for name in ("region", "n", "icc", "icc_ci_low", "icc_ci_high")}
        | {f"{name} (ppb)": PPB_PER_PPM * row.get(name, math.nan) for name in _SPREADS}
        | {"people for each arm, to find 5 ppb": row.get("n_per_arm_5_ppb")}
        for row in table.rows
        if (row["outcome"], row["hemisphere"]) == (DEFAULT_OUTCOME.column, "both")
    ]
    return Table(list(rows[0]) if rows else [], rows)


def shown_z_scores(table: Table) -> Table:
    """The values of both sides that lie furthest outside the norms, in the figures' units."""
    outside = [r for r in table.rows if r["p"] < SIGNIFICANT and r["hemisphere"] == "both"]
    rows = []
    for row in sorted(outside, key=lambda row: row["p"])[:MOST_OUTSIDE]:
        outcome = OUTCOMES[row["outcome"]]
        scaled = {name: outcome.shown_scale * row[name] for name in ("value", "expected")}
        rows.append(row | scaled | {"outcome": outcome.title, "unit": outcome.shown_unit})
    columns = ["scan", "is_control", "region", "outcome", "z", "p", "value", "expected", "unit"]
    return Table(columns, rows)


def shown_counts(descriptives: Table) -> Table:
    """The numbers of lesions, rims and foci that a person has, and the lesions' volume."""
    rows = [
        row | {"outcome": OUTCOMES[row["outcome"]].title}
        for row in descriptives.rows
        if row["outcome"] in _COUNTS and row["n"] and row["region"] != lesions.NAMES[2]
    ]
    keys = [c for c in ("variable", "level", "session_id") if len({r[c] for r in rows}) > 1]
    return Table(["outcome", "region", *keys, "n", "mean", "sd", "unit"], rows)


def _with_notes(row: dict[str, Any]) -> dict[str, Any]:
    """A scan's row, with all that calls for a look in one note, and how urgent that is."""
    doubt = row.get(DOUBT, "no") != "no" and f"in serious doubt ({row[DOUBT]})"
    left_out = row.get(LEFT_OUT, "no") != "no" and f"left out: {row[LEFT_OUT]}"
    failed, odd = row["status"] == "failed" and "failed", unusual(row)
    # An outlier's reason names its measures already.
    unsaid = ", ".join(name for name in odd if name not in (row["reason"] or ""))
    notes = [failed, doubt or left_out, row["reason"], unsaid and f"unusual {unsaid}"]
    note = "; ".join(filter(None, notes))
    need = (
        bool(failed),
        bool(doubt),
        row.get("outlier") == "yes",
        len(odd),
        row.get("n_warnings") or 0,
    )
    return row | {
        "scan": row["scan"] or "_".join(filter(None, (row["participant_id"], row["session_id"]))),
        "notes": note or (f"warnings: {row['n_warnings']}" if row["n_warnings"] else "fine"),
        "flagged": bool(note),
        "unusual": odd,
        "need": (*need[:2], bool(note), *need[2:]),
        "given": "reject" if row.get(LEFT_OUT) == REJECTED else "",
    }


def shown_quality(table: Table) -> dict[str, Any]:
    """The scans most in need of a look first, and what all of them share said once."""
    rows = sorted(map(_with_notes, table.rows), key=lambda row: row["need"], reverse=True)
    odd = {name for row in rows for name in row["unusual"]}
    facts = COLUMNS[COLUMNS.index("n_warnings") : COLUMNS.index(DOUBT)]
    values = {c: {row[c] for row in rows if row["status"] == "done"} for c in facts}
    varying = [
        c
        for c in facts
        if len(values[c]) > 1 or c in odd or (c in OUTLIER_RULES and values[c] != {None})
    ]
    return {
        "table": Table(["scan", "notes", *varying], rows),
        "common": {c: v for c in facts if c not in varying for v in values[c] if v is not None},
        "phenotypes": table.columns[len(COLUMNS) :],
    }


def shown_effects(study: Study, effects: pd.DataFrame) -> Table:
    """In the figures' unit and words, with q early enough to be seen on a narrow page."""
    outcome, contrasts = study.design.formula.outcome, {c.term: c for c in study.contrasts}
    rows = []
    for row in effects.to_dict("records"):
        contrast, (size, low, high) = (
            contrasts[row["term"]],
            (
                shown_size(outcome, contrasts[row["term"]], row[name])
                for name in ("estimate", "ci_low", "ci_high")
            ),
        )
        has_size = not pd.isna(size)
        rows.append(
            {name: row[name] for name in ("region", "q", "p", "n", "df", "partial_r")}
            | {"side": row["hemisphere"], "effect": contrast.words, "size": size}
            | {"unit": shown_unit(outcome, contrast) if has_size else row["note"]}
            | {"95% interval": f"{low:.3g} to {high:.3g}" if has_size else None}
            | {"flagged": row["q"] < SIGNIFICANT}
        )
    columns = ["region", "side", "effect", "q", "p", "size", "unit", "95% interval"]
    return Table([*columns, "partial_r", "n", "df"], rows)


def shown_descriptives(study: Study, atlas: str, table: Table) -> Table:
    """The model's outcome in its regions, in the figures' unit."""
    outcome = study.design.formula.outcome
    sides = {(fit.region, fit.hemisphere) for fit in study.atlases[atlas].fits}
    unit, regions = outcome.shown_unit, {region for region, side in sides if side == "both"}
    rows = [
        row | {f"{name} ({unit})": outcome.shown_scale * row[name] for name in ("mean", "sd")}
        for row in table.rows
        if row["outcome"] == outcome.column
        and (row["region"], row["hemisphere"]) in sides
        and (row["hemisphere"] == "both" or row["region"] not in regions)
    ]
    keys = [
        c
        for c in ("hemisphere", "variable", "level", "session_id")
        if len({r[c] for r in rows}) > 1
    ]
    return Table(["region", *keys, "n", f"mean ({unit})", f"sd ({unit})"], rows)
