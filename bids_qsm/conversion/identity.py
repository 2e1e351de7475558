"""Who a visit's files say the person is, and whether two such accounts can be of one person."""

import hashlib
import re
from dataclasses import dataclass
from datetime import date

from bids_qsm.conversion.headers import Facts

# BIDS asks that greater ages be capped, since they identify.
OLDEST_AGE = 89
DAYS_PER_YEAR = 365.25
# Earlier dates are an anonymiser's: no one is scanned at 120, or was before there was MRI.
LONGEST_LIFE_YEARS, FIRST_SCAN_YEAR = 120, 1980
INFANCY_YEARS = 2
# Ages are cut to whole years, and anonymisers shift dates or remove them.
AGE_TOLERANCE_YEARS, LONGEST_STUDY_YEARS = 2.0, 15.0
_YEARS_PER_UNIT = {"Y": 1, "": 1, "M": 1 / 12, "W": 7 / DAYS_PER_YEAR, "D": 1 / DAYS_PER_YEAR}
_PLACEHOLDER = re.compile(
    r"(anon(ym[a-z]*)?|unknown|none|null|na|no|not|empty|blank|removed|redacted|deleted|hidden"
    r"|de(id|identified)|patient|subject|pat|id|name|first|last|test|dummy|phantom|doe|john|jane)*"
    r"|0+|x+|9{3,}"
)
_SEXES = {"F": ("f", "female", "w", "woman"), "M": ("m", "male", "man")}


def digest(*parts: object) -> str:
    """A short fingerprint. Its letter keeps a spreadsheet from taking it for a number."""
    return "x" + hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def telling(text: str) -> str:
    """An ID or a name, or nothing if it is one that anonymisers give everyone."""
    return "" if _PLACEHOLDER.fullmatch(re.sub(r"[\W_]", "", text).lower()) else text


def plain_name(name: str) -> str:
    """A person's name, without what two exports of one entry may differ in."""
    return name.rstrip("^ ").casefold()


def person_digest(facts: Facts, birth_date: str) -> str:
    """A checksum of a person's ID, name and birth date."""
    return digest(facts["PatientID"], plain_name(facts["PatientName"]), birth_date)


def as_date(text: str) -> date | None:
    """Read a date in DICOM's form or ISO's; None if it is neither."""
    try:
        return date.fromisoformat(text)
    except ValueError:
        return None


def sex_of(text: str) -> str | None:
    """F or M, if the text is clear."""
    return next((sex for sex, words in _SEXES.items() if text.lower() in words), None)


def age_years(facts: Facts) -> float | None:
    """The stated age, since anonymisers change birth dates and leave that; else by the calendar."""
    stated = re.fullmatch(r"(\d+(?:\.\d+)?)([YMWD]?)", facts["PatientAge"].upper())
    born, seen = as_date(facts["PatientBirthDate"]), as_date(facts["StudyDate"])
    years = float(stated[1]) * _YEARS_PER_UNIT[stated[2]] if stated else 0
    if not years and born and seen:
        years = (seen - born).days / DAYS_PER_YEAR
        if years >= INFANCY_YEARS:
            years = seen.year - born.year - ((seen.month, seen.day) < (born.month, born.day))
    return min(round(years, 3), OLDEST_AGE) if 0 < years < LONGEST_LIFE_YEARS else None


@dataclass(frozen=True)
class Account:
    """What one `source` says of a person; the age is that on the day `seen`."""

    source: str
    sex: str | None
    age: float | None
    born: date | None = None
    seen: date | None = None

    @classmethod
    def of(cls, facts: Facts, source: str) -> "Account":
        """What one file's header says of its person."""
        dates = as_date(facts["PatientBirthDate"]), as_date(facts["StudyDate"])
        return cls(source, sex_of(facts["PatientSex"]), age_years(facts), *dates)

    def _ages_differ(self, other: "Account") -> bool:
        if self.age is None or other.age is None:
            return False
        days = [day for day in (self.seen, other.seen) if day and day.year >= FIRST_SCAN_YEAR]
        if len(days) < 2:
            return abs(self.age - min(other.age, OLDEST_AGE)) > LONGEST_STUDY_YEARS
        (first, then), (last, now) = sorted(zip(days, (self.age, other.age), strict=True))
        expected = min(then + (last - first).days / DAYS_PER_YEAR, OLDEST_AGE)
        return abs(min(now, OLDEST_AGE) - expected) > AGE_TOLERANCE_YEARS

    def against(self, other: "Account") -> str | None:
        """How the two contradict each other, if they do."""
        if self.sex and other.sex and self.sex != other.sex:
            return f"the sex is {self.sex} in {self.source} and {other.sex} in {other.source}"
        if self.born and other.born and self.born != other.born:
            return f"the birth date differs between {self.source} and {other.source}"
        if self._ages_differ(other):
            return f"the age is {self.age:g} in {self.source} and {other.age:g} in {other.source}"
        return None
