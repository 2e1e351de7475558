"""A scan's maps in another space, by the very transforms that are saved."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy import template
from bids_qsm.anatomy.lesions import Lesions
from bids_qsm.anatomy.registration import Registration
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.volume import Volume, grid_points, sample_together
from bids_qsm.dataset import fsl_space
from bids_qsm.dataset.images import new_image, open_image
from bids_qsm.quantities import Quantity
from bids_qsm.spaces import COARSE_MM, FSL_MNI, MNI, T1W, Space

SLAB_PLANES = 32
_ALL = slice(None)


@dataclass(frozen=True)
class Resampled:
    """Each map is zero outside the mask."""

    maps: dict[Quantity, nib.Nifti1Image]
    mask: nib.Nifti1Image
    lesions: nib.Nifti1Image | None = None


def _coarse_grid(shape: tuple[int, ...], affine: np.ndarray) -> tuple[tuple[int, ...], np.ndarray]:
    """Voxels of `COARSE_MM` that cover a grid; for the template, TemplateFlow's own."""
    factors = COARSE_MM / nib.affines.voxel_sizes(affine)
    coarse = np.ceil(np.round(shape / factors, 3)).astype(int)
    shift = shape - factors * coarse + (factors - 1) / 2
    return tuple(coarse.tolist()), affine @ nib.affines.from_matvec(np.diag(factors), shift)


def template_grid(space: Space) -> tuple[tuple[int, ...], np.ndarray]:
    """The shape and the affine of MNI space at this resolution."""
    grid = template.SHAPE, template.AFFINE
    return _coarse_grid(*grid) if space.is_coarse else grid


def image_in(space: Space, affine: np.ndarray, volume: np.ndarray) -> nib.Nifti1Image:
    """A volume as a NIfTI image, whose header names the kind of space."""
    image = new_image(volume, affine)
    image.set_sform(affine, "scanner" if space.name == T1W else "mni")
    return image


def _resampled(
    images: ScanImages,
    lesions: Lesions | None,
    shape: tuple[int, ...],
    points_of: Callable[[slice], Tensor],
    as_image: Callable[[np.ndarray], nib.Nifti1Image],
) -> Resampled:
    """A slab at a time, since a T1w's grid may be very large."""
    volumes = [images.valid.float(), *(v * images.valid for v in images.quantities.values())]
    volumes += [(lesions.numbers > 0).float()] if lesions else []
    placed = list(map(images.placed, volumes))
    maps = torch.empty(len(images.quantities), *shape)
    valid, marked = torch.empty(2, *shape, dtype=torch.bool)
    for first in range(0, shape[0], SLAB_PLANES):
        planes = slice(first, first + SLAB_PLANES)
        sums = sample_together(placed, points_of(planes), outside="zeros")
        valid[planes] = sums[0] > 0.5
        if lesions:
            marked[planes] = sums[-1] > 0
        # Dividing by the share keeps the mask's edge from darkening the values beside it.
        maps[:, planes] = sums[1 : 1 + len(maps)] * (valid[planes] / sums[0].clamp(min=0.5))
    return Resampled(
        dict(zip(images.quantities, map(as_image, maps.numpy()), strict=True)),
        as_image(valid.numpy()),
        as_image(marked.numpy()) if lesions else None,
    )


def grid_of(space: Space, t1w: Path | None) -> tuple[tuple[int, ...], np.ndarray] | None:
    """A space's shape and affine. None if that is the T1w's, and there is none."""
    if space.name == MNI:
        return template_grid(space)
    if space.name == FSL_MNI:
        return fsl_space.COARSE_GRID if space.is_coarse else fsl_space.GRID
    if t1w is None:
        return None
    own = open_image(t1w)
    return _coarse_grid(own.shape, own.affine) if space.is_coarse else (own.shape, own.affine)


def resample(
    images: ScanImages,
    space: Space,
    registration: Registration,
    t1w: Path | None,
    lesions: Lesions | None = None,
) -> Resampled | None:
    """Take a scan's maps to another space. None if that is the T1w's, and none was aligned."""
    motion = registration.t1w_motion
    if (space.name == T1W and motion is None) or (grid := grid_of(space, t1w)) is None:
        return None
    shape, affine = grid
    as_image = functools.partial(image_in, space, affine)

    def points_of(planes: slice) -> Tensor:
        slab = Volume(torch.empty(shape, device="meta"), affine).window((planes, _ALL, _ALL))
        sides = tuple(slab.data.shape)
        if space.name == MNI:
            return registration.to_head.of_grid(sides, slab.affine)
        if space.name == FSL_MNI:
            return registration.to_head(fsl_space.fsl_to_template().of_grid(sides, slab.affine))
        return grid_points(sides, motion @ slab.affine)

    if t1w and space.name == T1W and not space.is_coarse:
        return _resampled(images, lesions, shape, points_of, open_image(t1w).like)
    return _resampled(images, lesions, shape, points_of, as_image)
