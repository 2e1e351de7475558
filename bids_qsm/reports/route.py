"""The links from each participant's page to the one before, the one after, and the group's."""

import re
from pathlib import Path

from bids_qsm.dataset.derivatives.outputs import locked
from bids_qsm.files import write_atomically
from bids_qsm.reports.pages import render

_ROUTE = re.compile(rb'<nav class="route">.*?</nav>')
# The links come right after the page's style.
HEAD_BYTES = 16_000


def people_with_pages(output_dir: Path) -> list[str]:
    """Names such as sub-01, with sub-2 before sub-10."""

    def order(name: str) -> tuple[str, str]:
        return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name

    return sorted((path.stem for path in output_dir.glob("sub-*.html")), key=order)


def _neighbours(people: list[str], name: str) -> dict[str, str | None]:
    place = people.index(name)
    before, after = people[:place][-1:], people[place + 1 : place + 2]
    return {"previous": next(iter(before), None), "next": next(iter(after), None)}


def _stale(output_dir: Path, name: str, people: list[str]) -> bytes | None:
    """The links that a page should have, if it has others. Earlier releases' pages have none."""
    wanted = render("route.html", **_neighbours(people, name)).encode()
    with (output_dir / f"{name}.html").open("rb") as page:
        found = _ROUTE.search(page.read(HEAD_BYTES))
    return wanted if found and found[0] != wanted else None


def link_pages(output_dir: Path, around: str | None = None) -> None:
    """Bring the links of all pages up to date, or those of one person's and its neighbours'."""
    people = people_with_pages(output_dir)
    for name in filter(None, (around, *_neighbours(people, around).values())) if around else people:
        if _stale(output_dir, name, people):
            with locked(output_dir, (path := output_dir / f"{name}.html").name):
                # Other jobs may have added pages meanwhile.
                if links := _stale(output_dir, name, people_with_pages(output_dir)):
                    write_atomically(path, _ROUTE.sub(links, path.read_bytes(), count=1))
