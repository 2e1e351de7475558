"""Gaussian smoothing, binary morphology and masked statistics, sized in millimetres."""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from bids_qsm.physics.grids.fourier import to_kspace

TAPER_ITERATIONS = 100
TINY = 1e-12
GAUSSIAN_RADIUS_SIGMAS = 4
BAND_ROWS = 24
# A blur that is this wide can be sampled with no loss beyond a part in 10,000.
SIGMA_PER_STRIDE = 1.5


def apply_along_axes(volume: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """Apply a separable linear map to a volume.

    Args:
        volume: (x, y, z).
        matrices: One (input, output) matrix for each axis.

    Returns:
        A volume of the three output sizes.
    """
    for matrix in matrices:
        # Contracting the first axis moves it last, so three rounds restore the order.
        volume = torch.tensordot(volume, matrix, dims=([0], [0]))
    return volume


@functools.lru_cache(maxsize=256)
def _gaussian_matrix(size: int, sigma_voxels: float, device: torch.device) -> Tensor:
    radius = int(GAUSSIAN_RADIUS_SIGMAS * sigma_voxels)
    index = torch.arange(size, device=device)
    distance = (index[:, None] - index).abs()
    weights = torch.exp(-0.5 * (distance.clamp(max=radius) / sigma_voxels) ** 2) * (
        distance <= radius
    )
    return weights / float(
        np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma_voxels) ** 2).sum()
    )


def _map_last_axis(volume: Tensor, matrix: Tensor, stride: float, radius: int) -> Tensor:
    """The result has that axis first. Only the matrix's band is multiplied, a block at a time."""
    count, size = matrix.shape
    lines = volume.reshape(math.prod(volume.shape[:-1]), size).T
    result = volume.new_empty(count, lines.shape[1])
    rows = BAND_ROWS if volume.device.type == "cpu" and 4 * radius < size else count
    for first in range(0, count, rows):
        block = slice(first, first + rows)
        near = slice(max(int(stride * first) - radius, 0), math.ceil(stride * block.stop) + radius)
        torch.mm(matrix[block, near], lines[near], out=result[block])
    return result.view(count, *volume.shape[:-1])


def resample(volume: Tensor, matrices: Sequence[Tensor], strides: Sequence[float]) -> Tensor:
    """Separable resampling by banded matrices, of which only the band need be multiplied.

    Args:
        volume: (x, y, z).
        matrices: One (output, input) matrix an axis. An output reads the inputs it covers, ± 1.
        strides: Input voxels for each output voxel, along each axis; below 1 to upsample.

    Returns:
        A volume of the three output sizes.
    """
    for matrix, stride in zip(matrices[::-1], strides[::-1], strict=True):
        volume = _map_last_axis(volume, matrix, stride, radius=1)
    return volume


@functools.lru_cache(maxsize=256)
def _half_blur(size: int, sigma_voxels: float, device: torch.device) -> Tensor:
    """(voxel, sample). Times its transpose it is the blur, since the variances of Gaussians add."""
    stride, half = int(sigma_voxels / SIGMA_PER_STRIDE), sigma_voxels / math.sqrt(2)
    radius = GAUSSIAN_RADIUS_SIGMAS * half
    # The samples lie evenly about the centre, so that a mirrored volume gives a mirrored result.
    count = math.ceil((size + 2 * radius) / stride)
    samples = stride * (torch.arange(count, device=device) - (count - 1) / 2)
    distance = (torch.arange(size, device=device)[:, None] - (size - 1) / 2 - samples).abs()
    weights = torch.exp(-0.5 * (distance.clamp(max=radius) / half) ** 2) * (distance <= radius)
    return weights * math.sqrt(stride / (2 * math.pi * half**2))


def smooth(volume: Tensor, voxel_mm: Sequence[float], sigma_mm: float) -> Tensor:
    """Separable Gaussian blur, with zeros past the faces.

    A wide blur is computed through a subsampled grid, as two narrower ones.

    Args:
        volume: (x, y, z), real or complex.
        voxel_mm: The voxel's three sides.
        sigma_mm: The Gaussian's SD.

    Returns:
        (x, y, z), in the volume's unit.
    """
    if volume.is_complex():
        return torch.complex(*(smooth(p, voxel_mm, sigma_mm) for p in (volume.real, volume.imag)))
    if sigma_mm >= 2 * SIGMA_PER_STRIDE * max(voxel_mm):
        sides = zip(volume.shape, voxel_mm, strict=True)
        halves = [_half_blur(size, sigma_mm / mm, volume.device) for size, mm in sides]
        return apply_along_axes(apply_along_axes(volume, halves), [half.T for half in halves])
    for mm in reversed(voxel_mm):
        matrix = _gaussian_matrix(volume.shape[-1], sigma_mm / mm, volume.device)
        volume = _map_last_axis(volume, matrix, 1, int(GAUSSIAN_RADIUS_SIGMAS * (sigma_mm / mm)))
    return volume


