"""A participant's page, built from whatever the derivatives hold for them."""

import collections
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from bids_qsm.dataset.derivatives.outputs import ScanOutputs, list_failures, list_results
from bids_qsm.dataset.derivatives.record import ScanRecord
from bids_qsm.dataset.text.tables import NOT_AVAILABLE, parse_number, read_table
from bids_qsm.errors import BidsQsmError
from bids_qsm.files import write_atomically
from bids_qsm.findings import CENTRE_COLUMNS, FOCI, LESIONS, Findings
from bids_qsm.quantities import QUANTITIES
from bids_qsm.reports.methods_text import methods_paragraph
from bids_qsm.reports.pages import data_uri, render
from bids_qsm.reports.region_names import title_of
from bids_qsm.reports.scan_summary import findings_of, quality_sentence, region_sentences, state_of
from bids_qsm.reports.scan_tables import (
    fact_table,
    input_table,
    lesion_table,
    norms_table,
    region_table,
    source_table,
)
from bids_qsm.reports.study import editing_study, view_name
from bids_qsm.reports.viewer import UNEXPLAINED, VIEWER
from bids_qsm.spaces import MNI, T1W

# Each figure's name on the page, and its caption.
_FIGURES = {
    **{q.name: (q.short_title, q.title) for q in QUANTITIES},
    "labels": ("Labels", "Labels over susceptibility"),
    "mask": (
        "Masks",
        "Brain mask (red) and where the map is valid (cyan), over the first echo's magnitude",
    ),
    "unmodelled": (
        "Unmodelled",
        "Where the sources are not to be trusted: vessels (red), bleeds and calcifications"
        " (orange), and fluid (cyan)",
    ),
    "lesions": ("Lesions", "The largest lesions, in close-up"),
    "anchor": (
        "Lesion alignment",
        "Alignment with the image that the lesions (gold) were drawn on: the scan's brain mask"
        " (red) and deep structures (cyan) over it",
    ),
    "field": ("Local field", "Local field"),
    "unexplained": (
        "Unexplained field",
        "The field that the map leaves unexplained, where it is largest. Noise, vessels and faint"
        " tracts are usual; a red outline marks what a warning names",
    ),
    "swi": ("SWI", "Susceptibility-weighted image"),
    "minIP": ("SWI", "Its minimum intensity projection"),
}
_ALIGNMENTS = {
    MNI: "Alignment with the template: its outline (red) and deep structures (cyan) over the map",
    T1W: "Alignment with the T1w: the scan's brain mask (red) and deep structures (cyan) over it",
}


def _findings(outputs: ScanOutputs, kind: Findings) -> list[dict[str, Any]] | None:
    """Each row, with its close-up and the name that a verdict knows it by. None without a table."""
    if not (path := outputs.path(f"{kind.suffix}.tsv")).is_file():
        return None
    figure, rows = outputs.figure(kind.suffix, ".json"), []
    pictures = json.loads(figure.read_bytes()) if figure.is_file() else {}
    for cells in read_table(path, (kind.number,)):
        row = {
            column: cell if (number := parse_number(cell)) is None else number
            for column, cell in cells.items()
            if cell != NOT_AVAILABLE
        }
        row |= {"at": " ".join(cells[c] for c in CENTRE_COLUMNS), "name": kind.name_of(cells)}
        if "merged_into" in row:
            row["change"] = f"{row['change']} into {cells['merged_into']}"
        rows.append(row | {"picture": pictures.get(cells[kind.number])})
    return rows


def _norms(outputs: ScanOutputs, atlas: str) -> dict[str, Any] | None:
    """The figure, and the values that lie outside the norms."""
    if not (figure := outputs.figure("norms", ".png", atlas=atlas)).is_file():
        return None
    table, count = norms_table(outputs.path("zscores.tsv", atlas=atlas))
    return {"atlas": atlas, "figure": data_uri(figure.read_bytes()), "table": table, "count": count}


def _with_titles(atlas: dict[str, Any]) -> dict[str, Any]:
    """The readable names of its structures, and of the regions that are made of several."""
    wholes = {n: title_of(n) for n in atlas.get("members", ()) if n not in atlas["names"]}
    return atlas | {"titles": list(map(title_of, atlas["names"])), "wholes": wholes}


