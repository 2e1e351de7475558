"""The key from labels to people, which also remembers what has been converted."""

import itertools
import re
from datetime import date
from pathlib import Path

from bids_qsm.conversion.exports import Visit
from bids_qsm.conversion.identity import Account, age_years, as_date, sex_of, telling
from bids_qsm.dataset.text.tables import NOT_AVAILABLE, format_table, parse_number, read_table
from bids_qsm.errors import DataError
from bids_qsm.files import PARTIAL_SUFFIX, write_atomically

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
# The keys of release 0.2.0 lack these.
LATER_COLUMNS = ("sex", "age")
Row = dict[str, str]


def default_key_path(bids_dir: Path) -> Path:
    """Where the key goes unless the user says otherwise: beside the dataset."""
    return bids_dir.parent / f"{bids_dir.name}_key.tsv"


def cell(row: Row, column: str) -> str:
    """Empty where it is n/a."""
    return "" if row.get(column, NOT_AVAILABLE) == NOT_AVAILABLE else row[column]


def is_named(row: Row) -> bool:
    """Whether the row's files had a telling ID or name."""
    return any(telling(cell(row, column)) for column in ("patient_id", "patient_name"))


def account_of(row: Row) -> Account:
    """What the row's files said of the person."""
    source, dates = f"the key's {row['scan']}", map(as_date, (row["birth_date"], row["study_date"]))
    return Account(source, sex_of(cell(row, "sex")), parse_number(row.get("age")), *dates)


def _tidied(row: Row, path: Path) -> Row:
    """The user may correct the labels; the scan's name follows them."""
    for column, prefix in (("participant_id", "sub-"), ("session_id", "ses-")):
        label = row[column].removeprefix(prefix)
        if not re.fullmatch("[A-Za-z0-9]+", label):
            raise DataError(path, f"{row[column]!r} is not a BIDS label", "Use letters and digits.")
        row[column] = prefix + label
    rest = re.findall(r"_(?:acq|ce|run|coil)-[A-Za-z0-9]+", row["scan"])
    return row | {"scan": f"{row['participant_id']}_{row['session_id']}{''.join(rest)}"}


class Key:
    """One row for each scan."""

    def __init__(self, path: Path) -> None:
        self.path = path
        rows = read_table(path, COLUMNS, optional=LATER_COLUMNS) if path.exists() else []
        self.rows = [_tidied(row, path) for row in rows]

    def where(self, **wanted: str) -> list[Row]:
        """The rows that have these cells."""
        return [row for row in self.rows if wanted.items() <= row.items()]

    def dates(self) -> dict[str, dict[str, date]]:
        """Each person's study dates by session, where they are known."""
        found: dict[str, dict[str, date]] = {}
        for row in self.rows:
            if day := as_date(row["study_date"]):
                found.setdefault(row["participant_id"], {})[row["session_id"]] = day
        return found

    def note(self, visit: Visit, scan: str, series: str, voxels: str) -> None:
        """Add a scan's row, or bring it up to date, in memory. It never forgets a name."""
        if not (rows := self.where(scan=scan)):
            subject, session = scan.split("_")[:2]
            self.rows += (
                rows := [{"participant_id": subject, "session_id": session, "scan": scan}]
            )
        row, age = rows[0], age_years(visit.facts)
        if row.get("person", visit.person) == visit.person or not is_named(row):
            facts = {column: visit.facts[tag] for column, tag in FACTS.items()}
            row |= facts | {"sex": visit.facts["PatientSex"], "age": f"{age:g}" if age else ""}
            row |= {"person": visit.person, "study": visit.study, "series": series}
        row["voxels"] = voxels

    def save(self) -> None:
        """Write the key, so that only its owner may read it. Columns that the user added stay."""
        for left in self.path.parent.glob(f".{self.path.name}.*{PARTIAL_SUFFIX}"):
            left.unlink()
        columns = list(dict.fromkeys(itertools.chain(COLUMNS, LATER_COLUMNS, *self.rows)))
        write_atomically(self.path, format_table(columns, self.rows), mode=0o600)
