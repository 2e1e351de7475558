"""Where a person's files lie in a folder of the user's, and which visit and scan each is of."""

import functools
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from bids_qsm.dataset.labels.label_files import stem_of
from bids_qsm.dataset.names import IMAGE_EXTENSIONS, loose_entities, same_label
from bids_qsm.dataset.text.identifiers import matching_label

# With sub and ses, these tell one scan from another.
SCAN_KEYS = ("acq", "ce", "rec", "run", "flip", "mt")
OWN_VISIT, SAME_NUMBER, NO_VISIT, OTHER_VISIT = range(4)
_VISIT = re.compile(
    r"(?:^|[_/.])((?:tp|time|timepoint|visit|v|wave|year|month|fu)-?\d+|baseline|bl|follow-?up\d*)"
    r"(?=[_/.]|$)",
    re.IGNORECASE,
)
_OTHER_FORMATS = (".nrrd", ".nhdr", ".mha", ".mhd", ".img", ".mnc", ".voi")
_SUBJECT = re.compile(r"sub-([A-Za-z0-9+]+)")


@dataclass(frozen=True)
class Candidate:
    """One image of a person's.

    Attributes:
        name: Its path within the user's folder.
        text: That path less its extension and the labels of person, visit and scan, so that a
            person called stroke04 is no word of it.
        visit: Its session, a word such as tp2, or whatever sets its folder apart.
    """

    path: Path
    name: str
    text: str
    entities: dict[str, str]
    visit: str | None

    def remoteness(self, session: str | None) -> int:
        """From `OWN_VISIT` to `OTHER_VISIT`."""
        if (self.visit or "").lower() == (session or "").lower():
            return OWN_VISIT
        if self.visit is None:
            return OWN_VISIT if session in self.name.split("/")[1:-1] else NO_VISIT
        own, wanted = (list(map(int, re.findall(r"\d+", t or ""))) for t in (self.visit, session))
        return SAME_NUMBER if own and own == wanted else OTHER_VISIT

    def visit_warning(self, session: str | None, *, has_others: bool) -> str | None:
        """If it may not be of the scan's visit. `has_others` if the person has several."""
        name, own = self.name, f"session {session}" if session else "this scan"
        causes = {
            SAME_NUMBER: f"{name} was taken as the visit of {own} by its number alone",
            NO_VISIT: has_others
            and f"{name} names no visit, so it may be of another one than {own}",
            OTHER_VISIT: f"{name} is of the visit {self.visit}, and was used for {own}",
        }
        cause = causes.get(self.remoteness(session))
        remedy = "Brains and lesions change; give each session its own, named with ses-<label>."
        return f"{cause}. {remedy}" if cause else None


def agreement(own: dict[str, str], scan: dict[str, str], keys: tuple[str, ...]) -> list[bool]:
    """For each of these entities that both have, whether it is the same."""
    return [same_label(key, own[key], scan[key]) for key in keys if key in own and key in scan]


class Folder:
    """A folder of the user's, of any tool's layout. `notes` say what in it could not be read.

    A person's files have sub-<label> in their path, or lie in a folder that the label names.
    """

    def __init__(self, top: Path, left_out: Path | None = None) -> None:
        self.top, self._left_out = top, left_out
        self.notes: list[str] = []

    @functools.cached_property
    def _entries(self) -> dict[str, list[Path]]:
        """The top's own files and folders, by the people whom their names may mean."""
        by_subject: dict[str, list[Path]] = {}
        for path in sorted(self.top.iterdir()):
            named = _SUBJECT.search(path.name)
            subject = named[1] if named else re.split("[_.]", path.name)[0]
            by_subject.setdefault(subject, []).append(path)
        return by_subject

    def images_in(self, start: Path) -> Iterator[Path]:
        """Every image at or below a path, less hidden ones."""

        def unreadable(error: OSError) -> None:
            self.notes.append(f"{error.filename} cannot be read ({error.strerror}).")

        def is_image(name: str) -> bool:
            return name.endswith(IMAGE_EXTENSIONS) and not name.startswith(".")

        if not start.is_dir():
            yield from [start] if is_image(start.name) else []
            return
        seen = {self._left_out.resolve()} if self._left_out else set()
        for parent, folders, names in os.walk(start, onerror=unreadable, followlinks=True):
            seen.add(Path(parent).resolve())
            shown = (name for name in folders if not name.startswith("."))
            folders[:] = sorted(name for name in shown if Path(parent, name).resolve() not in seen)
            yield from (Path(parent, name) for name in sorted(filter(is_image, names)))

    def _visit(self, name: str, subject: str) -> str | None:
        # The longitudinal stream's folder is the time point's name, and then the template's.
        name = re.sub(r"\.long\.[^/]*", "", name)
        if session := loose_entities(name).get("ses"):
            return session
        if named := _VISIT.search(name):
            return named[1]
        folder, in_folder, _ = name.partition("/")
        has_siblings = sum(map(Path.is_dir, self._entries.get(subject, ()))) > 1
        return (folder.partition("_")[2] or None) if in_folder and has_siblings else None

    def candidate(self, path: Path, subject: str) -> Candidate:
        """What the path of one of this person's images says."""
        relative = path.relative_to(self.top)
        name, text = relative.as_posix(), relative.with_name(stem_of(path)).as_posix()
        labels = rf"(sub|ses|{'|'.join(SCAN_KEYS)})-[A-Za-z0-9+]+"
        text = re.sub(rf"{labels}|(?<![^_/]){re.escape(subject)}(?![^_/.])", "", text)
        entities = loose_entities(f"{self.top.name}/{name}")
        return Candidate(path, name, text, entities, self._visit(name, subject))

    def near_misses(self, subject: str) -> list[str]:
        """A note on each entry that may be meant for this person, and is not read."""
        notes = [
            f"{path.name} was not used. If it is sub-{subject}'s, spell its label so."
            for label, paths in self._entries.items()
            if label != subject and matching_label(label, "sub", [subject]) == subject
            for path in paths
        ]
        own = (p for entry in self._entries.get(subject, ()) for p in (entry, *entry.rglob("*")))
        foreign = (path for path in own if path.suffix.lower() in _OTHER_FORMATS)
        return notes + [f"{path.name} was not used. Convert it to NIfTI." for path in foreign]

    def candidates(self, subject: str) -> list[Candidate]:
        """All of a person's images."""
        paths = (p for entry in self._entries.get(subject, ()) for p in self.images_in(entry))
        return [self.candidate(path, subject) for path in paths]
