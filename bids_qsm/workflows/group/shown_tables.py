"""The group's tables as its page shows them."""

import math
from typing import Any

import pandas as pd

from bids_qsm.anatomy import lesions
from bids_qsm.anatomy.statistics import BRAIN
from bids_qsm.quantities import PPB_PER_PPM
from bids_qsm.regression.contrasts import plain_level
from bids_qsm.regression.outcomes import DEFAULT_OUTCOME, SIGNIFICANT, Outcome
from bids_qsm.reports.group_figures import both_sides
from bids_qsm.reports.model_text import distinct, shown_size, shown_unit
from bids_qsm.reports.region_names import place_of, title_of
from bids_qsm.reports.scan_tables import Z_SCORE_COLUMNS, z_score_row
from bids_qsm.reports.tables import NONE, Column, Row, ShownTable, region_cells, region_columns
from bids_qsm.reports.usual import QUALITY_MEASURES, unusual
from bids_qsm.workflows.group.model import AtlasModel, Study
from bids_qsm.workflows.group.quality import COLUMNS, OUTLIER_RULES
from bids_qsm.workflows.group.review import Entry
from bids_qsm.workflows.group.tables import DOUBT, Table

MOST_OUTSIDE = 200
COUNTS = {
    "n_lesions": "Lesions",
    "volume_mm3": "Their volume (mm³)",
    "n_rims": "With a rim",
    "rim_volume_mm3": "The volume of those (mm³)",
    "n_microbleeds": "Microbleeds",
    "n_calcifications": "Calcifications",
}
_SCAN = Column("scan", "Scan")


def _in_order(rows: list[Row], regions: list[str]) -> list[Row]:
    return [rows[n] for n in sorted(range(len(rows)), key=lambda n: place_of(regions[n]))]


def shown_summary(frame: pd.DataFrame, outcome: Outcome) -> ShownTable:
    """Over the scans. Those of different pipelines have rows of their own."""
    keys, values = ["region", "pipeline"], outcome.shown_scale * frame[outcome.column]
    frame = frame.assign(value=values)
    sides = frame.groupby([*keys, "hemisphere"])["value"].mean().to_dict()
    groups = both_sides(frame).groupby(keys, sort=False)["value"]
    summary = groups.agg(scans="size", n="count", mean="mean", sd="std", median="median")
    summary = summary.assign(low=groups.quantile(0.25), high=groups.quantile(0.75)).reset_index()
    # The whole brain has no neighbours to correct for.
    summary = summary[(summary["n"] > 0) | (summary["region"] != BRAIN)]
    rows, digits = [], ".0f" if outcome.unit == "mm^3" else ".1f"
    for cells in summary.to_dict("records"):
        own: dict[Any, Any] = cells | region_cells(cells["region"])
        own |= {side: sides.get((cells["region"], cells["pipeline"], side), NONE) for side in "LR"}
        if cells["n"]:
            own["quartiles"] = f"{cells['low']:{digits}} to {cells['high']:{digits}}"
        note = "Some scans have no value here; each person's page says why."
        rows.append(Row(own, note=note if cells["n"] < cells["scans"] else ""))
    unit, regions = outcome.shown_unit, list(summary["region"])
    columns = [
        *region_columns(regions),
        *([Column("pipeline", "Made with")] if summary["pipeline"].nunique() > 1 else []),
        Column("n", "Scans", ".0f"),
        Column("mean", f"Mean ({unit})", digits),
        Column("sd", "SD", digits, hint="Over the scans; one scan has none"),
        Column("median", "Median", digits),
        Column("quartiles", "Quartiles", digits),
        Column("L", "Left", digits, hint="The mean"),
        Column("R", "Right", digits, hint="The mean"),
    ]
    return ShownTable("summary", columns, _in_order(rows, regions))


