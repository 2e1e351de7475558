"""Bringing the user's masks and labels from a T1w's world into the scan's."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from torch import Tensor

from bids_qsm.anatomy.atlas import Atlas
from bids_qsm.anatomy.brain_mask import extract_brain, relative_brightness, tissue_level
from bids_qsm.anatomy.registration import align_t1w
from bids_qsm.anatomy.scan_images import CoarseScan
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.labels.anchors import find_anchor, is_nearly_grid_of, read_t1w
from bids_qsm.dataset.labels.masks import read_mask
from bids_qsm.dataset.labels.own_labels import LabelFile
from bids_qsm.errors import DataError


@dataclass(frozen=True)
class Origin:
    """Where a user's image lies: on the scan's grid, in a T1w's world, or by its header alone."""

    path: Path
    on_grid: bool
    t1w: Path | None = None

    @classmethod
    def of(cls, image: Image, scan: Image, t1ws: tuple[Path, ...]) -> "Origin":
        """Refuses an image that was meant for the scan's grid and misses it."""
        if image.same_grid(scan):
            return cls(Path(image.source), on_grid=True)
        t1w = find_anchor(image, t1ws)
        if is_nearly_grid_of(image, scan) and not (t1w and open_image(t1w).same_grid(image)):
            image.require_grid_of(scan)
        return cls(Path(image.source), False, t1w)


class Aligner:
    """Aligns each T1w with one scan at most once. `warnings` say where a header was trusted."""

    def __init__(self, coarse: Callable[[], CoarseScan]) -> None:
        self._coarse = functools.cache(coarse)
        self.motions: dict[Path, np.ndarray | None] = {}
        self.warnings: list[str] = []

    def bring(self, volume: Volume, origin: Origin) -> Volume:
        """The same voxels in the scan's world."""
        if origin.on_grid:
            return volume
        why = "no T1w tells how the head moved"
        if t1w := origin.t1w:
            if t1w not in self.motions:
                self.motions[t1w] = align_t1w(read_t1w(t1w), self._coarse())
            if (motion := self.motions[t1w]) is not None:
                return volume.moved(motion)
            why = f"{t1w.name} could not be aligned with it"
        self.warnings.append(
            f"{origin.path.name} is not on this scan's grid, and {why}, so its header was trusted."
            " That is wrong if the head moved in between; look at its outline in the figures."
        )
        return volume


@dataclass(frozen=True)
class OwnLabels:
    """A user's labels of one person, read and not yet aligned."""

    atlas: Atlas
    origin: Origin

    @classmethod
    def read(cls, file: LabelFile, scan: Image, t1ws: tuple[Path, ...]) -> "OwnLabels":
        """All that can be wrong with the file shows here, before any computing."""
        image = open_image(file.path)
        if file.is_ours:
            image.require_grid_of(scan)
        return cls(file.read(), Origin.of(image, scan, t1ws))

    def aligned(self, aligner: Aligner) -> Atlas:
        """In the scan's world."""
        return replace(self.atlas, labels=aligner.bring(self.atlas.labels, self.origin))


def bring_mask(mask: Image, origin: Origin, magnitude: Volume) -> tuple[Tensor, list[str]]:
    """The user's mask on the scan's grid, with any warning."""
    inside = read_mask(mask)
    if origin.on_grid:
        return inside, []

    def coarse() -> CoarseScan:
        brain = magnitude.with_data(extract_brain(magnitude)[0])
        return CoarseScan.of(brain, relative_brightness(magnitude, tissue_level(magnitude)), None)

    aligner = Aligner(coarse)
    moved = aligner.bring(Volume(inside, mask.affine), origin)
    brain = moved.sample(magnitude.points(), outside="zeros") > 0.5
    if not brain.any():
        cause = "its grid is not the scan's, and the mask lies outside the scan's view"
        raise DataError(mask.source, cause, "Give a mask of this person, in their own space.")
    return brain, aligner.warnings
