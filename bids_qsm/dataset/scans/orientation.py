"""What a sidecar or the user says of the main field's direction, in an image's own axes."""

from typing import Any

import nibabel as nib
import numpy as np

from bids_qsm.dataset.images import Image
from bids_qsm.dataset.text.tables import parse_number

Direction = tuple[float, ...]


def _numbers(value: object, count: int) -> np.ndarray | None:
    numbers = list(map(parse_number, value)) if isinstance(value, list | tuple) else []
    return (
        np.array(numbers)
        if len(numbers) == count and None not in numbers and any(numbers)
        else None
    )


def _axes(image: Image) -> np.ndarray:
    return image.affine[:3, :3] / nib.affines.voxel_sizes(image.affine)


def _unit(vector: np.ndarray) -> Direction:
    return tuple((vector / np.linalg.norm(vector)).tolist())


def from_voxel_axes(vector: object, image: Image) -> Direction | None:
    """One that is given along the axes of the file, as SEPIA's B0_dir is."""
    if (stored := _numbers(vector, 3)) is None:
        return None
    return _unit((stored * image.to_ras[:, 1])[np.argsort(image.to_ras[:, 0])])


def from_slices(metadata: dict[str, Any], image: Image) -> Direction | None:
    """The main field's direction by ImageOrientationPatientDICOM, or None without that key.

    Its axes are matched with the image's nearest ones.
    """
    if (cosines := _numbers(metadata.get("ImageOrientationPatientDICOM"), 6)) is None:
        return None
    along, down = cosines.reshape(2, 3) * [-1, -1, 1]
    acquired = np.stack([along, down, np.cross(along, down)], 1)
    if abs(np.linalg.det(acquired) - 1) > 0.01:
        return None
    turn = nib.orientations.io_orientation(nib.affines.from_matvec(acquired.T @ _axes(image)))
    return _unit(acquired[2, turn[:, 0].astype(int)] * turn[:, 1])
