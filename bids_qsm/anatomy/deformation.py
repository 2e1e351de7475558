"""The transform from template space to a head: an affine fit, then a smooth deformation.

Each image I of the head, taken through it, should equal a target T that is mixed from the
template's tissues. With r = I - T, and G a Gaussian window, each step moves along axis a by

    uₐ = -G(w r ∂ₐT) / (G(w (∂ₐT)²) + damping),

the local least-squares shift of Lucas and Kanade (1981). w discounts outliers. The whole
displacement is then blurred a little, as in Thirion's demons (1998).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy.affine import weighted_least_squares
from bids_qsm.anatomy.placement import band_pass, tissue_design
from bids_qsm.anatomy.priors import load_priors
from bids_qsm.anatomy.volume import Volume, sample_together, transform_points
from bids_qsm.physics.grids.filters import smooth
from bids_qsm.physics.grids.geometry import interpolate_decimated
from bids_qsm.physics.workers import for_each

# The SDs in mm of the images' blur and of a step's window, the number of steps, and the stride.
LEVELS = ((4.0, 12.0, 4, 2), (2.5, 8.0, 5, 2), (1.2, 5.0, 6, 1))
FIELD_SMOOTHING_MM = 2.5
STEP_DAMPING_PER_MM2 = 0.02
MAX_STEP_MM = 1.5
INVERSE_ITERATIONS = 6
OUTLINE_BAND_MM = 8.0
# Masks differ by a centimetre around the brainstem and the cisterns, by the tool and the signal.
# Following the outline there would drag the midbrain's nuclei along.
BASE_CENTRE_MM, BASE_RADII_MM = (0.0, -10.0, -28.0), (55.0, 62.0, 42.0)


@dataclass(frozen=True)
class Deformation:
    """A nonlinear transform: head = matrix · (template + displacement).

    Attributes:
        matrix: (4, 4), from template space to the head's world, in mm.
        displacement_mm: Three images in template space, for x, y and z.
    """

    matrix: np.ndarray
    displacement_mm: tuple[Volume, ...]

    def _displacement(self, points: Tensor) -> Tensor:
        return sample_together(self.displacement_mm, points).movedim(0, -1)

    def to_head(self, template_points: Tensor) -> Tensor:
        """Take positions in template space, as (..., 3) in mm, to the head's world."""
        return transform_points(self.matrix, template_points + self._displacement(template_points))

    def to_template(self, head_points: Tensor) -> Tensor:
        """The inverse of `to_head` by fixed-point iteration, for positions as (..., 3) in mm."""
        points = transform_points(np.linalg.inv(self.matrix), head_points)
        back = torch.zeros_like(points)
        for _ in range(INVERSE_ITERATIONS):
            back = -self._displacement(points + back)
        return points + back


def lucas_kanade_step_mm(
    residuals: list[Tensor],
    targets: list[Tensor],
    weights: list[Tensor],
    voxel_mm: tuple[float, ...],
    window_sigma_mm: float,
) -> Tensor:
    """One update of a displacement field by local least squares (Lucas and Kanade 1981).

    It is the module's formula, which solves each axis by itself. Outliers get Cauchy weights.

    Args:
        residuals: (x, y, z) for each image: the moved image less its target.
        targets: (x, y, z) for each image, in its residual's unit.
        weights: (x, y, z) for each image, 1 where it counts and 0 elsewhere.
        voxel_mm: A voxel's three sides.
        window_sigma_mm: The SD of the Gaussian window.

    Returns:
        (axis, x, y, z), in mm along the grid's axes, and within ±`MAX_STEP_MM`.
    """
    robust_weights = []
    for residual, weight in zip(residuals, weights, strict=True):
        squared = residual**2
        variance = (weight * squared).sum() / weight.sum().clamp(min=1) + 1e-12
        robust_weights.append(weight / squared.div_(6).add_(variance))

    def along(axis: int) -> Tensor:
        force, stiffness = targets[0].new_zeros(2, *targets[0].shape)
        for residual, target, robust_weight in zip(residuals, targets, robust_weights, strict=True):
            (gradient,) = torch.gradient(target, spacing=voxel_mm[axis], dim=axis)
            weighted = gradient * robust_weight
            force.addcmul_(weighted, residual, value=-1)
            stiffness.addcmul_(weighted, gradient)
        force, stiffness = (smooth(sums, voxel_mm, window_sigma_mm) for sums in (force, stiffness))
        return force.div_(stiffness.add_(STEP_DAMPING_PER_MM2))

    steps = for_each(along, range(3), on=targets[0].device)
    return torch.stack(steps).clamp_(-MAX_STEP_MM, MAX_STEP_MM)


