"""The things that are numbered one by one: lesions and foci. Each has a table and an image."""

from collections.abc import Mapping
from dataclasses import dataclass

YES, NO = "yes", "no"
NEW, ENLARGED, SHRUNK, STABLE = "new", "enlarged", "shrunk", "stable"
GONE, RETURNED, MERGED = "gone", "returned", "merged"
# These rows stand for something that the visit does not have by itself.
ABSENT = (GONE, MERGED)
CENTRE_COLUMNS = ("x_mm", "y_mm", "z_mm")
PLACES = ("lobar", "deep", "infratentorial")


@dataclass(frozen=True)
class Findings:
    """One kind of them.

    Attributes:
        suffix: That of its files.
        number: The column of each one's number in the image.
        judged: The column of yes and no that a reader's verdict overrules.
        needs_map: Whether one can be found only where the map is valid.
    """

    suffix: str
    number: str
    judged: str
    needs_map: bool

    @property
    def identity(self) -> str:
        """The column of the number that it keeps over a person's visits."""
        return f"{self.number}_id"

    def name_of(self, row: Mapping[str, str]) -> str:
        """What a verdict knows one by: its kind and its centre."""
        return " ".join([self.number, *(row[column] for column in CENTRE_COLUMNS)])

    @property
    def common_columns(self) -> dict[str, dict[str, str]]:
        """The descriptions of the columns that say where it is, and what became of it."""
        centre = {"Description": "Its centre in the scan's RAS world", "Units": "mm"}
        changes = f"{NEW}, {ENLARGED}, {SHRUNK}, {STABLE}, {GONE}, {RETURNED} or {MERGED}"
        return {
            **dict.fromkeys(CENTRE_COLUMNS, centre),
            "hemisphere": {"Description": "L or R"},
            self.identity: {"Description": "The same in all of this person's scans"},
            "change": {"Description": f"Since the visit before: {changes}; n/a at the first"},
            "since": {"Description": "The session of that visit before"},
            "merged_into": {"Description": f"The {self.identity} of which it is now a part"},
        }


LESIONS = Findings("lesions", "lesion", "rim", needs_map=False)
FOCI = Findings("foci", "focus", "counted", needs_map=True)
FINDINGS = (LESIONS, FOCI)
