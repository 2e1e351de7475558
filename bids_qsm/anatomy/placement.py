"""Affine registration of the template to a head: the search, and whether to believe its fit."""

import functools
import itertools
from collections.abc import Sequence

import nibabel as nib
import numpy as np
import torch
from scipy.spatial.transform import Rotation
from torch import Tensor

from bids_qsm.anatomy.affine import AffineFit, Term, fit_affine
from bids_qsm.anatomy.priors import load_priors
from bids_qsm.anatomy.volume import Volume, transform_points
from bids_qsm.physics.grids.filters import TINY, smooth
from bids_qsm.physics.grids.geometry import decimate, extents
from bids_qsm.physics.workers import for_each

TEMPLATE_CENTRE_MM = np.array([0.0, -22.0, 9.0])
TEMPLATE_VOLUME_MM3 = 1.89e6
ADULT_SCALE = 0.93
PITCHES_DEG = (0, -18, 18)
SLAB_OFFSETS_MM = (0, -14, 14, -28, 28)
HIGH_PASS_SIGMA_MM = 16.0
SCALE_RANGE = (0.55, 1.2)
MAX_ANISOTROPY = 1.35
MIN_OUTLINE_EXPLAINED = 0.35
# Half the length of the smallest brain that `SCALE_RANGE` allows.
LEAST_SPAN_MM = 50.0


def _span_mm(mask: Volume) -> float:
    return float(max(np.ptp(extents(mask.data > 0.5), axis=1) * mask.voxel_mm))


def _starts(mask: Volume) -> list[np.ndarray]:
    inside = mask.data > 0.5
    centre = mask.points()[inside].mean(0).cpu().numpy()
    # A face cuts the brain where the mask has a wide section on it.
    cut = [
        axis
        for axis in range(3)
        if max(inside.select(axis, 0).sum(), inside.select(axis, -1).sum())
        > 0.3 * inside.sum() / np.ptp(extents(inside)[axis])
    ]
    scale = (float(inside.sum()) * np.prod(mask.voxel_mm) / TEMPLATE_VOLUME_MM3) ** (1 / 3)
    normal = mask.affine[:3, cut[-1]] / mask.voxel_mm[cut[-1]] if cut else np.zeros(3)
    starts = []
    for pitch, offset_mm in itertools.product(PITCHES_DEG, SLAB_OFFSETS_MM if cut else (0,)):
        linear = Rotation.from_euler("x", pitch, degrees=True).as_matrix() * (
            ADULT_SCALE if cut else scale
        )
        starts.append(
            nib.affines.from_matvec(
                linear, centre + offset_mm * normal - linear @ TEMPLATE_CENTRE_MM
            )
        )
    return starts


def band_pass(image: Volume, mask: Tensor, sigma_mm: float) -> Volume:
    """A difference of Gaussians within a mask: the image at one scale, less its slow variation.

    Args:
        image: In any unit.
        mask: (x, y, z) on its grid. Only these voxels are averaged.
        sigma_mm: The narrow Gaussian's SD. The wide one's is `HIGH_PASS_SIGMA_MM`.

    Returns:
        On the same grid and in the same unit. It is not zero outside the mask.
    """
    return image.with_data(
        image.blurred(sigma_mm, mask).data - image.blurred(HIGH_PASS_SIGMA_MM, mask).data
    )


@functools.cache
def tissue_design(sigma_mm: float, step: int) -> Tensor:
    """The template's band-passed tissues. Any contrast's `band_pass` is near some mix of them.

    Args:
        sigma_mm: As in `band_pass`.
        step: Every how many voxels of the priors' grid are kept.

    Returns:
        (channel, x, y, z): a constant, and then each of `Priors.tissues`.
    """
    priors = load_priors()
    inside, voxel_mm = (priors.height_mm.data < 0).float(), priors.height_mm.voxel_mm
    fine, slow = (
        smooth(inside, voxel_mm, mm).clamp_(min=TINY) for mm in (sigma_mm, HIGH_PASS_SIGMA_MM)
    )
    channels = [
        smooth(masked, voxel_mm, sigma_mm) / fine
        - smooth(masked, voxel_mm, HIGH_PASS_SIGMA_MM) / slow
        for masked in (tissue.data * inside for tissue in priors.tissues)
    ]
    return torch.stack([decimate(one, (step,) * 3) for one in (torch.ones_like(inside), *channels)])


