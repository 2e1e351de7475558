"""What the user asked to process: labels and the BIDS filter file."""

import functools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_qsm.dataset.names import BidsFile, same_label
from bids_qsm.dataset.text.tables import read_json
from bids_qsm.errors import UsageError

_GRE_KEYS = ("gre", "qsm", "megre", "phase", "t2starw", "swi", "anat")
_OTHER_APPS_KEYS = ("bold", "sbref", "fmap", "flair", "t2w", "roi", "dwi", "pet", "asl")
_REMEDY = 'Write it like {"gre": {"acquisition": "qsm", "run": [1, 2]}, "t1w": {"session": "a"}}.'


@functools.cache
def _pybids_config() -> Any:
    from bids.layout import Config

    return Config.load("bids")


def _entities(file: BidsFile) -> dict[str, str]:
    """By pybids' names (acquisition) as well as the file's own (acq)."""
    from bids.layout import parse_file_entities

    # The path above the datatype folder is left out: it could look like entities too.
    known = parse_file_entities(
        f"/{file.path.parent.name}/{file.path.name}", config=[_pybids_config()]
    )
    return (
        {"datatype": file.path.parent.name} | {k: str(v) for k, v in known.items()} | file.entities
    )


def _allows(key: str, wanted: object, value: str | None) -> bool:
    if isinstance(wanted, list):
        return any(_allows(key, option, value) for option in wanted)
    if wanted is None or value is None:
        return wanted is None and value is None
    if isinstance(wanted, int | float) and value.isdecimal():
        return wanted == int(value)
    text = (
        str(wanted).strip().removeprefix({"session": "ses-", "subject": "sub-"}.get(key, f"{key}-"))
    )
    return text == "*" or same_label(key, text.lstrip("."), value.lstrip("."))


def matches(file: BidsFile, query: dict[str, object]) -> bool:
    """As in fMRIPrep: a list is any of its items, null is absence and "*" is any value."""
    # pybids is slow to import, and most runs have no filter.
    entities = _entities(file) if query else {}
    return all(_allows(key, wanted, entities.get(key)) for key, wanted in query.items())


@dataclass(frozen=True)
class Selection:
    """Which people, sessions and files to process. An empty part selects everything."""

    participants: tuple[str, ...] = ()
    sessions: tuple[str, ...] = ()
    gre: dict[str, object] = field(default_factory=dict)
    t1w: dict[str, object] = field(default_factory=dict)

    def has_session(self, session: str | None) -> bool:
        """Whether this session, or the lack of one, is wanted."""
        return not self.sessions or session in self.sessions


def read_selection(
    participants: tuple[str, ...], sessions: tuple[str, ...], filter_file: Path | None
) -> Selection:
    """Combine the labels with the filter file's queries."""
    queries: dict[str, dict[str, object]] = {"gre": {}, "t1w": {}}
    if filter_file is not None:
        content = {key.strip().lower(): query for key, query in read_json(filter_file).items()}
        if content and not any(isinstance(query, dict) for query in content.values()):
            content = {"gre": content}
        for key, query in content.items():
            if key not in (*_GRE_KEYS, *_OTHER_APPS_KEYS, "t1w") or not isinstance(query, dict):
                raise UsageError(filter_file, f'"{key}" is not a query that is understood', _REMEDY)
            if key not in _OTHER_APPS_KEYS:
                wanted = {name.strip().lower(): value for name, value in query.items()}
                queries["t1w" if key == "t1w" else "gre"] |= wanted
    # Phase and magnitude go together, whichever part is named.
    queries["gre"].pop("part", None)
    return Selection(participants, sessions, queries["gre"], queries["t1w"])