def smooth_weighted(
    volume: Tensor, weight: Tensor, voxel_mm: Sequence[float], sigma_mm: float
) -> Tensor:
    """Normalised convolution with a Gaussian: the local mean of the voxels that carry weight.

    Args:
        volume: (x, y, z).
        weight: (x, y, z), a mask or weights that are not negative.
        voxel_mm: The voxel's three sides.
        sigma_mm: The Gaussian's SD.

    Returns:
        (x, y, z) in the volume's unit, and zero where no weight is within the kernel's radius.
    """
    weight = weight.float()
    total = smooth(weight, voxel_mm, sigma_mm)
    return smooth(volume * weight, voxel_mm, sigma_mm).div_(total.clamp_(min=TINY))


def extended(volume: Tensor, mask: Tensor) -> Tensor:
    """Extrapolate a volume a few voxels beyond a mask, by normalised convolution.

    Args:
        volume: (x, y, z).
        mask: (x, y, z), where it is known.

    Returns:
        (x, y, z), unchanged within `mask`.
    """
    return torch.where(mask, volume, smooth_weighted(volume, mask, (1, 1, 1), 1.0))


def _isotropic_weights(squares_mm2: Tensor) -> Tensor:
    """From (voxel, axis) squared offsets: a Gaussian taper that makes the three variances equal."""
    weights, shares = torch.ones(len(squares_mm2)), squares_mm2 / squares_mm2.amax(0)
    for _ in range(TAPER_ITERATIONS):
        variances_mm2 = weights @ squares_mm2
        weights *= ((variances_mm2.min() / variances_mm2) ** shares).prod(1)
    return weights / weights.sum()


def ball_kernel(
    shape: Sequence[int], voxel_mm: Sequence[float], radius_mm: float, device: torch.device
) -> tuple[Tensor, float]:
    """The spherical mean value (SMV) kernel, which leaves a harmonic field as it is.

    A small ball of oblong voxels spreads further along one axis than along another, and would not.
    So it is tapered, until it spreads along each as little as along its narrowest.

    Args:
        shape: The volume's (x, y, z) size.
        voxel_mm: The voxel's three sides.
        radius_mm: The ball's radius, which is raised to one voxel along any coarser axis.
        device: Where to make it.

    Returns:
        The kernel as a real half spectrum, and the least weight of any voxel in the ball.
    """
    reaches = [int(1.001 * max(radius_mm / mm, 1)) for mm in voxel_mm]
    steps = torch.cartesian_prod(*(torch.arange(-reach, reach + 1) for reach in reaches))
    sides_mm = torch.tensor(voxel_mm, dtype=torch.float32)
    offsets_mm = steps * sides_mm
    radii_mm = sides_mm.clamp(min=radius_mm)
    inside = (offsets_mm / radii_mm).square().sum(1) <= 1.001
    places = steps[inside] % torch.tensor(shape)
    weights = _isotropic_weights(offsets_mm[inside].square())
    ball = torch.zeros(tuple(shape), device=device)
    ball.index_put_(tuple(places.T.to(device)), weights.to(device), accumulate=True)
    return to_kspace(ball).real, float(weights.min())


def _ball_columns(voxel_mm: Sequence[float], radius_mm: float) -> list[list[tuple[int, int]]]:
    """A ball as columns along the last axis: for each half height, where such columns stand."""
    radius_x, radius_y, radius_z = (max(radius_mm / mm, 1) for mm in voxel_mm)
    columns: list[list[tuple[int, int]]] = [[] for _ in range(int(radius_z * 1.001) + 1)]
    for x, y in itertools.product(*(range(-int(n) - 1, int(n) + 2) for n in (radius_x, radius_y))):
        if (left := 1.001 - (x / radius_x) ** 2 - (y / radius_y) ** 2) >= 0:
            columns[int(radius_z * math.sqrt(left))].append((x, y))
    return columns


def _overlap(shift: int) -> slice:
    return slice(max(shift, 0), shift if shift < 0 else None)


