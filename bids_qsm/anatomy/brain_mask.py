"""The brain mask from a gradient-echo magnitude: morphology, then guidance by the template."""

from collections.abc import Iterator

import torch
from skimage.segmentation import watershed
from torch import Tensor

from bids_qsm.anatomy.affine import AffineFit
from bids_qsm.anatomy.placement import height_above_template_mm, implausibility, place_template
from bids_qsm.anatomy.priors import WORKING_MM
from bids_qsm.anatomy.volume import Volume
from bids_qsm.physics.grids.filters import TINY, dilate, erode, fill_holes, largest_component

BIAS_SIGMA_MM = 16.0
# Brightness relative to the local tissue: parenchyma lies within the first pair, and fluid too
# within the second. Bone is darker, and fat brighter.
PARENCHYMA = (0.7, 1.4)
INTRACRANIAL = (0.48, 1.7)
# Scalp and the bridges to it are thinner than twice the first of these.
CORE_RADII_MM = (9.0, 15.0, 4.0)
CONVINCING_OUTLINE = 0.8
OPENING_MM = 3.5
CLOSING_MM = 10.0
LESION_REACH_MM = 8.0
# How far a brain's surface may lie outside and inside the placed template's.
OUTSIDE_TEMPLATE_MM = 8.0
INSIDE_TEMPLATE_MM = 7.0


def bias_field_of(magnitude: Volume) -> Volume:
    """Estimate the coil's bias field, as the slowly varying brightness of soft tissue.

    The log magnitude is smoothed (homomorphic filtering), and then refined with weights that
    discount whatever is unlike the tissue around it.

    Args:
        magnitude: In any unit.

    Returns:
        The multiplicative field in that unit, on a grid of about 4 mm. It stays within a factor of
        four of the tissue's median.
    """
    coarse = magnitude.coarse(4.0)
    values = coarse.data
    weight = (values > 0.3 * values[values > values.mean()].median()).float()
    if not weight.any():
        return coarse.with_data(torch.full_like(values, float(values.max())))
    # Deep voxels count far more, so that a bright scalp does not set the level beside it.
    depth = coarse.with_data(weight).blurred(6.0).data ** 8
    log = coarse.with_data(values.clamp(min=TINY).log())
    level = log.blurred(BIAS_SIGMA_MM, weight * depth).data
    for _ in range(4):
        residual = log.data - level
        typical = weight * depth * torch.exp(-((residual / 0.3) ** 2).clamp(max=20))
        level = level + log.with_data(residual).blurred(BIAS_SIGMA_MM, typical).data
    usual = values[weight > 0].median()
    return coarse.with_data(level.exp().clamp(0.25 * usual, 4 * usual))


def correct_bias(magnitude: Volume, level: Volume) -> Volume:
    """Bias field correction.

    Args:
        magnitude: In any unit.
        level: Its own `bias_field_of`.

    Returns:
        The magnitude over the field, on the magnitude's grid. Tissue is about 1.
    """
    return magnitude.with_data(magnitude.data / level.refined_to(magnitude))


def _within(brightness: Volume, limits: tuple[float, float]) -> Tensor:
    return (brightness.data > limits[0]) & (brightness.data < limits[1])


def _closed(mask: Tensor, voxel_mm: tuple[float, ...], radius_mm: float) -> Tensor:
    """Closing, with room past the faces so that the mask does not cling to them."""
    room = [round(radius_mm / mm) + 1 for mm in voxel_mm]
    padding = [n for n in room[::-1] for _ in range(2)]
    padded = torch.nn.functional.pad(mask[None].float(), padding, "replicate")[0] > 0
    closed = erode(fill_holes(dilate(padded, voxel_mm, radius_mm)), voxel_mm, radius_mm)
    return torch.nn.functional.pad(closed, [-n for n in padding])


