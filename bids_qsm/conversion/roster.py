"""Whose a visit is, and which of their sessions. Where the evidence conflicts, it is no one's."""

import itertools
from dataclasses import replace
from pathlib import Path

from bids_qsm.conversion.contents import first_echoes, voxels_of
from bids_qsm.conversion.exports import Visit
from bids_qsm.conversion.given_labels import VERIFIED, GivenLabels
from bids_qsm.conversion.identity import Account, as_date, person_digest, plain_name, telling
from bids_qsm.conversion.key import Key, Row, account_of, cell, is_named
from bids_qsm.conversion.people import PARTICIPANTS, labels_given, listed_people
from bids_qsm.dataset.names import labelled_folders
from bids_qsm.errors import DataError

Place = tuple[str, str]
_REDO = "delete the wrong session's folder, its rows in the key and its results, and run again"
_IF_ONE_PERSON = f"If they are one person, give both one label in --participant-labels, {_REDO}."


def _next_number(prefix: str, taken: set[str]) -> str:
    numbers = (int(text) for name in taken if (text := name.removeprefix(prefix)).isdecimal())
    return f"{prefix}{max(numbers, default=0) + 1:02d}"


def _place_of(scan: str) -> Place:
    subject, session = scan.split("_")[:2]
    return subject, session


def _same_entry(one: Visit, other: Visit) -> bool:
    """Whether both have one ID and name, whatever their birth dates."""
    if one.top is not None or not one.is_named:
        return one.person == other.person
    return other.top is None and person_digest(one.facts, "") == person_digest(other.facts, "")


