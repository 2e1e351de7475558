"""The user's own susceptibility maps, with or without measured fields, as training volumes."""

import hashlib
from pathlib import Path

import numpy as np
import torch

from bids_qsm.dataset.images import open_image
from bids_qsm.dataset.labels.masks import read_mask
from bids_qsm.dataset.names import NIFTI_EXTENSIONS
from bids_qsm.errors import DataError, MissingInputError
from bids_qsm.files import sha256_of
from bids_qsm.physics.grids.filters import fill_holes, masked_median
from bids_qsm.physics.grids.geometry import Box, Grid
from bids_qsm.training.examples import Example, map_example

MAX_TYPICAL_PPM = 0.5
_NOT_MAPS = ("localfield", "mask", "dseg", "R2starmap")


def _stem(path: Path) -> str:
    return path.name.removesuffix(".gz").removesuffix(".nii")


def find_maps(folder: Path) -> list[Path]:
    """Every *_Chimap file below the folder, or else every image that is no field or mask."""
    images = [
        p
        for p in sorted(folder.rglob("*.nii*"))
        if p.name.endswith(NIFTI_EXTENSIONS) and not p.name.startswith(".")
    ]
    maps = [p for p in images if _stem(p).endswith("Chimap")] or [
        p for p in images if not _stem(p).endswith(_NOT_MAPS)
    ]
    if not maps:
        raise MissingInputError(
            folder,
            "it holds no susceptibility map",
            "Put <name>_Chimap.nii.gz files, in ppm, there.",
        )
    return maps


def _companion(path: Path, suffix: str) -> Path | None:
    stem = _stem(path)
    name = stem.removesuffix("Chimap") + suffix if stem.endswith("Chimap") else f"{stem}_{suffix}"
    return next(
        (file for e in NIFTI_EXTENSIONS if (file := path.with_name(name + e)).exists()), None
    )


def content_key(path: Path) -> str:
    """Changes whenever the map, its mask or its field does."""
    files = filter(None, (path, _companion(path, "mask"), _companion(path, "localfield")))
    return hashlib.sha256("".join(map(sha256_of, files)).encode()).hexdigest()[:16]


def own_example(rng: np.random.Generator, path: Path) -> Example:
    """Without a mask, the map's non-zero part is used; without a field, its dipole field."""
    image = open_image(path)
    chi = torch.from_numpy(image.read()).nan_to_num_(0, 0, 0)
    mask_path, field_path = _companion(path, "mask"), _companion(path, "localfield")
    mask = read_mask(open_image(mask_path), image) if mask_path else fill_holes(chi != 0)
    if not (chi * mask).any() or masked_median(chi.abs(), mask) > MAX_TYPICAL_PPM:
        raise DataError(path, "the map is empty, or too large to be in ppm", "Convert it to ppm.")
    grid = Grid.from_affine(image.affine)
    box, field = Box.around(mask, grid.voxel_mm), None
    if field_path:
        field_image = open_image(field_path)
        field_image.require_grid_of(image)
        field = box.crop(torch.from_numpy(field_image.read()).nan_to_num_(0, 0, 0))
        if field[box.crop(mask)].std() > 2 * chi[mask].std():
            raise DataError(
                field_path,
                "it is too large to be this map's local field in ppm",
                "Remove the background and convert it to ppm.",
            )
    return map_example(rng, box.crop(chi), box.crop(mask), grid, field)
