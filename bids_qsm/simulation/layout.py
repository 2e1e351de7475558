"""Where each tissue lies in one head: from the template, or from a real person's label map."""

import functools
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch import Tensor

from bids_qsm.anatomy import template
from bids_qsm.anatomy.priors import signed_distance_mm
from bids_qsm.anatomy.volume import Volume, grid_points
from bids_qsm.dataset.images import open_image
from bids_qsm.errors import DataError
from bids_qsm.physics.grids.filters import fill_holes
from bids_qsm.simulation.tissue import blurred, noise

# FreeSurfer's numbers, left then right.
FREESURFER_NUCLEI = {
    "thalamus": (10, 49),
    "caudate": (11, 50),
    "putamen": (12, 51),
    "pallidum_external": (13, 52),
    "accumbens": (26, 58),
}
FREESURFER_VENTRICLES = (4, 43)
FREESURFER_CEREBELLAR_WHITE = (7, 46)
FREESURFER_WHITE = (2, 41, 7, 46, 16, 28, 60, 25, 57, 77, 85, 251, 252, 253, 254, 255)
FREESURFER_FLUID = (4, 43, 5, 44, 14, 15, 24, 30, 62, 31, 63, 72, 136, 137, 163, 164)
# SynthSeg numbers the tissues outside the brain from here to 999.
FIRST_OUTSIDE_LABEL = 500
INTERNAL_PALLIDUM_SHARE = 0.3
MIDBRAIN_NUCLEI = ("substantia_nigra", "red_nucleus", "subthalamic_nucleus")
# The brain's surface is made bumpy, and drawn outwards.
BUMP_HEIGHT_MM = (0.2, 1)
BUMP_SIZE_MM = (5, 14)
SWELLING_MM = (0, 1.5)
# Thresholds on the template's soft tissue maps, and the noise that is added to those first.
TEMPLATE_WHITE_THRESHOLD = (0.35, 0.55)
TEMPLATE_FLUID_THRESHOLD = (0.2, 0.45)
TEMPLATE_SHARPNESS = (3, 8)
FOLD_NOISE = (0.03, 0.12)
SULCUS_NOISE = (0.01, 0.05)
FOLD_SIZE_MM = (3, 6)
# Thresholds on a real person's blurred labels.
PERSON_CAVITY_THRESHOLD = (0.6, 0.9)
PERSON_WHITE_THRESHOLD = (0.4, 0.62)
PERSON_FLUID_THRESHOLD = (0.45, 0.8)
PERSON_SHARPNESS = (1.5, 4)


@dataclass(frozen=True)
class Layout:
    """Volumes on the template's grid. Whatever in the brain is not white or fluid is grey.

    `height_mm` is the signed distance above the brain's surface. `labels` are the default atlas's;
    its nuclei count as white matter here, since they are drawn later at their own size.
    """

    height_mm: Tensor
    white: Tensor
    fluid: Tensor
    labels: np.ndarray


def _height_above_mm(brain: np.ndarray) -> Tensor:
    coarse = signed_distance_mm(brain[::2, ::2, ::2], 2.0)
    for axis, size in enumerate(template.SHAPE):
        coarse = coarse.repeat_interleave(2, axis).narrow(axis, 0, size)
    return blurred(coarse, 1.5) / blurred(torch.ones(template.SHAPE), 1.5)


@functools.cache
def _template_height_mm() -> Tensor:
    return _height_above_mm(template.load_template().brain)


def _roughened(rng: np.random.Generator, height_mm: Tensor) -> Tensor:
    return (
        height_mm
        + rng.uniform(*BUMP_HEIGHT_MM) * noise(rng, rng.uniform(*BUMP_SIZE_MM))
        - rng.uniform(*SWELLING_MM)
    )


def _sharpened(excess: Tensor, sharpness: float) -> Tensor:
    return (0.5 + sharpness * excess).clamp_(0, 1)


def template_layout(rng: np.random.Generator) -> Layout:
    """Noise added before thresholding turns the average's soft maps into one person's folds."""
    atlas = template.load_template()
    grey, white = (torch.from_numpy(x).float() / 255 for x in (atlas.grey, atlas.white))
    nuclei = (atlas.labels > 0) & (atlas.labels < template.label_index("csf", "L"))
    cleared = grey * (3 * blurred(torch.from_numpy(nuclei), 1.0)).clamp(max=1)
    grey, white = grey - cleared, white + cleared
    fluid = (1 - grey - white).clamp(min=0)
    cortical = blurred(grey, 2.0).clamp(max=0.5) * 2
    # Averaging blurred the gyri's cores and the sulci; taking the local mean away restores them.
    white, fluid = (x + 1.5 * cortical * (x - blurred(x, 2.5)) for x in (white, fluid))
    folds = rng.uniform(*FOLD_NOISE) * noise(rng, rng.uniform(*FOLD_SIZE_MM)) * cortical
    sulci = rng.uniform(*SULCUS_NOISE) * noise(rng, rng.uniform(*FOLD_SIZE_MM)) * cortical
    sharpness = rng.uniform(*TEMPLATE_SHARPNESS)
    return Layout(
        _roughened(rng, _template_height_mm()),
        _sharpened(white - rng.uniform(*TEMPLATE_WHITE_THRESHOLD) + folds, sharpness),
        _sharpened(fluid - rng.uniform(*TEMPLATE_FLUID_THRESHOLD) + sulci, sharpness),
        atlas.labels,
    )


