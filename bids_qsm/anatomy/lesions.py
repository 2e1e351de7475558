"""Measuring the lesions of a user's mask: each by itself, and all of them as two regions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import nibabel as nib
import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bids_qsm.anatomy.atlas import Atlas
from bids_qsm.anatomy.priors import load_priors
from bids_qsm.anatomy.registration import Registration
from bids_qsm.anatomy.rims import measure_rim
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.statistics import (
    COLUMN_DESCRIPTIONS,
    MIN_COVERAGE,
    Row,
    Segmentation,
    describe,
    measure,
)
from bids_qsm.anatomy.volume import Volume
from bids_qsm.findings import CENTRE_COLUMNS, LESIONS, NO, YES
from bids_qsm.physics.grids.filters import dilate
from bids_qsm.physics.phase.echo_fit import MEDIAN_TO_SD
from bids_qsm.quantities import QUANTITIES

ATLAS_NAME = "lesions"
NAMES = {1: "lesions", 2: "normal_appearing_white_matter"}
# A plaque's rim of iron is about this thick.
RIM_MM = 1.5
# A lesion's signal spills over to the first of these, and its surround ends at the second.
SURROUND_MM = (2.0, 5.0)
LEAST_WHITE_SHARE, LEAST_RIM_COVERAGE, LEAST_MAPPED_SHARE = 0.9, 0.9, 0.7


def _ppm(description: str) -> dict[str, str]:
    return {"Description": description, "Units": "ppm"}


LESION_COLUMNS = {
    "lesion": {"Description": "Its number in the image of lesions; the largest comes first"},
    "label": {"Description": "Its value in the user's mask"},
    "volume_mm3": {"Description": "In the user's mask", "Units": "mm^3"},
    **{c: LESIONS.common_columns[c] for c in (*CENTRE_COLUMNS, "hemisphere")},
    **{c: COLUMN_DESCRIPTIONS[c] for c in ("n_voxels", "coverage", "median_ppm", "sd_ppm")},
    **{quantity.column: COLUMN_DESCRIPTIONS[quantity.column] for quantity in QUANTITIES},
    "rim_ppm": _ppm(f"The mean of its outer {RIM_MM:g} mm"),
    "core_ppm": _ppm("The mean of the rest"),
    "rim_minus_core_ppm": _ppm("Their difference"),
    "surround_ppm": _ppm("The median of the tissue {:g} to {:g} mm away".format(*SURROUND_MM)),
    "contrast_ppm": _ppm("Its mean less that"),
    "reference": COLUMN_DESCRIPTIONS["reference"],
    "rim": {"Description": "Whether it has a paramagnetic rim; n/a if it is too small to tell"},
    "rim_score": {
        "Description": "The height of a ridge along most of its edge; 1 or more is a rim"
    },
    "rim_height_ppm": _ppm("That ridge's median height above the higher of its two sides"),
    "rim_completeness": {"Description": "The share of its edge that has such a ridge"},
    **LESIONS.common_columns,
}


@dataclass(frozen=True)
class Lesions:
    """A mask's lesions on a scan's grid.

    Attributes:
        numbers: (x, y, z), each lesion's number from 1, and 0 elsewhere.
        facts: For each, what the mask alone says: its number, label, volume and centre.
    """

    numbers: Tensor
    facts: list[Row]

    @classmethod
    def on(cls, scan: ScanImages, mask: Volume, labels: list[int]) -> "Lesions":
        """Resample numbered lesions to a scan's grid, by the nearest neighbour.

        Args:
            scan: Gives the grid.
            mask: The lesions' numbers from 1, on any grid in the scan's world.
            labels: The value that each had in the user's mask.

        Returns:
            The lesions, whose volumes and centres come from the mask's own grid.
        """
        voxels = mask.data.nonzero().numpy()
        own, facts = mask.data.numpy()[tuple(voxels.T)], list[Row]()
        for number, label in enumerate(labels, 1):
            centre_mm = nib.affines.apply_affine(mask.affine, voxels[own == number].mean(0))
            volume_mm3 = round(float((own == number).sum() * np.prod(mask.voxel_mm)), 1)
            place = {f"{a}_mm": round(float(mm), 1) for a, mm in zip("xyz", centre_mm, strict=True)}
            facts.append({"lesion": number, "label": label, "volume_mm3": volume_mm3, **place})
            facts[-1][LESIONS.identity] = number
        numbers = mask.sample(scan.placed(scan.valid).points(), mode="nearest", outside="zeros")
        return cls(numbers.int(), facts)


def _rim_and_surround(
    chi_ppm: np.ndarray,
    inside: np.ndarray,
    valid: np.ndarray,
    tissue: np.ndarray,
    voxel_mm: tuple[float, ...],
) -> Row:
    depth_mm, away_mm = (ndimage.distance_transform_edt(m, voxel_mm) for m in (inside, ~inside))
    is_core = depth_mm > 1.001 * max(RIM_MM, min(voxel_mm))
    rim, core = chi_ppm[inside & valid & ~is_core], chi_ppm[valid & is_core]
    around = chi_ppm[tissue & (away_mm <= SURROUND_MM[1])]
    values = {"rim_ppm": rim.mean() if len(rim) else np.nan}
    values["core_ppm"] = core.mean() if len(core) else np.nan
    values["rim_minus_core_ppm"] = values["rim_ppm"] - values["core_ppm"]
    values["surround_ppm"] = np.median(around) if len(around) else np.nan
    values["contrast_ppm"] = chi_ppm[inside & valid].mean() - values["surround_ppm"]
    return {name: round(float(ppm), 6) for name, ppm in values.items() if np.isfinite(ppm)}


def _rim(
    chi_ppm: np.ndarray, inside: np.ndarray, tissue: np.ndarray, voxel_mm: tuple[float, ...]
) -> Row:
    detail = (chi_ppm - ndimage.gaussian_filter(chi_ppm, np.divide(RIM_MM, voxel_mm)))[tissue]
    noise_ppm = MEDIAN_TO_SD * float(np.median(np.abs(detail))) if len(detail) else 0.0
    if (rim := measure_rim(chi_ppm, inside, voxel_mm, noise_ppm)) is None:
        return {}
    return {
        "rim": YES if rim.is_present else NO,
        "rim_score": round(rim.score, 2),
        "rim_height_ppm": round(rim.height_ppm, 4),
        "rim_completeness": round(rim.completeness, 2),
    }


def rim_counts(rows: Sequence[Mapping[str, Any]]) -> Row:
    """The number and the volume of the rim lesions, and the number of those that were judged.

    The first two are None if no lesion could be judged, or if the map lacks too many.
    """
    judged = sum(row.get("rim") in (YES, NO) for row in rows)
    shares = [float(str(row.get("coverage", "n/a")).replace("n/a", "0")) for row in rows]
    if rows and (not judged or np.mean(shares) < LEAST_MAPPED_SHARE):
        return {"n_rims": None, "rim_volume_mm3": None, "n_rims_judged": judged}
    volumes_mm3 = [float(row["volume_mm3"]) for row in rows if row.get("rim") == YES]
    return {
        "n_rims": len(volumes_mm3),
        "rim_volume_mm3": round(sum(volumes_mm3), 1),
        "n_rims_judged": judged,
    }


def _normal_appearing(
    scan: ScanImages, lesions: Lesions, registration: Registration | None
) -> Tensor:
    """Normal-appearing tissue: the map less every lesion, the nuclei and the ventricles."""
    other = lesions.numbers > 0
    if registration:
        other[scan.valid] |= torch.from_numpy(registration.labels > 0)
    clear = scan.valid & ~dilate(other, scan.voxel_mm, SURROUND_MM[0])
    return clear if scan.lesions is None else clear & ~scan.lesions


def lesion_rows(
    scan: ScanImages, lesions: Lesions, registration: Registration | None, reference: str
) -> list[Row]:
    """Measure each lesion: whole, as rim and core, and against its perilesional tissue.

    The rim is its outer `RIM_MM` by the Euclidean distance transform, or one voxel if that is more.

    Args:
        scan: Its map is referenced already.
        lesions: On its grid.
        registration: If there is one, it gives the hemisphere, and keeps the nuclei and the
            ventricles out of the surround.
        reference: The reference region's name, which is only written into the rows.

    Returns:
        A row of `LESION_COLUMNS` for each. Where the map has too little of one, its values are left
        out.
    """
    numbers = lesions.numbers.numpy()
    tissue = _normal_appearing(scan, lesions, registration).numpy()
    margins = [int(SURROUND_MM[1] / mm) + 1 for mm in scan.voxel_mm]
    rows, voxel_mm3 = [], float(np.prod(scan.voxel_mm))
    boxes, field = ndimage.find_objects(numbers, len(lesions.facts)), scan.placed(scan.valid)
    for facts, box in zip(lesions.facts, boxes, strict=False):
        row, centre = (
            facts | {"reference": reference},
            torch.tensor([[facts[f"{a}_mm"] for a in "xyz"]]),
        )
        if registration and field.contains(centre):
            row["hemisphere"] = "LR"[int(registration.to_template(centre)[0, 0] >= 0)]
        if box is not None:
            window = tuple(
                slice(max(s.start - n, 0), s.stop + n) for s, n in zip(box, margins, strict=True)
            )
            inside, valid = numbers[window] == facts["lesion"], scan.valid[window].numpy()
            row["coverage"] = round(coverage := float(valid[inside].mean()), 3)
            if coverage >= MIN_COVERAGE:
                maps = {q: volume[window].numpy().ravel() for q, volume in scan.quantities.items()}
                row = describe(maps, np.flatnonzero(inside & valid), voxel_mm3) | row
                chi_ppm = scan.chi_ppm[window].numpy()
                row |= _rim_and_surround(chi_ppm, inside, valid, tissue[window], scan.voxel_mm)
                if coverage >= LEAST_RIM_COVERAGE:
                    row |= _rim(chi_ppm, inside, tissue[window], scan.voxel_mm)
        rows.append(row)
    return rows


def lesion_summary(
    scan: ScanImages, lesions: Lesions, registration: Registration | None, reference: str
) -> tuple[Segmentation, list[Row]]:
    """Measure all lesions as one region, and the normal-appearing white matter as another.

    The latter is the template's surest white matter, clear of lesions, nuclei and ventricles.

    Args:
        scan: Its map is referenced already.
        lesions: On its grid.
        registration: Without one, the white matter has no values.
        reference: The reference region's name, which is only written into the rows.

    Returns:
        The two regions, and their rows. The lesions' count and volume are those of the user's mask.
    """
    marked = lesions.numbers > 0
    labels, covered = (
        marked[scan.valid].short(),
        {1: (int(marked[scan.valid].sum()), int(marked.sum()))},
    )
    if registration:
        white = load_priors().tissues[1]
        is_white = white.sample(registration.to_template(scan.valid_points())) > LEAST_WHITE_SHARE
        labels[is_white & _normal_appearing(scan, lesions, registration)[scan.valid]] = 2
        sure = registration.to_head(white.points()[white.data > LEAST_WHITE_SHARE])
        covered[2] = (
            int((scan.placed(scan.valid).sample(sure, outside="zeros") > 0.5).sum()),
            len(sure),
        )
    description = "The user's lesions, and model-labelled white matter away from them."
    atlas = Atlas(ATLAS_NAME, scan.placed(marked), NAMES, description, is_own=True)
    segmentation = Segmentation(atlas, labels.numpy(), covered, None, {})
    rows = measure(scan, segmentation, reference)[: len(NAMES)]
    total_mm3 = round(sum(float(facts["volume_mm3"] or 0) for facts in lesions.facts), 1)
    rows[0] |= {"n_lesions": len(lesions.facts), "volume_mm3": total_mm3}
    return segmentation, rows
