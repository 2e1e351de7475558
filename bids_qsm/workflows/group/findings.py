"""A cohort's lesions and foci, one by one and counted, as a reader's verdicts correct them."""

import collections
import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bids_qsm.anatomy import lesions
from bids_qsm.anatomy.foci import CALCIFICATION, MICROBLEED
from bids_qsm.anatomy.statistics import BRAIN
from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.dataset.text.tables import NOT_AVAILABLE, parse_number, read_table
from bids_qsm.dataset.text.verdicts import ACCEPT, REJECT, Place
from bids_qsm.findings import ABSENT, CENTRE_COLUMNS, FOCI, LESIONS, NO, PLACES, YES, Findings
from bids_qsm.regression.outcomes import LESION_PREFIX, OUTCOMES
from bids_qsm.workflows.group.cohort import Cohort, Result

Row = dict[str, Any]
VERDICT = "verdict"
# A verdict still holds after a rerun has moved the centre by this much.
SAME_PLACE_MM = 2.0
_REFERENCED = ("mean_ppm", "median_ppm", "rim_ppm", "core_ppm", "surround_ppm")


def _rows(result: Result, kind: Findings) -> list[Row] | None:
    path = result.outputs.path(f"{kind.suffix}.tsv")
    if result.outputs.relative(path) not in result.record.outputs:
        return None
    rows: list[Row] = list(read_table(path, (kind.number,)))
    for row in rows if result.shift_ppm else ():
        for column in _REFERENCED:
            if (value := parse_number(row.get(column))) is not None:
                row[column] = round(value - result.shift_ppm, 6) + 0.0
    return rows


def _present(rows: list[Row]) -> list[Row]:
    return [row for row in rows if row.get("change") not in ABSENT]


def _row_at(rows: list[Row], place: Place) -> Row | None:
    def away_mm(row: Row) -> float:
        return math.dist(place.centre_mm, [float(row[column]) for column in CENTRE_COLUMNS])

    row = min(_present(rows), key=away_mm, default=None)
    return row if row and away_mm(row) <= SAME_PLACE_MM else None


def _overrule(row: Row, kind: Findings, *, is_rejected: bool) -> None:
    """To confirm a normal calcification is to agree that it is one."""
    is_normal = row.get("normal_site", NOT_AVAILABLE) != NOT_AVAILABLE
    row[kind.judged] = NO if is_rejected or is_normal else YES
    row[VERDICT] = REJECT if is_rejected else ACCEPT


def _apply_verdicts(cohort: Cohort, kind: Findings, found: dict[str, list[Row]]) -> None:
    """A focus stays what it is, so its verdict holds at every visit. A rim may come and go."""
    owners = {r.name: r.visit[0] if kind == FOCI else r.name for r in cohort.results}
    unused, given = [], collections.defaultdict(set)
    for scan, verdict in cohort.verdicts:
        if not (place := verdict.finding) or place.kind != kind:
            continue
        if row := _row_at(found.get(scan, []), place):
            cohort.given[scan, kind.name_of(row)] = verdict.word
            given[owners[scan], row.get(kind.identity, row[kind.number])].add(verdict.is_rejected)
        else:
            unused.append(f"{scan} at {', '.join(f'{mm:g}' for mm in place.centre_mm)}")
    split = []
    for scan, rows in found.items():
        for row in _present(rows):
            if own := given.get(
                (owners[scan], identity := row.get(kind.identity, row[kind.number]))
            ):
                _overrule(row, kind, is_rejected=any(own))
                split += [f"{kind.number} {identity} of {scan}"] if len(own) > 1 else []
    cohort.warn(
        "verdicts", f"These verdicts are not used, as no {kind.number} lies there now", unused
    )
    cohort.warn("verdicts", "These were both confirmed and rejected, and count as rejected", split)


@dataclass(frozen=True)
class CohortFindings:
    """The rows of each scan that has a table of this kind, by its name."""

    kind: Findings
    rows: dict[str, list[Row]]

    @classmethod
    def read(cls, cohort: Cohort, kind: Findings, phenotypes: Phenotypes) -> "CohortFindings":
        """With the reader's verdicts."""
        found = {r.name: rows for r in cohort.results if (rows := _rows(r, kind)) is not None}
        _apply_verdicts(cohort, kind, found)
        backwards = []
        for result in (result for result in cohort.results if found.get(result.name)):
            days, since = phenotypes.days(result.visit[0]), found[result.name][0].get("since", "")
            if days.get(since, -math.inf) > days.get(f"ses-{result.visit[1]}", math.inf):
                backwards.append(result.name)
        cohort.warn(
            "timing",
            f"The changes of these {kind.suffix} are since a visit that came later. Put the"
            " sessions tables beside the scans or maps, and run them again",
            backwards,
        )
        return cls(kind, found)

    def counted(self, scan: str, regions: list[Row]) -> list[Row]:
        """A scan's rows of the atlas of this name, with the counts."""
        rows = _present(self.rows.get(scan, []))
        if self.kind == LESIONS:
            # Release 0.3.0 looked for no rims.
            counts = lesions.rim_counts(rows) if "n_rims" in regions[0] else {}
            return [regions[0] | counts, *regions[1:]]
        counted = [row for row in rows if row[FOCI.judged] == YES]
        is_placed = all(row["place"] != NOT_AVAILABLE for row in counted)
        for place in (BRAIN, *PLACES):
            kinds = [row["kind"] for row in counted if place in (BRAIN, row["place"])]
            counts = {f"n_{kind}s": kinds.count(kind) for kind in (MICROBLEED, CALCIFICATION)}
            if not is_placed:
                # Nor is any calcification then known to be normal.
                counts = {"n_microbleeds": counts["n_microbleeds"]} if place == BRAIN else {}
            regions.append({"region": place, "hemisphere": "both"} | counts)
        return regions

    def as_outcomes(self) -> pd.DataFrame:
        """A row for each lesion that is there, with its scan, its identity and every outcome."""
        rows = [row | {"scan": scan} for scan, own in self.rows.items() for row in _present(own)]
        names = {c: c.removeprefix(LESION_PREFIX) for c, o in OUTCOMES.items() if o.is_of_lesions}
        keys = ["scan", LESIONS.number, LESIONS.identity]
        cells = pd.DataFrame(rows, columns=[*keys, *names.values()], dtype=object)
        cells["rim"] = cells["rim"].map({YES: 1, NO: 0})
        values = {c: pd.to_numeric(cells[own], errors="coerce") for c, own in names.items()}
        identities = cells[LESIONS.identity].fillna(cells[LESIONS.number])
        return pd.DataFrame({"scan": cells["scan"], "unit": identities, **values})
