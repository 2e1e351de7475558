"""What participants.tsv and the sessions tables say about each person and visit."""

import re
from pathlib import Path

from bids_qsm.dataset.names import labelled_folders
from bids_qsm.dataset.text.tables import NOT_AVAILABLE, read_table
from bids_qsm.errors import DataError

SESSION_COLUMNS = ("session_id", "session", "ses", "visit")
# BIDS forbids `age` in a sessions table if participants.tsv has it. This column stands for it.
VISIT_AGE = "age_at_visit"
_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum|mean|average|median|sd|std|count|min|max|n|summe|gesamt", re.I
)
Values = dict[str, str]


def _label(written: str, key: str, labels: list[str]) -> str:
    """A spreadsheet may have dropped the prefix, and with it the leading zeros."""
    if written.lower().startswith(f"{key}-"):
        return written[len(key) + 1 :]
    if written.isdecimal() and written not in labels:
        same = [label for label in labels if label.isdecimal() and int(label) == int(written)]
        return same[0] if len(same) == 1 else written
    return written


def _labelled_rows(
    path: Path, column: str, key: str, labels: list[str], notes: list[str]
) -> list[tuple[str, Values]]:
    """Each row with its label, less those that only sum up the others."""
    if not path.exists() and not path.is_symlink():
        return []
    rows = [row for row in read_table(path, (column,), notes=notes) if row[column] != NOT_AVAILABLE]

    def is_usual(written: str) -> bool:
        return written.lower().startswith(f"{key}-") or written.isdecimal()

    mostly_usual = 2 * sum(is_usual(row[column]) for row in rows) > len(rows)
    kept = []
    for row in rows:
        written = row.pop(column)
        odd = not is_usual(written) and mostly_usual and not written[-1].isdecimal()
        if written not in labels and (odd or _SUMMARY.fullmatch(written.rstrip(":"))):
            notes.append(f"{path.name}: the row {written!r} is not a {column}, and is left out.")
        else:
            kept.append((_label(written, key, labels), row))
    return kept


def _one_each(path: Path, key: str, rows: list[tuple[str, Values]]) -> dict[str, Values]:
    keyed: dict[str, Values] = {}
    for label, row in rows:
        if keyed.setdefault(label, row) != row:
            remedy = "Keep one, or add a session_id column that tells them apart."
            raise DataError(path, f"{key}-{label} has two rows that differ", remedy)
    return keyed


def _session_column(rows: list[Values]) -> str | None:
    names = {re.sub(r"[\s-]+", "_", name).lower(): name for name in rows[0]}
    return next((names[name] for name in SESSION_COLUMNS if name in names), None)


class Phenotypes:
    """Values stay the text that they were written as. `notes` say what was guessed or left out."""

    def __init__(self, bids_dir: Path, known_subjects: list[str]) -> None:
        self._root, path = bids_dir, bids_dir / "participants.tsv"
        self.notes: list[str] = []
        self._in_dataset = set(labelled_folders(bids_dir, "sub"))
        labels = sorted({*self._in_dataset, *known_subjects})
        by_subject: dict[str, list[Values]] = {}
        for label, row in _labelled_rows(path, "participant_id", "sub", labels, self.notes):
            by_subject.setdefault(label, []).append(row)
        self._people: dict[str, Values] = {}
        self._visits: dict[str, dict[str, Values]] = {}
        self._sessions: dict[str, dict[str, Values]] = {}
        # One row each is about the person, even where a column names a session.
        repeated = any(row != rows[0] for rows in by_subject.values() for row in rows)
        for subject, rows in by_subject.items():
            if repeated and (column := _session_column(rows)):
                self._add_visits(path, subject, rows, column)
            else:
                self._people |= _one_each(path, "sub", [(subject, row) for row in rows])
        self.subjects = sorted({*labels, *self._people})

    def _add_visits(self, path: Path, subject: str, rows: list[Values], column: str) -> None:
        """A session without a row gets only what two rows or more agree on."""
        sessions = self.sessions(subject)
        labelled = [(_label(row.pop(column), "ses", sessions), row) for row in rows]
        self._visits[subject] = _one_each(path, f"sub-{subject} ses", labelled)
        if unknown := sorted(set(self._visits[subject]) - {*sessions, NOT_AVAILABLE}):
            self.notes += [
                f"{path.name}: sub-{subject} has no session {', '.join(unknown)} in the dataset."
            ] * bool(sessions)
        agreed = len(rows) > 1 or len(sessions) < 2
        self._people[subject] = {
            name: cell if agreed and all(row[name] == cell for row in rows) else NOT_AVAILABLE
            for name, cell in rows[0].items()
        }

    def is_unlisted(self, subject: str) -> bool:
        """Whether there is a participants.tsv that lacks this subject."""
        return bool(self._people) and subject not in self._people

    def lacks_folder(self, subject: str, session: str | None) -> bool:
        """Whether the dataset has people's folders, but none for this person or this session."""
        if subject not in self._in_dataset:
            return bool(self._in_dataset)
        sessions = self.sessions(subject) if session else []
        return bool(sessions) and session not in sessions

    def sessions(self, subject: str) -> list[str]:
        """The subject's session labels in the raw dataset."""
        return list(labelled_folders(self._root / f"sub-{subject}", "ses"))

    def of(self, subject: str, session: str | None) -> Values:
        """A session's own values, such as age, take the place of the participant's."""
        values = self._people.get(subject, {})
        if session is None:
            return values
        values = self._visits.get(subject, {}).get(session, values)
        if subject not in self._sessions:
            path = self._root / f"sub-{subject}" / f"sub-{subject}_sessions.tsv"
            rows = _labelled_rows(path, "session_id", "ses", self.sessions(subject), self.notes)
            self._sessions[subject] = _one_each(path, "ses", rows)
        cells = self._sessions[subject].get(session, {}).items()
        own = {"age" if name == VISIT_AGE else name: cell for name, cell in cells}
        return values | {
            name: cell for name, cell in own.items() if cell != NOT_AVAILABLE or name not in values
        }
