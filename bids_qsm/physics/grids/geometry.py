"""Voxel grids and the working box around the brain."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

# The networks halve each axis four times, and multiples of 16 are quick to transform.
SIZE_MULTIPLE = 16
# Networks and coarse grids work in cells, and their results change a little when the cells move.
# So a box starts on a multiple of this, wherever the mask's outermost voxel happens to lie.
ANCHOR_VOXELS = 4
MARGIN_MM = 4.0
# Streaks leave a slab through its open faces and must fade before they wrap around.
OPEN_FACE_MARGIN_MM = 20.0
# A specimen is shorter than a newborn's brain, and finely sampled. It is enlarged no further than
# to the coarsest voxels that the networks know.
HEAD_MM, SPECIMEN_MM, SPECIMEN_VOXEL_MM, LARGEST_VOXEL_MM = 170.0, 90.0, 0.9, 2.0


@dataclass(frozen=True)
class Grid:
    """What the dipole kernel needs to know of a voxel grid.

    Attributes:
        voxel_mm: The voxel's three sides.
        b0_direction: The main field's unit vector, in voxel axes.
    """

    voxel_mm: tuple[float, ...] = (1.0, 1.0, 1.0)
    b0_direction: tuple[float, ...] = (0.0, 0.0, 1.0)

    @classmethod
    def from_affine(cls, affine: np.ndarray) -> "Grid":
        """The grid of an image, with B0 along the scanner's z axis: the rotation's third row.

        Args:
            affine: (4, 4), from voxel indices to the scanner's coordinates in mm.
        """
        voxel_mm = np.linalg.norm(affine[:3, :3], axis=0)
        direction = affine[2, :3] / voxel_mm
        return cls(
            tuple(voxel_mm.round(5).tolist()),
            tuple((direction / np.linalg.norm(direction)).tolist()),
        )

    def scaled(self, factors: Sequence[float]) -> "Grid":
        """A grid whose voxels are that many times as large, along each axis."""
        voxel_mm = tuple(factor * mm for factor, mm in zip(factors, self.voxel_mm, strict=True))
        return Grid(voxel_mm, self.b0_direction)

    @property
    def tilt_deg(self) -> float:
        """The angle between B0 and the third axis, from 0 to 90°."""
        return math.degrees(math.acos(min(1.0, abs(self.b0_direction[2]))))


def strides_for(voxel_mm: tuple[float, ...], target_mm: float) -> tuple[int, ...]:
    """The whole number of voxels along each axis, at least 1, that comes nearest `target_mm`."""
    return tuple(max(1, round(target_mm / mm)) for mm in voxel_mm)


def decimate(volume: Tensor, strides: tuple[int, ...]) -> Tensor:
    """A view of (..., x, y, z) at every n-th voxel from the first, with no anti-alias filter."""
    return volume[..., :: strides[0], :: strides[1], :: strides[2]]


def block_sums(volume: Tensor, factors: Sequence[int]) -> Tensor:
    """Sum pooling.

    Args:
        volume: (x, y, z), of floating point.
        factors: A block's voxels along each axis.

    Returns:
        A volume of each size over its factor, rounded up: the last block may be smaller.
    """
    for axis, factor in enumerate(factors):
        if factor > 1:
            before = (slice(None),) * axis
            first, *others = (volume[*before, start::factor] for start in range(factor))
            volume = first.clone()
            for other in others:
                volume.narrow(axis, 0, other.shape[axis]).add_(other)
    return volume


def block_means(volume: Tensor, factors: Sequence[int]) -> Tensor:
    """Mean pooling over the blocks of `block_sums`, in float32. PyTorch's own uses one core."""
    means = block_sums(volume.float(), factors)
    for axis, (size, factor) in enumerate(zip(volume.shape, factors, strict=True)):
        counts = (size - torch.arange(0, size, factor, device=volume.device)).clamp(max=factor)
        means = means / along_axis(counts, axis)
    return means


def interpolate_decimated(coarse: Tensor, strides: tuple[int, ...], shape: torch.Size) -> Tensor:
    """Undo `decimate` for a smooth volume, by trilinear interpolation.

    Args:
        coarse: (x, y, z) on the decimated grid.
        strides: Those that it was decimated by.
        shape: The full grid's size.

    Returns:
        A volume of `shape`. Past the last coarse voxel, that voxel's value is held.
    """
    # Picking along the last axis is the slowest, so that is done while the volume is small.
    for axis in (2, 1, 0):
        stride, size = strides[axis], shape[axis]
        if stride > 1:
            index = torch.arange(size, device=coarse.device)
            below = index // stride
            above = (below + 1).clamp(max=coarse.shape[axis] - 1)
            share = along_axis((index % stride) / stride, axis)
            coarse = coarse.index_select(axis, below).lerp_(coarse.index_select(axis, above), share)
    return coarse


def along_axis(values: Tensor, axis: int) -> Tensor:
    """Reshape an (n,) vector so that it broadcasts along one axis of a volume, as (1, n, 1)."""
    return values.reshape([-1 if index == axis else 1 for index in range(3)])


