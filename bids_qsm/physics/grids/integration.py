"""Finite differences, and weighted least-squares integration of a gradient field.

Steps are forward differences. Along an axis they have one entry fewer than the volume.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import TINY, masked_mean, resample
from bids_qsm.physics.grids.geometry import block_sums
from bids_qsm.physics.grids.poisson import (
    COARSEST_SIZE,
    COARSEST_SWEEPS,
    JACOBI_DAMPING,
    coarsening,
    conjugate_gradients,
    interpolation_matrix,
)
from bids_qsm.physics.phase.echoes import wrap

ITERATIONS = 10


def ends(volume: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Views of the voxels at which the steps along an axis start, and of those where they end."""
    length = volume.shape[axis] - 1
    return volume.narrow(axis, 0, length), volume.narrow(axis, 1, length)


def add_divergence(total: Tensor, steps: Tensor, axis: int, scale: float = 1.0) -> Tensor:
    """Add one axis's term of the divergence: the step that leaves a voxel less the one into it.

    Args:
        total: (x, y, z), changed in place.
        steps: The same, with one entry fewer along `axis`.
        axis: 0, 1 or 2.
        scale: A factor for the steps, such as 1 / mm² for a Laplacian.

    Returns:
        `total`.
    """
    start, end = ends(total, axis)
    start.add_(steps, alpha=scale)
    end.sub_(steps, alpha=scale)
    return total


def from_blocks(blocks: Tensor, factors: Sequence[int], shape: Sequence[int]) -> Tensor:
    """Trilinear interpolation from the blocks of `block_sums` to their voxels.

    Args:
        blocks: (x, y, z), a value at each block's centre.
        factors: 1 or 2 for each axis.
        shape: The fine grid's size.

    Returns:
        A volume of `shape`.
    """
    sides = zip(shape, factors, strict=True)
    matrices = [interpolation_matrix(size, factor, blocks.device) for size, factor in sides]
    return resample(blocks, [(m / m.sum(0)).T for m in matrices], [1 / n for n in factors])


class _Level:
    """One multigrid level of the weighted Laplacian, and through `coarser` the rest."""

    def __init__(self, weights: Sequence[Tensor], voxel_mm: Sequence[float]) -> None:
        self.weights, self.coarser = weights, None
        diagonal = weights[0].new_zeros(weights[1].shape[0], *weights[0].shape[1:])
        for axis, weight in enumerate(weights):
            for side in ends(diagonal, axis):
                side.add_(weight)
        self.jacobi = torch.where(diagonal > TINY, -JACOBI_DAMPING / diagonal, 0)
        if max(diagonal.shape) <= COARSEST_SIZE:
            return
        self.factors = coarsening(voxel_mm)
        between = []
        for axis, (weight, factor) in enumerate(zip(weights, self.factors, strict=True)):
            crossing = weight[(slice(None),) * axis + (slice(factor - 1, None, factor),)]
            across = [1 if other == axis else n for other, n in enumerate(self.factors)]
            between.append(block_sums(crossing, across) / factor)
        coarse_mm = [mm * factor for mm, factor in zip(voxel_mm, self.factors, strict=True)]
        self.coarser = _Level(between, coarse_mm)

    def apply(self, volume: Tensor) -> Tensor:
        result = torch.zeros_like(volume)
        for axis, weight in enumerate(self.weights):
            add_divergence(result, volume.diff(dim=axis).mul_(weight), axis)
        return result

    def _relax(self, solution: Tensor, source: Tensor) -> None:
        solution.addcmul_(self.apply(solution).sub_(source), self.jacobi, value=-1)

    def v_cycle(self, source: Tensor) -> Tensor:
        solution = source * self.jacobi
        if self.coarser is None:
            for _ in range(COARSEST_SWEEPS):
                self._relax(solution, source)
            return solution
        error = self.coarser.v_cycle(block_sums(self.apply(solution).sub_(source), self.factors))
        for axis, factor in enumerate(self.factors):
            error = error.repeat_interleave(factor, axis).narrow(axis, 0, source.shape[axis])
        self._relax(solution.sub_(error), source)
        return solution


def integrate(
    steps: Sequence[Tensor],
    weights: Sequence[Tensor],
    voxel_mm: Sequence[float],
    *,
    iterations: int = ITERATIONS,
) -> Tensor:
    """Integrate a gradient field by weighted least squares (as Ghiglia and Romero 1994).

    The weighted Poisson equation is solved by multigrid-preconditioned conjugate gradients.

    Args:
        steps: For each axis, (x, y, z) with one entry fewer along it, in any unit.
        weights: Of the same shapes, and not negative. For equal trust they fall as 1 / mm².
        voxel_mm: The voxel's three sides, which guide the coarsening.
        iterations: Of conjugate gradients.

    Returns:
        The volume u, up to a constant, with the least Σ weight · (step of u - step)².
    """
    finest = _Level(weights, voxel_mm)
    source = torch.zeros_like(finest.jacobi)
    for axis, (step, weight) in enumerate(zip(steps, finest.weights, strict=True)):
        add_divergence(source, step * weight, axis)
    return conjugate_gradients(finest.apply, source, iterations, finest.v_cycle)


def unwrap_least_squares(phase_rad: Tensor, mask: Tensor) -> Tensor:
    """Weighted least-squares unwrapping of a smooth phase (Ghiglia and Romero 1994).

    It follows no path. The solution is made congruent, so that only whole turns are added.

    Args:
        phase_rad: (x, y, z), wrapped.
        mask: (x, y, z), one connected part.

    Returns:
        (x, y, z) in radians, zero outside `mask`. Its mean in the mask is within ±π.
    """
    steps = [wrap(phase_rad.diff(dim=axis)) for axis in range(3)]
    # A step near half a turn may as well have gone the other way.
    weights = [
        (step / 2).cos().square() * torch.logical_and(*ends(mask, axis))
        for axis, step in enumerate(steps)
    ]
    unwrapped = integrate(steps, weights, (1, 1, 1))
    unwrapped += torch.polar(mask.float(), phase_rad - unwrapped).sum().angle()
    unwrapped += wrap(phase_rad - unwrapped)
    mean = masked_mean(unwrapped, mask)
    return (unwrapped - mean + wrap(mean)) * mask
