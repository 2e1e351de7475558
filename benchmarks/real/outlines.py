"""People's maps with outlines of five nuclei, from a clone of their authors' repository."""

import sys
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.files import voxels

URL = "https://github.com/qingqingye/thomas_qsm_segmentation"
COMMIT = "f31d7709"
# The repository numbers each nucleus's two sides in turn, from 1 to 10.
NUCLEI = ("caudate", "putamen", "pallidum", "substantia_nigra", "red_nucleus")
# Inferred from the size of the brains.
AFFINE = nib.affines.from_matvec(np.diag([0.94, 0.94, 3.0]), (-120, -120, -75))
# The seven people who guided the app's settings, known by how many voxels their outlines have.
GUIDING_VOXELS = (7503, 6275, 6691, 8392, 8590, 7729, 7367)


@dataclass(frozen=True)
class Outlined:
    """One person on the grid of `AFFINE`. `outlines` numbers `NUCLEI` from 1."""

    chi_ppm: np.ndarray
    outlines: np.ndarray

    @property
    def guided_settings(self) -> bool:
        """Whether this is one of the seven."""
        return np.count_nonzero(self.outlines) in GUIDING_VOXELS


def _read_person(chi_path: Path, outlines_path: Path) -> Outlined:
    outlines = np.ceil(voxels(outlines_path).round() / 2).astype(np.uint8)
    # The headers are not trusted. The caudate lies in front of the red nucleus, and above it.
    caudate, red_nucleus = (np.argwhere(outlines == number).mean(0) for number in (1, len(NUCLEI)))
    reversed_axes = tuple(axis for axis in (1, 2) if caudate[axis] < red_nucleus[axis])
    return Outlined(*(np.flip(one, reversed_axes).copy() for one in (voxels(chi_path), outlines)))


def read_people(clone: Path) -> list[Outlined]:
    """Everyone who has both a map and outlines."""
    people = [
        _read_person(chi_path, outlines_path)
        for chi_path in sorted(clone.glob("data/QSM/*_QSM.nii.gz"))
        for outlines_path in clone.glob(f"data/Label/{chi_path.name.split('_')[0]}_*ROIs.nii.gz")
    ]
    if not people:
        sys.exit(f"{clone}: no maps in data/QSM with outlines. Clone {URL}, at {COMMIT}.")
    return people
