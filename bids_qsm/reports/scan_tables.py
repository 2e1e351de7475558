"""The tables on a person's page."""

import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from bids_qsm.dataset.derivatives.record import ScanRecord
from bids_qsm.dataset.text.tables import parse_number, read_json, read_table
from bids_qsm.quantities import PPB_PER_PPM, QUANTITIES
from bids_qsm.regression.outcomes import OUTCOMES, SIGNIFICANT
from bids_qsm.reports.region_names import place_of
from bids_qsm.reports.tables import NONE, Column, Row, ShownTable, region_cells, region_columns
from bids_qsm.reports.usual import QUALITY_MEASURES, unusual

SIDES = {"L": "Left", "R": "Right", "both": "Both"}
_CENTRE = Column("centre", "Centre (x, y, z in mm)")
# Why a cell is n/a in a row that has a mean.
_LACKS = {
    "volume_mm3": "The volume of both sides is n/a where one is withheld.",
    "corrected_ppm": "The correction needs more voxels than a very small region has.",
    "sd_ppm": "One voxel has no SD.",
}
_LESION_LACKS = {
    "mean_ppm": "Not measured, because it lies outside the map or between its voxels.",
    "core_ppm": "It is too small to have a core within its outer 1.5 mm.",
    "rim": "It is too small for these voxels, or too much of it is unmapped, to judge a rim.",
    "contrast_ppm": "No mapped tissue surrounds it.",
}


def _ppb(key: str, heading: str, hint: str = "") -> Column:
    return Column(key, f"{heading} (ppb)", ".1f", PPB_PER_PPM, hint)


def region_table(path: Path) -> ShownTable:
    """One line a region, with its sides beside each other."""
    regions: dict[str, dict[str, dict[str, float | None]]] = {}
    for row in read_table(path, ("region",)):
        numbers = {column: parse_number(cell) for column, cell in row.items()}
        regions.setdefault(row["region"], {})[row["hemisphere"]] = numbers
    sidecar = path.with_suffix(".json")
    remarks = read_json(sidecar).get("Remarks") if sidecar.is_file() else None
    rows = []
    for name in sorted(regions, key=place_of):
        sides = regions[name]
        main = "both" if "both" in sides else next(iter(sides))
        cells: dict[str, Any] = sides[main] | region_cells(name)
        cells |= {side: sides[side]["mean_ppm"] if side in sides else NONE for side in SIDES}
        cells |= {"corrected_ppm": NONE} if name == "brain" else {}
        note = (remarks or {}).get(f"{name}_{main}", "")
        rows.append(Row(cells, region=name, note=note, is_flagged=None in map(cells.get, SIDES)))
    measured = [row.cells for row in rows if row.cells["mean_ppm"] is not None]
    optional = [
        _ppb("corrected_ppm", "PV-corrected", "The mean, corrected for partial volume (PV)"),
        _ppb("median_ppm", "Median"),
        _ppb("sd_ppm", "SD", "Over the region's voxels"),
        *(
            Column(q.column, f"{q.short_title} ({own.shown_unit})", ".1f", own.shown_scale, q.title)
            for q in QUANTITIES[1:]
            for own in [OUTCOMES[q.column]]
        ),
    ]
    columns = [
        *region_columns(regions),
        *(_ppb(side, heading, "The mean susceptibility") for side, heading in SIDES.items()),
        *(c for c in optional if any(isinstance(cells.get(c.key), float) for cells in measured)),
        Column("volume_mm3", "Volume (mm³)", ".0f", hint="Of the part that the map holds"),
        Column("coverage", "Coverage (%)", ".0f", 100, "The share that the map holds"),
    ]
    lacking = {c.key for c in columns if any(cells.get(c.key) is None for cells in measured)}
    lacks = [text for key, text in _LACKS.items() if key in lacking]
    if remarks is None and any(row.is_flagged for row in rows):
        lacks.append("Releases before 0.4.0 did not say why a region is n/a; see the warnings.")
    return ShownTable("regions", columns, rows, lacks)


def _rounded(centre_mm: Any) -> str:
    return ", ".join(str(round(float(mm))) for mm in centre_mm)


def lesion_table(lesions: list[dict[str, Any]]) -> ShownTable:
    """From the rows of `participant._findings`."""
    rows = []
    for one in lesions:
        is_there = "lesion" in one
        cells = one | {
            "id": one.get("lesion_id") or one["lesion"],
            "centre": _rounded(one["at"].split()),
        }
        lacks = [text for key, text in _LESION_LACKS.items() if key not in one]
        note = " ".join(lacks if "mean_ppm" in one else lacks[:1])
        note = note if is_there else "It is no longer there by itself."
        rows.append(Row(cells, at=one["at"], finding=one["name"] if is_there else "", note=note))
    columns = [
        Column("id", "Lesion", ".0f"),
        Column("hemisphere", "Side"),
        _CENTRE,
        Column("change", "Change"),
        Column("volume_mm3", "Volume (mm³)", ".0f"),
        _ppb("mean_ppm", "Mean"),
        _ppb(
            "rim_ppm",
            "Rim's mean",
            "The mean of the mask's outer 1.5 mm, which needs an exact mask",
        ),
        _ppb("core_ppm", "Core", "The mean of the rest"),
        _ppb("contrast_ppm", "Against its surround"),
        _ppb("rim_height_ppm", "Rim's height", "Of the ridge along its edge, with any mask"),
        Column("rim_score", "Rim score", ".2f", hint="1 or more is a rim"),
        Column("rim", "Has a rim"),
    ]
    is_followed = any("change" in one for one in lesions)
    return ShownTable("lesions", [c for c in columns if is_followed or c.key != "change"], rows)


