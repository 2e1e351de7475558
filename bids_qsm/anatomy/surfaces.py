"""The default atlas's structures as deformable surfaces.

A surface is the zero level set of a function φ, which is negative inside:

    φ(x) = d(x + s) + g + Σ bᵢ Bᵢ(x)

d is the signed distance to the atlas's own outline. The shift s, the growth g and the heights bᵢ of
smooth bumps Bᵢ (Gaussian radial basis functions) are fitted, each under a normal prior about zero.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bids_qsm.anatomy import template
from bids_qsm.anatomy.priors import signed_distance_mm
from bids_qsm.anatomy.volume import Volume
from bids_qsm.physics.grids.filters import apply_along_axes
from bids_qsm.physics.workers import for_each

PALLIDUM = ("pallidum_external", "pallidum_internal")
MARGIN_MM = 7
# Only points this near the atlas's outline can come to matter to it.
REACH_MM = 5.5
BUMP_SPACING_MM = 6.5
LARGEST_MOVE_MM, LARGEST_STEP_MM = 4.5, 1.0
HESSIAN_POINTS = 2500
# The CSF's label stays this far from the ventricle's wall, clear of partial volume.
CSF_INSET_MM = 1.0
SHIFT, GROWTH, BUMPS = slice(0, 3), 3, slice(4, None)


@dataclass(frozen=True)
class ShapePrior:
    """How far a structure may leave the atlas, and what each kind of image counts for it.

    The edges of the magnitude and a T1w are not those of the iron, so most nuclei ignore them.

    Attributes:
        shift_mm: The prior SD of its shift along each axis.
        growth_mm: That of an even move of its whole surface, in or out.
        bump_mm: That of each bump's height.
        chi: The weight of χ in the fit; 0 ignores it.
        r2star: That of R2*.
        structural: That of the magnitude, and of a T1w.
    """

    shift_mm: float = 1.0
    growth_mm: float = 0.8
    bump_mm: float = 0.55
    chi: float = 1.0
    r2star: float = 1.0
    structural: float = 0.0


SHAPE_PRIORS = {
    "caudate": ShapePrior(growth_mm=0.5, bump_mm=0.45, structural=0.1),
    # Its iron fades towards the front and the top, where a free surface would cave in.
    "putamen": ShapePrior(growth_mm=0.5, bump_mm=0.2, structural=0.1),
    "red_nucleus": ShapePrior(growth_mm=0.4),
    # These two run into their neighbours with no edge, and would grow along them.
    "accumbens": ShapePrior(0.2, 0.02, 0.05, structural=0.1),
    "subthalamic_nucleus": ShapePrior(0.4, 0.05, 0.1),
    # The images show its own nuclei more clearly than its border, so it follows the deformation.
    "thalamus": ShapePrior(chi=0.0, r2star=0.0),
    "csf": ShapePrior(1.5, 2.0, 1.4, chi=0.0, structural=1.0),
}


@dataclass(frozen=True)
class Shape:
    """One side of a structure in the atlas.

    Attributes:
        name: The structure's.
        side: L or R.
        indices: Its parts' labels in the default atlas.
        window: Its box in the template's grid, with a margin of `MARGIN_MM`.
        distance_mm: In that box, the signed distance to its outline, negative inside.
        part_distances_mm: The same for each part; empty if there is only one.
    """

    name: str
    side: str
    indices: tuple[int, ...]
    window: tuple[slice, ...]
    distance_mm: Volume
    part_distances_mm: tuple[Volume, ...]

    @property
    def prior(self) -> ShapePrior:
        """How far this structure's surface may move, and which images guide it."""
        return SHAPE_PRIORS.get(self.name, ShapePrior())

    @property
    def holds_iron(self) -> bool:
        """Whether it is brighter than its surroundings in χ."""
        return self.prior.chi > 0


@functools.cache
def atlas_shapes() -> list[Shape]:
    """Each side of each structure of the default atlas, computed only once in a process.

    The pallidum is fitted whole: the lamina between its parts is too thin to rely on.
    """
    labels = template.load_template().labels
    boxes, atlas = ndimage.find_objects(labels), Volume(torch.from_numpy(labels), template.AFFINE)

    def shape(name: str, parts: tuple[str, ...], side: str) -> Shape:
        indices = tuple(template.label_index(part, side) for part in parts)
        window = tuple(
            slice(min(s.start for s in span) - MARGIN_MM, max(s.stop for s in span) + MARGIN_MM)
            for span in zip(*[boxes[index - 1] for index in indices], strict=True)
        )

        def distance(*members: int) -> Volume:
            exact = signed_distance_mm(np.isin(labels[window], members), 1.0)
            return atlas.window(window).with_data(exact).blurred(0.6)

        own = tuple(map(distance, indices)) if len(indices) > 1 else ()
        return Shape(name, side, indices, window, distance(*indices), own)

    groups = {"pallidum": PALLIDUM} | {n: (n,) for n in template.STRUCTURES if n not in PALLIDUM}
    sides = [(name, parts, side) for name, parts in groups.items() for side in "LR"]
    return for_each(lambda arguments: shape(*arguments), sides)


