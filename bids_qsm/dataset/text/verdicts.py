"""The table of --exclude: which of its rows reject a scan."""

from pathlib import Path

from bids_qsm.dataset.text.identifiers import ScanRow, read_scan_rows
from bids_qsm.dataset.text.tables import heading
from bids_qsm.errors import DataError

_REJECTING = ("reject", "rejected", "exclude", "excluded", "fail", "failed", "bad", "unusable")
_ACCEPTING = ("accept", "accepted", "include", "included", "pass", "passed", "good", "usable")
_IS_REJECTED = dict.fromkeys(_REJECTING, True) | dict.fromkeys((*_ACCEPTING, "ok", "keep"), False)
_IS_YES = dict.fromkeys(("yes", "y", "true", "1", "x"), True) | dict.fromkeys(
    ("no", "n", "false", "0"), False
)
# These say nothing of whether a scan is rejected.
_REMARKS = ("method", "reason", "note", "notes", "comment", "comments")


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


def read_rejected(table: Path, notes: list[str]) -> list[ScanRow]:
    """The rows that any column of verdicts rejects; all rows, if there is no such column."""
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
    return [
        row
        for row, own in zip(rows, words, strict=True)
        if not judging or any(judging[column][own[column]] for column in own.keys() & judging)
    ]
