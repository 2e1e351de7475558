"""From a map to its labels, its reference and its tables."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from bids_qsm.anatomy.atlas import Atlas, default_atlas, find_region, regions_of
from bids_qsm.anatomy.deformation import prepare_deformation
from bids_qsm.anatomy.registration import Registration, RegistrationError, register
from bids_qsm.anatomy.scan_images import CoarseScan, ScanImages
from bids_qsm.anatomy.statistics import BRAIN, MIN_COVERAGE, Row, Segmentation, measure, segment
from bids_qsm.anatomy.surfaces import atlas_shapes
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.derivatives.record import Reference
from bids_qsm.dataset.labels.anchors import read_t1w
from bids_qsm.errors import BidsQsmError, UsageError
from bids_qsm.networks.device import CPU
from bids_qsm.physics.grids.filters import dilate
from bids_qsm.workflows.maps.alignment import Aligner, OwnLabels
from bids_qsm.workflows.running.fallback import compute_on

NO_REFERENCE = "none"
PARTIAL_COVERAGE = 0.8
# Of the user's labelled voxels in view, at least this share must lie within reach of the brain.
LEAST_SHARE_IN_BRAIN, BRAIN_REACH_MM = 0.75, 4.0
MAX_NAMED = 12
# Partial volume and ringing carry a large source this far into the tissue.
LESION_RIM_MM = 2.0


@dataclass(frozen=True)
class RegionPlan:
    """Which atlas to tabulate, and the reference with the atlas or own labels that define it."""

    atlas: Atlas | None
    reference: str
    reference_atlas: Atlas | None = None
    reference_labels: str | None = None
    to_template: bool = False

    @classmethod
    def make(
        cls,
        atlas: Atlas | None,
        reference: str,
        own_names: Mapping[str, dict[int, str]] | None = None,
        *,
        to_template: bool = False,
    ) -> "RegionPlan":
        """Look the reference up before any computing: in the user's labels, then in the atlases."""
        plan, own_names = cls(atlas, reference.lower(), to_template=to_template), own_names or {}
        if plan.reference in (BRAIN, NO_REFERENCE):
            return plan
        for labels, names in own_names.items():
            if region := find_region(names, reference):
                return replace(plan, reference=region.full_name, reference_labels=labels)
        atlases = [*filter(None, [atlas]), default_atlas()]
        for candidate in atlases:
            if region := candidate.find(reference):
                return replace(plan, reference=region.full_name, reference_atlas=candidate)
        tables = [*(candidate.label_names for candidate in atlases), *own_names.values()]
        known = dict.fromkeys(r.name for t in tables for r in regions_of(t) if r.name[:4] != "ctx_")
        remedy = f"Choose brain, none, or one of {', '.join(known)}."
        raise UsageError("--reference", f"no region is called {reference!r}", remedy)

    @property
    def needs_registration(self) -> bool:
        """Whether anything asked for depends on the template."""
        return bool(self.atlas or self.reference_atlas or self.to_template)

    @property
    def preparations(self) -> list[Callable[[], object]]:
        """Work that needs no scan, and can be done early."""
        return [atlas_shapes, prepare_deformation] if self.needs_registration else []


@dataclass(frozen=True)
class RegionTable:
    """One atlas on one scan."""

    segmentation: Segmentation
    rows: list[Row]


@dataclass(frozen=True)
class RegionResult:
    """`images` hold the referenced map."""

    images: ScanImages
    registration: Registration | None
    tables: list[RegionTable]
    reference: Reference
    warnings: list[str]


def _register(
    images: ScanImages, t1w_path: Path | None, device: torch.device, warnings: list[str]
) -> Registration | None:
    """A T1w only helps, so a bad one does not stop the scan."""
    t1w: Volume | None = None
    try:
        t1w = read_t1w(t1w_path) if t1w_path else None
    except BidsQsmError as error:
        warnings.append(f"The T1w image was not used. {error}")
    try:
        registration, _ = compute_on(device, lambda on: register(images, t1w, on), "the regions")
    except RegistrationError as error:
        warnings.append(f"Registration to the template failed: {error}. Its regions are n/a.")
        return None
    if t1w is not None and registration.t1w_motion is None:
        warnings.append("The T1w image could not be aligned with this scan and was not used.")
    return registration