def shown_reliability(table: Table) -> ShownTable:
    """Of the mean susceptibility on both sides, in ppb."""
    own = [
        r for r in table.rows if (r["outcome"], r["hemisphere"]) == (DEFAULT_OUTCOME.column, "both")
    ]
    rows, regions = [], [row["region"] for row in own]
    for row in own:
        low, high = (row.get(name, math.nan) for name in ("icc_ci_low", "icc_ci_high"))
        interval = None if pd.isna(low) else f"{low:.2f} to {high:.2f}"
        rows.append(Row(row | region_cells(row["region"]) | {"interval": interval}))
    columns = [
        *region_columns(regions),
        Column("n", "People", ".0f"),
        Column("icc", "ICC", ".2f"),
        Column("interval", "95% CI", ".2f"),
        Column("within_sd", "SD within people (ppb)", ".1f", PPB_PER_PPM),
        Column(
            "smallest_detectable_change", "Smallest detectable change (ppb)", ".1f", PPB_PER_PPM
        ),
        Column("n_per_arm_5_ppb", "People for each arm, to find 5 ppb", ".0f"),
    ]
    return ShownTable("reliability", columns, _in_order(rows, regions))


def shown_z_scores(table: Table) -> ShownTable:
    """The values of both sides that lie furthest outside the norms."""
    outside = [r for r in table.rows if r["p"] < SIGNIFICANT and r["hemisphere"] == "both"]
    outside.sort(key=lambda row: row["p"])
    rows = list(map(z_score_row, outside[:MOST_OUTSIDE]))
    more = [f"These are {len(rows)} of {len(outside)}."] if outside[MOST_OUTSIDE:] else []
    columns = [_SCAN, Column("is_control", "Control"), *Z_SCORE_COLUMNS]
    return ShownTable("norms", columns, rows, more)


def totals_of(frame: pd.DataFrame) -> pd.DataFrame:
    """Each scan's counts in the whole brain, from the long table of the lesions or of the foci."""
    rows = frame[frame["region"].isin([lesions.NAMES[1], BRAIN])].set_index("scan")
    return rows[list(COUNTS)].dropna(axis=1, how="all")


def shown_totals(totals: pd.DataFrame) -> ShownTable:
    """With the scans that have most first."""
    ordered = totals.sort_values(list(totals), ascending=False, kind="stable").reset_index()
    rows = [Row(dict[Any, Any](cells), scan=cells["scan"]) for cells in ordered.to_dict("records")]
    return ShownTable("counts", [_SCAN, *(Column(c, COUNTS[str(c)], ".0f") for c in totals)], rows)


def shown_counts(descriptives: Table) -> ShownTable:
    """The mean numbers of lesions, rims and foci, and the lesions' volume."""
    rows = [
        row | {"outcome": COUNTS[row["outcome"]], "title": title_of(row["region"]).capitalize()}
        for row in descriptives.rows
        if row["outcome"] in COUNTS and row["n"] and row["region"] != lesions.NAMES[2]
    ]
    keys = {"title": "Place", "variable": "Variable", "level": "Group", "session_id": "Session"}
    columns = [
        Column("outcome", "Count"),
        *(Column(key, heading) for key, heading in keys.items() if len({r[key] for r in rows}) > 1),
        Column("n", "People", ".0f"),
        Column("mean", "Mean", ".1f"),
        Column("sd", "SD", ".1f"),
    ]
    return ShownTable("means", columns, list(map(Row, rows)))


def _fact_column(name: str) -> Column:
    if one := QUALITY_MEASURES.get(name):
        return Column(name, one.label, ".4g", one.scale, f"Usual: {one.usual}")
    return Column(name, name.replace("_", " ").capitalize())


def shown_quality(entries: list[Entry]) -> ShownTable:
    """What all scans share is said once."""
    odd = {name for entry in entries for name in unusual(entry.row)}
    facts = COLUMNS[COLUMNS.index("n_warnings") + 1 : COLUMNS.index(DOUBT)]
    values = {c: {entry.row[c] for entry in entries if entry.result} for c in facts}
    varying = [
        c
        for c in facts
        if len(values[c]) > 1 or c in odd or (c in OUTLIER_RULES and values[c] - {None})
    ]
    common = [
        f"{column.heading}: {column.text({column.key: value})}"
        for column in map(_fact_column, facts)
        for value in values[column.key] - {None}
        if column.key not in varying
    ]
    rows = [
        Row(
            one.row | {"scan": one.name},
            one.name,
            is_flagged=one.needs_a_look,
            unusual=unusual(one.row),
        )
        for one in entries
    ]
    remarks = [f"All scans share these. {'; '.join(common)}."] if common else []
    return ShownTable("quality", [_SCAN, *map(_fact_column, varying)], rows, remarks)


