"""A scan's quality, regions and findings in a few sentences, for the top of its page."""

import collections
from collections.abc import Iterator, Mapping
from typing import Any

from bids_qsm.anatomy.lesions import ATLAS_NAME
from bids_qsm.dataset.derivatives.record import ScanRecord
from bids_qsm.findings import NEW, YES
from bids_qsm.notices import SERIOUS, WARNING
from bids_qsm.quantities import PPB_PER_PPM
from bids_qsm.reports.pages import counted
from bids_qsm.reports.tables import ShownTable
from bids_qsm.reports.usual import QUALITY_MEASURES, unusual

FINE = "fine"
MOST_NAMED = 4
NUCLEI = ("pallidum", "putamen", "caudate", "substantia_nigra")
_SOURCES = {"blood": "possible bleed", "calcium": "calcification", None: "large source"}


def state_of(record: ScanRecord) -> tuple[str, str]:
    """The scan's severity, and what that means."""
    severities = {notice.severity for notice in record.warnings}
    if SERIOUS in severities:
        return SERIOUS, "This map is probably wrong"
    if WARNING in severities or unusual(vars(record.quality)):
        return WARNING, "This scan needs a look"
    return FINE, "This scan passed every check"


def quality_sentence(record: ScanRecord) -> str:
    """Which measures are unusual, if any."""
    quality = vars(record.quality)
    odd = [
        f"{one.label} is {one.shown(quality[name])} (usual: {one.usual})."
        for name in unusual(quality)
        for one in [QUALITY_MEASURES[name]]
    ]
    return " ".join(odd) or "Every quality measure is in its usual range."


def region_sentences(record: ScanRecord, tables: Mapping[str, ShownTable]) -> Iterator[str]:
    """Whether the labels sit on the nuclei, and what each atlas lacks."""
    if (share := record.quality.nuclei_confirmed) is not None:
        is_clear = share >= QUALITY_MEASURES["nuclei_confirmed"].low
        yield (
            "The iron-rich nuclei stand out where their labels lie."
            if is_clear
            else "Few nuclei stand out where their labels lie, so check the outlines."
        )
    lacking = {
        atlas: [str(row.cells["title"]) for row in table.rows if row.is_flagged]
        for atlas, table in tables.items()
    }
    # The lesions have a sentence of their own.
    if whole := [atlas for atlas, names in lacking.items() if not names and atlas != ATLAS_NAME]:
        yield f"Every region of {', '.join(whole)} was measured."
    for atlas, names in lacking.items():
        if len(names) > MOST_NAMED:
            yield f"In {atlas}, {len(names)} of {len(tables[atlas].rows)} regions lack a value."
        elif names:
            yield f"In {atlas}, these lack a value on one side or both: {'; '.join(names)}."
    if not tables:
        yield "No regions were asked for."


def _new(rows: list[dict[str, Any]]) -> str:
    count = sum(row.get("change") == NEW for row in rows)
    return f"; {count} new since the visit before" if count else ""


def _only_side(cells: Mapping[str, Any]) -> str:
    return ", right only" if cells["L"] is None else ", left only" if cells["R"] is None else ""


def findings_of(section: Mapping[str, Any], record: ScanRecord) -> Iterator[tuple[str, str]]:
    """Each sentence, with the part of the page that shows it."""
    kinds = collections.Counter(one.kind for one in record.large_sources)
    if kinds:
        named = (counted(count, _SOURCES.get(kind, str(kind))) for kind, count in kinds.items())
        yield f"{', '.join(named)}.", "sources"
    if section["lesions"] is not None:
        rows = [row for row in section["lesions"] if "lesion" in row]
        volume_ml = sum(row.get("volume_mm3", 0) for row in rows) / 1000
        rims = sum(row.get("rim") == YES for row in rows)
        text = counted(len(rows), "lesion") + (f", of {volume_ml:.2g} mL in all" if rows else "")
        text += f"; {rims} may have a paramagnetic rim" if any("rim" in r for r in rows) else ""
        yield f"{text}{_new(rows)}.", "lesions"
    if section["foci"] is not None:
        rows = [row for row in section["foci"] if row.get("counted") == YES]
        bleeds = sum(row["kind"] == "microbleed" for row in rows)
        both = counted(bleeds, "possible microbleed"), counted(len(rows) - bleeds, "calcification")
        yield f"{' and '.join(both)}{_new(rows)}.", "foci"
    for norms in section["norms"]:
        outside, count = len(norms["table"].rows), norms["count"]
        text = f"In {norms['atlas']}, {outside} of {count} values lie outside your controls' range"
        yield f"{text}, where {count / 20:.0f} would by chance.", "norms"
    rows = [row for table in section["tables"].values() for row in table.rows]
    cells = {row.region: row.cells for row in reversed(rows) if row.cells["mean_ppm"] is not None}
    if values := [
        f"{own['title']} {PPB_PER_PPM * own['mean_ppm']:.0f} ppb{_only_side(own)}."
        for name in NUCLEI
        if (own := cells.get(name))
    ]:
        yield " ".join(values), "regions"