def _segment_own(
    images: ScanImages, atlas: Atlas, registration: Registration | None, warnings: list[str]
) -> Segmentation:
    brain, points = images.placed(images.brain).coarse(2.0), atlas.label_samples[0][::7]
    near = brain.blurred(BRAIN_REACH_MM).sample(points)[brain.contains(points)] > 0.1
    if len(near) and near.float().mean() >= LEAST_SHARE_IN_BRAIN:
        return segment(images, atlas, registration)
    warnings.append(
        f"The labels {atlas.name} do not lie on this scan's brain, so their regions are n/a. Check"
        " that they are this person's, and in that person's own space."
    )
    return Segmentation.empty(images, atlas)


def _reference(
    images: ScanImages, name: str, segmentation: Segmentation | None, warnings: list[str]
) -> tuple[str, float]:
    values = images.chi_ppm[images.valid].double()
    if name == NO_REFERENCE:
        return name, 0.0
    region = segmentation and segmentation.atlas.find(name)
    if segmentation and region and (voxels := segmentation.voxels(region)) is not None:
        return name, float(values[voxels].mean())
    if name != BRAIN:
        warnings.append(
            f"The reference region {name} was not found in this scan, so the map is referenced to"
            " the brain's mean."
        )
    return BRAIN, float(values[images.is_tissue].mean())


def _table_warnings(table: RegionTable) -> list[str]:
    atlas, withheld = table.segmentation.atlas, table.segmentation.withheld
    warnings, harmed = [], {r.name for r in atlas.regions if set(r.indices) & set(withheld)}
    for reason in dict.fromkeys(withheld.values()):
        names = [atlas.label_names[index] for index, own in withheld.items() if own == reason]
        warnings.append(
            f"Not measured, because {reason}: {', '.join(names)}. Such a region is n/a, and `both`"
            " holds the other side alone. Look at the labels, and correct them with --labels."
        )
    partial = [
        str(row["region"])
        for row in table.rows
        if row["hemisphere"] == "both"
        and row["region"] not in (BRAIN, *harmed)
        and MIN_COVERAGE <= float(row["coverage"] or 0) < PARTIAL_COVERAGE
    ]
    if partial:
        named = ", ".join(partial[:MAX_NAMED]) + " and others" * (len(partial) > MAX_NAMED)
        warnings.append(f"Only part of these regions is in the map (see coverage): {named}.")
    return warnings


def analyse_regions(
    images: ScanImages,
    plan: RegionPlan,
    t1w: Path | None = None,
    own: Sequence[OwnLabels] = (),
    device: torch.device = CPU,
) -> RegionResult:
    """A failed registration gives a warning and empty rows, and never costs the map."""
    images = replace(images, lesions=dilate(images.strong_bodies(), images.voxel_mm, LESION_RIM_MM))
    aligner = Aligner(
        lambda: CoarseScan.of(
            images.placed(images.brain), images.brightness(), images.contrast_ppm()
        )
    )
    warnings = aligner.warnings
    registration = _register(images, t1w, device, warnings) if plan.needs_registration else None
    if registration and t1w:
        aligner.motions[t1w] = registration.t1w_motion
    segmentations = [segment(images, plan.atlas, registration)] if plan.atlas else []
    segmentations += [_segment_own(images, o.aligned(aligner), registration, warnings) for o in own]

    defining = plan.reference_atlas.name if plan.reference_atlas else plan.reference_labels
    for_reference = next((s for s in segmentations if s.atlas.name == defining), None)
    if for_reference is None and plan.reference_atlas:
        for_reference = segment(images, plan.reference_atlas, registration)
    name, offset_ppm = _reference(images, plan.reference, for_reference, warnings)
    referenced = replace(images, chi_ppm=(images.chi_ppm - offset_ppm) * images.valid)
    tables = [RegionTable(one, measure(referenced, one, name)) for one in segmentations]
    warnings += [warning for table in tables for warning in _table_warnings(table)]
    reference = Reference(name, round(offset_ppm, 6))
    return RegionResult(referenced, registration, tables, reference, warnings)
