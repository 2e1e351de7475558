"""A cohort's lesions and foci, one by one and counted, as a reader's verdicts correct them."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd

from bids_qsm.anatomy import lesions
from bids_qsm.anatomy.foci import CALCIFICATION, MICROBLEED
from bids_qsm.anatomy.statistics import BRAIN
from bids_qsm.dataset.text.tables import NOT_AVAILABLE, parse_number, read_table
from bids_qsm.dataset.text.verdicts import FindingVerdict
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


def _overrule(rows: list[Row], kind: Findings, verdict: FindingVerdict) -> bool:
    """Whether any row lies at the verdict's place."""

    def away_mm(row: Row) -> float:
        return math.dist(verdict.place_mm, [float(row[column]) for column in CENTRE_COLUMNS])

    row = min(_present(rows), key=away_mm, default=None)
    if row is None or away_mm(row) > SAME_PLACE_MM:
        return False
    row[kind.judged], row[VERDICT] = (NO, "reject") if verdict.is_rejected else (YES, "accept")
    return True


@dataclass(frozen=True)
class CohortFindings:
    """The rows of each scan that has a table of this kind, by its name."""

    kind: Findings
    rows: dict[str, list[Row]]

    @classmethod
    def read(cls, cohort: Cohort, kind: Findings) -> "CohortFindings":
        """Warns of the verdicts that fit no row."""
        found = {r.name: rows for r in cohort.results if (rows := _rows(r, kind)) is not None}
        unused = [
            f"{scan} at {', '.join(f'{mm:g}' for mm in verdict.place_mm)}"
            for scan, verdict in cohort.verdicts
            if verdict.kind == kind and not _overrule(found.get(scan, []), kind, verdict)
        ]
        cohort.warn(f"These verdicts are not used, as no {kind.number} lies there now", unused)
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
            is_known = is_placed or place == BRAIN
            regions.append({"region": place, "hemisphere": "both"} | (counts if is_known else {}))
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
