"""Bringing the user's masks and labels from another image's world into the scan's."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from torch import Tensor

from bids_qsm.anatomy.atlas import Atlas
from bids_qsm.anatomy.brain_mask import extract_brain, relative_brightness, tissue_level
from bids_qsm.anatomy.lesions import Lesions
from bids_qsm.anatomy.registration import align_anatomical
from bids_qsm.anatomy.scan_images import CoarseScan, ScanImages
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.inputs.anchors import (
    ANATOMICAL_SUFFIXES,
    contrast_of,
    find_anchors,
    is_nearly_grid_of,
    read_anatomical,
)
from bids_qsm.dataset.labels.lesion_masks import read_lesions
from bids_qsm.dataset.labels.masks import read_mask
from bids_qsm.dataset.labels.own_labels import LabelFile
from bids_qsm.errors import DataError

NOTICEABLE_MM, HEAD_RADIUS_MM = 0.7, 60.0


def shift_mm(one: np.ndarray, other: np.ndarray) -> float:
    """How far apart two rigid motions take the points of a head, at most."""
    points = HEAD_RADIUS_MM * np.concatenate([np.eye(3), -np.eye(3)])
    return float(
        np.linalg.norm(points @ (one - other)[:3, :3].T + (one - other)[:3, 3], axis=1).max()
    )


@dataclass(frozen=True)
class Origin:
    """Where a user's image lies: on the scan's grid, in an `anchor`'s world, or by its header.

    A `rival` is an image of another contrast that it may as well have been drawn on.
    """

    path: Path
    on_grid: bool
    anchor: Path | None = None
    rival: Path | None = None

    @classmethod
    def of(
        cls, image: Image, scan: Image, anatomicals: tuple[Path, ...], likeliest: str = "T1w"
    ) -> "Origin":
        """Refuses an image that was meant for the scan's grid and misses it."""
        path, anchors = Path(image.source), find_anchors(image, anatomicals, likeliest)
        is_drawn_on = bool(anchors) and open_image(anchors[0]).same_grid(image)
        # Two scans may have one grid, though the head moved in between.
        if image.same_grid(scan) and not (is_drawn_on and contrast_of(path)):
            return cls(path, on_grid=True)
        if is_nearly_grid_of(image, scan) and not is_drawn_on:
            image.require_grid_of(scan)
        rivals = (one for one in anchors if contrast_of(one) != contrast_of(anchors[0]))
        return cls(path, False, next(iter(anchors), None), next(rivals, None))


class Aligner:
    """Aligns each image with one scan at most once. `warnings` say where a header was trusted."""

    def __init__(self, coarse: Callable[[], CoarseScan]) -> None:
        self._coarse = functools.cache(coarse)
        self.motions: dict[Path, np.ndarray | None] = {}
        self.warnings: list[str] = []

    @classmethod
    def to(cls, images: ScanImages) -> "Aligner":
        """Prepare to align other images with a finished map."""
        brain = images.placed(images.brain)
        return cls(lambda: CoarseScan.of(brain, images.brightness(), images.contrast_ppm()))

    def motion_of(self, image: Volume) -> np.ndarray | None:
        """The 4 × 4 motion from an image's world to the scan's; None if the two will not fit."""
        return align_anatomical(image, self._coarse())

    def _motion(self, anchor: Path) -> np.ndarray | None:
        if anchor not in self.motions:
            self.motions[anchor] = self.motion_of(read_anatomical(anchor))
        return self.motions[anchor]

    def _point_out_rival(self, origin: Origin, anchor: Path, motion: np.ndarray) -> None:
        other = self._motion(origin.rival) if origin.rival else None
        if origin.rival and other is not None and shift_mm(motion, other) > NOTICEABLE_MM:
            self.warnings.append(
                f"{origin.path.name} was taken as drawn on {anchor.name}, though"
                f" {origin.rival.name} has the same grid and the head moved in between. Name it"
                " with space-FLAIR, space-T2w or space-T1w."
            )

    def bring(self, volume: Volume, origin: Origin) -> Volume:
        """The same voxels in the scan's world."""
        if origin.on_grid:
            return volume
        why = f"no {contrast_of(origin.path) or 'T1w or FLAIR'} tells how the head moved"
        if anchor := origin.anchor:
            if (motion := self._motion(anchor)) is not None:
                self._point_out_rival(origin, anchor, motion)
                return volume.moved(motion)
            why = f"{anchor.name} could not be aligned with it"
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
    def read(cls, file: LabelFile, scan: Image, anatomicals: tuple[Path, ...]) -> "OwnLabels":
        """All that can be wrong with the file shows here, before any computing."""
        image = open_image(file.path)
        if file.is_ours:
            image.require_grid_of(scan)
        return cls(file.read(), Origin.of(image, scan, anatomicals))

    def aligned(self, aligner: Aligner) -> Atlas:
        """The labels as an atlas in the scan's world."""
        return replace(self.atlas, labels=aligner.bring(self.atlas.labels, self.origin))


@dataclass(frozen=True)
class OwnLesions:
    """A user's mask of lesions, read and not yet aligned. `labels` are their values in it."""

    numbers: Volume
    labels: list[int]
    origin: Origin

    @classmethod
    def read(cls, path: Path, scan: Image, anatomicals: tuple[Path, ...]) -> "OwnLesions":
        """Most are drawn on a FLAIR, where there is one."""
        image, contrasts = open_image(path), set(map(contrast_of, anatomicals))
        likeliest = next((kind for kind in ANATOMICAL_SUFFIXES if kind in contrasts), "FLAIR")
        return cls(*read_lesions(image), Origin.of(image, scan, anatomicals, likeliest))

    def on(self, images: ScanImages, aligner: Aligner) -> Lesions:
        """The mask's lesions, numbered, on the scan's grid."""
        numbers = aligner.bring(self.numbers, self.origin) if self.labels else self.numbers
        return Lesions.on(images, numbers, self.labels)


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
