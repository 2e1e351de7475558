"""Bringing the user's masks and labels from another image's world into the scan's."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from torch import Tensor

from bids_qsm.anatomy.atlas import Atlas
from bids_qsm.anatomy.brain_mask import bias_field_of, correct_bias, extract_brain
from bids_qsm.anatomy.lesions import Lesions
from bids_qsm.anatomy.registration import coregister_anatomical
from bids_qsm.anatomy.scan_images import CoarseScan, ScanImages
from bids_qsm.anatomy.t1w import refine_coregistration
from bids_qsm.anatomy.visits import align_visits
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.images import open_image
from bids_qsm.dataset.inputs.anchors import Placed, contrast_of, read_anatomical
from bids_qsm.dataset.inputs.resolution import PlacedLabels, PlacedLesions
from bids_qsm.dataset.labels.lesion_masks import lesion_values, number_lesions
from bids_qsm.dataset.labels.masks import read_mask
from bids_qsm.errors import DataError
from bids_qsm.notices import Notice

NOTICEABLE_MM, HEAD_RADIUS_MM = 0.7, 60.0
# Few anatomical images go this far below zero.
SIGNED_SHARE = 0.05


def shift_mm(one: np.ndarray, other: np.ndarray) -> float:
    """How far apart two rigid motions take the points of a head, at most."""
    points = HEAD_RADIUS_MM * np.concatenate([np.eye(3), -np.eye(3)])
    return float(
        np.linalg.norm(points @ (one - other)[:3, :3].T + (one - other)[:3, 3], axis=1).max()
    )


class Aligner:
    """Aligns each image with one scan at most once. `warnings` say where a header was trusted."""

    def __init__(self, coarse: Callable[[], CoarseScan], fine: ScanImages | None = None) -> None:
        self._coarse, self._fine = functools.cache(coarse), fine
        self.motions: dict[Path, np.ndarray | None] = {}
        self.warnings: list[Notice] = []

    @classmethod
    def to(cls, images: ScanImages) -> "Aligner":
        """Prepare to align other images with a finished map."""
        brain = images.placed(images.brain)
        return cls(lambda: CoarseScan.of(brain, images.brightness(), images.contrast_ppm()), images)

    def motion_of(self, image: Volume) -> np.ndarray | None:
        """The 4 × 4 motion from an image's world to the scan's; None if the two will not fit."""
        is_map = -image.data.min() > SIGNED_SHARE * image.data.max()
        if is_map and self._fine:
            own = self._fine.placed(self._fine.chi_ppm * self._fine.valid)
            if (motion := align_visits(image, own)) is not None:
                return motion
        motion = coregister_anatomical(image, self._coarse())
        if motion is None or self._fine is None:
            return motion
        return refine_coregistration(image, motion, self._fine)

    def _motion(self, anchor: Path) -> np.ndarray | None:
        if anchor not in self.motions:
            self.motions[anchor] = self.motion_of(read_anatomical(anchor))
        return self.motions[anchor]

    def adopt(self, image: Path | None, motion: np.ndarray | None) -> None:
        """Take over an alignment that the registration has made."""
        if image and motion is not None:
            self.motions.setdefault(image, motion)

    def aligned(self, anchor: Path | None) -> Volume | None:
        """An image in the scan's world, if it has been aligned."""
        motion = self.motions.get(anchor) if anchor else None
        return read_anatomical(anchor).moved(motion) if anchor and motion is not None else None

    def _point_out_rival(self, place: Placed, anchor: Path, motion: np.ndarray) -> None:
        other = self._motion(place.rival) if place.rival else None
        if place.rival and other is not None and shift_mm(motion, other) > NOTICEABLE_MM:
            self.warnings.append(
                Notice(
                    "alignment",
                    f"{place.path.name} was taken as drawn on {anchor.name}, though"
                    f" {place.rival.name} has the same grid and the head moved in between. Name it"
                    " with space-FLAIR, space-T2w or space-T1w, or give the right one in --inputs.",
                )
            )

    def bring(self, volume: Volume, place: Placed) -> Volume:
        """The same voxels in the scan's world."""
        if place.on_grid:
            return volume
        why = f"no {contrast_of(place.path) or 'T1w or FLAIR'} tells how the head moved"
        if anchor := place.anchor:
            if (motion := self._motion(anchor)) is not None:
                self._point_out_rival(place, anchor, motion)
                return volume.moved(motion)
            why = f"{anchor.name} could not be aligned with it"
        self.warnings.append(
            Notice(
                "alignment",
                f"{place.path.name} is not on this scan's grid, and {why}, so its header was"
                " trusted. That is wrong if the head moved in between; look at its outline in the"
                " figures.",
            )
        )
        return volume


@dataclass(frozen=True)
class OwnLabels:
    """A user's labels of one person, read and not yet aligned."""

    atlas: Atlas
    place: Placed

    @classmethod
    def read(cls, labels: PlacedLabels) -> "OwnLabels":
        """Read the file."""
        return cls(labels.file.read(), labels.place)

    def aligned(self, aligner: Aligner) -> Atlas:
        """The labels as an atlas in the scan's world."""
        return replace(self.atlas, labels=aligner.bring(self.atlas.labels, self.place))


@dataclass(frozen=True)
class OwnLesions:
    """A user's mask of lesions, read and not yet aligned. `labels` are their values in it."""

    numbers: Volume
    labels: list[int]
    place: Placed
    notes: tuple[Notice, ...] = ()

    @classmethod
    def read(cls, lesions: PlacedLesions) -> "OwnLesions":
        """Read the file, and number its lesions."""
        image = open_image(lesions.place.path)
        read = lesion_values(image, lesions.labels)
        return cls(*number_lesions(read.values, image.affine), lesions.place, read.notes)

    def on(self, images: ScanImages, aligner: Aligner) -> Lesions:
        """The mask's lesions, numbered, on the scan's grid."""
        aligner.warnings += self.notes
        numbers = aligner.bring(self.numbers, self.place) if self.labels else self.numbers
        return Lesions.on(images, numbers, self.labels)


def bring_mask(place: Placed, magnitude: Volume) -> tuple[Tensor, list[Notice]]:
    """The user's mask on the scan's grid, with any warning."""
    mask = open_image(place.path)
    inside = read_mask(mask)
    if place.on_grid:
        return inside, []

    def coarse() -> CoarseScan:
        brain = magnitude.with_data(extract_brain(magnitude)[0])
        return CoarseScan.of(brain, correct_bias(magnitude, bias_field_of(magnitude)), None)

    aligner = Aligner(coarse)
    moved = aligner.bring(Volume(inside, mask.affine), place)
    brain = moved.sample(magnitude.points(), outside="zeros") > 0.5
    if not brain.any():
        cause = "its grid is not the scan's, and the mask lies outside the scan's view"
        raise DataError(mask.source, cause, "Give a mask of this person, in their own space.")
    return brain, aligner.warnings
