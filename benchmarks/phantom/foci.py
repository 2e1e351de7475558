"""Microbleeds and small calcifications, in the phantom or in a real brain's field."""

from pathlib import Path
from statistics import fmean

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.files import rows_of, save, truth_path
from benchmarks.phantom.head import GREY, Tissue
from benchmarks.phantom.lesions import (
    LESIONS,
    Painter,
    place_mm,
    read_kinds,
    true_centres_mm,
    write_kinds,
)
from benchmarks.phantom.physics import dipole_field

FOCI = 24
MATCH_MM = 3.0
R2STAR_PER_S_PPM = 110
# Planted foci darken a real magnitude as they would at this echo time.
DARKENING_S = 0.016


def _focus(rng: np.random.Generator, index: int) -> tuple[str, float, float]:
    """Kind, radius in mm and χ in ppm. Small bleeds are the commonest, and the densest."""
    if index % 6 == 5:
        return "calcification", rng.uniform(1.2, 2.2), rng.uniform(-2.0, -0.5)
    radius_mm = 1.0 + 1.6 * rng.uniform() ** 2
    return "microbleed", radius_mm, rng.uniform(0.6, 3.0) / radius_mm


def small_vessels(painter: Painter) -> None:
    """Twenty microbleeds and four calcifications, anywhere from 4 mm below the surface."""
    tissue = (painter.head.labels <= GREY) & (painter.depth_mm > 4)
    for index in range(FOCI):
        centre = painter.somewhere(tissue)
        kind, radius_mm, chi_ppm = _focus(painter.rng, index)
        inside = painter.radius(centre + painter.rng.uniform(-0.3, 0.3, 3), radius_mm) < 1
        painter.fill(inside, Tissue(chi_ppm, 40 + R2STAR_PER_S_PPM * abs(chi_ppm), 0.7))
        painter.add(kind, centre, inside)


def plant_foci(
    dataset: Path, field_ppm: np.ndarray, magnitude: np.ndarray, affine: np.ndarray, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """A brain's local field and magnitude with such foci. Their truth is written to `dataset`."""
    rng, voxel_mm = np.random.default_rng(seed), nib.affines.voxel_sizes(affine)
    places = np.argwhere(ndimage.distance_transform_edt(magnitude > 0, voxel_mm) > 6)
    chi_ppm, numbers = np.zeros(magnitude.shape, np.float32), np.zeros(magnitude.shape, np.int16)
    # A cube of nine voxels, drawn twice as fine.
    fine_mm = (np.indices((18, 18, 18)) / 2 - 4.25) * voxel_mm[:, None, None, None]
    kinds = []
    for index in range(FOCI):
        centre = places[rng.integers(len(places))]
        kind, radius_mm, own_ppm = _focus(rng, index)
        places = places[np.linalg.norm(places - centre, axis=1) > 12]
        inside = np.linalg.norm(fine_mm, axis=0) < radius_mm
        share = inside.reshape(9, 2, 9, 2, 9, 2).mean((1, 3, 5))
        cube = tuple(slice(at - 4, at + 5) for at in centre)
        chi_ppm[cube] += own_ppm * share
        numbers[cube][share >= 0.5] = index + 1
        kinds.append(kind)
    save(truth_path(dataset, LESIONS), numbers, affine)
    write_kinds(dataset, kinds)
    kept = np.exp(-DARKENING_S * R2STAR_PER_S_PPM * ndimage.gaussian_filter(np.abs(chi_ppm), 0.6))
    return field_ppm + dipole_field(chi_ppm, voxel_mm, np.array([0, 0, 1])), magnitude * kept


def score_foci(dataset: Path, table: Path) -> dict[str, float]:
    """A row counts if it is near a true focus of its kind that no other row has claimed."""
    kinds, centres_mm = read_kinds(dataset), true_centres_mm(dataset)
    missed, false_rows = set(centres_mm), 0
    for row in rows_of(table):
        near = {n for n in missed if np.linalg.norm(centres_mm[n] - place_mm(row)) < MATCH_MM}
        matched = {number for number in near if kinds[number] == row["kind"]}
        missed -= matched
        false_rows += not matched
    return {"false_rows": false_rows} | {
        f"{kind}s_found": fmean(n not in missed for n in centres_mm if kinds[n] == kind)
        for kind in set(kinds.values())
    }
