"""A participant's page, built from whatever the derivatives hold for them."""

import json
import re
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from bids_qsm.dataset.derivatives.outputs import ScanOutputs, list_failures, list_results
from bids_qsm.dataset.derivatives.record import ScanRecord
from bids_qsm.dataset.text.tables import NOT_AVAILABLE, parse_number, read_table
from bids_qsm.errors import BidsQsmError
from bids_qsm.files import write_atomically
from bids_qsm.findings import CENTRE_COLUMNS, FOCI, LESIONS, Findings
from bids_qsm.quantities import QUANTITIES
from bids_qsm.regression.outcomes import OUTCOMES
from bids_qsm.reports.methods_text import methods_paragraph
from bids_qsm.reports.pages import data_uri, render
from bids_qsm.reports.usual import QUALITY_MEASURES, unusual
from bids_qsm.reports.viewer import UNEXPLAINED, VIEWER
from bids_qsm.spaces import MNI, T1W

UNUSUAL_P = 0.05
_CAPTIONS = {
    **{quantity.name: quantity.title for quantity in QUANTITIES},
    "mask": "Brain mask (red) and where the map is valid (cyan), over the first echo's magnitude",
    "labels": "Labels over susceptibility",
    "unmodelled": (
        "Where the sources are not to be trusted: vessels (red), bleeds and calcifications"
        " (orange), and fluid (cyan)"
    ),
    "lesions": "The largest lesions, in close-up",
    "anchor": (
        "Alignment with the image that the lesions (gold) were drawn on: the scan's brain mask"
        " (red) and deep structures (cyan) over it"
    ),
    "field": "Local field",
    "unexplained": (
        "The field that the map leaves unexplained, where it is largest. Noise, vessels and faint"
        " tracts are usual; a red outline marks what a warning names"
    ),
    "swi": "Susceptibility-weighted image",
    "minIP": "Its minimum intensity projection",
}
_ALIGNMENTS = {
    MNI: "Alignment with the template: its outline (red) and deep structures (cyan) over the map",
    T1W: "Alignment with the T1w: the scan's brain mask (red) and deep structures (cyan) over it",
}


def _region_table(path: Path) -> list[dict[str, Any]]:
    """One line a region, with its sides beside each other."""
    regions: dict[str, dict[str, Any]] = {}
    for row in read_table(path, ("region",)):
        numbers = {column: parse_number(cell) for column, cell in row.items()}
        regions.setdefault(row["region"], {"name": row["region"]})[row["hemisphere"]] = numbers
    return list(regions.values())


def _findings(outputs: ScanOutputs, kind: Findings) -> list[dict[str, Any]] | None:
    """Each row, with its close-up and the name that a verdict knows it by. None without a table."""
    if not (path := outputs.path(f"{kind.suffix}.tsv")).is_file():
        return None
    figure, rows = outputs.figure(kind.suffix, ".json"), []
    pictures = json.loads(figure.read_bytes()) if figure.is_file() else {}
    for cells in read_table(path, (kind.number,)):
        place = " ".join(cells[column] for column in CENTRE_COLUMNS)
        row = {
            column: cell if (number := parse_number(cell)) is None else number
            for column, cell in cells.items()
            if cell != NOT_AVAILABLE
        }
        row |= {"at": place, "name": f"{kind.number} {place}"}
        rows.append(row | {"picture": pictures.get(cells[kind.number])})
    return rows


def _norms(outputs: ScanOutputs, atlas: str) -> dict[str, Any] | None:
    """The figure, and the values that lie outside the norms."""
    if not (figure := outputs.figure("norms", ".png", atlas=atlas)).is_file():
        return None
    rows, outside = read_table(outputs.path("zscores.tsv", atlas=atlas), ("region",)), []
    for row in sorted(rows, key=lambda row: float(row["p"])):
        outcome, p = OUTCOMES[row["outcome"]], float(row["p"])
        value, expected = (outcome.shown_scale * float(row[c]) for c in ("value", "expected"))
        what = row["region"], row["hemisphere"], f"{outcome.title} ({outcome.shown_unit})"
        if p < UNUSUAL_P:
            outside.append((*what, value, expected, float(row["z"]), p))
    source = data_uri(figure.read_bytes())
    return {"atlas": atlas, "figure": source, "outside": outside, "count": len(rows)}


