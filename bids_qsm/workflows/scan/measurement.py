"""The third stage: from a map and its anatomy to its labels, its reference and its tables."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy import template
from bids_qsm.anatomy.atlas import Atlas
from bids_qsm.anatomy.lesions import Lesions, lesion_rows, lesion_summary, rim_counts
from bids_qsm.anatomy.registration import Registration
from bids_qsm.anatomy.rims import COARSEST_MM, LEAST_DIAMETER_VOXELS, THICKEST_SLICE_MM
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.statistics import BRAIN, MIN_COVERAGE, Row, Segmentation, measure, segment
from bids_qsm.anatomy.strong_sources import LESION_RIM_MM
from bids_qsm.dataset.derivatives.record import Reference
from bids_qsm.networks.device import CPU
from bids_qsm.notices import Notice
from bids_qsm.physics.grids.filters import dilate
from bids_qsm.quantities import STEP_PPM
from bids_qsm.workflows.scan.alignment import Aligner, OwnLabels, OwnLesions
from bids_qsm.workflows.scan.anatomy import Anatomy, find_anatomy, fit_atlas
from bids_qsm.workflows.scan.plan import NO_REFERENCE, RegionPlan

# Any map lacks a part of the parcels that lie on bone and air, so those are named only below half.
PARTIAL_COVERAGE, PARTIAL_PARCEL_COVERAGE = 0.8, 0.5
# Of the user's labelled voxels in view, at least this share must lie within reach of the brain.
LEAST_SHARE_IN_BRAIN, BRAIN_REACH_MM = 0.75, 4.0
MAX_NAMED = 12


@dataclass(frozen=True)
class RegionTable:
    """One atlas on one scan."""

    segmentation: Segmentation
    rows: list[Row]


@dataclass(frozen=True)
class RegionResult:
    """A scan's tables, and its `images` with the map referenced."""

    images: ScanImages
    tables: list[RegionTable]
    reference: Reference
    warnings: list[Notice]
    lesions: Lesions | None = None
    lesion_rows: list[Row] = field(default_factory=list)
    registration: Registration | None = None


def _nuclei(images: ScanImages, registration: Registration | None) -> Tensor:
    """Where the nuclei that are measured lie."""
    nuclei = torch.zeros_like(images.valid)
    if registration is not None:
        others = [0, *registration.withheld, *(template.label_index("csf", side) for side in "LR")]
        nuclei[images.valid] = torch.from_numpy(~np.isin(registration.labels, others))
    return nuclei


def _segment_own(
    images: ScanImages,
    atlas: Atlas,
    registration: Registration | None,
    left_out: Tensor,
    warnings: list[Notice],
) -> Segmentation:
    brain, points = images.placed(images.brain).coarse(2.0), atlas.label_samples[0][::7]
    near = brain.blurred(BRAIN_REACH_MM).sample(points)[brain.contains(points)] > 0.1
    if len(near) and near.float().mean() >= LEAST_SHARE_IN_BRAIN:
        return segment(images, atlas, registration, left_out)
    warnings.append(
        Notice(
            "region-withheld",
            f"The labels {atlas.name} do not lie on this scan's brain, so their regions are n/a."
            " Check that they are this person's, and in that person's own space.",
        )
    )
    return Segmentation.empty(images, atlas, "the labels do not lie on this scan's brain")


def _reference(
    images: ScanImages, name: str, segmentation: Segmentation | None, warnings: list[Notice]
) -> tuple[str, float]:
    values = images.chi_ppm[images.valid].double()
    if name == NO_REFERENCE:
        return name, 0.0
    region = segmentation and segmentation.atlas.find(name)
    if segmentation and region and (voxels := segmentation.voxels(region)) is not None:
        return name, float(values[voxels].mean())
    if name != BRAIN:
        warnings.append(
            Notice(
                "reference",
                f"The reference region {name} was not found in this scan, so the map is referenced"
                " to the brain's mean.",
            )
        )
    return BRAIN, float(values[images.is_tissue].mean())


def _table_warnings(table: RegionTable) -> list[Notice]:
    atlas, withheld = table.segmentation.atlas, table.segmentation.withheld
    warnings, harmed = [], {r.name for r in atlas.regions if set(r.indices) & set(withheld)}
    for reason in dict.fromkeys(withheld.values()):
        names = [atlas.label_names[index] for index, own in withheld.items() if own == reason]
        warnings.append(
            Notice(
                "region-withheld",
                f"Not measured, because {reason}: {', '.join(names)}. Such a region is n/a, and"
                " `both` holds the other side alone. Look at the labels, and correct them with"
                " --labels.",
            )
        )
    coverages = {
        str(row["region"]): float(row["coverage"] or 0)
        for row in table.rows
        if row["hemisphere"] == "both" and row["region"] not in (BRAIN, *harmed)
    }
    enough = PARTIAL_PARCEL_COVERAGE if atlas.wholes else PARTIAL_COVERAGE
    for text, low, high in (
        ("Only part of these regions is in the map (see coverage)", MIN_COVERAGE, enough),
        ("Too little of these regions is in the map, so they are n/a", 0, MIN_COVERAGE),
    ):
        names = [name for name, coverage in coverages.items() if low <= coverage < high]
        if names and not table.segmentation.failure:
            named = ", ".join(names[:MAX_NAMED]) + (" and others" if names[MAX_NAMED:] else "")
            warnings.append(Notice("partial-regions", f"{text}: {named}."))
    return warnings