def _refine(
    displacement_mm: Tensor,
    matrix: np.ndarray,
    mask: Volume,
    images: Sequence[Volume],
    level: tuple[float, float, int, int],
) -> Tensor:
    """One level's steps. The displacement is (axis, x, y, z) on the priors' grid."""
    (sigma_mm, window_sigma_mm, steps, stride), device = level, mask.data.device
    height_mm, used = load_priors().height_mm.to(device), (slice(None, None, stride),) * 3
    outline = height_mm.with_data(height_mm.data < 0).blurred(sigma_mm + 1).data[used]
    design = tissue_design(sigma_mm, stride).to(device)
    grid, fitted = height_mm.window(used), (slice(None, None, 2 // stride),) * 3
    points, sparse_design = grid.points(), design[:, *fitted].flatten(1).T
    from_base = (points - points.new_tensor(BASE_CENTRE_MM)) / points.new_tensor(BASE_RADII_MM)
    sure_outline = (grid.data.abs() < OUTLINE_BAND_MM) & (from_base.square_().sum(-1) > 1)
    sources = [mask.blurred(sigma_mm + 1), *(band_pass(one, mask.data, sigma_mm) for one in images)]
    sources = [source.moved(np.linalg.inv(matrix)) for source in sources]
    own_mm = displacement_mm[:, *used]
    for _ in range(steps):
        moved = points + own_mm.movedim(0, -1)
        seen, (covered, *band_passed) = sources[0].contains(moved), sample_together(sources, moved)
        deep = (seen & (grid.data < -3) & (covered > 0.9)).float()
        mixtures = (
            weighted_least_squares(values[fitted].flatten(), sparse_design, deep[fitted].flatten())
            for values in band_passed
        )
        targets = [outline, *(torch.tensordot(mixture, design, 1) for mixture in mixtures)]
        residuals = [values - t for values, t in zip((covered, *band_passed), targets, strict=True)]
        weights = [(seen & sure_outline).float(), *[deep] * len(band_passed)]
        own_mm = own_mm + lucas_kanade_step_mm(
            residuals, targets, weights, grid.voxel_mm, window_sigma_mm
        )
        own_mm = torch.stack([smooth(axis, grid.voxel_mm, FIELD_SMOOTHING_MM) for axis in own_mm])
    shape = height_mm.data.shape
    return torch.stack([interpolate_decimated(axis, (stride,) * 3, shape) for axis in own_mm])


def fit_deformation(matrix: np.ndarray, mask: Volume, images: Sequence[Volume]) -> Deformation:
    """Coarse-to-fine nonlinear registration, with the demons' Gaussian smoothing (Thirion 1998).

    The template is deformed until its outline meets the mask and its tissues explain the images.

    Args:
        matrix: (4, 4), the affine fit from template space to the head's world.
        mask: The brain as 0 and 1.
        images: Of any contrast, on the mask's grid and device.

    Returns:
        The matrix with its displacement field, on the CPU.
    """
    grid = load_priors().height_mm
    displacement_mm = mask.data.new_zeros(3, *grid.data.shape)
    for level in LEVELS:
        displacement_mm = _refine(displacement_mm, matrix, mask, images, level)
    return Deformation(matrix, tuple(map(grid.with_data, displacement_mm.cpu())))