class Roster:
    """`warnings` gathers what the user must check.

    `strays` are the dataset's scans that the key lacks, by the fingerprints of their voxels.
    """

    def __init__(self, key: Key, bids_dir: Path, given: GivenLabels, visits: list[Visit]) -> None:
        self._key, self._bids_dir, self._given, self._visits = key, bids_dir, given, visits
        self._listed, self._ever_given = listed_people(bids_dir), labels_given(bids_dir)
        self.warnings: list[str] = []
        named = {row["scan"] for row in key.rows}
        paths = (pair for pair in first_echoes(bids_dir).items() if pair[0] not in named)
        self._strays = {voxels_of(path) or name: name for name, path in paths}

    @property
    def strays(self) -> list[str]:
        """The dataset's scans that are not in the key, and that no visit has claimed yet."""
        return [name for name in self._strays.values() if not self._key.where(scan=name)]

    def _own_rows(self, visit: Visit) -> list[Row]:
        """Those with the visit's ID and name, which the key holds only with their birth date."""

        def is_own(row: Row) -> bool:
            by_entry = person_digest(visit.facts, cell(row, "birth_date").replace("-", ""))
            return row["person"] in (visit.person, visit.is_named and not visit.top and by_entry)

        return list(filter(is_own, self._key.rows))

    def _by_content(self, visit: Visit, voxels: list[str]) -> Place | None:
        in_key = {_place_of(row["scan"]) for own in voxels for row in self._key.where(voxels=own)}
        on_disk = {_place_of(self._strays[own]) for own in voxels if own in self._strays}
        if len(places := sorted(in_key | on_disk)) < 2:
            return next(iter(places), None)
        names = ["_".join(place) for place in (*in_key, *(on_disk - in_key))]
        cause = f"its scans are {' and '.join(names)}, by the key and the dataset"
        remedy = "Delete the wrong session's folder and its results, or correct the key; run again."
        raise DataError(visit.title, cause, remedy)

    def _claimed(self, visit: Visit) -> str | None:
        """The label that the user's table or the key gives the person."""
        given, rows = self._given.of(visit), self._own_rows(visit)
        known = {row["participant_id"] for row in rows if row["study"] == visit.study}
        known = known or {row["participant_id"] for row in rows}
        if given and known - {given}:
            cause = f"--participant-labels makes it {given}, but the key {min(known - {given})}"
            raise DataError(visit.title, cause, "Correct the one that is wrong, and run again.")
        if len(known) > 1 and not given:
            cause = f"the key has this person as {' and '.join(sorted(known))}"
            raise DataError(visit.title, cause, "Give all of their rows one label, and run again.")
        return given or next(iter(known), None)

    def _accounts(self, visit: Visit, subject: str | None) -> list[Account]:
        """All that is said of the person: in this export, the key and participants.tsv."""
        rows = self._key.where(participant_id=subject) if subject else []
        others = (
            other
            for other in self._visits
            if (
                self._given.of(other) == subject
                if self._given.of(other)
                else _same_entry(visit, other)
            )
            and not self._given.verifies(other)
        )
        accounts = [*map(account_of, rows), *(a for other in others for a in other.accounts)]
        if listed := self._listed.get(subject or ""):
            # The table's age is that at the first visit that was converted.
            first = next(iter(accounts), None)
            accounts.append(replace(listed, seen=first.seen if first else None))
        return accounts

    def _contradiction(self, visit: Visit, subject: str | None) -> str | None:
        if self._given.verifies(visit):
            return None
        pairs = itertools.product(visit.accounts, self._accounts(visit, subject))
        if cause := next(filter(None, (own.against(other) for own, other in pairs)), None):
            return cause
        series = {
            (e.facts["SeriesNumber"], e.facts["SeriesInstanceUID"], e.folders[:1])
            for e in visit.exports.values()
            if e.could_be_scan and not visit.is_named
        }
        pairs_of_series = itertools.combinations(series, 2)
        if any(a[0] == b[0] and a[1] != b[1] and a[2] != b[2] for a, b in pairs_of_series):
            return "it has no ID, and several folders have different series of the same number"
        return None

    def _require_agreement(self, visit: Visit, subject: str | None, *, is_new: bool) -> None:
        if not (cause := self._contradiction(visit, subject)):
            return
        error = DataError(
            visit.title,
            f"{cause}, so these may be different people",
            "Correct --participant-labels or participants.tsv. If an anonymiser gave several people"
            " one ID, put each in a folder and give --person-per-folder. If the scanner's entry is"
            f" wrong, give this ID a row in --participant-labels with yes in a column {VERIFIED}.",
        )
        if is_new:
            raise error
        self.warnings.append(str(error))

    def _new_subject(self, visit: Visit) -> str:
        if near := self._given.near_miss(visit):
            cause = f"--participant-labels has {near}, which is nearly but not quite its ID"
            remedy = "A spreadsheet may have changed it. Write the ID exactly, and run again."
            raise DataError(visit.title, cause, remedy)
        in_key = {row["participant_id"] for row in self._key.rows}
        subject = _next_number(
            "sub-", {*in_key, *self._ever_given, *self._listed, *self._given.subjects}
        )
        self._point_out_doubles(visit, subject)
        if unused := sorted({*self._listed} - in_key - self._ever_given - self._given.subjects):
            self.warnings.append(
                f"{PARTICIPANTS} has rows without scans, such as {', '.join(unused[:5])}. No one is"
                " given such a row by the order of the scans; if a row is a new person's, say so"
                " with --participant-labels."
            )
        if strays := sorted({_place_of(name)[0] for name in self.strays} - in_key):
            self.warnings.append(
                f"The key lacks {', '.join(strays)}, so it may be an older one, and the new"
                f" {subject} may be the same person. Restore the newest key, or convert their"
                " earlier visits too."
            )
        return subject

    def _point_out_doubles(self, visit: Visit, subject: str) -> None:
        facts = visit.facts
        own_id, name = telling(facts["PatientID"]), plain_name(telling(facts["PatientName"]))
        for row in self._key.rows:
            same_birth = cell(row, "birth_date") == facts["PatientBirthDate"]
            same_name = name and plain_name(row["patient_name"]) == name
            if own_id and row["patient_id"].lstrip("0") == own_id.lstrip("0") and not visit.top:
                how = (
                    "one ID and birth date, under two spellings of a name"
                    if same_birth
                    else "one ID"
                )
            elif same_name and same_birth and facts["PatientBirthDate"][4:] not in ("", "0101"):
                how = "one name and birth date, under two IDs"
            elif not (visit.is_named or visit.top or is_named(row)):
                self.warnings.append(
                    "Several visits have no ID, or one that an anonymiser gives everyone, so they"
                    " were taken as different people. If some are the same person, put each person"
                    " in a folder, and convert into an empty folder with --person-per-folder."
                )
                continue
            else:
                continue
            self.warnings.append(
                f"{row['participant_id']} and {subject} have {how}. {_IF_ONE_PERSON}"
            )

    def _session(self, visit: Visit, subject: str) -> str:
        rows = self._key.where(participant_id=subject)
        own = self._own_rows(visit)
        if same := [row for row in rows if row["study"] == visit.study and row in own]:
            return same[0]["session_id"]
        on_disk = {f"ses-{label}" for label in labelled_folders(self._bids_dir / subject, "ses")}
        session = _next_number("ses-", {row["session_id"] for row in rows} | on_disk)
        day, days = as_date(visit.facts["StudyDate"]), (as_date(row["study_date"]) for row in rows)
        if later := [
            row for row, then in zip(rows, days, strict=True) if day and then and then > day
        ]:
            self.warnings.append(
                f"{subject}_{session} was scanned before {later[0]['session_id']}, so the sessions"
                " are not in the order of their dates, and a model would take the wrong one as the"
                f" baseline. To mend that, correct session_id in the key, delete {subject}'s"
                f" folder, row in {PARTICIPANTS} and results, and run again."
            )
        return session

    def is_known(self, visit: Visit, voxels: list[str]) -> bool:
        """Whether the visit can be placed without giving a new label."""
        known = any(self._key.where(voxels=own) or own in self._strays for own in voxels)
        return known or bool(self._own_rows(visit) or self._given.of(visit))

    def place(self, visit: Visit, voxels: list[str]) -> Place:
        """Find a visit's place by its scans' content and its identity; raise if they conflict."""
        found, subject = self._by_content(visit, voxels), self._claimed(visit)
        if found is None:
            self._require_agreement(visit, subject, is_new=True)
            subject = subject or self._new_subject(visit)
            return subject, self._session(visit, subject)
        rows = self._key.where(participant_id=found[0], session_id=found[1])
        is_other = visit.is_named and not subject and any(map(is_named, rows))
        has_more = not all(self._key.where(voxels=own) or own in self._strays for own in voxels)
        if subject not in (None, found[0]) or is_other:
            whose = f"is {subject}'s" if subject else "has another ID or name"
            cause = f"it {whose}, but its very images are already there as {'_'.join(found)}"
            error = DataError(visit.title, cause, f"If that is the wrong person, {_REDO}.")
            if subject or has_more:
                raise error
            self.warnings.append(str(error))
        else:
            self._require_agreement(visit, found[0], is_new=False)
        return found
