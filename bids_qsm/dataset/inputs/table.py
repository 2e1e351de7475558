"""The table of --inputs, which names a scan's files and so overrules the finder."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from bids_qsm.dataset.inputs.roles import LABELS, LESIONS, MAGNITUDE, MAP, MASK, R2_MAP, T1W
from bids_qsm.dataset.names import join_entities
from bids_qsm.dataset.text.identifiers import (
    ENTITY_HEADINGS,
    Entities,
    ScanIndex,
    ScanRow,
    read_scan_rows,
)
from bids_qsm.dataset.text.tables import format_table, heading

NO_FILE, ON_GRID, SEPARATOR = "none", "scan", ";"
# Each column, with its other headings.
COLUMNS = {
    MAP.column: ("path", "chimap", "qsm", "chi", "file", "filename", "map_path"),
    MAGNITUDE.column: ("mag",),
    T1W.column: ("t1",),
    MASK.column: ("brain_mask",),
    MASK.anchor_column: (),
    LABELS.column: (),
    LABELS.anchor_column: (),
    LESIONS.column: ("lesion", "lesion_mask"),
    LESIONS.anchor_column: (),
    R2_MAP.column: ("r2", "r2_map", "t2map"),
}
# Each filled cell's entries: paths, `NO_FILE` or `ON_GRID`.
Cells = dict[str, tuple[Path | str, ...]]


def _entries(cell: str, folder: Path) -> tuple[Path | str, ...]:
    is_one_path = os.path.lexists(folder / cell)
    parts = [cell] if is_one_path else filter(None, map(str.strip, cell.split(SEPARATOR)))
    return tuple(
        part.lower() if part.lower() in (NO_FILE, ON_GRID) else folder / part for part in parts
    )


class InputTable:
    """Paths start from the table's folder. `notes` say what in it is not used."""

    def __init__(self, path: Path, columns: Iterable[str] = COLUMNS) -> None:
        self.path, self.notes = path, list[str]()
        known = {name: column for column in columns for name in (column, *COLUMNS[column])}
        of_maps = [name for name, column in known.items() if column == MAP.column]
        self.rows: list[tuple[ScanRow, Cells]] = []
        unused: dict[str, None] = {}
        for row in read_scan_rows(path, self.notes, or_with=of_maps):
            texts: dict[str, str] = {}
            for name, cell in row.cells.items():
                if (column := known.get(heading(name))) is None or column in texts:
                    unused[name] = None
                else:
                    texts[column] = cell
            cells = {column: _entries(text, path.parent) for column, text in texts.items()}
            self.rows.append((replace(row, cells=texts), cells))
        if unused:
            self.notes.append(f"{path.name}: these columns are not used: {', '.join(unused)}.")

    @property
    def paths(self) -> list[Path]:
        """Every file that it names."""
        entries = (entry for _, cells in self.rows for own in cells.values() for entry in own)
        return [entry for entry in entries if isinstance(entry, Path)]

    def by_scan(self, index: ScanIndex) -> dict[str, Cells]:
        """Each scan's cells, by its name. A visit's cell overrules the person's."""
        by_detail: dict[str, dict[int, Cells]] = {}
        for row, cells in self.rows:
            names = list(map(join_entities, index.scans_of(row)))
            if not names and not index.is_unselected(row):
                self.notes.append(f"{self.path.name}: the row of {row.name} fits no selected scan.")
            for name in names:
                own = by_detail.setdefault(name, {}).setdefault(len(row.entities), {})
                for column, entries in cells.items():
                    if own.setdefault(column, entries) != entries:
                        own[column] += entries
        return {
            name: {c: entries for _, cells in sorted(own.items()) for c, entries in cells.items()}
            for name, own in by_detail.items()
        }


def format_inputs(scans: Sequence[tuple[Entities, Cells]]) -> str:
    """A table that `InputTable` reads, with a row for each scan."""
    keys = [key for key in ENTITY_HEADINGS if any(key in entities for entities, _ in scans)]
    columns = [column for column in COLUMNS if any(column in cells for _, cells in scans)]
    rows = [
        {ENTITY_HEADINGS[k][0]: f"{k}-{entities[k]}" for k in keys if k in entities}
        | {column: f"{SEPARATOR} ".join(map(str, own)) for column, own in cells.items()}
        for entities, cells in scans
    ]
    return format_table([*(ENTITY_HEADINGS[key][0] for key in keys), *columns], rows)