def source_table(record: ScanRecord) -> ShownTable:
    """The bleeds, calcifications and implants."""
    rows = [
        Row(
            vars(one)
            | {"kind": (one.kind or "source").capitalize(), "place": one.place.capitalize()}
            | {"centre": _rounded(one.centre_mm)},
            at=" ".join(map(str, one.centre_mm)),
            note=f"It cannot be measured: {one.caveat}." if one.caveat else "",
        )
        for one in record.large_sources
    ]
    mean = Column("mean_ppm", "Mean (ppb)", ".0f", PPB_PER_PPM, "Against the rest of the brain")
    columns = [Column("kind", "Kind"), Column("place", "Place"), _CENTRE]
    return ShownTable("sources", [*columns, Column("volume_ml", "Volume (mL)", "g"), mean], rows)


def z_score_row(row: dict[str, Any]) -> Row:
    """In the figures' units. A cohort's leads to its scan, and a scan's own to its region."""
    outcome = OUTCOMES[row["outcome"]]
    cells = row | region_cells(row["region"], row["hemisphere"])
    cells |= {name: outcome.shown_scale * float(row[name]) for name in ("value", "expected")}
    cells |= {"z": float(row["z"]), "p": float(row["p"])}
    cells["measure"] = f"{outcome.title} ({outcome.shown_unit})"
    side = {"L": "left", "R": "right"}.get(row["hemisphere"], "")
    return Row(cells, row["scan"]) if "scan" in row else Row(cells, region=row["region"], side=side)


Z_SCORE_COLUMNS = (
    Column("title", "Region"),
    Column("measure", "Measure"),
    Column("value", "Value", ".1f"),
    Column("expected", "Expected", ".1f"),
    Column("z", "z", "+.1f"),
    Column("p", "p", ".2g"),
)


def norms_table(path: Path) -> tuple[ShownTable, int]:
    """The values that lie outside the norms, and how many were compared."""
    rows = sorted(read_table(path, ("region",)), key=lambda row: float(row["p"]))
    outside = [z_score_row(r) for r in rows if float(r["p"]) < SIGNIFICANT]
    return ShownTable("norms", Z_SCORE_COLUMNS, outside), len(rows)


def fact_table(record: ScanRecord) -> ShownTable:
    """The acquisition, and each quality measure beside what is usual."""
    scan, sign, quality = record.acquisition, record.phase_sign, vars(record.quality)
    facts = {
        "Field strength (T)": scan.field_strength_t and f"{scan.field_strength_t:.3g}",
        "Echo times (ms)": ", ".join(f"{t:g}" for t in scan.echo_times_ms),
        "Voxel size (mm)": " × ".join(f"{mm:g}" for mm in scan.voxel_size_mm),
        "Phase sign": sign and f"{sign.sign} (decided by the {sign.decided_by})",
        "Reference": record.reference.region,
    }
    rows = [
        Row({"label": label, "value": fact, "usual": ""}) for label, fact in facts.items() if fact
    ]
    rows += [
        Row(
            {"label": one.label, "value": one.shown(quality[name]), "usual": one.usual},
            unusual=["value"] if name in unusual(quality) else [],
        )
        for name, one in QUALITY_MEASURES.items()
        if quality[name] is not None
    ]
    columns = [Column("label", "Measure"), Column("value", "This scan"), Column("usual", "Usual")]
    return ShownTable("facts", columns, rows)


def input_table(record: ScanRecord) -> ShownTable:
    """Each role with its file. Files that differ only in their echo share a row."""
    echoes: dict[tuple[str, str, str], list[str]] = {}
    for file in record.inputs:
        path = unquote(re.sub("^(bids:raw:|file://)", "", file.path))
        before, echo, after = [*re.split(r"(?<=_echo-)(\d+)", path, maxsplit=1), "", ""][:3]
        echoes.setdefault((file.role, before, after), []).append(echo)
    rows = [
        Row(
            {"role": role, "file": before + (f"{{{','.join(own)}}}" if own[1:] else own[0]) + after}
        )
        for (role, before, after), own in echoes.items()
    ]
    return ShownTable("inputs", [Column("role", "Role"), Column("file", "File")], rows)
