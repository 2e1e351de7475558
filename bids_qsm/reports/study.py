"""`reports.html`: the list of a study's pages, through which they know of each other.

Each page opens it in a hidden frame. Browsers keep local files' storage apart, so this one file
keeps the verdicts for all. It also tells the current maps, and each group page's order of need.
"""

import contextlib
import json
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from pathlib import Path

from bids_qsm.dataset.derivatives.outputs import locked
from bids_qsm.files import write_atomically
from bids_qsm.records import from_table
from bids_qsm.regression.ordering import natural_order
from bids_qsm.reports.pages import render

NAME = "reports.html"
_STORED = re.compile(r'id="study">(.*?)</script>', re.DOTALL)


def view_name(scan: str, method: str) -> str:
    """How links and verdicts name one result."""
    return f"{scan} {method}"


def person_of(scan: str) -> str:
    """Such as sub-01, from a scan's name or a `view_name`."""
    return re.split("[_ ]", scan)[0]


@dataclass(frozen=True)
class StudyPages:
    """Results are named by `view_name`.

    Attributes:
        maps: Each result's `map_id`.
        given: The verdicts that --exclude last gave on it, by finding; the scan's own is under "".
        groups: The results of each group page in their order of need. The latest page is last.
    """

    maps: dict[str, str]
    given: dict[str, dict[str, str]]
    groups: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def set_map(self, name: str, map_id: str) -> None:
        """The verdicts on an earlier map end with it."""
        if self.maps.get(name) != map_id:
            self.maps[name] = map_id
            self.given.pop(name, None)


def people_with_pages(output_dir: Path) -> list[str]:
    """Names such as sub-01, with sub-2 before sub-10."""
    return sorted((path.stem for path in output_dir.glob("sub-*.html")), key=natural_order)


def _read(path: Path) -> StudyPages:
    """What is lost comes back with the next run of the group level."""
    with contextlib.suppress(OSError, ValueError):
        if found := _STORED.search(path.read_text(encoding="utf-8")):
            return from_table(StudyPages, json.loads(found[1]), key=str)
    return StudyPages({}, {})


@contextlib.contextmanager
def editing_study(output_dir: Path) -> Iterator[StudyPages]:
    """Change the list, while no other job can."""
    with locked(output_dir, NAME):
        yield (study := _read(output_dir / NAME))
        people = people_with_pages(output_dir)
        known, content = set(people), asdict(study)
        content["maps"] = {n: study.maps[n] for n in sorted(study.maps) if person_of(n) in known}
        content["groups"] = {
            p: own for p, own in study.groups.items() if (output_dir / p).is_file()
        }
        content["people"] = people
        write_atomically(output_dir / NAME, render("study.html", title="Reports", study=content))
