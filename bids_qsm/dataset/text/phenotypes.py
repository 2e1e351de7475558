"""What participants.tsv and the sessions tables say about each person and visit."""

import re
from pathlib import Path

from bids_qsm.dataset.names import labelled_folders
from bids_qsm.dataset.text.identifiers import ENTITY_HEADINGS, column_for, matching_label
from bids_qsm.dataset.text.tables import NOT_AVAILABLE, heading, parse_number, read_table
from bids_qsm.dataset.text.visit_days import DAYS_COLUMN, date_in
from bids_qsm.errors import DataError

# BIDS forbids `age` in a sessions table if participants.tsv has it. This column stands for it.
VISIT_AGE = "age_at_visit"
_SUMMARY = re.compile(
    r"(grand |sub)?totals?|sum|mean|average|median|sd|std|count|min|max|n|summe|gesamt", re.I
)
Values = dict[str, str]


def _labelled_rows(
    path: Path, key: str, labels: list[str], notes: list[str]
) -> list[tuple[str, Values]]:
    """Each row with its label, less those that only sum up the others."""
    if not path.exists() and not path.is_symlink():
        return []
    rows = read_table(path, (), one_of=ENTITY_HEADINGS[key], notes=notes)
    column = column_for(rows[0] if rows else (), ENTITY_HEADINGS[key]) or ""
    rows = [row for row in rows if row[column] != NOT_AVAILABLE]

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
            kept.append((matching_label(written, key, labels), row))
    return kept


def _one_each(path: Path, key: str, rows: list[tuple[str, Values]]) -> dict[str, Values]:
    keyed: dict[str, Values] = {}
    for label, row in rows:
        if keyed.setdefault(label, row) != row:
            remedy = "Keep one, or add a session_id column that tells them apart."
            raise DataError(path, f"{key}-{label} has two rows that differ", remedy)
    return keyed


class Phenotypes:
    """Values stay the text that they were written as. `notes` say what was guessed or left out.

    Where the dataset has no folders, those of the `results` tell a person's sessions.
    """

    def __init__(
        self, bids_dir: Path, known_subjects: list[str], results: Path | None = None
    ) -> None:
        self._results = results
        self._root, path = bids_dir, bids_dir / "participants.tsv"
        self.notes: list[str] = []
        self._in_dataset = set(labelled_folders(bids_dir, "sub"))
        labels = sorted({*self._in_dataset, *known_subjects})
        by_subject: dict[str, list[Values]] = {}
        for label, row in _labelled_rows(path, "sub", labels, self.notes):
            by_subject.setdefault(label, []).append(row)
        self._people: dict[str, Values] = {}
        self._visits: dict[str, dict[str, Values]] = {}
        self._sessions: dict[str, dict[str, Values]] = {}
        # One row each is about the person, even where a column names a session.
        repeated = any(row != rows[0] for rows in by_subject.values() for row in rows)
        for subject, rows in by_subject.items():
            if repeated and (column := column_for(rows[0], ENTITY_HEADINGS["ses"])):
                self._add_visits(path, subject, rows, column)
            else:
                self._people |= _one_each(path, "sub", [(subject, row) for row in rows])
        # A sessions table's columns join those of the same heading, however they are spelt.
        self._spellings = {heading(name): name for row in self._people.values() for name in row}
        self.subjects = sorted({*labels, *self._people})

    def _add_visits(self, path: Path, subject: str, rows: list[Values], column: str) -> None:
        """A session without a row gets only what two rows or more agree on."""
        sessions = self.sessions(subject)
        labelled = [(matching_label(row.pop(column), "ses", sessions), row) for row in rows]
        self._visits[subject] = _one_each(path, f"sub-{subject} ses", labelled)
        self._note_unknown_sessions(path, subject, self._visits[subject])
        agreed = len(rows) > 1 or len(sessions) < 2
        self._people[subject] = {
            name: cell if agreed and all(row[name] == cell for row in rows) else NOT_AVAILABLE
            for name, cell in rows[0].items()
        }

    def _note_unknown_sessions(self, path: Path, subject: str, rows: dict[str, Values]) -> None:
        sessions = self.sessions(subject)
        if sessions and (unknown := sorted(set(rows) - {*sessions, NOT_AVAILABLE})):
            self.notes.append(
                f"{path.name}: sub-{subject} has no session {', '.join(unknown)} in the dataset."
            )

    def _read_sessions(self, subject: str) -> dict[str, Values]:
        path = self._root / f"sub-{subject}" / f"sub-{subject}_sessions.tsv"
        rows = _one_each(
            path, "ses", _labelled_rows(path, "ses", self.sessions(subject), self.notes)
        )
        self._note_unknown_sessions(path, subject, rows)

        def spelt(name: str) -> str:
            name = "age" if heading(name) == VISIT_AGE else name
            return self._spellings.setdefault(heading(name), name)

        return {label: {spelt(n): cell for n, cell in row.items()} for label, row in rows.items()}

    def _sessions_table(self, subject: str) -> dict[str, Values]:
        """With the days since the first visit, where it lacks them and dates give them."""
        if subject not in self._sessions:
            rows = self._sessions[subject] = self._read_sessions(subject)
            labels = self.sessions(subject) or list(
                labelled_folders((self._results or self._root) / f"sub-{subject}", "ses")
            )
            texts = {s: self._visit(subject, rows, s).get("acq_time", "") + f" {s}" for s in labels}
            dates = {session: day for session, text in texts.items() if (day := date_in(text))}
            for session, day in dates.items():
                own = rows.setdefault(matching_label(session, "ses", rows), {})
                own.setdefault(DAYS_COLUMN, str((day - min(dates.values())).days))
        return self._sessions[subject]

    def days(self, subject: str) -> dict[str, float]:
        """The days since a person's first visit, by session_id, where those are known."""
        rows = self._sessions_table(subject).items()
        numbers = {f"ses-{label}": parse_number(row.get(DAYS_COLUMN)) for label, row in rows}
        return {session: days for session, days in numbers.items() if days is not None}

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

    def _visit(self, subject: str, rows: dict[str, Values], session: str) -> Values:
        """Rows were matched with the person's folders; without any, with the result's own label."""
        label = session if self.sessions(subject) else matching_label(session, "ses", rows)
        return rows.get(label, {})

    def of(self, subject: str, session: str | None) -> Values:
        """A session's own values, such as age, take the place of the participant's."""
        values = self._people.get(subject, {})
        if session is None:
            return values
        values = self._visit(subject, self._visits.get(subject, {}), session) or values
        own = self._visit(subject, self._sessions_table(subject), session)
        return values | {
            name: cell for name, cell in own.items() if cell != NOT_AVAILABLE or name not in values
        }
