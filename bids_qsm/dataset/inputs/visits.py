"""Where a person's files lie in a folder of the user's, and which visit each belongs to."""

import re
from pathlib import Path

from bids_qsm.dataset.names import loose_entities

_VISIT = re.compile(
    r"(?:^|[_/.])((?:tp|time|timepoint|visit|v|wave|year|month|fu)-?\d+|baseline|bl|follow-?up\d*)"
    r"(?=[_/.]|$)",
    re.IGNORECASE,
)


def subject_folders(top: Path, subject: str) -> list[Path]:
    """BIDS has sub-01; FreeSurfer has that, sub-01_ses-1, sub-01_tp1, or plain 01."""
    pattern = re.compile(rf"(sub-)?{re.escape(subject)}([_.].*)?")
    folders = (*top.glob(f"sub-{subject}*"), *top.glob(f"{subject}*"))
    return sorted(path for path in folders if pattern.fullmatch(path.name) and path.is_dir())


def visit_of(path: Path, top: Path) -> str | None:
    """Its session, a word such as tp2, or whatever tells its folder from the person's others."""
    relative = path.relative_to(top)
    if session := loose_entities(relative.as_posix()).get("ses"):
        return session
    if named := _VISIT.search(relative.as_posix()):
        return named[1]
    subject, _, rest = relative.parts[0].partition(".long.")[0].partition("_")
    has_siblings = len(subject_folders(top, subject.removeprefix("sub-"))) > 1
    return rest if rest and has_siblings and relative.parts[1:] else None


def remoteness(visit: str | None, session: str | None) -> int:
    """0 for a scan's own visit; then one of the same number, one of none, and another."""
    if (visit or "").lower() == (session or "").lower():
        return 0
    numbers = [list(map(int, re.findall(r"\d+", text or ""))) for text in (visit, session)]
    return 2 if visit is None else 1 if numbers[0] and numbers[0] == numbers[1] else 3


def visit_warning(path: Path, top: Path, session: str | None, *, has_others: bool) -> str | None:
    """For a file that may not be of the scan's visit. `has_others` if the person has several."""
    visit, name = visit_of(path, top), path.relative_to(top).as_posix()
    own = f"session {session}" if session else "this scan"
    causes = {
        1: f"{name} was taken as the visit of {own} by its number alone",
        2: has_others and f"{name} names no visit, so it may be of another one than {own}",
        3: f"{name} is of the visit {visit}, and was used for {own}",
    }
    cause = causes.get(remoteness(visit, session))
    remedy = "Brains and lesions change; give each session its own, named with ses-<label>."
    return f"{cause}. {remedy}" if cause else None
