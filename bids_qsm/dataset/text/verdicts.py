"""The table of --exclude: which of its rows reject a scan, and which judge a lesion or a focus."""

from dataclasses import dataclass
from pathlib import Path

from bids_qsm.dataset.text.identifiers import ScanRow, column_for, read_scan_rows
from bids_qsm.dataset.text.tables import heading, parse_number
from bids_qsm.errors import DataError
from bids_qsm.findings import FINDINGS, Findings

_REJECTING = ("reject", "rejected", "exclude", "excluded", "fail", "failed", "bad", "unusable")
_ACCEPTING: tuple[str, ...] = (
    "accept",
    "accepted",
    "include",
    "included",
    "pass",
    "passed",
    "good",
    "usable",
)
_ACCEPTING += ("confirm", "confirmed", "ok", "keep")
_IS_REJECTED = dict.fromkeys(_REJECTING, True) | dict.fromkeys(_ACCEPTING, False)
_IS_YES = dict.fromkeys(("yes", "y", "true", "1", "x"), True) | dict.fromkeys(
    ("no", "n", "false", "0"), False
)
FINDING, MAP_ID = "finding", "map_id"
ACCEPT, REJECT = "accept", "reject"
# These say nothing of whether a scan is rejected.
_REMARKS = (FINDING, MAP_ID, "method", "reason", "note", "notes", "comment", "comments")


def _verdicts(table: Path, column: str, cells: set[str]) -> dict[str, bool] | None:
    """Whether each of a column's words rejects; None if the column holds no verdicts."""
    rejects_if_yes = next((_IS_REJECTED[w] for w in column.split("_") if w in _IS_REJECTED), None)
    meanings = dict(_IS_REJECTED)
    if rejects_if_yes is not None:
        meanings |= {word: is_yes == rejects_if_yes for word, is_yes in _IS_YES.items()}
    is_named_so = rejects_if_yes is not None or {"verdict", "qc"} & set(column.split("_"))
    if column in _REMARKS or not (is_named_so or cells & set(meanings)):
        return None
    if unclear := cells - set(meanings):
        cause = f"{min(unclear)!r} in the column {column} is no verdict"
        raise DataError(table, cause, "Write accept or reject, or remove the column.")
    return meanings


@dataclass(frozen=True)
class Place:
    """The rim or the focus at one place of a scan."""

    kind: Findings
    centre_mm: tuple[float, ...]


@dataclass(frozen=True)
class Verdict:
    """A reader's word on the scans of a `row`, or on one `finding` in them."""

    row: ScanRow
    is_rejected: bool
    finding: Place | None

    def _cell(self, column: str) -> str:
        return self.row.cells.get(column_for(self.row.cells, (column,)) or "", "")

    @property
    def word(self) -> str:
        """As the pages and the tables have it."""
        return REJECT if self.is_rejected else ACCEPT

    @property
    def method(self) -> str:
        """Empty if it holds for any."""
        return self._cell("method")

    @property
    def map_id(self) -> str:
        """That of the map that the reader saw. Empty if it holds for any."""
        return self._cell(MAP_ID)


def _finding(table: Path, text: str) -> Place:
    name, *words = text.lower().split()
    kind = next((kind for kind in FINDINGS if kind.number == name), None)
    place_mm = tuple(mm for mm in map(parse_number, words) if mm is not None)
    if kind is None or not len(words) == len(place_mm) == 3:
        remedy = "Write lesion or focus and its x, y and z in mm, as in focus 12.5 -30 4."
        raise DataError(table, f"{text!r} in the column {FINDING} names none", remedy)
    return Place(kind, place_mm)


def read_verdicts(table: Path, notes: list[str]) -> list[Verdict]:
    """A row rejects if any column of verdicts does, or if there is no such column."""
    rows = read_scan_rows(table, notes)
    words = [{heading(name): cell.lower() for name, cell in row.cells.items()} for row in rows]
    columns = {
        column: _verdicts(table, column, {own[column] for own in words if column in own})
        for column in dict.fromkeys(column for own in words for column in own)
    }
    judging = {column: meanings for column, meanings in columns.items() if meanings}
    if unused := [column for column in columns if column not in (*judging, *_REMARKS)]:
        outcome = "" if judging else " Every row is rejected."
        notes.append(f"{table.name}: these columns are not used: {', '.join(unused)}.{outcome}")
    verdicts = []
    for row, own in zip(rows, words, strict=True):
        given = [judging[column][own[column]] for column in own.keys() & judging]
        if given or not judging:
            column = column_for(row.cells, (FINDING,))
            finding = _finding(table, row.cells[column]) if column else None
            verdicts.append(Verdict(row, not judging or any(given), finding))
    return verdicts