def _viewer(outputs: ScanOutputs, atlases: list[str]) -> dict[str, Any] | None:
    """Release 0.1.0 wrote nothing for it."""
    scan, *labels = (
        json.loads(path.read_bytes()) if path.is_file() else None
        for entities in ({}, *({"atlas": atlas} for atlas in atlases))
        for path in [outputs.figure(VIEWER, ".json", **entities)]
    )
    if scan and (path := outputs.figure(UNEXPLAINED, ".json")).is_file():
        scan["layers"].append(json.loads(path.read_bytes()))
    return scan and {"scan": scan, "atlases": [_with_titles(one) for one in labels if one]}


def _figures(outputs: ScanOutputs, atlases: list[str]) -> dict[str, list[dict[str, str]]]:
    """By the name of the view that shows them."""
    listed = []
    for name, (view, caption) in _FIGURES.items():
        if name == "labels":
            listed += [
                (
                    f"{view}: {atlas}",
                    f"{caption}, atlas {atlas}",
                    outputs.figure(name, atlas=atlas),
                    atlas,
                )
                for atlas in atlases
            ]
        else:
            listed.append((view, caption, outputs.figure(name), ""))
    listed += [("Alignment", c, outputs.alignment_figure(s), "") for s, c in _ALIGNMENTS.items()]
    views = collections.defaultdict(list)
    for view, caption, path, atlas in listed:
        if path.is_file():
            source = data_uri(path.read_bytes())
            views[view].append({"caption": caption, "source": source, "atlas": atlas})
    return views


def _section(outputs: ScanOutputs, record: ScanRecord) -> dict[str, Any]:
    tables = {atlas: region_table(path) for atlas, path in outputs.tables(record).items()}
    paragraph, references = methods_paragraph(record, list(tables))
    lesions = _findings(outputs, LESIONS)
    section = {
        "map_id": record.map_id,
        "state": state_of(record),
        "notices": sorted(record.warnings, key=lambda notice: notice.rank),
        "quality": quality_sentence(record),
        "regions": " ".join(region_sentences(record, tables)),
        "viewer": _viewer(outputs, list(tables)),
        "figures": _figures(outputs, list(tables)),
        "tables": tables,
        "norms": [one for atlas in tables if (one := _norms(outputs, atlas))],
        "lesions": lesions,
        "lesion_table": lesion_table(lesions or []),
        "foci": _findings(outputs, FOCI),
        "sources": source_table(record),
        "reference": title_of(record.reference.region),
        "protocol": record.acquisition.protocol,
        "facts": fact_table(record),
        "inputs": input_table(record),
        "methods": paragraph,
        "references": sorted(references),
    }
    return section | {"findings": list(findings_of(section, record))}


def write_participant_report(
    output_dir: Path, subject: str, order: Callable[[ScanOutputs], Any] = lambda own: own.name
) -> Path:
    """Every scan and method of the subject, failed or finished, as a view in this `order`."""
    failures = list(list_failures(output_dir, subject))
    results, sections = list(list_results(output_dir, subject)), dict[str, Any]()
    for outputs in results:
        try:
            if record := outputs.record():
                sections[view_name(outputs.name, outputs.method)] = _section(outputs, record)
        except (BidsQsmError, OSError, KeyError, ValueError) as error:
            cause = f"It cannot be shown ({error}). Run this scan again with --overwrite."
            failures.append((outputs, cause))
    errors = {view_name(outputs.name, outputs.method): error for outputs, error in failures}
    views: dict[str, dict[str, Any]] = {}
    for outputs in sorted([*results, *(outputs for outputs, _ in failures)], key=order):
        name = view_name(outputs.name, outputs.method)
        if name in sections or name in errors:
            views[name] = {"scan": outputs.name, "method": outputs.method}
            views[name] |= {"error": errors.get(name), "section": sections.get(name)}
    path = output_dir / f"sub-{subject}.html"
    write_atomically(path, render("participant.html", title=path.stem, views=views, root=""))
    with editing_study(output_dir) as study:
        for name, section in sections.items():
            study.set_map(name, section["map_id"])
    return path
