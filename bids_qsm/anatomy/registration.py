"""Registering the template to one scan: place, deform, fit the structures, and check them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy import template
from bids_qsm.anatomy.affine import AffineFit
from bids_qsm.anatomy.boundaries import LevelSetModel
from bids_qsm.anatomy.deformation import fit_deformation
from bids_qsm.anatomy.fluid import find_fluid
from bids_qsm.anatomy.head_volumes import HeadVolumes, measure_volumes
from bids_qsm.anatomy.label_checks import Samples, Verdict, judge
from bids_qsm.anatomy.lesion_filling import filled, filled_scan
from bids_qsm.anatomy.partial_volume import subvoxel_labels
from bids_qsm.anatomy.placement import implausibility, place_template
from bids_qsm.anatomy.scan_images import CoarseScan, ScanImages, asinh_compressed, knee_ppm
from bids_qsm.anatomy.surfaces import FittedStructure, atlas_shapes, label_points
from bids_qsm.anatomy.t1w import bias_corrected, coregister, refine_coregistration
from bids_qsm.anatomy.volume import Volume
from bids_qsm.anatomy.warp import Warp
from bids_qsm.physics.grids.filters import masked_median
from bids_qsm.physics.grids.zero_filling import nearest
from bids_qsm.physics.workers import for_each

# The fit is accepted if this share of the iron-rich nuclei is confirmed. A brain with little iron
# must show the template's tissues in its magnitude instead.
LEAST_CONFIRMED = 0.5
LEAST_MAGNITUDE_EXPLAINED = 0.2
# A label's surroundings lie this far outside it.
AROUND_MM = (0.7, 3.5)
R2STAR_SIGMA_MM = 1.0


class RegistrationError(Exception):
    """The template does not fit this scan."""


@dataclass(frozen=True)
class Registration:
    """The transforms between the template and one scan, and the default atlas as fitted to it.

    Attributes:
        to_head: From template space to the scan's world.
        to_template: The way back.
        labels: (voxel,), the default atlas's, for the scan's valid voxels in their order.
        is_left: For the same voxels, whether each lies in the template's left half.
        withheld: The labels that are not to be measured, each with the reason.
        confirmed_share: The share of the iron-rich nuclei in view that were found in their places.
        tissue_explained: R² of the template's tissues after the affine fit, in the better image.
        t1w_motion: (4, 4), from the T1w's world to the scan's, if one was given and could be
            aligned.
        fine_labels: The default atlas's, as `subvoxel_labels` gives them.
        volumes: Those of the whole head.
    """

    to_head: Warp
    to_template: Warp
    labels: np.ndarray
    is_left: np.ndarray
    withheld: dict[int, str]
    confirmed_share: float
    tissue_explained: float
    t1w_motion: np.ndarray | None
    fine_labels: np.ndarray
    volumes: HeadVolumes


def _place(coarse: CoarseScan) -> AffineFit:
    if not coarse.mask.data.any():
        raise RegistrationError("too little of a brain is in view")
    placement = place_template(coarse.mask, coarse.images)
    if reason := implausibility(placement):
        raise RegistrationError(reason)
    return placement


def coregister_anatomical(image: Volume, coarse: CoarseScan) -> np.ndarray | None:
    """Rigid coregistration of a T1w or other contrast, where no more is wanted of the template.

    Args:
        image: In its own world.
        coarse: The scan to align it to.

    Returns:
        (4, 4), from the image's world to the scan's, in mm. None if the template or the image does
        not fit the scan.
    """
    try:
        return coregister(image, coarse, _place(coarse))
    except RegistrationError:
        return None


def _fit_structures(
    scan: ScanImages, structural: list[Volume], to_head: Callable[[Tensor], Tensor]
) -> tuple[list[FittedStructure], Verdict]:
    # Finer voxels than the fit's 1 mm are averaged, not skipped.
    iron = [scan.contrast_ppm().coarse(1.0)]
    if scan.r2star_per_s is not None:
        usual = masked_median(scan.r2star_per_s, scan.valid).clamp(min=1e-3)
        iron.append(scan.placed(scan.r2star_per_s / usual).coarse(1.0))
    kinds = ["chi", "r2star"][: len(iron)] + ["structural"] * len(structural)
    valid, shapes = scan.placed(scan.valid.float()), atlas_shapes()
    shown = [s for s in shapes if any(getattr(s.prior, kind) for kind in kinds)]
    model = LevelSetModel(shown, to_head, valid)
    images = torch.stack([image.sample(model.points) for image in (*iron, *structural)])
    images[0] = asinh_compressed(images[0], knee_ppm(scan.voxel_mm))
    model.fit(images, kinds)
    fitted = {surface.shape.indices: surface.fitted() for surface in model.surfaces}
    structures = [fitted.get(s.indices) or FittedStructure.unfitted(s) for s in shapes]
    iron[1:] = [r2star.blurred(R2STAR_SIGMA_MM) for r2star in iron[1:]]
    masks = scan.strong_sources.beyond_tissue, scan.strong_sources.near_implants(scan.voxel_mm)
    lesions, implants = (scan.placed(mask.float()) for mask in masks)
    samples = for_each(
        lambda one: _samples(one, structures, iron, valid, lesions, implants, to_head), structures
    )
    return structures, judge(samples)


def _samples(
    structure: FittedStructure,
    structures: list[FittedStructure],
    iron: list[Volume],
    valid: Volume,
    lesions: Volume,
    implants: Volume,
    to_head: Callable[[Tensor], Tensor],
) -> Samples:
    level_mm, atlas_mm = structure.level_mm.data, structure.shape.distance_mm.data
    near = (level_mm < AROUND_MM[1]) | (atlas_mm < 0)
    points, level_mm, atlas_mm = structure.level_mm.points()[near], level_mm[near], atlas_mm[near]
    labels = label_points([s for s in structures if s.was_fitted or s is structure], points)
    points = to_head(points)
    seen = valid.sample(points, outside="zeros") > 0.9
    values = torch.stack([image.sample(points) for image in iron])
    inside = torch.isin(labels, torch.tensor(structure.shape.indices))
    around = (level_mm > AROUND_MM[0]) & (labels == 0)
    in_lesion, expected = lesions.sample(points), atlas_mm < 0
    return Samples(
        structure.shape,
        inside=values[:, seen & inside],
        around=values[:, seen & around],
        lesion_share=float(in_lesion[seen & inside].mean()),
        expected_lesion_share=float(in_lesion[seen & expected].mean()),
        implant_share=float(implants.sample(points)[expected].mean()),
        seen=float(seen[expected].float().mean()),
    )


def _without_fluid(labels: Tensor, fluid: Tensor | None) -> Tensor:
    """No deformation follows very wide ventricles, so CSF is taken out of their neighbours."""
    if fluid is None:
        return labels
    indices = [template.label_index(n, side) for n in ("caudate", "thalamus") for side in "LR"]
    wet = nearest(fluid, tuple(labels.shape)) & (labels > 0)
    return labels.masked_scatter(wet, labels[wet] * ~torch.isin(labels[wet], torch.tensor(indices)))


def register(
    scan: ScanImages,
    t1w: Volume | None = None,
    device: torch.device | None = None,
    lesions: Volume | None = None,
) -> Registration:
    """Atlas-based segmentation of a scan's deep grey matter.

    The template is registered affinely and then nonlinearly. The structures' surfaces are then
    fitted as level sets, and each label is checked.

    Args:
        scan: On the CPU.
        t1w: Of the same person, in its own world. It joins in if it can be aligned.
        device: Where whole images are matched. The surfaces are fitted on the CPU, where their many
            scattered sums come out the same each time.
        lesions: Their mask in the scan's world. They are filled in every image.

    Returns:
        The transforms both ways, and the default atlas's labels on the scan.

    Raises:
        RegistrationError: Where the result could not be trusted.
    """
    given, scan = scan, filled_scan(scan, lesions) if lesions else scan
    brightness, device = scan.brightness(), device or scan.valid.device
    coarse = CoarseScan.of(scan.placed(scan.brain), brightness, scan.contrast_ppm()).to(device)
    placement = _place(coarse)
    images, structural = coarse.images, [brightness.coarse(1.0)] if brightness else []
    motion = None if t1w is None else coregister(t1w.to(device), coarse, placement)
    aligned = None
    if t1w is not None and motion is not None:
        motion = refine_coregistration(t1w, motion, given)
        aligned = bias_corrected(t1w).moved(motion)
        structural.append(aligned := filled(aligned, lesions) if lesions else aligned)
        blurred = aligned.to(device).blurred(0.8)
        images.append(coarse.mask.with_data(blurred.sample(coarse.mask.points())))
    deformation = fit_deformation(np.array(placement.matrix), coarse.mask, images)
    structures, verdict = _fit_structures(scan, structural, deformation.to_head)
    magnitude_agrees = (
        brightness is not None and placement.explained[1] >= LEAST_MAGNITUDE_EXPLAINED
    )
    if verdict.confirmed_share < LEAST_CONFIRMED and not magnitude_agrees:
        raise RegistrationError(
            f"only {verdict.confirmed_share:.0%} of the iron-rich nuclei were found in their places"
        )
    to_template = Warp.of(deformation.to_template, *scan.whole_grid)
    points = to_template(scan.valid_points())
    withheld = {
        index: reason
        for shape in atlas_shapes()
        if (reason := verdict.withheld.get((shape.name, shape.side)))
        for index in shape.indices
    }
    to_head = Warp.of(deformation.to_head, template.SHAPE, template.AFFINE)
    labels = torch.zeros(scan.valid.shape, dtype=torch.int16)
    labels[scan.valid] = label_points(structures, points)
    fluid = find_fluid(scan, aligned, labels >= template.FIRST_CSF_LABEL)
    fine = subvoxel_labels(
        scan.placed(labels), lambda at: label_points(structures, to_template(at))
    )
    labels, fine = (_without_fluid(one, fluid) for one in (labels, fine))
    return Registration(
        to_head,
        to_template,
        labels[scan.valid].numpy(),
        (points[:, 0] < 0).numpy(),
        withheld,
        verdict.confirmed_share,
        float(max(placement.explained[1:])),
        motion,
        fine.byte().numpy(),
        measure_volumes(scan, fluid, to_head, to_template),
    )