def dilate(mask: Tensor, voxel_mm: Sequence[float], radius_mm: float) -> Tensor:
    """Binary dilation by a ball.

    Shifted copies join the result from the tallest column down, and it grows a voxel in between.

    Args:
        mask: (x, y, z).
        voxel_mm: The voxel's three sides.
        radius_mm: The ball's radius, which is raised to one voxel along any coarser axis.

    Returns:
        (x, y, z) mask.
    """
    source = mask.bool().contiguous().view(torch.uint8)
    grown = torch.zeros_like(source)
    for places in reversed(_ball_columns(voxel_mm, radius_mm)):
        before = grown.clone()
        grown[..., 1:].bitwise_or_(before[..., :-1])
        grown[..., :-1].bitwise_or_(before[..., 1:])
        for x, y in places:
            grown[_overlap(x), _overlap(y)].bitwise_or_(source[_overlap(-x), _overlap(-y)])
    return grown.view(torch.bool)


def erode(mask: Tensor, voxel_mm: Sequence[float], radius_mm: float) -> Tensor:
    """Binary erosion by a ball. The volume's faces are no edge: a slab keeps its thickness.

    Args:
        mask: (x, y, z), boolean.
        voxel_mm: The voxel's three sides.
        radius_mm: The ball's radius, which is raised to one voxel along any coarser axis.

    Returns:
        (x, y, z) mask.
    """
    return ~dilate(~mask, voxel_mm, radius_mm)


def interior(mask: Tensor) -> Tensor:
    """The voxels of an (x, y, z) mask whose six neighbours are in it: none on the faces."""
    padded = functional.pad(mask, [1] * 6)
    inner = mask.clone()
    for axis in range(3):
        for shift in (0, 2):
            starts = [shift if a == axis else 1 for a in range(3)]
            inner &= padded[tuple(slice(s, s + n) for s, n in zip(starts, mask.shape, strict=True))]
    return inner


def largest_component(mask: Tensor) -> Tensor:
    """The largest 6-connected component of an (x, y, z) mask, if it has any. Runs on the CPU."""
    labels, count = ndimage.label(mask.cpu().numpy())
    if count < 2:
        return mask
    largest = 1 + np.bincount(labels.ravel())[1:].argmax()
    return torch.from_numpy(labels == largest).to(mask.device)


def fill_holes(mask: Tensor) -> Tensor:
    """An (x, y, z) mask with whatever it encloses added, found on the CPU."""
    labels, _ = ndimage.label(np.pad(~mask.cpu().numpy(), 1, constant_values=True))
    return torch.from_numpy(labels[1:-1, 1:-1, 1:-1] != labels[0, 0, 0]).to(mask.device)


def masked_mean(volume: Tensor, mask: Tensor) -> Tensor:
    """The mean of a volume over a mask of its shape, as a scalar; 0 for an empty mask."""
    return (volume * mask).sum() / mask.sum().clamp(min=TINY)


def _even_sample(volume: Tensor, mask: Tensor) -> Tensor:
    """About 100,000 voxels, with NaN for those outside the mask."""
    step = max(1, round((volume.numel() / 100_000) ** (1 / 3)))
    sample = (slice(None, None, step),) * 3
    return torch.where(mask[sample], volume[sample], torch.nan)


def masked_median(volume: Tensor, mask: Tensor) -> Tensor:
    """The median over a mask, from an even sample of about 100,000 of the volume's voxels.

    Args:
        volume: (x, y, z).
        mask: (x, y, z), boolean.

    Returns:
        A scalar, left on the device; 0 if the sample misses the mask.
    """
    return _even_sample(volume, mask).nanmedian().nan_to_num()


def centred(volume: Tensor, mask: Tensor) -> Tensor:
    """An (x, y, z) volume less its mean in the mask, which no field can tell, and zero outside."""
    return (volume - masked_mean(volume, mask)) * mask


def masked_quantile(volume: Tensor, mask: Tensor, share: float) -> Tensor:
    """A quantile over a mask, from the sample of `masked_median` and without interpolation.

    Args:
        volume: (x, y, z).
        mask: (x, y, z), boolean.
        share: The share of the sample that lies below the result, from 0 to 1.

    Returns:
        A scalar, left on the device; 0 if the sample misses the mask.
    """
    values = _even_sample(volume, mask).flatten().sort().values
    place = (share * (values.isfinite().sum() - 1)).long().clamp(min=0)
    return values.gather(0, place[None])[0].nan_to_num()
