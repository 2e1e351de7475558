"""--norms at the participant level: one scan against the controls of its own scanner."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bids_qsm.dataset.derivatives.outputs import ScanOutputs, to_json
from bids_qsm.dataset.derivatives.record import ScanRecord
from bids_qsm.dataset.text.tables import format_table, heading
from bids_qsm.errors import DataError, UsageError
from bids_qsm.notices import Notice
from bids_qsm.regression.outcomes import OUTCOMES
from bids_qsm.reports.usual import measures_as_cells
from bids_qsm.workflows.scan.measurement import RegionTable

if TYPE_CHECKING:
    from bids_qsm.regression.design import Design
    from bids_qsm.regression.norms import Norm
    from bids_qsm.regression.saved_norms import SavedNorms

NORMS = "norms"


@dataclass(frozen=True)
class NormsInput:
    """The norms, and the person's cells of those columns that their model has."""

    saved: SavedNorms
    cells: dict[str, str]

    @classmethod
    def of(cls, saved: SavedNorms, phenotypes: dict[str, str]) -> NormsInput:
        """From all of a person's cells, whose headings may be spelt in another way."""
        wanted = {heading(one.column): one.column for one in saved.covariates}
        own = ((heading(column), cell) for column, cell in phenotypes.items())
        return cls(saved, {wanted[name]: cell for name, cell in own if name in wanted})


def require_comparable(path: Path, saved: SavedNorms, method: str, reference: str) -> None:
    """Refuse a run whose values would all be on another footing than the controls'."""
    for name, own in (("method", method), ("reference", reference)):
        if own.lower() not in map(str.lower, theirs := saved.values_of(name)):
            cause = f"these norms are for the {name} {' or '.join(theirs)}, and this run has {own}"
            raise UsageError(path, cause, f"Give the same --{name}, or make norms with this one.")


def _differences(saved: SavedNorms, record: ScanRecord) -> list[str]:
    own = record.pipeline | {"protocol": record.acquisition.protocol}
    return [
        f"its {name.replace('bids_qsm_version', 'release')} is {value}, and the controls' is"
        f" {' or '.join(saved.values_of(name))}, so z may be far off"
        for name, value in own.items()
        if str(value) not in saved.values_of(name)
    ]


def _judged(
    norms: tuple[Norm, ...], table: RegionTable, design: Design
) -> list[tuple[Norm, dict[str, Any]]]:
    rows, found = {(row["region"], row["hemisphere"]): row for row in table.rows}, []
    matrix = design.matrix().to_numpy()
    for norm in norms:
        if (value := rows.get((norm.region, norm.hemisphere), {}).get(norm.outcome)) is not None:
            row = {name: own.item() for name, own in norm.judge(matrix, np.array([value])).items()}
            about = {name: getattr(norm, name) for name in ("region", "hemisphere", "outcome")}
            found.append(
                (norm, about | row | {"value": value, "unit": OUTCOMES[norm.outcome].unit})
            )
    return found


def compare_with_norms(
    given: NormsInput, outputs: ScanOutputs, record: ScanRecord, tables: list[RegionTable]
) -> tuple[dict[Path, bytes | str], list[Notice]]:
    """Each atlas's z-scores and their figure, by path; and the warnings."""
    # These are slow to load, and nothing else of a scan needs them.
    import pandas as pd

    from bids_qsm.regression.norms import COLUMNS
    from bids_qsm.reports.norms_figure import norms_figure

    saved, files = given.saved, dict[Path, bytes | str]()
    cells = pd.DataFrame([measures_as_cells(vars(record.quality)) | given.cells], [outputs.name])
    try:
        design, notes = saved.design_for(cells)
    except DataError as error:
        return {}, [Notice("norms", f"Against the norms, it has no z-scores. {error}")]
    doubts = [*notes[outputs.name], *_differences(saved, record)]
    by_atlas = {one.atlas: one.norms for one in saved.atlases}
    if record.reference.region not in saved.values_of("reference"):
        text = "Against the norms, it has no z-scores, as its reference is not theirs."
        return {}, [Notice("norms", text)]
    for table in tables if len(design.values) else ():
        name = table.segmentation.atlas.name
        if judged := _judged(by_atlas.get(name, ()), table, design):
            about = {column: {"Description": text} for column, text in COLUMNS.items()}
            files[outputs.path("zscores.json", atlas=name)] = to_json(
                {"Model": saved.model} | about
            )
            rows = [row for _, row in judged]
            files[outputs.path("zscores.tsv", atlas=name)] = format_table(list(COLUMNS), rows)
            figure = norms_figure(saved, design, judged, doubts)
            files[outputs.figure(NORMS, ".png", atlas=name)] = figure
        elif name not in by_atlas:
            doubts.append(f"the atlas {name} has none")
    if not tables:
        doubts.append("it has no z-scores, as it has no table")
    return files, [Notice("norms", f"Against the norms, {doubt}.") for doubt in doubts]