def shown_participants(entries: list[Entry], quality: Table) -> ShownTable | None:
    """The columns of participants.tsv and of the sessions tables, as the user wrote them."""
    columns = [Column(name, name) for name in quality.columns[len(COLUMNS) :]]
    rows = [Row(one.row | {"scan": one.name}, one.name) for one in entries]
    return ShownTable("participants", [_SCAN, *columns], rows) if columns else None


def shown_effects(study: Study, effects: pd.DataFrame) -> ShownTable:
    """In the figures' unit and words, with the significant rows first."""
    outcome, contrasts = study.design.formula.outcome, distinct(study.contrasts)
    rows = []
    effects = effects[effects["term"].isin(contrasts)]
    for row in effects.to_dict("records"):
        contrast = contrasts[row["term"]]
        size, low, high = (
            shown_size(outcome, contrast, row[name]) for name in ("estimate", "ci_low", "ci_high")
        )
        cells: dict[Any, Any] = row | region_cells(row["region"], row["hemisphere"])
        cells |= {"effect": contrast.words, "size": size, "unit": shown_unit(outcome, contrast)}
        cells["interval"] = None if pd.isna(size) else f"{low:.3g} to {high:.3g}"
        if len(contrast.weights) > 1:
            cells |= dict.fromkeys(("size", "unit", "interval"), NONE)
        note = "" if pd.isna(row["note"]) else f"Not estimated: {row['note']}."
        rows.append(Row(cells, note=note, is_flagged=row["q"] < SIGNIFICANT))
    columns = [
        *region_columns(list(effects["region"])),
        Column("effect", "Effect"),
        Column("size", "Size", ".3g"),
        Column("unit", "Unit"),
        Column("interval", "95% CI", ".3g"),
        Column("q", "q", ".2g", hint="The false discovery rate"),
        Column("p", "p", ".2g", hint="Not corrected for the number of regions"),
        Column("partial_r", "Partial r", ".2f"),
        Column("n", "People", ".0f"),
        *([Column("n_scans", "Scans", ".0f")] if (effects["n"] < effects["n_scans"]).any() else []),
        Column("df", "df", ".1f", hint="Degrees of freedom"),
    ]
    rows = _in_order(rows, list(effects["region"]))
    return ShownTable("effects", columns, sorted(rows, key=lambda row: not row.is_flagged))


def shown_groups(study: Study, atlas: AtlasModel) -> ShownTable | None:
    """The outcome by the levels of the model's own factors. Each person counts once in a row."""
    design, outcome = study.design, study.design.formula.outcome
    if not design.levels:
        return None
    within = [name for name in design.levels if design.changes_within_people(name)][:1]
    splits = [[name, *within] for name in design.levels if name not in within] or [within]
    paired = {fit.region for fit in atlas.fits if fit.hemisphere == "both"}
    baseline, rows, regions = f"baseline({design.formula.response.name})", [], []
    for fit in (f for f in atlas.fits if f.hemisphere == "both" or f.region not in paired):
        values = fit.design.values.reindex(columns=[baseline]).assign(value=fit.values)
        for split in splits:
            levels = [pd.Categorical(design.values[name], design.levels[name]) for name in split]
            people = (outcome.shown_scale * values).groupby([*levels, design.people], observed=True)
            for names, own in people.mean().groupby(level=list(range(len(split))), observed=True):
                cells: dict[str, Any] = region_cells(fit.region, fit.hemisphere)
                cells["group"] = ", ".join(
                    f"{n} {plain_level(str(v))}" for n, v in zip(split, names, strict=True)
                )
                cells |= {"n": int(own["value"].count()), "baseline": own[baseline].mean()}
                rows.append(Row(cells | {"mean": own["value"].mean(), "sd": own["value"].std()}))
                regions.append(fit.region)
    unit = f" ({outcome.shown_unit})" if outcome.unit else ""
    columns = [
        *region_columns(regions),
        Column("group", "Group"),
        Column("n", "People", ".0f"),
        *([Column("baseline", f"At baseline{unit}", ".4g")] if baseline in design.values else []),
        Column("mean", f"Mean{unit}", ".4g"),
        Column("sd", f"SD{unit}", ".3g"),
    ]
    return ShownTable("groups", columns, _in_order(rows, regions))