def measure_regions(
    images: ScanImages,
    anatomy: Anatomy,
    plan: RegionPlan,
    aligner: Aligner,
    own: Sequence[OwnLabels] = (),
    lesions: Lesions | None = None,
) -> RegionResult:
    """Without a registration, an atlas's rows are empty. The warnings begin with the anatomy's."""
    registration, warnings = anatomy.registration, aligner.warnings
    warnings[:0] = [
        *anatomy.warnings,
        *(
            Notice("uncertain-labels", one.warning)
            for one in anatomy.fitted.values()
            if one.warning
        ),
    ]
    marked = lesions.numbers > 0 if lesions else torch.zeros_like(images.valid)
    near_marked, sources = dilate(marked, images.voxel_mm, LESION_RIM_MM), images.strong_sources
    abnormal, sources_outside_nuclei = (
        some.with_rims(images.voxel_mm) | near_marked
        for some in (sources, sources.outside(_nuclei(images, registration)))
    )
    images = replace(images, lesions=abnormal)

    def segmented(atlas: Atlas) -> Segmentation:
        return segment(
            images, atlas, registration, sources_outside_nuclei, anatomy.fitted.get(atlas.name)
        )

    segmentations = list(map(segmented, plan.atlases))
    segmentations += [
        _segment_own(images, o.aligned(aligner), registration, marked, warnings) for o in own
    ]
    defining = plan.reference_atlas.name if plan.reference_atlas else plan.reference_labels
    for_reference = next((s for s in segmentations if s.atlas.name == defining), None)
    if for_reference is None and plan.reference_atlas:
        for_reference = segmented(plan.reference_atlas)
    name, offset_ppm = _reference(images, plan.reference, for_reference, warnings)
    offset_ppm, maps = round(offset_ppm / STEP_PPM) * STEP_PPM, images.quantities.items()
    # Adding zero takes the sign from every zero, so that a rerun gives the same bytes.
    shifted: dict[str, Any] = {
        q.field: (volume - offset_ppm) * images.valid + 0 for q, volume in maps if q.is_referenced
    }
    referenced = replace(images, **shifted)
    tables = [RegionTable(one, measure(referenced, one, name)) for one in segmentations]
    warnings += [warning for table in tables for warning in _table_warnings(table)]
    rows = lesion_rows(referenced, lesions, registration, name) if lesions else []
    if lesions:
        tables.append(RegionTable(*lesion_summary(referenced, lesions, registration, name)))
        tables[-1].rows[0] |= rim_counts(rows)
    if rows and not any("rim" in row for row in rows):
        size = " × ".join(f"{mm:.2g}" for mm in images.voxel_mm)
        warnings.append(
            Notice(
                "lesions",
                f"No lesion could be judged for a rim in {size} mm voxels. That needs at most"
                f" {COARSEST_MM} mm in plane and slices of {THICKEST_SLICE_MM} mm, and a lesion of"
                f" {LEAST_DIAMETER_VOXELS} voxels across.",
            )
        )
    if unmeasured := sum("mean_ppm" not in row for row in rows):
        warnings.append(
            Notice(
                "lesions",
                f"{unmeasured} of {len(rows)} lesions are n/a: they lie outside the map, or"
                " between its voxels. If they are many, check that the mask is this person's.",
            )
        )
    return RegionResult(
        referenced, tables, Reference(name, offset_ppm), warnings, lesions, rows, registration
    )


def analyse_regions(
    images: ScanImages,
    plan: RegionPlan,
    t1w: Path | None = None,
    own: Sequence[OwnLabels] = (),
    device: torch.device = CPU,
    own_lesions: OwnLesions | None = None,
) -> RegionResult:
    """Anatomy and measurement in one, where neither is kept."""
    aligner = Aligner.to(images)
    lesions = own_lesions.on(images, aligner) if own_lesions else None
    marked = images.placed(lesions.numbers) if lesions and lesions.numbers.any() else None
    is_needed = plan.needs_registration or lesions is not None
    anatomy = find_anatomy(images, t1w, device, marked) if is_needed else Anatomy()
    anatomy.fitted.update({n: fit_atlas(n, images, anatomy, t1w, marked) for n in plan.to_fit})
    aligner.adopt(t1w, anatomy.t1w_motion)
    return measure_regions(images, anatomy, plan, aligner, own, lesions)
