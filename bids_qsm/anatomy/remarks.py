"""Why a region has no values, or only those of a part of it."""

from collections.abc import Sequence

import numpy as np

from bids_qsm.anatomy.atlas import Region
from bids_qsm.anatomy.statistics import BRAIN, MIN_COVERAGE, Row, Segmentation

WHOLE_COVERAGE = 0.95
# A cause of less than this share of a region's loss is not named.
LEAST_SHARE = 0.25
# In the order of `Segmentation.losses`.
_CAUSES = (
    "outside the field of view",
    "at the brain's edge or in unreliable phase, which the map leaves out",
    "in or beside a lesion, a bleed, a calcification or an implant",
)


def _loss(segmentation: Segmentation, indices: Sequence[int]) -> str:
    counts = np.sum([segmentation.losses.get(index, (0, 0, 0)) for index in indices], axis=0)
    named = counts > LEAST_SHARE * counts.sum()
    return ", or ".join(np.array(_CAUSES)[named].tolist()) or _CAUSES[1]


def _remark(segmentation: Segmentation, region: Region, row: Row) -> str:
    if segmentation.failure:
        return f"Not measured, because {segmentation.failure}."
    if reasons := [segmentation.withheld[i] for i in region.indices if i in segmentation.withheld]:
        what = "Not measured" if row.get("mean_ppm") is None else "A part is left out"
        return f"{what}, because {' and '.join(dict.fromkeys(reasons))}."
    if not any(segmentation.covered.get(index, (0, 0))[1] for index in region.indices):
        return "Not measured, because no voxel has this label."
    coverage, where = segmentation.coverage(region), _loss(segmentation, region.indices)
    if coverage < MIN_COVERAGE:
        return f"Not measured, because most of it lies {where}."
    if row.get("mean_ppm") is None:
        return "Not measured, because it is smaller than the voxels."
    return f"A part lies {where}." if coverage < WHOLE_COVERAGE else ""


def remarks(segmentation: Segmentation, rows: Sequence[Row]) -> dict[str, str]:
    """Explain each row that is n/a, or whose coverage is below `WHOLE_COVERAGE`.

    Args:
        segmentation: One atlas on one scan.
        rows: What `measure` made of it.

    Returns:
        A sentence for each such row, by its region and side, as in caudate_L or caudate_both.
    """
    regions = {(one.name, one.hemisphere): one for one in segmentation.atlas.regions}
    found = {}
    for row in rows:
        name, side = str(row["region"]), str(row["hemisphere"])
        if (name, side) in regions:
            found[f"{name}_{side}"] = _remark(segmentation, regions[name, side], row)
        elif row.get("mean_ppm") is None:
            found[f"{BRAIN}_{side}"] = "Not measured, because this side of the brain was not found."
        elif float(row["coverage"] or 0) < WHOLE_COVERAGE:
            found[f"{BRAIN}_{side}"] = f"A part lies {_CAUSES[1]}."
    return {name: text for name, text in found.items() if text}
