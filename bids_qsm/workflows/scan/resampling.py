"""A scan's maps in another space, by the very transforms that are saved."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy import template
from bids_qsm.anatomy.lesions import Lesions
from bids_qsm.anatomy.registration import Registration
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.volume import grid_points, sample_together
from bids_qsm.dataset import fsl_space
from bids_qsm.dataset.images import new_image, open_image
from bids_qsm.quantities import Quantity
from bids_qsm.spaces import COARSE_MM, FSL_MNI, MNI, T1W, Space

SLAB_PLANES = 32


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
    points: Tensor,
    as_image: Callable[[np.ndarray], nib.Nifti1Image],
) -> Resampled:
    volumes = [images.valid.float(), *(v * images.valid for v in images.quantities.values())]
    placed = list(map(images.placed, volumes))
    slabs = [sample_together(placed, slab, outside="zeros") for slab in points.split(SLAB_PLANES)]
    share, *sums = torch.cat(slabs, 1)
    # Dividing by the share keeps the mask's edge from darkening the values beside it.
    scale = (valid := share > 0.5) / share.clamp(min=0.5)
    maps = (as_image(volume.mul_(scale).numpy()) for volume in sums)
    whole = Resampled(dict(zip(images.quantities, maps, strict=True)), as_image(valid.numpy()))
    if lesions is None:
        return whole
    marked = images.placed(lesions.numbers > 0).sample(points, outside="zeros") > 0
    return replace(whole, lesions=as_image(marked.numpy()))


def resample(
    images: ScanImages,
    space: Space,
    registration: Registration,
    t1w: Path | None,
    lesions: Lesions | None = None,
) -> Resampled | None:
    """Take a scan's maps to another space. None if that is the T1w's, and none was aligned."""
    if space.name == MNI:
        shape, affine = template_grid(space)
        points = registration.to_head.of_grid(shape, affine)
        return _resampled(images, lesions, points, functools.partial(image_in, space, affine))
    if space.name == FSL_MNI:
        shape, affine = fsl_space.COARSE_GRID if space.is_coarse else fsl_space.GRID
        points = registration.to_head(fsl_space.fsl_to_template().of_grid(shape, affine))
        return _resampled(images, lesions, points, functools.partial(image_in, space, affine))
    if t1w is None or registration.t1w_motion is None:
        return None
    own = open_image(t1w)
    grid = own.shape, own.affine
    shape, affine = _coarse_grid(*grid) if space.is_coarse else grid
    as_image = functools.partial(image_in, space, affine) if space.is_coarse else own.like
    return _resampled(
        images, lesions, grid_points(shape, registration.t1w_motion @ affine), as_image
    )
