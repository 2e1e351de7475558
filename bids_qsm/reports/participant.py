"""A participant's page, built from whatever the derivatives hold for them."""

from pathlib import Path
from typing import Any

from bids_qsm.dataset.derivatives import ScanOutputs, list_failures, list_results
from bids_qsm.dataset.text import parse_number, read_table
from bids_qsm.errors import BidsQsmError
from bids_qsm.files import write_atomically
from bids_qsm.reports.methods_text import methods_paragraph
from bids_qsm.reports.pages import QUALITY_MEASURES, data_uri, render

_CAPTIONS = {
    "chi": "Susceptibility",
    "mask": "Brain mask (red) and where the map is valid (cyan), over the first echo's magnitude",
    "labels": "Labels over susceptibility",
    "field": "Local field",
    "r2star": "R2*",
    "swi": "Susceptibility-weighted image",
    "minIP": "Its minimum intensity projection",
}


def _region_table(path: Path) -> list[dict[str, Any]]:
    """One line a region, with its sides beside each other."""
    regions: dict[str, dict[str, Any]] = {}
    for row in read_table(path, ("region",)):
        numbers = {column: parse_number(cell) for column, cell in row.items()}
        regions.setdefault(row["region"], {"name": row["region"]})[row["hemisphere"]] = numbers
    return list(regions.values())


def _facts(record: dict[str, Any]) -> dict[str, Any]:
    scan, sign = record["Acquisition"], record["PhaseSign"]
    return {
        "Field strength (T)": scan["FieldStrengthT"],
        "Echo times (ms)": ", ".join(f"{t:g}" for t in scan["EchoTimesMS"]),
        "Voxel size (mm)": " × ".join(f"{mm:g}" for mm in scan["VoxelSizeMM"]),
        "Phase sign": f"{sign['Sign']} (decided by the {sign['DecidedBy']})",
        "Reference": record["Reference"]["Region"],
        **{label: record["Quality"][key] for key, (_, label) in QUALITY_MEASURES.items()},
    }


def _section(outputs: ScanOutputs, record: dict[str, Any]) -> dict[str, Any]:
    tables = outputs.tables(record)
    figures = []
    for name, caption in _CAPTIONS.items():
        for entities in [{"atlas": atlas} for atlas in tables] if name == "labels" else [{}]:
            if (path := outputs.figure(name, **entities)).is_file():
                figures.append(
                    (", atlas ".join([caption, *entities.values()]), data_uri(path.read_bytes()))
                )
    paragraph, references = methods_paragraph(record, list(tables))
    return {
        "title": f"{outputs.name}, {outputs.method}",
        "warnings": record["Warnings"],
        "figures": figures,
        "tables": {atlas: _region_table(path) for atlas, path in tables.items()},
        "reference": record["Reference"]["Region"],
        "facts": _facts(record),
        "methods": paragraph,
        "references": references,
    }


def write_participant_report(output_dir: Path, subject: str) -> Path:
    """Every scan and method of the subject, with failures and warnings first."""
    failures = [
        (f"{outputs.name}, {outputs.method}", error)
        for outputs, error in list_failures(output_dir, subject)
    ]
    sections = []
    for outputs in list_results(output_dir, subject):
        try:
            if record := outputs.record():
                sections.append(_section(outputs, record))
        except (BidsQsmError, OSError, KeyError) as error:
            failures.append(
                (
                    outputs.record_path.name,
                    f"cannot be shown ({error}). Run this scan again with --overwrite.",
                )
            )
    path = output_dir / f"sub-{subject}.html"
    write_atomically(
        path,
        render("participant.html", title=f"sub-{subject}", failures=failures, sections=sections),
    )
    return path
