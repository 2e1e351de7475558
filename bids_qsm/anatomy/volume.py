"""Images that know where they are, so that they can be sampled at world positions."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import nibabel as nib
import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bids_qsm.physics.grids.filters import apply_along_axes, smooth_weighted
from bids_qsm.physics.grids.geometry import along_axis, block_means, strides_for

# A product with rows of three is slow, so this many points share a row.
POINTS_PER_ROW, LEAST_POINTS_FOR_ROWS = 8, 8000


def transform_points(matrix: np.ndarray, points: Tensor) -> Tensor:
    """Apply an affine transform to points.

    Args:
        matrix: (4, 4), whose last row is ignored.
        points: (..., 3), floating point.

    Returns:
        (..., 3), on the points' device.
    """
    columns, rows = points.new_tensor(matrix[:3].T.tolist()), points.reshape(-1, 3)
    if (count := len(rows)) < LEAST_POINTS_FOR_ROWS:
        return torch.addmm(columns[3], rows, columns[:3]).view(points.shape)
    if missing := -count % POINTS_PER_ROW:
        rows = torch.cat([rows, rows[:missing]])
    linear = torch.block_diag(*[columns[:3]] * POINTS_PER_ROW)
    moved = torch.addmm(columns[3].repeat(POINTS_PER_ROW), rows.reshape(-1, len(linear)), linear)
    return moved.view(-1, 3)[:count].view(points.shape)


def grid_points(
    shape: tuple[int, ...], affine: np.ndarray, device: torch.device | None = None
) -> Tensor:
    """The world position of every voxel's centre.

    Args:
        shape: The grid's three sizes.
        affine: (4, 4), from voxel indices to mm.
        device: The result's.

    Returns:
        (x, y, z, 3), in mm.
    """
    columns = torch.tensor(affine[:3].T.tolist(), dtype=torch.float32, device=device)
    steps = [
        along_axis(torch.arange(n, device=device), axis)[..., None] * columns[axis]
        for axis, n in enumerate(shape)
    ]
    return (steps[0] + steps[1] + columns[3]) + steps[2]


def _interpolation(size: int, places: Tensor) -> Tensor:
    """Linear, as (voxel, place); past the ends it takes the nearest value."""
    index = torch.arange(size, device=places.device)[:, None]
    return (1 - (index - places.clamp(0, size - 1)).abs()).clamp_(min=0)


@dataclass(frozen=True)
class Volume:
    """An image and its place in the world.

    Attributes:
        data: (x, y, z), of any type.
        affine: (4, 4), from voxel indices to mm.
    """

    data: Tensor
    affine: np.ndarray

    @property
    def voxel_mm(self) -> tuple[float, ...]:
        """A voxel's three sides, in mm."""
        return tuple(np.linalg.norm(self.affine[:3, :3], axis=0).tolist())

    def with_data(self, data: Tensor) -> "Volume":
        """Other (x, y, z) values on the same grid."""
        return Volume(data, self.affine)

    def to(self, device: torch.device) -> "Volume":
        """The same image on a device."""
        return self.with_data(self.data.to(device))

    def moved(self, matrix: np.ndarray) -> "Volume":
        """The same voxels, not resampled, in the world that a (4, 4) matrix leads to."""
        return Volume(self.data, matrix @ self.affine)

    def points(self) -> Tensor:
        """The world position of every voxel, as (x, y, z, 3) in mm."""
        return grid_points(tuple(self.data.shape), self.affine, self.data.device)

    @functools.cached_property
    def _to_unit(self) -> np.ndarray:
        """From the world to what `grid_sample` takes: z, y and x, with the faces at ±1."""
        shape = np.array(self.data.shape)
        from_voxels = nib.affines.from_matvec(np.diag(2 / shape), 1 / shape - 1)
        return (from_voxels @ np.linalg.inv(self.affine))[[2, 1, 0, 3]]

    def _normalised(self, points: Tensor) -> Tensor:
        return transform_points(self._to_unit, points)

    def sample(self, points: Tensor, *, mode: str = "bilinear", outside: str = "border") -> Tensor:
        """Interpolate the image at world positions.

        Args:
            points: (..., 3), in mm.
            mode: "bilinear", which in 3D is trilinear, or "nearest".
            outside: Past the faces, "border" gives the nearest value and "zeros" gives 0.

        Returns:
            (...), float32 whatever the image's type.
        """
        return sample_together([self], points, mode=mode, outside=outside)[0]

    def sample_with_gradient(
        self, matrix: np.ndarray, places: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Trilinear interpolation and its spatial gradient, at the positions matrix · places.

        Args:
            matrix: (4, 4), from the places' world to this image's.
            places: (4, point), in mm and homogeneous: the last row is 1.

        Returns:
            The values as (point,), their gradient per mm of this image's world as (3, point), and
            which points lie in the field of view as (point,).
        """
        unit = places.new_tensor((self._to_unit @ matrix)[:3].tolist()) @ places
        grid = torch.stack(unit.unbind(), 1).view(1, 1, 1, -1, 3).requires_grad_()
        with torch.enable_grad():
            values = functional.grid_sample(
                self.data[None, None], grid, "bilinear", "border", False
            )
            (slopes,) = torch.autograd.grad(values.sum(), grid)
        gradient = places.new_tensor(self._to_unit[:3, :3].T.tolist()) @ slopes.view(-1, 3).T
        return values.detach().flatten(), gradient, unit.abs_().amax(0) <= 1

    def refined_to(self, fine: "Volume") -> Tensor:
        """Upsample by separable linear interpolation, as `sample` would at every voxel.

        Args:
            fine: Gives the grid, whose axes must be parallel to this one's, as where this one was
                made from it by `coarse`. Its values are not read.

        Returns:
            (x, y, z) on that grid.
        """
        relative = np.linalg.inv(self.affine) @ fine.affine
        matrices = [
            _interpolation(size, torch.arange(n, device=self.data.device) * row[axis] + row[3])
            for axis, (size, n, row) in enumerate(
                zip(self.data.shape, fine.data.shape, relative[:3].tolist(), strict=True)
            )
        ]
        return apply_along_axes(self.data.float(), matrices)

    def contains(self, points: Tensor) -> Tensor:
        """For each world position, as (..., 3) in mm, whether it lies in the field of view."""
        x, y, z = self._normalised(points).abs().unbind(-1)
        return x.maximum(y).maximum(z) <= 1

    def window(self, window: tuple[slice, ...]) -> "Volume":
        """A crop by three slices, or with steps a subsample. Voxels keep their world positions."""
        starts, steps = zip(*[(part.start or 0, part.step or 1) for part in window], strict=True)
        return Volume(
            self.data[window], self.affine @ nib.affines.from_matvec(np.diag(steps), starts)
        )

    def coarse(self, target_mm: float) -> "Volume":
        """Downsample by block averaging.

        Args:
            target_mm: A block is the whole number of voxels nearest to this size, and at least one.

        Returns:
            The blocks' means as float32, each placed at a whole block's centre.
        """
        strides = [
            min(s, n)
            for s, n in zip(strides_for(self.voxel_mm, target_mm), self.data.shape, strict=True)
        ]
        if max(strides) == 1:
            return self.with_data(self.data.float())
        pooled = block_means(self.data, strides)
        return Volume(
            pooled,
            self.affine @ nib.affines.from_matvec(np.diag(strides), (np.array(strides) - 1) / 2),
        )

    def blurred(self, sigma_mm: float, weight: Tensor | None = None) -> "Volume":
        """Gaussian smoothing by normalised convolution, which does not darken towards the faces.

        Args:
            sigma_mm: The Gaussian's SD.
            weight: (x, y, z), a mask or how much each voxel counts; None for all alike.

        Returns:
            The weighted local mean, on the same grid.
        """
        weight = torch.ones_like(self.data) if weight is None else weight
        return self.with_data(smooth_weighted(self.data.float(), weight, self.voxel_mm, sigma_mm))


def sample_together(
    images: Sequence[Volume], points: Tensor, *, mode: str = "bilinear", outside: str = "border"
) -> Tensor:
    """Interpolate several images at the same positions, quicker than `Volume.sample` on each.

    Args:
        images: All on one grid.
        points: (..., 3), in mm.
        mode: As in `Volume.sample`.
        outside: As in `Volume.sample`.

    Returns:
        (image, ...), float32.
    """
    stacked = torch.stack([image.data for image in images]) if images[1:] else images[0].data[None]
    grid = images[0]._normalised(points).view(-1, 3)
    # On the CPU, each entry of a batch gets one thread.
    count, parts = len(grid), torch.get_num_threads() if len(grid) > 10_000 else 1
    grid = functional.pad(grid, (0, 0, 0, -count % parts)) if count % parts else grid
    batch = stacked.float().expand(parts, -1, -1, -1, -1)
    values = functional.grid_sample(batch, grid.view(parts, 1, 1, -1, 3), mode, outside, False)
    return values.transpose(0, 1).flatten(1)[:, :count].reshape(len(images), *points.shape[:-1])
