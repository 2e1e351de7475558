"""Data consistency: what ties a map to a measured local field, in one mask."""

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
    """A network's input: a susceptibility map and its standing with the data. All are (x, y, z).

    Attributes:
        chi: The map so far, in ppm.
        update: A well-regularised dipole inversion of the weighted `residual`, in ppm.
        near_cone: What a weaker regularisation would add to that, near the cone, in ppm.
        residual: The part of the local field that `chi` does not explain, in ppm.
        field: The field of `chi` plus `residual`, in ppm.
        weight: The data weight from 0 to 1, zero outside the mask.
        conditions: No volume, but a vector of a few numbers that describe the whole scan; or None.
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
        """Invert a residual with two linear filters, and gather the results.

        Args:
            chi: (x, y, z) in ppm.
            modelled: Its field in ppm; None if `chi` is empty and `residual` masked already.
            residual: (x, y, z) in ppm.
            weight: (x, y, z), from 0 to 1, and zero outside the mask.
            mask: (x, y, z).
            inverses: A well-regularised inverse filter and a weakly regularised one, half spectra.
            conditions: Passed on as they are.
        """
        spectrum, (damped, weak) = to_kspace(residual * weight), inverses
        update, near_cone = (
            to_image(spectrum * gain, chi.shape).mul_(mask) for gain in (damped, weak - damped)
        )
        field = residual if modelled is None else (modelled + residual).mul_(mask)
        return cls(chi, update, near_cone, residual, field, weight, conditions)


class Steps(Protocol):
    """The physics before, between and after a network's passes over one local field.

    Attributes:
        mask: (x, y, z), where the map is solved for.
        unit_ppm: A scalar, the typical size of χ, by which a network's input is normalised.
    """

    mask: Tensor
    unit_ppm: Tensor

    def first(self, echo: tuple[Tensor, Tensor] | None = None) -> Estimate:
        """The first pass's input; from one echo, given its `echo_laplacian` and weight."""

    def after(self, chi_ppm: Tensor) -> Estimate:
        """The next pass's input, from the (x, y, z) map that the last one proposed."""

    def finish(self, chi_ppm: Tensor) -> Tensor:
        """The map, (x, y, z) in ppm, from the last pass's output."""


def typical_ppm(linear_chi_ppm: Tensor, mask: Tensor) -> Tensor:
    """A robust scale of χ. Networks work in this unit, so that results scale with the field.

    Args:
        linear_chi_ppm: (x, y, z), from a linear inversion.
        mask: (x, y, z).

    Returns:
        Three times the median of |χ| in the mask, as a positive scalar in ppm.
    """
    return (3 * masked_median(linear_chi_ppm.abs(), mask)).clamp(min=1e-6)


class FieldModel:
    """The forward model of one mask: its dipole kernel and its LBV background removal.

    Background removal cannot tell the tissue's own harmonic field from the background's, so
    that part of its local field is no evidence either way.

    Args:
        mask: (x, y, z), where the local field is solved for.
        grid: The voxel size and direction of B0.
        high_pass: Whether to remove the coil's phase too, as a single echo needs.

    Attributes:
        kernel: D, as a half spectrum.
        remove_background: The LBV filter.
    """

    def __init__(self, mask: Tensor, grid: Grid, *, high_pass: bool = False) -> None:
        self.mask, self.grid = mask, grid
        self.kernel = dipole_kernel(mask.shape, grid, mask.device)
        coil_filter = CoilPhaseFilter(mask, grid, self.kernel) if high_pass else None
        self.remove_background = BoundaryValueFilter(mask, grid.voxel_mm, coil_filter)

    def adopt(self, local_ppm: Tensor) -> Tensor:
        """Bring a local field from elsewhere to this model's terms: extrapolate it, then run LBV.

        Args:
            local_ppm: (x, y, z), known only inside the mask.

        Returns:
            (x, y, z) in ppm, zero outside the mask.
        """
        beyond = smooth_weighted(local_ppm, self.mask, (1, 1, 1), 0.6)
        return self.remove_background(torch.where(self.mask, local_ppm, beyond))

    def quick_inverse(self, weaker: Tensor | None = None) -> Tensor:
        """The Tikhonov-regularised inverse of the dipole kernel, D / (D² + λ).

        Args:
            weaker: A λ for each frequency, used where it is below `CONE_REGULARISATION`.

        Returns:
            A real half spectrum.
        """
        damping = CONE_REGULARISATION if weaker is None else weaker.clamp(max=CONE_REGULARISATION)
        return self.kernel / (self.kernel**2 + damping)

    def quick_map(self, local_ppm: Tensor, weight: Tensor) -> Tensor:
        """Closed-form Tikhonov dipole inversion: a linear estimate of χ, with no learned prior.

        Args:
            local_ppm: (x, y, z), the local field.
            weight: (x, y, z), from 0 to 1. It multiplies the field.

        Returns:
            χ, (x, y, z) in ppm, zero outside the mask.
        """
        return apply_kernel(local_ppm * self.mask * weight, self.quick_inverse()).mul_(self.mask)
