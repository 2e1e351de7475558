"""Whether a file's content fits a role. The less its name says, the more its content must."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.inputs.roles import LABELS, LESIONS, MAP, MAP_MASK, MASK, R2_MAP, Role
from bids_qsm.dataset.labels.lesion_masks import lesion_values
from bids_qsm.dataset.labels.masks import read_mask
from bids_qsm.dataset.labels.own_labels import LabelFile
from bids_qsm.dataset.scans.spin_echo import R2Files, read_spin_echo
from bids_qsm.dataset.scans.stored_map import (
    mapped_part,
    require_both_signs,
    require_no_field,
    unit_of,
)
from bids_qsm.errors import DataError
from bids_qsm.physics.grids.geometry import strides_for

# A brain fills more of any image than this, and a lesion or a nucleus less.
LEAST_BRAIN_SHARE = 0.02
# Most of a brain lies deeper than a tenth of its radius, and next to none of its white matter.
DEEP_RADII, LEAST_DEEP_SHARE, COARSE_MM = 0.1, 0.4, 2.0
MOST_VALUES_IN_A_MASK = 16
# A left and a right structure differ in size by less than this, and lie this near to level.
PAIR_SIZE_RATIO, PAIR_LEVEL_MM = 1.5, 10.0


def _require_brain(image: Image, *, is_named: bool) -> None:
    inside, remedy = read_mask(image).numpy(), "Give a mask that is 1 in the brain and 0 outside."
    if inside.mean() < LEAST_BRAIN_SHARE:
        cause = f"it marks only {inside.sum() * image.voxel_ml:.1f} mL, so it is no brain mask"
        raise DataError(image.source, cause, remedy)
    if is_named:
        return
    values = image.read()[inside]
    strides = strides_for(image.voxel_mm, COARSE_MM)
    coarse, voxel_mm = (
        inside[tuple(slice(None, None, n) for n in strides)],
        np.multiply(strides, image.voxel_mm),
    )
    depth_mm = ndimage.distance_transform_edt(coarse, voxel_mm)[coarse] - voxel_mm.min() / 2
    radius_mm = (1000 * inside.sum() * image.voxel_ml / (4 / 3 * np.pi)) ** (1 / 3)
    is_solid = (depth_mm > DEEP_RADII * radius_mm).mean() > LEAST_DEEP_SHARE
    if not is_solid or (values.max() > 1.001 and values.min() < values.max()):
        raise DataError(image.source, "it is no mask of one solid body", remedy)


def _is_pair(marked: np.ndarray, voxel_mm: tuple[float, ...]) -> bool:
    parts, count = ndimage.label(marked, np.ones((3, 3, 3)))
    if count != 2:
        return False
    first, second = (np.argwhere(parts == number) * voxel_mm for number in (1, 2))
    across_mm, *along_mm = np.abs(first.mean(0) - second.mean(0))
    is_alike = 1 / PAIR_SIZE_RATIO < len(first) / len(second) < PAIR_SIZE_RATIO
    return bool(is_alike and max(along_mm) < PAIR_LEVEL_MM < across_mm)


def _require_lesions(image: Image, wanted: Sequence[int], *, is_named: bool) -> None:
    read = lesion_values(image, wanted)
    if is_named or wanted:
        return
    remedy = "If it does hold the lesions, name it with label-lesion, or in --inputs."
    if read.notes:
        raise DataError(image.source, "it is faint throughout, and no mask of lesions", remedy)
    if _is_pair(read.values > 0, image.voxel_mm):
        cause = "it marks a left and a right of one size, as a healthy structure has"
        raise DataError(image.source, cause, remedy)


def _require_map(image: Image, *, is_named: bool) -> None:
    values, path = torch.from_numpy(image.read()).nan_to_num_(0, 0, 0), Path(image.source)
    if not (mapped := mapped_part(values)).any():
        raise DataError(path, "the map is empty", "Check the file.")
    require_both_signs(values[mapped], path)
    # A named map is judged further within its mask, outside of which it may be noise.
    if not is_named:
        unit_of(values[mapped], path)
        require_no_field(values, mapped, image)


def _require_contrast(image: Image) -> None:
    if len(np.unique(image.read()[::3, ::3, ::3])) <= MOST_VALUES_IN_A_MASK:
        raise DataError(image.source, "it has only a few values, as a mask has", "Check the file.")


def require_fit(path: Path, role: Role, lesion_labels: Sequence[int], *, is_named: bool) -> None:
    """Refuse a file that cannot serve in this role. It `is_named` if its name says that it does."""
    image = open_image(path, volume=0 if role.is_guide else None)
    if role in (MASK, MAP_MASK):
        _require_brain(image, is_named=is_named)
    elif role == LESIONS:
        _require_lesions(image, lesion_labels, is_named=is_named)
    elif role == LABELS:
        LabelFile.at(path).read()
    elif role == R2_MAP:
        read_spin_echo(R2Files((path,)))
    elif role == MAP:
        _require_map(image, is_named=is_named)
    else:
        _require_contrast(image)
