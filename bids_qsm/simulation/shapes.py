"""Random volumes: smooth noise, geometric shapes, vessels and lesions."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bids_qsm.physics.grids.filters import apply_along_axes
from bids_qsm.physics.grids.geometry import along_axis


def white_noise(rng: np.random.Generator, shape: Sequence[int]) -> Tensor:
    """A tensor of this shape with independent standard normal values."""
    return torch.from_numpy(rng.standard_normal(tuple(shape), dtype=np.float32))


def smooth_noise(
    rng: np.random.Generator, shape: Sequence[int], scale_voxels: float | Sequence[float]
) -> Tensor:
    """Gaussian-correlated noise of unit variance, with features about `scale_voxels` across."""
    matrices = []
    for size, scale in zip(shape, np.broadcast_to(scale_voxels, 3).tolist(), strict=True):
        knots = torch.arange(-2, size / scale + 3) - rng.random()
        distance = (knots[:, None] - torch.arange(size) / scale).abs()
        matrix = torch.exp(-(distance.clamp(max=4) ** 2)) * (distance < 4)
        matrices.append(matrix / matrix.norm(dim=0))
    return apply_along_axes(white_noise(rng, [len(matrix) for matrix in matrices]), matrices)


def solid(
    shape: Sequence[int], centre: Sequence[float], radii: Sequence[float], *, box: bool = False
) -> tuple[tuple[slice, ...], Tensor]:
    """An ellipsoid or a box: the window that holds it, and its mask in that window."""
    window = tuple(
        slice(min(max(int(c - r), 0), n), min(max(int(c + r) + 2, 0), n))
        for n, c, r in zip(shape, centre, radii, strict=True)
    )
    x, y, z = (
        along_axis(((torch.arange(part.start, part.stop) - c) / r) ** 2, axis)
        for axis, (part, c, r) in enumerate(zip(window, centre, radii, strict=True))
    )
    return window, (x.maximum(y).maximum(z) if box else x + y + z) <= 1


def cubes_and_spheres(rng: np.random.Generator, size: int) -> Tensor:
    """DeepQSM's labels: 80 to 120 of each, 10 to 40% of the volume across, within ±0.2 ppm."""
    chi_ppm = torch.zeros(size, size, size)
    for box in (True, False):
        for _ in range(rng.integers(80, 121)):
            radius = rng.uniform(0.1, 0.4) * size / 2
            window, inside = solid(
                chi_ppm.shape, rng.uniform(0, size, 3).tolist(), [radius] * 3, box=box
            )
            chi_ppm[window] += inside * rng.uniform(-0.2, 0.2)
    return chi_ppm


def lesion_shape(rng: np.random.Generator) -> Tensor:
    """A smooth blob, or iQSM's cluster of spheres and boxes resized to 12 to 24 voxels."""
    cluster = torch.zeros(16, 16, 16)
    if rng.random() < 0.5:
        window, inside = solid(cluster.shape, [7.5] * 3, rng.uniform(5, 8, 3).tolist())
        cluster[window] = inside.float()
        size = int(rng.integers(4, 28))
    else:
        for _ in range(rng.integers(15, 31)):
            radii = rng.uniform(0.8, 3.2, 3 if rng.random() < 1 / 3 else 1) * np.ones(3)
            window, inside = solid(
                cluster.shape,
                rng.uniform(3, 13, 3).tolist(),
                radii.tolist(),
                box=rng.random() < 2 / 3,
            )
            cluster[window] += inside
        size = int(rng.integers(12, 25))
    return (
        functional.interpolate(cluster.clamp(max=1)[None, None], size, mode="trilinear")[0, 0] > 0.5
    )


def vessel_paths(rng: np.random.Generator, starts: np.ndarray, shape: Sequence[int]) -> Tensor:
    """Mask of winding paths, one voxel wide and 15 to 70 long, from each start."""
    count, steps = len(starts), 140
    heading = rng.standard_normal((count, 1, 3)) + rng.normal(0, 0.14, (count, steps, 3)).cumsum(1)
    heading /= np.linalg.norm(heading, axis=2, keepdims=True)
    points = starts[:, None] + 0.5 * heading.cumsum(1)
    points = points[np.arange(steps) < rng.integers(30, steps, (count, 1))]
    paths = torch.zeros(tuple(shape), dtype=torch.bool)
    paths[tuple(torch.from_numpy(np.rint(points).astype(int).clip(0, np.array(shape) - 1)).T)] = (
        True
    )
    return paths
