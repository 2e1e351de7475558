"""The user's masks of lesions: what in a file is a lesion, and telling the lesions apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from skimage.measure import label

from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.images import Image
from bids_qsm.dataset.labels.freesurfer import LESION_LABELS, TISSUE_LABELS, are_freesurfer_numbers
from bids_qsm.dataset.labels.label_files import MAX_LABEL
from bids_qsm.errors import DataError
from bids_qsm.notices import Notice

# In a probability, more than this share of neighbours differ; or else each lesion falls into more
# than so many pieces of one value, which are tiny.
VARYING_SHARE, MOST_PIECES, LARGEST_SHARD_VOXELS = 0.4, 5, 4
# A probability's full scale, and how far splines overshoot it.
SCALES, OVERSHOOT = (1, 100, 255), 1.6
LARGEST_SHARE = 0.5
# The heaviest loads of white matter lesions, and the largest infarcts, stay below this.
LARGEST_ML = 400.0
# A segmentation has far more cerebral white matter and cortex than this.
LEAST_TISSUE_ML = 100.0


@dataclass(frozen=True)
class LesionValues:
    """Whole numbers that are zero outside the lesions. `notes` say how the file was read."""

    values: np.ndarray
    notes: tuple[Notice, ...] = ()
    is_probability: bool = False


def _no_lesions(image: Image, cause: str) -> DataError:
    remedy = "Give a mask that is 0 outside the lesions, or their number with --lesion-label."
    return DataError(image.source, f"{cause}, so it is no mask of lesions", remedy)


def _is_segmentation(labels: np.ndarray, voxel_ml: float) -> bool:
    """Numbered lesions have FreeSurfer's numbers too, but are not mostly its tissues."""
    in_tissues = np.count_nonzero(np.isin(labels, TISSUE_LABELS)) * voxel_ml >= LEAST_TISSUE_ML
    return bool(in_tissues) and are_freesurfer_numbers(np.unique(labels).tolist())


def _are_labels(whole: np.ndarray, voxel_ml: float) -> bool:
    """Whether whole numbers name regions, and are no probability or image.

    Those change from voxel to voxel: throughout, or along the rim of a saturated core.
    """
    both = (whole[1:] > 0) & (whole[:-1] > 0)
    if both.any() and (whole[1:] != whole[:-1])[both].mean() > VARYING_SHARE:
        return False
    if _is_segmentation(whole, voxel_ml) or not both.any():
        return True
    sizes = np.bincount(label(whole).ravel())[1:]
    is_shattered = len(sizes) > MOST_PIECES * label(whole > 0).max()
    return not is_shattered or bool(np.median(sizes) > LARGEST_SHARD_VOXELS)


def _from_probability(image: Image, values: np.ndarray) -> LesionValues:
    largest, name = float(values.max()), Path(image.source).name
    scale = next((top for top in SCALES if largest <= OVERSHOOT * top), None)
    if scale is None:
        raise _no_lesions(image, "it has an image's many values")
    # Splines that overshoot also undershoot.
    if scale == 100 and largest > 1.1 * scale and values.min() >= 0:
        scale = 255
    if largest >= scale / 2:
        return LesionValues((values >= scale / 2).astype(np.int32), is_probability=True)
    if scale > 1:
        cause = f"its values vary and reach {largest:.3g}, which is no probability's scale"
        remedy = "If it is a numbered mask, resample it by the nearest neighbour."
        raise DataError(image.source, cause, remedy)
    note = f"{name} is not empty, but it has no lesion: its highest probability is {largest:.2g}."
    return LesionValues(
        np.zeros(values.shape, np.int32), (Notice("lesions", note),), is_probability=True
    )


def _from_labels(image: Image, labels: np.ndarray, wanted: Sequence[int]) -> LesionValues:
    present, name = set(np.unique(labels[labels > 0]).tolist()), Path(image.source).name
    if wanted:
        absent = " or ".join(str(number) for number in wanted if number not in present)
        note = f"{name} is not empty, but it has no label {absent} of --lesion-label."
        notes = (Notice("lesions", note),) if present and absent else ()
        return LesionValues(labels * np.isin(labels, wanted), notes)
    if not _is_segmentation(labels, image.voxel_ml):
        return LesionValues(labels)
    for numbers in LESION_LABELS:
        if present & set(numbers):
            return LesionValues(labels * np.isin(labels, numbers))
    raise _no_lesions(image, "it is a whole-brain segmentation without a label for lesions")


def lesion_values(image: Image, wanted: Sequence[int] = ()) -> LesionValues:
    """Read a binary or numbered mask, a probability, or a segmentation with FreeSurfer's numbers.

    Only the `wanted` labels count, if any are given.
    """
    values = np.nan_to_num(image.read(), posinf=0, neginf=0)
    marked, whole = (
        np.unique(values[values > 0]),
        np.rint(values.clip(0, MAX_LABEL)).astype(np.int32),
    )
    is_whole = np.abs(marked - np.rint(marked)).max(initial=0) < 1e-3
    if is_whole and (len(marked) < 2 or _are_labels(whole, image.voxel_ml)):
        read = _from_labels(image, whole, wanted)
    elif wanted:
        cause = "its values are not label numbers, so --lesion-label cannot apply"
        raise DataError(image.source, cause, "Leave the option out, or give a file of labels.")
    else:
        read = _from_probability(image, values)
    count = np.count_nonzero(read.values)
    volume_ml = count * image.voxel_ml
    if count > LARGEST_SHARE * values.size or volume_ml > LARGEST_ML:
        raise _no_lesions(image, f"it marks {volume_ml:.0f} mL, as of a whole brain or tissue")
    return read


def number_lesions(values: np.ndarray, affine: np.ndarray) -> tuple[Volume, list[int]]:
    """Connected lesions, numbered from the largest on, and the value that each has in the mask."""
    parts = label(values, connectivity=3)
    marked = parts > 0
    _, firsts, sizes = np.unique(parts[marked], return_index=True, return_counts=True)
    order, numbers = np.argsort(-sizes, kind="stable"), np.zeros(len(sizes) + 1, np.int32)
    numbers[1 + order] = 1 + np.arange(len(order))
    return Volume(torch.from_numpy(numbers[parts]), affine), values[marked][firsts[order]].tolist()
