"""The one rule by which every table's rows are matched with people, sessions and scans.

A heading counts in any case and by its usual synonyms. A label counts with or without its prefix,
and in another case or without its leading zeros where that leaves no doubt.
"""

import collections
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_qsm.dataset.names import join_entities
from bids_qsm.dataset.text.tables import NOT_AVAILABLE, heading, read_table
from bids_qsm.errors import DataError

Entities = dict[str, str]
# In the order of a file's name. Of two headings in one table, the earlier here counts.
ENTITY_HEADINGS = {
    "sub": ("participant_id", "participant", "subject_id", "subject", "sub", "id"),
    "ses": ("session_id", "session", "ses", "visit_id", "visit"),
    "acq": ("acq", "acquisition"),
    "ce": ("ce", "ceagent"),
    "rec": ("rec", "reconstruction"),
    "run": ("run", "run_id"),
    **{key: (key,) for key in ("flip", "inv", "mt")},
}
SCAN_HEADING = "scan"


def column_for(names: Iterable[str], synonyms: Sequence[str]) -> str | None:
    """The column, as its table spells it, that has the first of these headings."""
    by_heading = {heading(name): name for name in names}
    return next((by_heading[synonym] for synonym in synonyms if synonym in by_heading), None)


def _loosely(label: str) -> str:
    number = re.fullmatch(r"(\d+)(\.0)?", label)
    return str(int(number[1])) if number else label.casefold()


def matching_label(written: str, key: str, labels: Collection[str]) -> str:
    """The one of `labels` that a cell means, or else the cell's own label."""
    label = re.sub(rf"^{key}-", "", written, flags=re.IGNORECASE)
    if label in labels:
        return label
    same = {own for own in labels if _loosely(own) == _loosely(label)}
    return same.pop() if len(same) == 1 else label


@dataclass(frozen=True)
class ScanRow:
    """A row about a person, a visit or a scan. `cells` are its others, less the empty ones.

    One that `is_exact` gave a scan's whole name, and so is not about those with further entities.
    """

    entities: Entities
    cells: dict[str, str]
    is_exact: bool = False

    @property
    def name(self) -> str:
        """Whom it is about, such as sub-01_ses-02."""
        return join_entities(self.entities)


def read_scan_rows(path: Path, notes: list[str], *, or_with: Sequence[str] = ()) -> list[ScanRow]:
    """A table whose rows name people or scans, unless it has one of the columns `or_with`."""
    one_of = (*ENTITY_HEADINGS["sub"], SCAN_HEADING, *or_with)
    rows = []
    for row in read_table(path, (), one_of=one_of, notes=notes):
        entities = {}
        for key, synonyms in (ENTITY_HEADINGS | {SCAN_HEADING: (SCAN_HEADING,)}).items():
            if (column := column_for(row, synonyms)) and (cell := row.pop(column)) != NOT_AVAILABLE:
                entities[key] = matching_label(cell, key, ())
        scan = entities.pop(SCAN_HEADING, "")
        named = dict(re.findall(r"([a-z]+)-([^_]+)", scan)) or ({"sub": scan} if scan else {})
        cells = {name: cell for name, cell in row.items() if cell != NOT_AVAILABLE}
        if "sub" not in named | entities and not or_with:
            cause = f"the row {', '.join(cells.values())} does not say whose it is"
            raise DataError(path, cause, "Give its participant_id.")
        rows.append(ScanRow(entities | named, cells, is_exact=bool(scan)))
    return rows


class ScanIndex:
    """Finds the scans that a row is about. `subjects` are any further people of the dataset."""

    def __init__(self, scans: Iterable[Entities], subjects: Iterable[str] = ()) -> None:
        self._scans: dict[str, list[Entities]] = collections.defaultdict(list)
        for scan in scans:
            self._scans[scan["sub"]].append(scan)
        self._subjects = {*self._scans, *subjects}

    def is_unselected(self, row: ScanRow) -> bool:
        """Whether the row's person is in the dataset, but has none of these scans."""
        subject = self._subject(row.entities)
        return subject in self._subjects and subject not in self._scans

    def _subject(self, entities: Mapping[str, str]) -> str:
        return matching_label(entities["sub"], "sub", self._subjects)

    def scans_of(self, row: ScanRow) -> list[Entities]:
        """Those that agree with all that the row gives."""
        scans = self._scans.get(self._subject(row.entities), [])
        for key in (key for key in row.entities if key != "sub"):
            label = matching_label(row.entities[key], key, [s[key] for s in scans if key in s])
            scans = [scan for scan in scans if scan.get(key) == label]
        return [scan for scan in scans if not row.is_exact or scan.keys() == row.entities.keys()]
