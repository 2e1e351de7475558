"""Knowing a scan by its voxels: in the dataset, and against another export of it."""

import enum
import functools
import hashlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from bids_qsm.conversion.identity import digest
from bids_qsm.conversion.series import UNREADABLE, Image, open_converted


class Relation(enum.Enum):
    """What an export's images are to those in the dataset."""

    SAME = enum.auto()
    FULLER = enum.auto()
    LESSER = enum.auto()
    ALTERED = enum.auto()
    UNRELATED = enum.auto()


def fingerprints(image: Image) -> tuple[str, str]:
    """Of its series, and of its voxels for when it comes again without identifiers."""
    content = hashlib.sha256(image.stored().tobytes()).hexdigest()
    return digest(image.metadata.get("SeriesInstanceUID") or content), digest(content)


def folder_of(name: str) -> Path:
    """Where a scan of this name belongs, within the dataset."""
    return Path(*name.split("_")[:2], "anat")


def scan_files(bids_dir: Path, name: str) -> list[Path]:
    """A scan's images in the dataset."""
    return sorted((bids_dir / folder_of(name)).glob(f"{name}_echo-*_part-*_MEGRE.nii.gz"))


def first_echoes(bids_dir: Path, folder: Path | str = "sub-*/ses-*/anat") -> dict[str, Path]:
    """The image that each scan's fingerprint is taken from, by the scan's name."""
    paths = bids_dir.glob(f"{folder}/sub-*_echo-1_part-*_MEGRE.nii.gz")
    leads = (
        path for path in sorted(paths) if path.name.split("_")[-2] in ("part-phase", "part-real")
    )
    return {path.name.partition("_echo-")[0]: path for path in leads}


def voxels_of(path: Path) -> str | None:
    """The fingerprint of an image in the dataset, unless it is damaged."""
    try:
        return fingerprints(open_converted(path, {}))[1]
    except UNREADABLE:
        return None


class _Planes:
    """An image's planes along each axis, by sums that no reordering within a plane changes."""

    def __init__(self, stored: np.ndarray) -> None:
        self.stored = stored

    @functools.cached_property
    def by_axis(self) -> list[set[tuple[int, int]]]:
        is_whole = self.stored.dtype.kind in "iu"
        bits = (self.stored if is_whole else self.stored.astype("f4").view("i4")).astype(np.int64)
        found = []
        for axis in range(3):
            planes = np.moveaxis(bits, axis, 0).reshape(bits.shape[axis], -1)
            planes = planes[np.ptp(planes, axis=1) > 0]
            found.append(set(zip(planes.sum(1).tolist(), (planes**2).sum(1).tolist(), strict=True)))
        return found

    def share_in(self, other: "_Planes") -> float:
        if np.array_equal(self.stored, other.stored):
            return 1.0
        theirs = set().union(*other.by_axis)
        return max((len(own & theirs) / len(own) for own in self.by_axis if own), default=0.0)


def _readable(paths: Iterable[Path]) -> Iterable[_Planes]:
    for path in paths:
        try:
            yield _Planes(open_converted(path, {}).stored())
        except UNREADABLE:
            continue


def relation(images: list[Image], paths: list[Path]) -> Relation:
    """A damaged file in the dataset counts as absent. A damaged export raises."""
    new, old = [_Planes(image.stored()) for image in images], list(_readable(paths))

    def shares(some: list[_Planes], others: list[_Planes]) -> list[float]:
        def best(one: _Planes) -> float:
            if any(np.array_equal(one.stored, other.stored) for other in others):
                return 1.0
            return max((one.share_in(other) for other in others), default=0.0)

        return list(map(best, some))

    kept, brought = shares(old, new), shares(new, old)
    if min(kept, default=1) == 1:
        return Relation.SAME if min(brought) == 1 else Relation.FULLER
    if min(brought) == 1:
        return Relation.LESSER
    return Relation.ALTERED if max(kept) > 0.25 else Relation.UNRELATED
