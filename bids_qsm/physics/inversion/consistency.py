"""What ties a map to a measured local field, in one mask."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import masked_median, smooth_weighted
from bids_qsm.physics.grids.fourier import apply_kernel, to_image, to_kspace
from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.inversion.background import BoundaryValueFilter
from bids_qsm.physics.inversion.coil_phase import CoilPhaseFilter
from bids_qsm.physics.inversion.dipole import dipole_kernel

# Tikhonov weight: data near the magic-angle cone, where |D| is under its root, barely count.
CONE_REGULARISATION = 0.008


@dataclass(frozen=True)
class Estimate:
    """A susceptibility map and its standing with the data; the first five volumes are in ppm.

    `update` is a safe inversion of the `residual` field, and `near_cone` what trusting the data
    nearer the cone would add. `conditions` are a few numbers that describe the whole scan.
    """

    chi: Tensor
    update: Tensor
    near_cone: Tensor
    residual: Tensor
    field: Tensor
    weight: Tensor
    conditions: Tensor | None = None

    @classmethod
    def of(
        cls,
        chi: Tensor,
        modelled: Tensor | None,
        residual: Tensor,
        weight: Tensor,
        mask: Tensor,
        inverses: tuple[Tensor, Tensor],
        conditions: Tensor | None = None,
    ) -> "Estimate":
        """`modelled` is the field of `chi`, unless that is empty and `residual` masked already.

        `inverses` are a safe filter and a bolder one.
        """
        spectrum, (damped, weak) = to_kspace(residual * weight), inverses
        update, near_cone = (
            to_image(spectrum * gain, chi.shape).mul_(mask) for gain in (damped, weak - damped)
        )
        field = residual if modelled is None else (modelled + residual).mul_(mask)
        return cls(chi, update, near_cone, residual, field, weight * mask, conditions)


class Steps(Protocol):
    """The physics before, between and after a network's passes over one local field."""

    mask: Tensor
    unit_ppm: Tensor

    def first(self, echo: tuple[Tensor, Tensor] | None = None) -> Estimate:
        """The first pass's input; from one echo, given its `echo_laplacian` and weight."""

    def after(self, chi_ppm: Tensor) -> Estimate:
        """The next pass's input, from the map that the last one proposed."""

    def finish(self, chi_ppm: Tensor) -> Tensor:
        """The map, from the last pass's output."""


def typical_ppm(linear_chi_ppm: Tensor, mask: Tensor) -> Tensor:
    """The data's own unit. Networks work in it, so that results scale with the field."""
    return (3 * masked_median(linear_chi_ppm.abs(), mask)).clamp(min=1e-6)


class FieldModel:
    """The dipole kernel and the background removal of one mask.

    Background removal cannot tell the tissue's own harmonic field from the background's, so
    that part of its local field is no evidence either way.
    """

    def __init__(self, mask: Tensor, grid: Grid, *, high_pass: bool = False) -> None:
        self.mask, self.grid = mask, grid
        self.kernel = dipole_kernel(mask.shape, grid, mask.device)
        coil_filter = CoilPhaseFilter(mask, grid, self.kernel) if high_pass else None
        self.remove_background = BoundaryValueFilter(mask, grid.voxel_mm, coil_filter)

    def adopt(self, local_ppm: Tensor) -> Tensor:
        """Bring a local field from elsewhere, known only inside the mask, to this model's terms."""
        beyond = smooth_weighted(local_ppm, self.mask, (1, 1, 1), 0.6)
        return self.remove_background(torch.where(self.mask, local_ppm, beyond))

    def quick_inverse(self, weaker: Tensor | None = None) -> Tensor:
        """D / (D² + λ), with a fixed λ or with `weaker` where that is less."""
        damping = CONE_REGULARISATION if weaker is None else weaker.clamp(max=CONE_REGULARISATION)
        return self.kernel / (self.kernel**2 + damping)

    def quick_map(self, local_ppm: Tensor, weight: Tensor) -> Tensor:
        """A linear estimate of χ, with no prior."""
        return apply_kernel(local_ppm * self.mask * weight, self.quick_inverse()).mul_(self.mask)
