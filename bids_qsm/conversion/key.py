"""The key from labels to people, which also remembers what has been converted."""

import itertools
import re
from pathlib import Path

from bids_qsm.conversion.exports import Visit
from bids_qsm.dataset.names import labelled_folders
from bids_qsm.dataset.text.tables import format_table, read_table
from bids_qsm.errors import DataError
from bids_qsm.files import write_atomically

FACTS = {
    "patient_id": "PatientID",
    "patient_name": "PatientName",
    "birth_date": "PatientBirthDate",
    "study_date": "StudyDate",
    "folder": "Folder",
}
# Rows are matched by these fingerprints, which a spreadsheet cannot change as it does IDs.
FINGERPRINTS = ("person", "study", "series", "voxels")
COLUMNS = ("participant_id", "session_id", "scan", *FACTS, *FINGERPRINTS)


def read_labels(path: Path) -> dict[str, str]:
    """The user's participant labels by patient ID, without their prefix."""
    labels: dict[str, str] = {}
    for row in read_table(path, ("patient_id", "participant_id")):
        label = row["participant_id"].removeprefix("sub-")
        if not re.fullmatch(r"[A-Za-z0-9]+", label):
            raise DataError(path, f"{label!r} is not a BIDS label", "Use only letters and digits.")
        if labels.setdefault(row["patient_id"], label) != label:
            raise DataError(path, f"{row['patient_id']} has two labels", "Keep one.")
    return labels


def _next_number(prefix: str, taken: set[str]) -> str:
    numbers = (int(text) for name in taken if (text := name.removeprefix(prefix)).isdecimal())
    return f"{prefix}{max(numbers, default=0) + 1:02d}"


class Key:
    """One row for each scan. Labels, once given, never change."""

    def __init__(self, path: Path, bids_dir: Path, labels: dict[str, str]) -> None:
        self.path, self._bids_dir, self._labels = path, bids_dir, labels
        self.rows = read_table(path, COLUMNS) if path.exists() else []

    def _first(self, **wanted: str) -> dict[str, str] | None:
        return next((row for row in self.rows if wanted.items() <= row.items()), None)

    def known(self, series: str, voxels: str) -> dict[str, str] | None:
        """The row of a scan that was seen before, in whatever form it was exported."""
        return self._first(series=series) or self._first(voxels=voxels)

    def _subject(self, visit: Visit) -> str:
        if row := self._first(person=visit.person):
            return row["participant_id"]
        names = (visit.facts.get("PatientID"), visit.facts.get("PatientName"))
        for name in (*names, Path(visit.facts["Folder"]).name):
            if name in self._labels:
                return f"sub-{self._labels[name]}"
        on_disk = itertools.chain(labelled_folders(self._bids_dir, "sub"), self._labels.values())
        taken = {row["participant_id"] for row in self.rows} | {f"sub-{s}" for s in on_disk}
        return _next_number("sub-", taken)

    def place(self, visit: Visit) -> tuple[str, str]:
        """The visit's participant_id and session_id: those that it has, or else the next."""
        subject = self._subject(visit)
        if row := self._first(participant_id=subject, person=visit.person, study=visit.study):
            return subject, row["session_id"]
        taken = {row["session_id"] for row in self.rows if row["participant_id"] == subject}
        taken |= {f"ses-{s}" for s in labelled_folders(self._bids_dir / subject, "ses")}
        return subject, _next_number("ses-", taken)

    def add(self, visit: Visit, scan: str, series: str, voxels: str) -> dict[str, str]:
        """Note a scan, in memory."""
        subject, session = self.place(visit)
        row = {"participant_id": subject, "session_id": session, "scan": scan}
        row |= {column: visit.facts.get(tag, "") for column, tag in FACTS.items()}
        row |= dict(zip(FINGERPRINTS, (visit.person, visit.study, series, voxels), strict=True))
        self.rows.append(row)
        return row

    def save(self) -> None:
        """Only its owner may read it. Columns that the user added stay."""
        columns = list(dict.fromkeys(itertools.chain(COLUMNS, *self.rows)))
        write_atomically(self.path, format_table(columns, self.rows), mode=0o600)
