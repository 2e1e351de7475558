"""Numbered lesions in the head, and their record in the truth."""

from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from benchmarks.files import TRUTH, anat, load, rows_of, truth_path
from benchmarks.phantom.head import LESION, VEIN, Head, Tissue
from benchmarks.phantom.physics import smooth_noise

LESIONS = "desc-lesions_dseg"
APART_MM = 14


class Painter:
    """Puts lesions into a head. `numbers` labels them from 1, in the order of `kinds`."""

    def __init__(self, head: Head, seed: int) -> None:
        self.head, self.rng = head, np.random.default_rng([seed, 2])
        self.numbers = np.zeros(head.labels.shape, np.int16)
        self.kinds: list[str] = []
        self.depth_mm = ndimage.distance_transform_edt(head.labels <= VEIN)
        self._centres: list[np.ndarray] = []
        self._lumps = smooth_noise(self.rng, head.labels.shape, 16)

    def somewhere(self, allowed: np.ndarray) -> np.ndarray:
        """A random voxel, away from the lesions so far."""
        places = np.argwhere(allowed)
        for centre in self._centres:
            places = places[np.linalg.norm(places - centre, axis=1) > APART_MM]
        return places[self.rng.integers(len(places))]

    def radius(
        self,
        centre: np.ndarray,
        radii_mm: float | np.ndarray | Sequence[float],
        lumpiness: float = 0.0,
    ) -> np.ndarray:
        """A volume that is 0 at an ellipsoid's centre, and 1 on its surface."""
        radii, places = np.full(3, radii_mm), np.indices(self.numbers.shape, sparse=True)
        squares = (((places[axis] - centre[axis]) / radii[axis]) ** 2 for axis in range(3))
        return np.sqrt(sum(squares)) * (1 + lumpiness * self._lumps)

    def fill(self, where: np.ndarray, tissue: Tissue) -> None:
        """Change the tissue, within the brain."""
        self.head.fill(where & (self.depth_mm > 0), tissue)

    def add(self, kind: str, centre: np.ndarray, where: np.ndarray) -> None:
        """Give these voxels the next number."""
        where = where & (self.depth_mm > 0)
        self.kinds.append(kind)
        self._centres.append(centre)
        self.numbers[where], self.head.labels[where] = len(self.kinds), LESION


def write_kinds(dataset: Path, kinds: Sequence[str]) -> None:
    """The table that names the lesions' numbers."""
    rows = "".join(f"{number}\t{kind}_{number}\n" for number, kind in enumerate(kinds, 1))
    anat(dataset / TRUTH, f"{LESIONS}.tsv").write_text(f"index\tname\n{rows}")


def read_kinds(dataset: Path) -> dict[int, str]:
    """Each lesion's kind, by its number."""
    rows = rows_of(anat(dataset / TRUTH, f"{LESIONS}.tsv"))
    return {int(row["index"]): row["name"].split("_")[0] for row in rows}


def true_centres_mm(dataset: Path, session: int | None = None) -> dict[int, np.ndarray]:
    """Where each lesion lies in the scanner, by its number."""
    image = load(truth_path(dataset, LESIONS, session))
    numbers = np.asarray(image.dataobj)
    return {
        int(number): nib.affines.apply_affine(image.affine, np.argwhere(numbers == number).mean(0))
        for number in np.unique(numbers)[1:]
    }


def place_mm(row: dict[str, str]) -> np.ndarray:
    """Where a row of the app's tables lies in the scanner."""
    return np.array([float(row[f"{axis}_mm"]) for axis in "xyz"])