def _bumps_along(size: int) -> Tensor:
    count = max(2, round((size - 2 * MARGIN_MM + 3) / BUMP_SPACING_MM) + 1)
    knots = torch.linspace(MARGIN_MM - 2, size - MARGIN_MM + 1, count)
    squared = ((knots[:, None] - torch.arange(size)) / BUMP_SPACING_MM) ** 2
    # Tails are cut, since products of tiny numbers are very slow.
    bumps = torch.exp(-squared.clamp(max=6)) * (squared < 6)
    return bumps / bumps.norm(dim=0)


@dataclass(frozen=True)
class FittedStructure:
    """A structure after the fit, in template space.

    Attributes:
        shape: What it started from.
        level_mm: Its level-set function φ in the shape's box, negative inside.
        part_distances_mm: The signed distances to its parts, shifted with it.
        was_fitted: False where no image shows such a structure. It then gives way to those that
            were fitted.
    """

    shape: Shape
    level_mm: Volume
    part_distances_mm: tuple[Volume, ...]
    was_fitted: bool = True

    @classmethod
    def unfitted(cls, shape: Shape) -> "FittedStructure":
        """A structure that keeps the atlas's own shape."""
        return cls(shape, shape.distance_mm, shape.part_distances_mm, was_fitted=False)


class Surface:
    """One structure's parametric level set under fitting, known in a narrow band and within it.

    Args:
        shape: The atlas's structure, from which it starts.

    Attributes:
        voxels: (voxel, 3), the template's indices inside the atlas's outline or within `REACH_MM`
            of it.
        level_mm: (voxel,), φ there.
        normal: (voxel, 3), the gradient of φ, which points outwards and is about 1 long.
    """

    def __init__(self, shape: Shape) -> None:
        self.shape = shape
        distance = shape.distance_mm.data
        self._near = distance < REACH_MM
        self._local, self._flat = self._near.nonzero(), self._near.flatten().nonzero()[:, 0]
        self.voxels = self._local + torch.tensor([side.start for side in shape.window])
        self._bases = [_bumps_along(size) for size in distance.shape]
        # Most of a curved structure's box is far from it, and so are those bumps.
        support = apply_along_axes((distance.abs() < 1).float(), [b.T**2 for b in self._bases])
        self._used = support > 1
        bump_count, prior = int(self._used.sum()), shape.prior
        sds = [*[prior.shift_mm] * 3, prior.growth_mm, *[prior.bump_mm] * bump_count]
        self._precision, self._parameters = torch.tensor(sds) ** -2, torch.zeros(len(sds))
        self._group_shift_mm = torch.zeros(3)
        self._update()

    def _shifted(self, volume: Volume) -> Tensor:
        matrices, shift_mm = [], self._group_shift_mm + self._parameters[SHIFT]
        for size, shift in zip(volume.data.shape, shift_mm, strict=True):
            index = torch.arange(size)
            source = (index + shift).clamp(0, size - 1)
            matrices.append((1 - (index[:, None] - source).abs()).clamp(min=0))
        return apply_along_axes(volume.data, matrices)

    def _update(self) -> None:
        heights = torch.zeros(self._used.shape).masked_scatter_(self._used, self._parameters[BUMPS])
        self._level_mm = self._shifted(self.shape.distance_mm) + self._parameters[GROWTH]
        self._level_mm += apply_along_axes(heights, self._bases)
        self.level_mm, *slopes = (
            volume.flatten().index_select(0, self._flat)
            for volume in (self._level_mm, *torch.gradient(self._level_mm))
        )
        self.normal = torch.stack(slopes, 1)

    def shift(self, by_mm: Tensor) -> None:
        """Move with the neighbours, at no cost under the structure's own prior.

        Args:
            by_mm: (3,), added to the shift s, so that the surface moves the opposite way. The sum
                of these stays within ±`LARGEST_MOVE_MM` along each axis.
        """
        self._group_shift_mm = (self._group_shift_mm + by_mm).clamp(
            -LARGEST_MOVE_MM, LARGEST_MOVE_MM
        )
        self._update()

    def gauss_newton_step(self, level_gradient: Tensor, level_hessian: Tensor) -> None:
        """One step towards the maximum a posteriori shift, growth and bumps, in place.

        It is shortened so that neither the shift nor the growth changes by over `LARGEST_STEP_MM`.

        Args:
            level_gradient: (voxel,), the misfit's derivative by φ at each of `voxels`, per mm.
            level_hessian: (voxel,), the Gauss-Newton estimate of its second derivative, per mm².
        """
        edge = (level_hessian > 0.05 * level_hessian.mean()).nonzero()[:, 0]
        # The Hessian only sets the step's length, so a sample of the edge gives it well enough.
        every = 1 + len(edge) // HESSIAN_POINTS
        edge = edge[::every]
        knots = self._used.nonzero()
        x, y, z = (
            basis[knots[:, axis]].T.contiguous().index_select(0, self._local[edge, axis])
            for axis, basis in enumerate(self._bases)
        )
        jacobian = torch.cat([self.normal[edge], torch.ones(len(edge), 1), x.mul_(y).mul_(z)], 1)
        hessian = (
            jacobian * (every * level_hessian[edge, None])
        ).T @ jacobian + self._precision.diag()
        on_grid = (
            torch.zeros(self._near.numel())
            .index_copy_(0, self._flat, level_gradient)
            .view_as(self._near)
        )
        on_bumps = apply_along_axes(on_grid, [basis.T for basis in self._bases])[self._used]
        gradient = torch.cat([level_gradient @ self.normal, level_gradient.sum()[None], on_bumps])
        gradient += self._precision * self._parameters
        step = torch.linalg.solve(hessian.double(), gradient.double()).float()
        self._parameters -= step * min(1.0, LARGEST_STEP_MM / (float(step[:4].abs().max()) + 1e-9))
        self._parameters[:4].clamp_(-LARGEST_MOVE_MM, LARGEST_MOVE_MM)
        self._update()

    def fitted(self) -> FittedStructure:
        """The surface as it stands."""
        place = self.shape.distance_mm.with_data
        parts = tuple(place(self._shifted(part)) for part in self.shape.part_distances_mm)
        return FittedStructure(self.shape, place(self._level_mm), parts)


