"""The head's tissues, on the 1 mm grid of its anatomy."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from benchmarks.files import load
from benchmarks.phantom.physics import smooth_noise

ANATOMY = Path(__file__).with_name("anatomy")
CAUDATE, PALLIDUM, PUTAMEN, RED_NUCLEUS, DENTATE, NIGRA, THALAMUS = range(1, 8)
WHITE, GREY, FLUID, VEIN = range(8, 12)
BONE, AIR, SCALP, CALCIUM, BLEED, LESION = range(13, 19)
# By the names of the app's tables.
NUCLEI = {
    "caudate": CAUDATE,
    "pallidum": PALLIDUM,
    "putamen": PUTAMEN,
    "red_nucleus": RED_NUCLEUS,
    "substantia_nigra": NIGRA,
    "dentate": DENTATE,
}
AIR_PPM = 9.2
VEINS = 120


class Tissue(NamedTuple):
    """R2* is that at 3 T, and `density` the signal at an echo time of zero."""

    chi_ppm: float | np.ndarray
    r2star_per_s: float | np.ndarray
    density: float


TISSUES = {
    CAUDATE: Tissue(0.044, 24, 0.90),
    PALLIDUM: Tissue(0.131, 40, 0.92),
    PUTAMEN: Tissue(0.045, 27, 0.92),
    RED_NUCLEUS: Tissue(0.100, 33, 0.92),
    DENTATE: Tissue(0.110, 33, 0.92),
    NIGRA: Tissue(0.111, 36, 0.90),
    THALAMUS: Tissue(0.015, 22, 0.92),
    WHITE: Tissue(-0.030, 21, 0.95),
    GREY: Tissue(0.015, 17, 0.88),
    FLUID: Tissue(0.010, 3, 0.55),
    VEIN: Tissue(0.250, 60, 0.80),
    BONE: Tissue(-2.1, 300, 0.05),
    AIR: Tissue(AIR_PPM, 0, 0.0),
    SCALP: Tissue(0.0, 45, 0.85),
    CALCIUM: Tissue(-0.3, 70, 0.60),
    BLEED: Tissue(1.0, 90, 0.80),
}


@dataclass(frozen=True)
class Head:
    """Volumes that a disease may change in place."""

    labels: np.ndarray
    chi_ppm: np.ndarray
    r2star_per_s: np.ndarray
    density: np.ndarray

    def fill(self, where: np.ndarray, tissue: Tissue) -> None:
        """Give these voxels a tissue's properties, each a number or a whole volume."""
        volumes = (self.chi_ppm, self.r2star_per_s, self.density)
        for volume, value in zip(volumes, tissue, strict=True):
            volume[where] = np.broadcast_to(value, where.shape)[where]


def anatomy(name: str) -> np.ndarray:
    """One of the stored volumes, as it is stored."""
    return np.asarray(load(ANATOMY / f"head_{name}.nii.gz").dataobj).copy()


def is_brain(labels: np.ndarray) -> np.ndarray:
    """The brain includes its fluid, veins and lesions."""
    return (labels <= VEIN) | (labels >= CALCIUM)


def draw_veins(rng: np.random.Generator, labels: np.ndarray) -> None:
    """Random walks, one voxel wide, that end at a nucleus or at the skull."""
    passable = (WHITE, GREY, FLUID)
    starts = np.argwhere(np.isin(labels, passable))
    for point in starts[rng.integers(len(starts), size=VEINS)].astype(float):
        heading = rng.standard_normal(3)
        for _ in range(rng.integers(30, 110)):
            heading = heading / np.linalg.norm(heading) + 0.12 * rng.standard_normal(3)
            point += 0.5 * heading
            voxel = tuple(np.rint(point).astype(int).clip(0, np.array(labels.shape) - 1))
            if labels[voxel] not in (*passable, VEIN):
                break
            labels[voxel] = VEIN


def draw_bleed_and_calcification(rng: np.random.Generator, labels: np.ndarray) -> None:
    """One in each hemisphere's deep white matter."""
    deep = np.argwhere(ndimage.distance_transform_edt(labels == WHITE) > 6)
    left = deep[:, 0] < labels.shape[0] // 2
    for label, radius_mm, places in ((BLEED, 7.0, deep[left]), (CALCIUM, 3.5, deep[~left])):
        centre = places[rng.integers(len(places))]
        offsets_mm = np.indices(labels.shape) - centre[:, None, None, None]
        radii_mm = radius_mm * rng.uniform(0.8, 1.2, (3, 1, 1, 1))
        labels[((offsets_mm / radii_mm) ** 2).sum(0) < 1] = label


def textured_head(
    rng: np.random.Generator, labels: np.ndarray, t1w: np.ndarray, field_strength_t: float
) -> Head:
    """One value for each tissue, which differs between people, plus texture from the T1w."""
    table = np.zeros((LESION, 3), np.float32)
    table[list(TISSUES)] = list(TISSUES.values())
    table[CAUDATE : THALAMUS + 1, 0] *= rng.uniform(0.85, 1.25, THALAMUS)
    chi_ppm, r2star_per_s, density = np.moveaxis(table[labels], -1, 0)
    counts = np.bincount(labels.ravel(), minlength=LESION).clip(1)
    means = ndimage.sum(t1w, labels, np.arange(LESION)) / counts
    detail = (t1w - means[labels]).astype(np.float32)
    texture_ppm = 0.007 * smooth_noise(rng, labels.shape, 28) - 0.0009 * detail
    texture_ppm *= labels <= GREY
    return Head(
        labels,
        chi_ppm + texture_ppm,
        (r2star_per_s + 100 * texture_ppm) * (field_strength_t / 3) ** 0.8,
        density * (1 + 0.004 * detail),
    )