@functools.cache
def _template_samples(sigma_mm: float, step: int) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Points in and around the brain, and there: the outline, the tissues, and which are deep."""
    priors, sample = load_priors(), (slice(None, None, step),) * 3
    height = priors.height_mm.window(sample)
    near = height.data < 12
    inside = priors.height_mm.with_data(priors.height_mm.data < 0)
    outline = inside.blurred(sigma_mm).data[sample][near][:, None]
    design = tissue_design(sigma_mm, step)[:, near].T.contiguous()
    return height.points()[near], outline, design, height.data[near] < -6


def _terms(
    mask: Volume, images: Sequence[Volume], sigma_mm: float, step: int
) -> tuple[Tensor, list[Term]]:
    samples = _template_samples(sigma_mm, step)
    points, outline, design, deep = (one.to(mask.data.device) for one in samples)
    terms = [Term(mask.blurred(sigma_mm), outline, torch.ones_like(deep))]
    terms += [Term(band_pass(image, mask.data, sigma_mm), design, deep) for image in images]
    return points, terms


def place_template(
    mask: Volume, images: Sequence[Volume], *, start: AffineFit | None = None
) -> AffineFit:
    """Multi-start, coarse-to-fine affine registration of the template to a head.

    The template's outline is fitted to the mask, and its tissues to the images. The search starts
    from several pitches, and for a slab from several heights.

    Args:
        mask: The brain as 0 and 1, on a coarse grid.
        images: Of any contrast, on the mask's grid.
        start: An earlier fit to refine, in place of the search.

    Returns:
        The best fit from template space to the head. Its `explained` has the outline first, and
        then the images. A mask too small to search gives a fit with nothing in view.
    """
    if start is None and _span_mm(mask) < LEAST_SPAN_MM:
        return AffineFit(np.eye(4), (0.0,) * (1 + len(images)), in_view=0.0)

    def fits(starts: list[np.ndarray], sigma_mm: float, step: int, rounds: int) -> list[AffineFit]:
        fit = functools.partial(
            fit_affine, *_terms(mask, images, sigma_mm, step), iterations=rounds
        )
        return sorted(for_each(fit, starts, on=mask.data.device), key=lambda one: -one.score)

    candidates = [start] if start else fits(_starts(mask), 4.0, 4, 8)
    return fits([one.matrix for one in candidates[:2]], 2.0, 3, 12)[0]


def implausibility(fit: AffineFit) -> str | None:
    """Why a fit of `place_template` cannot be that of a human brain's outline; None if it can."""
    scales = np.linalg.svd(fit.matrix[:3, :3], compute_uv=False)
    if fit.in_view < 0.1:
        return "too little of a brain is in view"
    size = np.cbrt(np.linalg.det(fit.matrix[:3, :3]))
    if not SCALE_RANGE[0] < size < SCALE_RANGE[1] or scales[0] > MAX_ANISOTROPY * scales[-1]:
        return "the template had to be stretched beyond any human brain"
    if fit.explained[0] < MIN_OUTLINE_EXPLAINED:
        return "the template's outline does not match the brain mask"
    return None


def height_above_template_mm(fit: AffineFit, grid: Volume) -> Tensor:
    """Each voxel's signed distance to the placed template's surface.

    Args:
        fit: From `place_template`.
        grid: Gives the voxels, in the head's world.

    Returns:
        (x, y, z), in the template's mm, and negative inside.
    """
    return (
        load_priors()
        .height_mm.to(grid.data.device)
        .sample(transform_points(np.linalg.inv(fit.matrix), grid.points()))
    )
