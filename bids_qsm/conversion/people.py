"""The dataset's tables of people and visits, and its list of the labels that have been given."""

import logging
import re
from collections.abc import Mapping
from datetime import date, timedelta
from pathlib import Path

from bids_qsm.conversion.exports import Visit
from bids_qsm.conversion.identity import Account, age_years, sex_of
from bids_qsm.dataset.derivatives.outputs import to_json
from bids_qsm.dataset.names import labelled_folders
from bids_qsm.dataset.text.phenotypes import VISIT_AGE
from bids_qsm.dataset.text.tables import (
    format_cell,
    format_table,
    parse_number,
    read_json,
    read_table,
)
from bids_qsm.dataset.text.visit_days import DAYS_COLUMN
from bids_qsm.files import write_atomically

logger = logging.getLogger(__name__)

PARTICIPANTS = "participants.tsv"
# It outlives a person's folder and rows, whose results may remain elsewhere.
GIVEN = ".labels_given"
SESSION_COLUMNS = {
    VISIT_AGE: {
        "Description": "Age at this visit; n/a where it is that of participants.tsv",
        "Units": "year",
    },
    DAYS_COLUMN: {"Description": "Time since this person's first visit", "Units": "day"},
}


def listed_people(bids_dir: Path) -> dict[str, Account]:
    """What participants.tsv says of each, by participant_id."""
    path, people = bids_dir / PARTICIPANTS, {}
    if not path.exists():
        return {}
    about = read_json(path.with_suffix(".json")) if path.with_suffix(".json").exists() else {}
    in_years = not re.search("month|week|day", str(about.get("age", "")), re.IGNORECASE)
    for row in read_table(path, ("participant_id",), optional=("age", "sex", "gender"), notes=[]):
        subject = f"sub-{row['participant_id'].removeprefix('sub-')}"
        sex, age = sex_of(row.get("sex", row.get("gender", ""))), parse_number(row.get("age"))
        is_age = in_years and age is not None and 0 < age < 120
        people[subject] = Account(f"{PARTICIPANTS} for {subject}", sex, age if is_age else None)
    return people


def labels_given(bids_dir: Path) -> set[str]:
    """Everyone who has a folder in the dataset or its derivatives, or ever had."""
    parents = (bids_dir, bids_dir / "derivatives", *bids_dir.glob("derivatives/*/"))
    present = {f"sub-{label}" for parent in parents for label in labelled_folders(parent, "sub")}
    return present | set(
        (bids_dir / GIVEN).read_text().split() if (bids_dir / GIVEN).exists() else ()
    )


def _add_row(path: Path, row: Mapping[str, object]) -> None:
    """Append to a table that lacks this row, and leave the user's own lines as they are."""
    column, label = next(iter(row.items()))
    if not path.exists():
        write_atomically(path, format_table(list(row), [row]))
    elif label not in [known[column] for known in read_table(path, (column,), notes=[])]:
        content = path.read_bytes()
        header = content.splitlines()[0].decode("utf-8-sig", "replace").split("\t")
        if column not in header:
            logger.warning("%s is not plain tab-separated text; add %s to it.", path, label)
            return
        ending = b"\r\n" if b"\r\n" in content else b"\n"
        line = format_table(header, [row]).splitlines()[1].encode()
        write_atomically(path, content.rstrip(b"\r\n") + ending + line + ending)


def rename_visit_ages(bids_dir: Path) -> None:
    """Release 0.2.0 had `age` in both kinds of table, which BIDS forbids."""
    if not (bids_dir / PARTICIPANTS).exists():
        return
    column = re.compile(rb"(?<=\t)age(?=[\t\r\n])")
    if not column.search((bids_dir / PARTICIPANTS).read_bytes().partition(b"\n")[0] + b"\n"):
        return
    renamed = 0
    for path in bids_dir.glob("sub-*/sub-*_sessions.tsv"):
        header, _, rows = path.read_bytes().partition(b"\n")
        if column.search(header + b"\n") and VISIT_AGE.encode() not in header:
            write_atomically(path, column.sub(VISIT_AGE.encode(), header + b"\n") + rows)
            renamed += 1
    if renamed:
        logger.info("In %d sessions tables, the column age is now %s.", renamed, VISIT_AGE)


def _fill_column(path: Path, column: str, cells: Mapping[str, int]) -> None:
    """Give rows, by their first cell, a value where they have none. All else stays as it is."""
    content = path.read_bytes()
    header, *rows = (line.split(b"\t") for line in content.splitlines() if line.strip())
    if header[0].decode("utf-8-sig", "replace") != "session_id":
        logger.warning("%s is not plain tab-separated text; add %s to it.", path, column)
        return
    if column.encode() not in header:
        header.append(column.encode())
    place = header.index(column.encode())
    for row in rows:
        row += [b"n/a"] * (len(header) - len(row))
        if row[place] in (b"", b"n/a"):
            row[place] = format_cell(cells.get(row[0].decode(errors="replace"))).encode()
    ending = b"\r\n" if b"\r\n" in content else b"\n"
    if (filled := b"".join(b"\t".join(row) + ending for row in (header, *rows))) != content:
        write_atomically(path, filled)


def list_days(bids_dir: Path, subject: str, dates: Mapping[str, date]) -> None:
    """Each session's days since the first visit. One that arrives later keeps the others' days."""
    path = bids_dir / subject / f"{subject}_sessions.tsv"
    rows = read_table(path, ("session_id",), optional=(DAYS_COLUMN,), notes=[])
    known = ((dates.get(row["session_id"]), parse_number(row.get(DAYS_COLUMN))) for row in rows)
    origins = (day - timedelta(days) for day, days in known if day and days is not None)
    if origin := next(origins, min(dates.values(), default=None)):
        _fill_column(path, DAYS_COLUMN, {s: (day - origin).days for s, day in dates.items()})


def list_visit(bids_dir: Path, subject: str, session: str, visit: Visit) -> None:
    """Age and sex in participants.tsv, and the age at each later visit in the sessions table."""
    age, sex = age_years(visit.facts), visit.facts["PatientSex"].upper()
    person = {"participant_id": subject, "age": age, "sex": sex if sex in ("F", "M", "O") else None}
    _add_row(bids_dir / PARTICIPANTS, person)
    # The first visit's age is the participant's, so that a correction there holds.
    own_age = None if session == "ses-01" else age
    row = {"session_id": session, VISIT_AGE: own_age, "age": own_age}
    path = bids_dir / subject / f"{subject}_sessions.tsv"
    _add_row(path, row if path.exists() else {key: row[key] for key in ("session_id", VISIT_AGE)})
    about = read_json(sidecar) if (sidecar := bids_dir / "sessions.json").exists() else {}
    if not about.keys() >= SESSION_COLUMNS.keys():
        write_atomically(sidecar, to_json(SESSION_COLUMNS | about))
    write_atomically(bids_dir / GIVEN, "".join(f"{s}\n" for s in sorted(labels_given(bids_dir))))
