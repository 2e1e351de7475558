"""The phantom with a disease, and how well a map holds around it."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.files import load, truth, truth_path
from benchmarks.phantom.head import GREY, WHITE, Head, Tissue
from benchmarks.phantom.lesions import LESIONS, Painter, read_kinds, write_kinds
from benchmarks.phantom.physics import smooth_noise
from benchmarks.phantom.protocols import Protocol
from benchmarks.phantom.scan import make_phantom
from benchmarks.phantom.scores import scoring_region

OEDEMA = Tissue(-0.01, 12, 0.98)
RIM_THICKNESS_MM = 1.3
HALO_MM = (3, 10)
# The pineal gland, both choroid plexuses and two plaques of the falx: their voxels, and radii.
CALCIFICATIONS_MM = {
    (90, 92, 73): 2.8,
    (64, 85, 84): 3.2,
    (116, 85, 84): 2.6,
    (90, 140, 120): 2.0,
    (90, 100, 128): 1.7,
}


def _clot(painter: Painter, allowed: np.ndarray, radii_mm: tuple[int, int, int]) -> None:
    """Uneven acute blood, in a halo of oedema."""
    centre = painter.somewhere(allowed)
    radius = painter.radius(centre, radii_mm, lumpiness=0.1)
    uneven = 1 + 0.2 * smooth_noise(painter.rng, radius.shape, 36)
    painter.fill((radius < 1.25) & (painter.head.labels == WHITE), OEDEMA)
    painter.fill(radius < 1, Tissue(1.2 * uneven, 120 * uneven, 0.8))
    painter.add("haematoma", centre, radius < 1)


def haematoma(painter: Painter) -> None:
    """About 20 mL of blood, deep in a hemisphere."""
    deep = (painter.head.labels == WHITE) & (painter.depth_mm > 24)
    midline = slice(62, 120)
    deep[midline] = False
    _clot(painter, deep, (15, 21, 15))


def lobar(painter: Painter) -> None:
    """About 12 mL of blood that reaches the brain's surface."""
    shallow = (painter.head.labels == WHITE) & (abs(painter.depth_mm - 12) < 1)
    lower_head = slice(105)
    shallow[..., lower_head] = False
    _clot(painter, shallow, (14, 15, 14))


def microbleeds(painter: Painter) -> None:
    """Twelve, from the cortex to the deep nuclei, and three calcifications."""
    tissue = (painter.head.labels <= GREY) & (painter.depth_mm > 6)
    for kind, range_ppm in [("microbleed", (0.4, 1.2))] * 12 + [
        ("calcification", (-0.6, -0.3))
    ] * 3:
        centre = painter.somewhere(tissue)
        inside = painter.radius(centre, painter.rng.uniform(1.2, 2.6)) < 1
        painter.fill(inside, Tissue(painter.rng.uniform(*range_ppm), 110, 0.75))
        painter.add(kind, centre, inside)


def sclerosis(painter: Painter) -> None:
    """Twelve plaques that have lost their myelin. Every other one has a rim of iron."""
    rng, white = painter.rng, ndimage.distance_transform_edt(painter.head.labels == WHITE) > 4.5
    for kind in ("plaque", "rim") * 6:
        centre, size_mm = painter.somewhere(white), rng.uniform(3.5, 6)
        radius = painter.radius(centre, size_mm * rng.uniform(0.85, 1.2, 3), lumpiness=0.08)
        painter.fill(radius < 1, Tissue(rng.uniform(-0.015, 0.015), 11, 0.98))
        if kind == "rim":
            rim = (radius < 1) & (radius > 1 - RIM_THICKNESS_MM / size_mm)
            painter.fill(rim, Tissue(rng.uniform(0.03, 0.06), 24, 0.95))
        painter.add(kind, centre, radius < 1)


def calcified(painter: Painter) -> None:
    """The dense calcifications of an ordinary old head, which have no signal."""
    for voxel, radius_mm in CALCIFICATIONS_MM.items():
        centre = np.array(voxel)
        inside = painter.radius(centre, radius_mm * painter.rng.uniform(0.8, 1.2, 3)) < 1
        painter.fill(inside, Tissue(painter.rng.uniform(-3.3, -1.5), 300, 0.05))
        painter.add("calcification", centre, inside)


DISEASES = {one.__name__: one for one in (haematoma, lobar, microbleeds, sclerosis, calcified)}


def make_patient(
    dataset: Path, protocol: Protocol, seed: int, disease: Callable[[Painter], None]
) -> None:
    """The same person as without the disease, with a T1w."""
    kinds: list[str] = []

    def paint(head: Head) -> dict[str, np.ndarray]:
        disease(painter := Painter(head, seed))
        kinds.extend(painter.kinds)
        return {LESIONS: painter.numbers}

    make_phantom(dataset, protocol, seed, with_t1w=True, paint=paint)
    write_kinds(dataset, kinds)


def score_patient(patient: Path, chi_ppm: np.ndarray) -> dict[str, float]:
    """The error far from the lesions, in their halo, and of each kind of lesion's mean.

    Both maps are referenced to the far brain. What a map leaves out of a lesion counts as zero.
    """
    numbers, image = truth(patient, LESIONS), load(truth_path(patient, "Chimap"))
    away_mm = ndimage.distance_transform_edt(numbers == 0, image.header.get_zooms())
    region, valid, true_ppm = scoring_region(patient), chi_ppm != 0, image.get_fdata()
    far = region & valid & (away_mm > HALO_MM[1])
    halo = region & valid & (away_mm > HALO_MM[0]) & ~far
    true_ppm, chi_ppm = true_ppm - true_ppm[far].mean(), (chi_ppm - chi_ppm[far].mean()) * valid
    error_ppm = chi_ppm - true_ppm
    scores = {
        "far_nrmse": 100 * np.linalg.norm(error_ppm[far]) / np.linalg.norm(true_ppm[far]),
        "halo_ppb": 1000 * np.sqrt(np.mean(error_ppm[halo] ** 2)),
    }
    means_ppm = defaultdict(list)
    for number, kind in read_kinds(patient).items():
        if (inside := (numbers == number) & region).any():
            means_ppm[kind].append((error_ppm[inside].mean(), true_ppm[inside].mean()))
    for kind, pairs in means_ppm.items():
        errors_ppm, wanted_ppm = np.transpose(pairs)
        # A plaque's true mean is near zero, so a share of it would say nothing.
        if kind in ("plaque", "rim"):
            scores[f"{kind}_error_ppb"] = 1000 * np.abs(errors_ppm).mean()
        else:
            scores[f"{kind}_error_percent"] = 100 * np.mean(errors_ppm / wanted_ppm)
    return scores
