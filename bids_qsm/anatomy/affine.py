"""Affine registration that assumes no contrast, by Gauss-Newton steps under a shape prior.

An image is compared with its best linear prediction from a design, such as the template's tissue
fractions. The prior keeps a thin slab's fit from collapsing along the axis that it barely sees.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy.volume import Volume, transform_points

# Neighbouring samples are far from independent; a whole brain holds about this many that are.
INDEPENDENT_SAMPLES = 600
STRAIN_SD = 0.03
ROTATION_SD = 0.3
OUTLIER_SDS = 2.5
LEAST_POINTS = 50


@dataclass(frozen=True)
class Term:
    """One image's part in the cost of an affine fit.

    Attributes:
        image: The image to explain.
        design: (point, column), whose best linear mix it should equal. A design of one column is
            taken as it is.
        chosen: (point,), true at the points that count.
    """

    image: Volume
    design: Tensor
    chosen: Tensor


@dataclass(frozen=True)
class AffineFit:
    """The result of an affine registration.

    Attributes:
        matrix: (4, 4), from the points' world to the images', in mm.
        explained: Each term's R², the share of its image's variance that its design explains.
        in_view: The share of the points that land in the first image's field of view.
    """

    matrix: np.ndarray
    explained: tuple[float, ...]
    in_view: float

    @property
    def score(self) -> float:
        """About -Σ log(1 - R²), less where little is in view.

        Higher is better, and it is comparable between fits of the same terms.
        """
        return float(-np.log(1.001 - np.array(self.explained)).sum()) * min(1.0, 8 * self.in_view)


def weighted_least_squares(values: Tensor, design: Tensor, weight: Tensor) -> Tensor:
    """Weighted least squares by the normal equations, with a slight ridge against collinearity.

    Args:
        values: (point,).
        design: (point, column).
        weight: (point,), not negative.

    Returns:
        (column,), the coefficients.
    """
    weighted = (design * weight[:, None]).T
    normal = (weighted @ design).double()
    normal += (
        1e-6 * (normal.trace() + 1) / len(normal) * torch.eye(len(normal), device=normal.device)
    )
    return torch.linalg.solve(normal, (weighted @ values).double()).float()


def _variance(values: Tensor, shares: Tensor) -> Tensor:
    return shares @ (values - shares @ values).square_()


def _linearise(
    image: Volume, design: Tensor, places: Tensor, matrix: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """A term's Gauss-Newton Hessian and gradient in the matrix's 12 entries, and its R²."""
    values, image_gradient, in_view = image.sample_with_gradient(matrix, places)
    weight = seen = in_view.float()
    if (count := float(seen.sum())) < LEAST_POINTS:
        return np.zeros((12, 12)), np.zeros(12), 0.0
    shares, fixed = seen / count, design.shape[1] == 1
    total = float(_variance(values, shares))
    for _ in range(2):
        residual = values - (
            design[:, 0] if fixed else design @ weighted_least_squares(values, design, weight)
        )
        squared = residual**2
        variance = float(weight @ squared / weight.sum()) + 0.02 * total + 1e-12
        weight = seen / squared.div_(OUTLIER_SDS**2 * variance).add_(1)
    jacobian = (image_gradient[:, None] * places).flatten(0, 1)
    weighted = jacobian * weight.mul_(INDEPENDENT_SAMPLES / len(values) / variance)
    explained = 1 - float(_variance(residual, shares)) / total if total > 1e-12 else 0.0
    hessian, gradient = ((weighted @ x).cpu().double().numpy() for x in (jacobian.T, residual))
    return hessian, gradient, explained


def _shape_prior(matrix: np.ndarray, *, rigid: bool) -> tuple[np.ndarray, np.ndarray]:
    """Pull towards a rotation times one scale (which is 1 if rigid), and gently towards upright."""
    left, scales, right = np.linalg.svd(matrix[:3, :3])
    # Each of these nine matrices picks one entry.
    picks, diagonal = np.eye(9).reshape(9, 3, 3), np.eye(3).ravel()
    strains, rotations = ((picks + sign * picks.swapaxes(1, 2)) / 2 for sign in (1, -1))
    if not rigid:
        strains -= diagonal[:, None, None] * np.eye(3) / 3
    directions = np.concatenate([left @ right @ strains, rotations])
    sds = np.repeat([1e-4 if rigid else STRAIN_SD, ROTATION_SD * scales.mean()], 9)
    goals = np.concatenate([rigid * diagonal, np.zeros(9)])
    errors = ((directions * matrix[:3, :3]).sum((1, 2)) - goals) / sds
    jacobian = np.dstack([directions, np.zeros((18, 3))]).reshape(18, 12) / sds[:, None]
    return jacobian.T @ jacobian, jacobian.T @ errors


def fit_affine(
    points: Tensor,
    terms: Sequence[Term],
    start: np.ndarray,
    *,
    iterations: int,
    rigid: bool = False,
) -> AffineFit:
    """Affine or rigid registration by damped Gauss-Newton steps, with Cauchy weights for outliers.

    A Gaussian prior holds the matrix near a rotation times one scale, and gently near upright.

    Args:
        points: (point, 3), in mm, where the terms' designs are known.
        terms: The images to explain, all in one world.
        start: (4, 4), a first matrix from the points' world to the images'.
        iterations: The most steps, at least 1. It stops early once a step is about 0.02 mm.
        rigid: Whether to allow only a rotation and a shift.

    Returns:
        The matrix, with each term's R² from before the last step.
    """
    matrix = start.copy()
    # Damping of about 10 mm a step, at the brain's edge for the linear part.
    damping = np.diag(np.tile([60.0**2, 60.0**2, 60.0**2, 1.0], 3)) / 10**2
    # Each variable is stored as one row, which is several times quicker.
    places = torch.cat([points.T, points.new_ones(1, len(points))])
    samples = [
        (term.image, term.design.T[:, term.chosen].contiguous().T, places[:, term.chosen])
        for term in terms
    ]
    for _ in range(iterations):
        hessian, gradient = _shape_prior(matrix, rigid=rigid)
        parts = [_linearise(*sample, matrix) for sample in samples]
        hessian = hessian + damping + sum(part[0] for part in parts)
        step = np.linalg.solve(hessian, gradient + sum(part[1] for part in parts)).reshape(3, 4)
        # Misfit that no affine removes makes the plain step too short.
        matrix[:3] -= 1.5 * step if not rigid else step
        if np.abs(step * [60, 60, 60, 1]).max() < 0.02:
            break
    in_view = terms[0].image.contains(transform_points(matrix, points)).float().mean()
    return AffineFit(matrix, tuple(part[2] for part in parts), float(in_view))
