"""Poisson's equation inside a mask, by multigrid-preconditioned conjugate gradients."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import resample

ITERATIONS = 5
JACOBI_DAMPING = 0.85
COARSEST_SIZE = 8
COARSEST_SWEEPS = 12


def laplacian(volume: Tensor, voxel_mm: Sequence[float]) -> Tensor:
    """The seven-point finite-difference Laplacian, with zeros past the faces.

    Args:
        volume: (x, y, z).
        voxel_mm: The voxel's three sides.

    Returns:
        (x, y, z), in the volume's unit per mm².
    """
    result = volume * (-2 * sum(mm**-2 for mm in voxel_mm))
    for axis, mm in enumerate(voxel_mm):
        length = volume.shape[axis] - 1
        result.narrow(axis, 1, length).add_(volume.narrow(axis, 0, length), alpha=mm**-2)
        result.narrow(axis, 0, length).add_(volume.narrow(axis, 1, length), alpha=mm**-2)
    return result


def conjugate_gradients(
    operator: Callable[[Tensor], Tensor],
    target: Tensor,
    iterations: int,
    preconditioner: Callable[[Tensor], Tensor] = torch.clone,
) -> Tensor:
    """Preconditioned conjugate gradients (Hestenes and Stiefel 1952), starting from zero.

    Args:
        operator: A symmetric, definite linear map, which keeps its argument's shape.
        target: The right-hand side, of any shape. It is overwritten.
        iterations: The count is fixed, so that a GPU never waits for the host.
        preconditioner: An approximate inverse of `operator`. It must return a new tensor.

    Returns:
        The x of `target`'s shape that approximately solves operator(x) = target.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return torch.dot(a.flatten(), b.flatten())

    solution, residual = torch.zeros_like(target), target
    direction, previous = target.new_zeros(()), target.new_ones(())
    for _ in range(iterations):
        preconditioned = preconditioner(residual)
        current = dot(residual, preconditioned)
        direction = preconditioned.addcmul_(direction, (current / previous).nan_to_num(0, 0, 0))
        image = operator(direction)
        step = (current / dot(direction, image)).nan_to_num(0, 0, 0)
        solution.addcmul_(direction, step)
        residual.addcmul_(image, step, value=-1)
        previous = current
        del image
    return solution


def coarsening(voxel_mm: Sequence[float]) -> list[int]:
    """Multigrid semi-coarsening: the factor, 1 or 2, by which to coarsen each axis.

    Thick slices are left whole until the other axes catch up, since the smoother needs cubes.
    """
    return [2 if mm < 1.5 * min(voxel_mm) else 1 for mm in voxel_mm]


def interpolation_matrix(size: int, factor: int, device: torch.device) -> Tensor:
    """Linear interpolation along one axis, from cell-centred values on a coarser grid.

    Args:
        size: The number of fine voxels.
        factor: How many of them a coarse cell spans.
        device: Where to make it.

    Returns:
        (coarse, fine). It takes the cells past both ends as zero.
    """
    centres = (torch.arange(-(-size // factor), device=device) + 0.5) * factor - 0.5
    return (1 - (centres[:, None] - torch.arange(size, device=device)).abs() / factor).clamp(min=0)


class _Level:
    """One grid of the multigrid hierarchy, and through `coarser` the rest."""

    def __init__(self, unknown: Tensor, voxel_mm: Sequence[float]) -> None:
        self.unknown, self.voxel_mm = unknown, voxel_mm
        self.jacobi = -JACOBI_DAMPING / (2 * sum(mm**-2 for mm in voxel_mm))
        self.coarser = None
        if max(unknown.shape) <= COARSEST_SIZE:
            return
        factors = coarsening(voxel_mm)
        matrices = [
            interpolation_matrix(size, factor, unknown.device)
            for size, factor in zip(unknown.shape, factors, strict=True)
        ]
        self._prolong = [matrix.T for matrix in matrices], [1 / factor for factor in factors]
        self._restrict = [matrix / n for matrix, n in zip(matrices, factors, strict=True)], factors
        coarse_mm = [mm * factor for mm, factor in zip(voxel_mm, factors, strict=True)]
        self.coarser = _Level((resample(unknown, *self._restrict) > 0.7).float(), coarse_mm)

    def apply(self, volume: Tensor) -> Tensor:
        return laplacian(volume, self.voxel_mm).mul_(self.unknown)

    def _relax(self, solution: Tensor, source: Tensor) -> None:
        defect = laplacian(solution, self.voxel_mm).sub_(source)
        solution.addcmul_(defect, self.unknown, value=-self.jacobi)

    def v_cycle(self, source: Tensor) -> Tensor:
        """The source is zero where nothing is unknown."""
        solution = source * self.jacobi
        if self.coarser is None:
            for _ in range(COARSEST_SWEEPS):
                self._relax(solution, source)
            return solution
        defect = resample(self.apply(solution).sub_(source), *self._restrict)
        correction = self.coarser.v_cycle(defect.mul_(self.coarser.unknown))
        solution.addcmul_(resample(correction, *self._prolong), self.unknown, value=-1)
        self._relax(solution, source)
        return solution


class PoissonSolver:
    """Solves Poisson's equation ∇²u = source in a mask, with the Dirichlet boundary u = 0.

    Conjugate gradients are preconditioned by one multigrid V-cycle with damped Jacobi smoothing.

    Args:
        mask: (x, y, z), the unknown voxels.
        voxel_mm: The voxel's three sides.
    """

    def __init__(self, mask: Tensor, voxel_mm: Sequence[float]) -> None:
        self.voxel_mm = voxel_mm
        self.inside = mask.float()
        self._finest = _Level(self.inside, voxel_mm)

    def solve(self, source: Tensor, *, iterations: int = ITERATIONS) -> Tensor:
        """Solve for one right-hand side.

        Args:
            source: (x, y, z), in any unit per mm². It counts only inside the mask.
            iterations: Of conjugate gradients.

        Returns:
            (x, y, z) in that unit, zero outside the mask.
        """
        finest, source = self._finest, source * self.inside
        return conjugate_gradients(finest.apply, source, iterations, finest.v_cycle)