def extents(mask: Tensor) -> list[tuple[int, int]]:
    """The bounding box of an (x, y, z) mask that is not empty: (start, stop) on each axis."""
    # The largest of bytes is found many times quicker than `any`.
    voxels = mask.bool().view(torch.uint8)
    mip = voxels.amax(0)
    lines = (line.nonzero() for line in (voxels.amax((1, 2)), mip.amax(1), mip.amax(0)))
    return [(int(occupied[0]), int(occupied[-1]) + 1) for occupied in lines]


def slab_thickness_mm(mask: Tensor, voxel_mm: tuple[float, ...]) -> float | None:
    """The thickness of a slab: a field of view that cuts the object off at both ends of an axis.

    Args:
        mask: (x, y, z), not empty.
        voxel_mm: The voxel's three sides.

    Returns:
        The least length among the axes where the mask touches both faces; None if there is none.
    """
    spans = zip(extents(mask), mask.shape, voxel_mm, strict=True)
    return min((size * mm for span, size, mm in spans if span == (0, size)), default=None)


def scale_to_head(mask: Tensor, voxel_mm: tuple[float, ...]) -> float:
    """How much to enlarge a small specimen, so that lengths chosen for a head suit it.

    Fields do not depend on scale. An axis on which the object leaves the view tells nothing.

    Args:
        mask: (x, y, z), the object.
        voxel_mm: The voxel's three true sides.

    Returns:
        A factor for the voxel size, of at least 1. It is 1 for anything but a specimen.
    """
    spans = zip(extents(mask), mask.shape, voxel_mm, strict=True)
    lengths_mm = [(high - low) * mm for (low, high), n, mm in spans if (low, high) != (0, n)]
    if len(lengths_mm) < 2 or max(lengths_mm) > SPECIMEN_MM or min(voxel_mm) > SPECIMEN_VOXEL_MM:
        return 1.0
    return max(1.0, round(min(HEAD_MM / max(lengths_mm), LARGEST_VOXEL_MM / max(voxel_mm)), 2))


def _anchored(index: int) -> int:
    return index - index % ANCHOR_VOXELS


@dataclass(frozen=True)
class Box:
    """A crop to the mask with room around it; it may reach past the volume's faces.

    Attributes:
        start: The first voxel's index in the full grid, which may be negative.
        shape: The box's size in voxels.
        full_shape: The full grid's.
    """

    start: tuple[int, ...]
    shape: tuple[int, ...]
    full_shape: tuple[int, ...]

    @classmethod
    def around(cls, mask: Tensor, voxel_mm: tuple[float, ...]) -> "Box":
        """The smallest box with a margin whose sides are multiples of `SIZE_MULTIPLE`.

        Args:
            mask: (x, y, z), not empty. An axis on which it touches both faces gets a wider margin.
            voxel_mm: The voxel's three sides.
        """
        start, shape = [], []
        for (low, high), size, mm in zip(extents(mask), mask.shape, voxel_mm, strict=True):
            margin_mm = OPEN_FACE_MARGIN_MM if (low, high) == (0, size) else MARGIN_MM
            margin = math.ceil(margin_mm / mm)
            first = _anchored(low - margin + min(margin, ANCHOR_VOXELS) // 2)
            needed = high + margin - first
            shape.append(math.ceil(needed / SIZE_MULTIPLE) * SIZE_MULTIPLE)
            start.append(first - _anchored((shape[-1] - needed) // 2))
        return cls(tuple(start), tuple(shape), tuple(mask.shape))

    @classmethod
    def within(cls, mask: Tensor, voxel_mm: tuple[float, ...], margin_mm: float) -> "Box":
        """The mask's bounding box with a margin, cut off at the volume's faces.

        Args:
            mask: (x, y, z), not empty.
            voxel_mm: The voxel's three sides.
            margin_mm: Added on each side. The start is rounded down to `ANCHOR_VOXELS`.
        """
        return cls.spanning(extents(mask), mask.shape, voxel_mm, margin_mm)

    @classmethod
    def spanning(
        cls,
        spans: Sequence[tuple[int, int]],
        full_shape: Sequence[int],
        voxel_mm: tuple[float, ...],
        margin_mm: float,
    ) -> "Box":
        """As `within`, from a mask's `extents` and shape."""
        start, shape = [], []
        for (low, high), size, mm in zip(spans, full_shape, voxel_mm, strict=True):
            start.append(_anchored(max(low - round(margin_mm / mm), 0)))
            shape.append(min(high + round(margin_mm / mm), size) - start[-1])
        return cls(tuple(start), tuple(shape), tuple(full_shape))

    @property
    def window(self) -> tuple[slice, ...]:
        """The box as an index, if it lies within the volume."""
        return tuple(
            slice(start, start + size) for start, size in zip(self.start, self.shape, strict=True)
        )

    def _padding(self) -> list[int]:
        sides = zip(self.start, self.shape, self.full_shape, strict=True)
        return [n for start, size, full in list(sides)[::-1] for n in (-start, start + size - full)]

    def crop(self, volume: Tensor) -> Tensor:
        """Cut (..., x, y, z) from the full grid to the box, with zeros past the faces."""
        if max(self._padding()) <= 0:
            x, y, z = self.window
            return volume[..., x, y, z].clone(memory_format=torch.contiguous_format)
        return functional.pad(volume, self._padding())

    def restore(self, volume: Tensor) -> Tensor:
        """Put (..., x, y, z) back from the box into the full grid, with zeros around it."""
        return functional.pad(volume, [-n for n in self._padding()])
