"""The images that a caller hands to `reconstruct`, opened and checked in that caller's terms."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib

from bids_qsm.api.options import converted
from bids_qsm.dataset.images import Image, check_image, open_image
from bids_qsm.dataset.inputs.anchors import Placed
from bids_qsm.dataset.inputs.resolution import PlacedLesions
from bids_qsm.dataset.scans import sidecars
from bids_qsm.dataset.scans.reading import require_one_grid
from bids_qsm.dataset.text.tables import require_file
from bids_qsm.errors import DataError, UsageError
from bids_qsm.workflows.scan.alignment import OwnLesions

ImageOrPath = nib.Nifti1Image | str | os.PathLike
Series = ImageOrPath | Sequence[ImageOrPath]


def existing_file(given: str | Path | None, name: str) -> Path | None:
    """The path of an optional input. The stages would only warn of one that is missing."""
    if given is None or (isinstance(given, str) and not given):
        return None
    require_file(path := converted(name, given, Path))
    return path


def _first_volume(given: ImageOrPath, name: str) -> Image:
    if isinstance(given, str | os.PathLike):
        return open_image(Path(given), 0)
    if not isinstance(given, nib.Nifti1Pair) or given.affine is None:
        cause = "this is neither a path nor a NIfTI image with an affine"
        raise DataError(name, cause, "Give an array as nibabel.Nifti1Image(array, affine).")
    return check_image(given, name, 0)


def open_mask(given: ImageOrPath, name: str) -> Image:
    """An image of one volume."""
    if (mask := _first_volume(given, name)).volume_count > 1:
        cause = f"it holds {mask.volume_count} volumes, and a mask is one"
        raise DataError(mask.source, cause, f"Give a 3D image as {name}.")
    return mask


def _require_echoes_last(given: Any, name: str, count: int) -> None:
    shape: tuple[int, ...] = ()
    # Whatever is wrong with it besides is said when it is opened.
    with contextlib.suppress(Exception):
        image: Any = given if isinstance(given, nib.Nifti1Pair) else nib.load(given)
        shape = image.shape
    if len(shape) == 4 and shape[0] == count != shape[3]:
        cause = f"its shape {shape} has the echoes on the first axis"
        raise DataError(name, cause, "Put them last, as numpy.moveaxis(array, 0, -1) does.")


def _volumes(given: Series, name: str, count: int) -> list[Image]:
    """Each volume of each image, in their order."""
    several = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if len(several) == 1:
        _require_echoes_last(several[0], name, count)
    firsts = [_first_volume(one, f"{name}[{number}]") for number, one in enumerate(several)]
    return [
        replace(first, volume=volume) if volume else first
        for first in firsts
        for volume in range(first.volume_count)
    ]


def _check_times(times_s: tuple[float, ...], count: int) -> None:
    if len(times_s) != count:
        cause = f"the number of times is {len(times_s)}, and that of the images' echoes is {count}"
        raise UsageError("echo_times_s", cause, "Give as many of each.")
    if len(set(times_s)) < count:
        cause = f"{list(times_s)} has a time twice"
        raise UsageError("echo_times_s", cause, "Give each echo once, with its own time.")
    if not sidecars.SHORTEST_ECHO_S <= min(times_s) <= max(times_s) <= sidecars.LONGEST_ECHO_S:
        cause = f"{list(times_s)} are not a gradient echo's times"
        raise UsageError("echo_times_s", cause, "Give them in seconds.")


def open_echoes(
    phase: Series, magnitude: Series, times_s: tuple[float, ...]
) -> list[dict[str, Image]]:
    """Each echo's two parts on one grid, from the earliest echo to the latest."""
    phases = _volumes(phase, "phase", len(times_s))
    magnitudes = _volumes(magnitude, "magnitude", len(times_s))
    if not len(phases) == len(magnitudes) > 0:
        cause = f"their numbers of echoes are {len(phases)} and {len(magnitudes)}"
        raise DataError("phase and magnitude", cause, "Give both for every echo.")
    _check_times(times_s, len(phases))
    order = sorted(range(len(times_s)), key=times_s.__getitem__)
    images = [{"phase": phases[i], "mag": magnitudes[i]} for i in order]
    require_one_grid(images)
    return images


def read_lesions(path: Path, labels: tuple[int, ...], grid: Image, t1w: Path | None) -> OwnLesions:
    """A mask on the T1w's grid moves with the T1w."""
    on_grid = (mask := open_mask(path, "lesions")).same_grid(grid)
    anchor = t1w if t1w and not on_grid and mask.same_grid(open_image(t1w, 0)) else None
    return OwnLesions.read(PlacedLesions(Placed(path, on_grid, anchor), labels))