def _centre(mask: np.ndarray) -> np.ndarray:
    counts = [mask.sum(axes) for axes in ((1, 2), (0, 2), (0, 1))]
    return np.array([np.average(np.arange(len(count)), weights=count) for count in counts])


def _on_template_grid(path: Path) -> np.ndarray:
    """A label map turned, scaled and moved so that its nuclei lie on the template's."""
    image, atlas = open_image(path), template.load_template()
    labels = image.read().round().astype(np.int32)
    pairs = [
        (number, template.label_index(name, side))
        for name, numbers in FREESURFER_NUCLEI.items()
        for number, side in zip(numbers, "LR", strict=True)
    ]
    needed = {number for number, _ in pairs} | {*FREESURFER_CEREBELLAR_WHITE}
    if missing := needed - set(np.unique(labels).tolist()):
        remedy = "Give whole-brain label maps with FreeSurfer's numbers, such as aseg's."
        raise DataError(path, f"it has no label {min(missing)}", remedy)
    theirs = nib.affines.apply_affine(image.affine, [_centre(labels == n) for n, _ in pairs])
    ours = np.array([_centre(atlas.labels == n) for _, n in pairs]) + template.ORIGIN_MM
    turn = Rotation.align_vectors(theirs - theirs.mean(0), ours - ours.mean(0))[0].as_matrix()
    labels[(labels >= FIRST_OUTSIDE_LABEL) & (labels < 1000)] = 0
    volume_mm3 = np.count_nonzero(labels) * abs(np.linalg.det(image.affine))
    turn *= (volume_mm3 / atlas.brain.sum()) ** (1 / 3)
    to_person = nib.affines.from_matvec(turn, theirs.mean(0) - turn @ ours.mean(0))
    points = grid_points(template.SHAPE, to_person @ template.AFFINE)
    moved = Volume(torch.from_numpy(labels), image.affine).sample(
        points, mode="nearest", outside="zeros"
    )
    return moved.int().numpy()


def _atlas_labels(freesurfer: np.ndarray) -> np.ndarray:
    """The person's own large nuclei and ventricles, with the small nuclei from the template."""
    labels, atlas = np.zeros(template.SHAPE, np.uint8), template.load_template().labels
    for hand, side in enumerate("LR"):
        index = functools.partial(template.label_index, hemisphere=side)
        for name, numbers in (*FREESURFER_NUCLEI.items(), ("csf", FREESURFER_VENTRICLES)):
            labels[freesurfer == numbers[hand]] = index(name)
        for name in MIDBRAIN_NUCLEI:
            labels[atlas == index(name)] = index(name)
        dentate = np.argwhere(atlas == index("dentate"))
        shift = _centre(freesurfer == FREESURFER_CEREBELLAR_WHITE[hand]) - dentate.mean(0)
        moved = np.rint(dentate + shift - (0, 4, 0)).astype(int).clip(8, None)
        labels[tuple(moved.T)] = index("dentate")
        # The internal pallidum is the part that is farthest from the putamen.
        pallidum = labels == index("pallidum_external")
        (window,) = ndimage.find_objects((pallidum | (labels == index("putamen"))).view(np.uint8))
        distance = ndimage.distance_transform_edt(labels[window] != index("putamen"))
        far = distance > np.quantile(distance[pallidum[window]], 1 - INTERNAL_PALLIDUM_SHARE)
        labels[window][pallidum[window] & far] = index("pallidum_internal")
    return labels


def person_layout(rng: np.random.Generator, label_map: Path) -> Layout:
    """Real folds and ventricles, from a label map with FreeSurfer's numbers."""
    freesurfer = _on_template_grid(label_map)
    labels = _atlas_labels(freesurfer)
    nuclei = (labels > 0) & (labels < template.label_index("csf", "L"))
    white = torch.from_numpy(np.isin(freesurfer, FREESURFER_WHITE) | nuclei)
    fluid = torch.from_numpy((np.isin(freesurfer, FREESURFER_FLUID) | (freesurfer == 0)) & ~nuclei)
    # Up to 3 mm of the fluid around the brain goes, since most of these people were old.
    skull_cavity = blurred(torch.from_numpy(freesurfer > 0), 2.5) > rng.uniform(
        *PERSON_CAVITY_THRESHOLD
    )
    brain = fill_holes(skull_cavity | (blurred(~fluid, 2.0) > 0.35))
    sharpness = rng.uniform(*PERSON_SHARPNESS)
    # The higher a threshold, the thicker the cortex and the narrower the sulci, as in the young.
    return Layout(
        _roughened(rng, _height_above_mm(brain.numpy())),
        _sharpened(blurred(white, 0.7) - rng.uniform(*PERSON_WHITE_THRESHOLD), sharpness),
        _sharpened(blurred(fluid, 0.8) - rng.uniform(*PERSON_FLUID_THRESHOLD), sharpness),
        labels,
    )