def label_points(structures: Sequence[FittedStructure], template_points: Tensor) -> Tensor:
    """Label each position with the structure that it lies deepest in, and its nearest part.

    A fitted structure prevails over an unfitted one. The CSF keeps `CSF_INSET_MM` from its wall.

    Args:
        structures: Those that compete.
        template_points: (point, 3), in mm in template space, on the CPU.

    Returns:
        (point,), int16: the default atlas's labels, and 0 outside them.
    """
    labels = torch.zeros(len(template_points), dtype=torch.int16)
    deepest = torch.zeros(len(template_points))
    corners = [
        template.ORIGIN_MM + np.transpose([(side.start, side.stop) for side in s.shape.window])
        for s in structures
    ]

    def within(points: Tensor, box: np.ndarray) -> Tensor:
        """Axis by axis, so that each test has fewer points than the last."""
        found, coordinates = np.arange(len(points)), points.numpy()
        for axis, (low, high) in enumerate(zip(box.min(0), box.max(0) - 1, strict=True)):
            along = coordinates[found, axis] if axis else coordinates[:, 0]
            found = found[(along >= float(low)) & (along < float(high))]
        return torch.from_numpy(found)

    central = within(template_points, np.concatenate(corners))
    candidates = template_points[central]
    for structure, box in zip(structures, corners, strict=True):
        if not len(near := central[within(candidates, box)]):
            continue
        depth = structure.level_mm.sample(template_points[near])
        claim = depth if structure.was_fitted else depth * 1e-3
        near, depth, claim = (values[claim < deepest[near]] for values in (near, depth, claim))
        nearest = torch.zeros(len(near), dtype=torch.long)
        if parts := structure.part_distances_mm:
            nearest = torch.stack([part.sample(template_points[near]) for part in parts]).argmin(0)
        clear = depth < (-CSF_INSET_MM if structure.shape.name == "csf" else 0.0)
        labels[near] = torch.tensor(structure.shape.indices, dtype=torch.int16)[nearest] * clear
        deepest[near] = claim
    return labels
