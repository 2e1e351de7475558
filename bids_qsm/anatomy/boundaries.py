"""Fitting the structures' surfaces to the images, all together and in template space.

Each image is modelled as a mixture of one level for each structure k, and one for the rest:

    y(x) = Σ pₖ(x) Lₖ(x),   pₖ ∝ exp(-φₖ(x) / w),   p₀ ∝ 1

φₖ is the level of surface k, and the edge's width w follows the voxel size across that edge. This
is the region-based level set of Chan and Vese (2001), with soft edges and a shape prior. Lₖ is
linear in x and L₀ varies slowly, so no voxel is ever chosen by its own value, and a structure
without contrast keeps the atlas's shape. Levels and surfaces take turns to lower the misfit.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy import template
from bids_qsm.anatomy.surfaces import LARGEST_STEP_MM, Shape, Surface
from bids_qsm.anatomy.volume import Volume, transform_points
from bids_qsm.physics.grids.filters import smooth
from bids_qsm.physics.workers import for_each

# The edges start soft, to reach a boundary that is some way off, and then sharpen.
GROUP_SOFTNESS_MM = (1.0, 0.8, 0.7, 0.6)
OWN_SOFTNESS_MM = (0.5, 0.4, 0.3, 0.25, 0.2, 0.2, 0.2)
EDGE_WIDTH_VOXELS = 0.1
# Neighbours move as one at first, or one would settle on the other's bright body.
GROUPS = (("substantia_nigra", "red_nucleus", "subthalamic_nucleus"), ("dentate",))
GROUP_SHIFT_SD_MM = 2.0
OUTSIDE_SIGMA_MM, OUTSIDE_CELL_MM = 5.0, 2
# A level's gradient is held back as if the structure were at least this wide.
GRADIENT_DAMPING_MM = 3.0
# Misfits are correlated over about this many mm³, or over this many voxels if that is more.
CORRELATED_MM3, CORRELATED_VOXELS = 5.0, 2.0
OUTLIER_SDS = 3.0
BAND_MM = 2.5
LEAST_CONTRAST_PPM = 0.002


def _at(rows: Tensor, places: Tensor) -> Tensor:
    """rows[:, places], several times quicker."""
    return torch.stack([row.index_select(0, places) for row in rows])


def _add_at(rows: Tensor, places: Tensor, values: Tensor) -> None:
    """rows[:, places] += values, likewise."""
    for row, own in zip(rows, values, strict=True):
        row.index_add_(0, places, own)


class LevelSetModel:
    """Region-based level-set segmentation (Chan and Vese 2001), with soft edges and a shape prior.

    The module's formula is evaluated at every voxel of the template that lies near a structure.

    Args:
        shapes: The structures to fit.
        to_head: Takes positions in template space, as (point, 3) in mm, to the head's world.
        valid: On the scan's grid, 1 where the map is valid and 0 elsewhere.

    Attributes:
        surfaces: One for each shape.
        points: (point, 3), those voxels' positions in the head's world, in mm.
        members: For each surface, the indices of its own among the points.
        seen: (point,), 1 where the map is valid and 0 elsewhere.
    """

    def __init__(
        self, shapes: Sequence[Shape], to_head: Callable[[Tensor], Tensor], valid: Volume
    ) -> None:
        self.surfaces = for_each(Surface, shapes)
        strides = torch.tensor([template.SHAPE[1] * template.SHAPE[2], template.SHAPE[2], 1])
        own = [surface.voxels @ strides for surface in self.surfaces]
        flat, places = torch.cat(own).unique(return_inverse=True)
        self.members = places.split([len(voxels) for voxels in own])
        # PyTorch's unravel_index would import SymPy, which is slow.
        voxels = torch.from_numpy(np.stack(np.unravel_index(flat.numpy(), template.SHAPE), 1))
        self._template_mm = transform_points(template.AFFINE, voxels.float())
        self.points = to_head(self._template_mm)
        self.seen = (valid.sample(self.points, outside="zeros") > 0.9).float()
        cells = (voxels - voxels.amin(0)) // OUTSIDE_CELL_MM
        self._cell_shape = (cells.amax(0) + 1).tolist()
        self._cells = torch.from_numpy(np.ravel_multi_index(cells.T.numpy(), self._cell_shape))
        # A voxel's sides, as vectors in template space.
        corner = torch.cat([torch.zeros(1, 3), 60 * torch.eye(3), -60 * torch.eye(3)])
        spans = to_head(corner)[1:4] - to_head(corner)[4:]
        self._sides_mm = torch.linalg.solve(
            spans.T / 120, torch.tensor(valid.affine[:3, :3]).float()
        )
        self._correlated = max(CORRELATED_MM3, CORRELATED_VOXELS * float(np.prod(valid.voxel_mm)))

    def _memberships(self, softness_mm: float) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """Each surface's memberships pₖ and its edge's widths, and the membership of the rest."""
        widths, odds, total = [], [], torch.ones_like(self.seen)
        for surface, members in zip(self.surfaces, self.members, strict=True):
            blur = (surface.normal @ self._sides_mm * EDGE_WIDTH_VOXELS).square_().sum(1)
            widths.append(blur.add_(softness_mm**2).sqrt_())
            odds.append((-surface.level_mm / widths[-1]).clamp_(-20, 20).exp_())
            total.index_add_(0, members, odds[-1])
        return (
            [o / total.index_select(0, m) for o, m in zip(odds, self.members, strict=True)],
            widths,
            1 / total,
        )

    def _smooth_level(self, residual: Tensor, share: Tensor) -> Tensor:
        """The least-squares change of the slowly varying level."""
        weight = share * self.seen
        sums = torch.zeros(len(residual) + 1, int(np.prod(self._cell_shape)))
        _add_at(sums, self._cells, torch.cat([share[None], residual]) * weight)
        total, *moments = (
            smooth(row.view(self._cell_shape), (OUTSIDE_CELL_MM,) * 3, OUTSIDE_SIGMA_MM).flatten()
            for row in sums
        )
        return _at(torch.stack(moments) / (total + 1e-4), self._cells)

    def _linear_level(self, values: Tensor, share: Tensor, members: Tensor) -> Tensor:
        """The linear function that, times the share, comes nearest to the values."""
        weight, place = (
            share * self.seen.index_select(0, members),
            self._template_mm.index_select(0, members),
        )
        place = place - weight @ place / (weight.sum() + 1e-6)
        design = torch.cat([torch.ones(len(place), 1), place], 1)
        normal = design.T @ (design * (weight * share)[:, None])
        normal += (normal[0, 0] * torch.tensor([0, *[GRADIENT_DAMPING_MM**2] * 3]) + 1e-3).diag()
        return (design @ torch.linalg.solve(normal, design.T @ (values * weight).T)).T

    def fit(self, images: Tensor, kinds: Sequence[str]) -> None:
        """Move the `surfaces`, in place, until they best explain the images.

        Least-squares fits of the intensities alternate with Gauss-Newton steps of the surfaces,
        while the edges sharpen. Outliers get Cauchy weights.

        Args:
            images: (image, point), sampled at `points`. The first is χ, in ppm.
            kinds: Each image's weight's name in `ShapePrior`: chi, r2star or structural.
        """
        levels = [torch.zeros_like(images[:, members]) for members in self.members]
        outside = torch.zeros_like(images)
        for sweep, softness_mm in enumerate(GROUP_SOFTNESS_MM + OWN_SOFTNESS_MM):
            shares, widths, rest = self._memberships(softness_mm)
            parts = list(zip(self.members, levels, shares, strict=True))
            residual = images - outside * rest
            for members, level, share in parts:
                _add_at(residual, members, -level * share)
            for _ in range(1 if sweep else 3):
                change = self._smooth_level(residual, rest)
                outside += change
                residual -= change * rest
                for surface, (members, level, share) in zip(self.surfaces, parts, strict=True):
                    own = _at(residual, members) + level * share
                    level[:] = self._linear_level(own, share, members)
                    if surface.shape.holds_iron:
                        # Or a nucleus that starts off its place would settle on a dark tract.
                        level[0].clamp_(
                            min=outside[0].index_select(0, members) + LEAST_CONTRAST_PPM
                        )
                    for row, values in zip(residual, own - level * share, strict=True):
                        row.index_copy_(0, members, values)
            derivatives = []
            for surface, (members, level, share), width in zip(
                self.surfaces, parts, widths, strict=True
            ):
                misfit = _at(residual, members)
                weight = self._weights(surface, self.seen.index_select(0, members), misfit, kinds)
                response = share * (level - _at(images, members) + misfit) / width
                derivatives.append(
                    ((weight * response * misfit).sum(0), (weight * response**2).sum(0))
                )
            if sweep < len(GROUP_SOFTNESS_MM):
                self._shift_groups(derivatives)
            free = [
                (surface, *pair)
                for surface, pair in zip(self.surfaces, derivatives, strict=True)
                if sweep >= len(GROUP_SOFTNESS_MM)
                or not any(surface.shape.name in g for g in GROUPS)
            ]
            for_each(lambda arguments: Surface.gauss_newton_step(*arguments), free)

    def _weights(
        self, surface: Surface, seen: Tensor, misfit: Tensor, kinds: Sequence[str]
    ) -> Tensor:
        """Each image counts by how well it is explained. Vessels at an edge are outliers."""
        near, squared = seen * (surface.level_mm.abs() < BAND_MM), misfit**2
        variance = (squared @ near)[:, None] / near.sum().clamp(min=1) + 1e-12
        weight = seen / (self._correlated * (variance + squared / OUTLIER_SDS**2))
        return weight * torch.tensor([[getattr(surface.shape.prior, kind)] for kind in kinds])

    def _shift_groups(self, derivatives: Sequence[tuple[Tensor, Tensor]]) -> None:
        for names in GROUPS:
            for side in "LR":
                group = [
                    (surface, pair)
                    for surface, pair in zip(self.surfaces, derivatives, strict=True)
                    if surface.shape.name in names and surface.shape.side == side
                ]
                gradient = sum(s.normal.T @ level_gradient for s, (level_gradient, _) in group)
                hessian = sum(
                    (s.normal.T * level_hessian) @ s.normal for s, (_, level_hessian) in group
                )
                step = torch.linalg.solve(hessian + torch.eye(3) / GROUP_SHIFT_SD_MM**2, gradient)
                for surface, _ in group:
                    surface.shift(-(1.5 * step).clamp(-LARGEST_STEP_MM, LARGEST_STEP_MM))