def _rough_masks(brightness: Volume) -> Iterator[Tensor]:
    """Large bodies of even tissue that survive erosion, grown back; the likeliest brain first."""
    voxel_mm = brightness.voxel_mm
    # Specks of noise and veins must not seed erosion from within.
    tissue = (
        brightness.with_data(_within(brightness.blurred(1.0), PARENCHYMA)).blurred(1.5).data > 0.5
    )
    for radius_mm in CORE_RADII_MM:
        cores = erode(tissue, voxel_mm, radius_mm)
        largest = largest_component(cores)
        # The second body may be the other hemisphere, or the brain if the first is the neck.
        second = largest_component(cores & ~largest)
        for core in (
            (largest | second, largest, second)
            if second.sum() > 0.3 * largest.sum()
            else (largest,)
        ):
            if core.any():
                grown = dilate(core, voxel_mm, radius_mm + 3) & _within(brightness, INTRACRANIAL)
                yield _closed(grown, voxel_mm, CLOSING_MM)


def _find_head(brightness: Volume) -> tuple[Tensor | None, AffineFit | None]:
    """The likeliest rough mask, and the best placement of the template on any of them."""
    first, best = None, None
    for mask in _rough_masks(brightness):
        first = mask if first is None else first
        fit = place_template(brightness.with_data(mask.float()), [brightness])
        if not implausibility(fit) and (best is None or fit.score > best.score):
            best = fit
            if fit.explained[0] > CONVINCING_OUTLINE:
                break
    return first, best


def _guided_mask(brightness: Volume, height_mm: Tensor) -> Tensor:
    """A watershed from inside and outside the template's surface meets in the dark skull."""
    voxel_mm = brightness.voxel_mm
    deep, far = height_mm < -INSIDE_TEMPLATE_MM, height_mm > OUTSIDE_TEMPLATE_MM
    fat = (brightness.data > INTRACRANIAL[1]) & (height_mm > 0)
    seeds = deep.int() + 2 * (far | fat).int()
    shell = (height_mm > -INSIDE_TEMPLATE_MM - 4) & (height_mm < OUTSIDE_TEMPLATE_MM + 4)
    relief = -brightness.blurred(1.0).data.clamp(max=1)
    basins = watershed(relief.cpu().numpy(), seeds.cpu().numpy(), mask=shell.cpu().numpy())
    candidate = deep | (
        torch.from_numpy(basins == 1).to(deep.device) & _within(brightness, INTRACRANIAL)
    )
    opened = dilate(largest_component(erode(candidate, voxel_mm, OPENING_MM)), voxel_mm, OPENING_MM)
    # A dark dent where the template expects brain is a lesion, and belongs in the mask.
    dents = _closed(opened, voxel_mm, CLOSING_MM) & ~opened
    lesions = dents & (height_mm < -3)
    # A broad one also takes the mouth of its dent, which lies nearer the surface than that.
    mouths = dents & dilate(erode(lesions, voxel_mm, WORKING_MM), voxel_mm, LESION_REACH_MM)
    return fill_holes(opened | lesions | mouths)


def _to_full_resolution(mask: Volume, magnitude: Volume) -> Tensor:
    return mask.blurred(1.5).refined_to(magnitude) > 0.5


def extract_brain(magnitude: Volume) -> tuple[Tensor, bool]:
    """Brain extraction (skull stripping) by morphology and a template-guided watershed.

    A morphological opening of the bias-corrected magnitude gives a rough mask, to which the
    template is registered affinely. A marker-controlled watershed then finds the skull near the
    template's surface. Dark lesions at the surface stay in the mask.

    Args:
        magnitude: A gradient echo's, in any unit and on any device.

    Returns:
        The mask as (x, y, z), and whether the template could guide it; if not, it is the rough one.
        It is empty where there is no tissue.
    """
    brightness = correct_bias(magnitude.coarse(WORKING_MM), bias_field_of(magnitude))
    rough, fit = _find_head(brightness)
    if rough is None:
        return torch.zeros_like(magnitude.data, dtype=torch.bool), False
    if fit is None:
        return _to_full_resolution(brightness.with_data(rough), magnitude), False
    mask = _guided_mask(brightness, height_above_template_mm(fit, brightness))
    if fit.explained[0] < CONVINCING_OUTLINE:
        # The rough mask leaked, so the template is placed again on the trimmed one.
        fit = place_template(brightness.with_data(mask.float()), [brightness], start=fit)
        mask = _guided_mask(brightness, height_above_template_mm(fit, brightness))
    return _to_full_resolution(brightness.with_data(mask), magnitude), True