def _facts(record: ScanRecord) -> list[tuple[str, Any, str, bool]]:
    """Each one's label and value, what is usual, and whether it lies outside that."""
    scan, sign, quality = record.acquisition, record.phase_sign, vars(record.quality)
    odd = unusual(quality)
    facts = {
        "Field strength (T)": scan.field_strength_t,
        "Echo times (ms)": ", ".join(f"{t:g}" for t in scan.echo_times_ms) or None,
        "Voxel size (mm)": " × ".join(f"{mm:g}" for mm in scan.voxel_size_mm),
        "Phase sign": sign and f"{sign.sign} (decided by the {sign.decided_by})",
        "Reference": record.reference.region,
    }
    return [(label, fact, "", False) for label, fact in facts.items()] + [
        (one.label, quality[name], one.usual, name in odd) for name, one in QUALITY_MEASURES.items()
    ]


def _inputs(record: ScanRecord) -> list[tuple[str, str]]:
    """Each role with its file. Files that differ only in their echo share a row."""
    echoes: dict[tuple[str, str, str], list[str]] = {}
    for file in record.inputs:
        path = unquote(re.sub("^(bids:raw:|file://)", "", file.path))
        before, echo, after = [*re.split(r"(?<=_echo-)(\d+)", path, maxsplit=1), "", ""][:3]
        echoes.setdefault((file.role, before, after), []).append(echo)
    return [
        (role, before + ("{" + ",".join(own) + "}" if own[1:] else own[0]) + after)
        for (role, before, after), own in echoes.items()
    ]


def _viewer(outputs: ScanOutputs, atlases: list[str]) -> dict[str, Any] | None:
    """Release 0.1.0 wrote nothing for it."""
    scan, *labels = (
        json.loads(path.read_bytes()) if path.is_file() else None
        for entities in ({}, *({"atlas": atlas} for atlas in atlases))
        for path in [outputs.figure(VIEWER, ".json", **entities)]
    )
    if scan and (path := outputs.figure(UNEXPLAINED, ".json")).is_file():
        scan["layers"].append(json.loads(path.read_bytes()))
    return scan and {"scan": scan, "atlases": list(filter(None, labels))}


def _section(outputs: ScanOutputs, record: ScanRecord) -> dict[str, Any]:
    tables = outputs.tables(record)
    figures = []
    for name, caption in _CAPTIONS.items():
        for entities in [{"atlas": atlas} for atlas in tables] if name == "labels" else [{}]:
            if (path := outputs.figure(name, ".jpg", **entities)).is_file():
                figures.append(
                    (", atlas ".join([caption, *entities.values()]), data_uri(path.read_bytes()))
                )
    for space, caption in _ALIGNMENTS.items():
        if (path := outputs.alignment_figure(space)).is_file():
            figures.append((caption, data_uri(path.read_bytes())))
    paragraph, references = methods_paragraph(record, list(tables))
    serious = len(record.serious_doubts)
    regions = {atlas: _region_table(path) for atlas, path in tables.items()}
    return {
        "scan": outputs.name,
        "method": outputs.method,
        "norms": [one for atlas in tables if (one := _norms(outputs, atlas))],
        "title": f"{outputs.name}, {outputs.method}",
        "doubts": record.warnings[:serious],
        "warnings": record.warnings[serious:],
        "viewer": _viewer(outputs, list(tables)),
        "figures": figures,
        "tables": regions,
        "others": [q for q in QUANTITIES[1:] if outputs.figure(q.name).is_file()],
        "lesions": _findings(outputs, LESIONS),
        "foci": _findings(outputs, FOCI),
        "sources": record.large_sources,
        "reference": record.reference.region,
        "facts": _facts(record),
        "inputs": _inputs(record),
        "methods": paragraph,
        "references": sorted(references),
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
        except (BidsQsmError, OSError, KeyError, ValueError) as error:
            cause = f"cannot be shown ({error}). Run this scan again with --overwrite."
            failures.append((outputs.record_path.name, cause))
    path = output_dir / f"sub-{subject}.html"
    write_atomically(
        path,
        render("participant.html", title=f"sub-{subject}", failures=failures, sections=sections),
    )
    return path
