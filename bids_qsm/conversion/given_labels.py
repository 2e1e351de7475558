"""--participant-labels: the user's own label for each ID, name or folder."""

import re
from pathlib import Path

from bids_qsm.conversion.exports import Visit
from bids_qsm.conversion.identity import telling
from bids_qsm.dataset.text.tables import read_table
from bids_qsm.errors import DataError

VERIFIED = "verified"


def _names(visit: Visit) -> list[str]:
    """A folder's name counts only where the files have no ID. The outer folder comes first."""
    facts = visit.facts
    own = [visit.top, telling(facts["PatientID"]), telling(facts["PatientName"])]
    if not telling(facts["PatientID"]):
        own += [*next(iter(visit.exports.values())).folders, Path(facts["Folder"]).name]
    return list(filter(None, own))


class GivenLabels:
    """A `verified` row holds even where sex, age or birth date contradict it."""

    def __init__(self, path: Path | None) -> None:
        self._labels: dict[str, str] = {}
        self._verified: set[str] = set()
        columns = ("patient_id", "participant_id")
        for row in read_table(path, columns, optional=(VERIFIED,)) if path else ():
            label, name = row["participant_id"].removeprefix("sub-"), row["patient_id"]
            if not re.fullmatch(r"[A-Za-z0-9]+", label):
                cause = f"{label!r} is not a BIDS label"
                raise DataError(path or "", cause, "Use only letters and digits.")
            if self._labels.setdefault(name, f"sub-{label}") != f"sub-{label}":
                raise DataError(path or "", f"{name} has two labels", "Keep one.")
            if row.get(VERIFIED, "").lower() in ("yes", "y", "true", "1", "x"):
                self._verified.add(name)

    @property
    def subjects(self) -> set[str]:
        """All that the table gives."""
        return set(self._labels.values())

    def _name(self, visit: Visit) -> str:
        return next((name for name in _names(visit) if name in self._labels), "")

    def of(self, visit: Visit) -> str | None:
        """The visit's participant_id, if the table has one."""
        return self._labels.get(self._name(visit))

    def verifies(self, visit: Visit) -> bool:
        """Whether the user vouches for the visit's label."""
        return self._name(visit) in self._verified

    def unmatched(self, visits: list[Visit], earlier_ids: set[str]) -> list[str]:
        """The rows that neither a visit nor the key has."""
        used = {self._name(visit) for visit in visits} | earlier_ids
        return [name for name in self._labels if name not in used]

    def near_miss(self, visit: Visit) -> str | None:
        """A row that would match, but for leading zeros or letter case."""

        def loose(name: str) -> str:
            return name.casefold().lstrip("0")

        own = telling(visit.facts["PatientID"])
        near = (name for name in self._labels if own and loose(name) == loose(own))
        return None if self.of(visit) else next(near, None)
