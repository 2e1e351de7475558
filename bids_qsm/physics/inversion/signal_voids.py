"""Dense sources that leave no signal: calcifications, old microbleeds and metal.

No phase can be measured in such a source, and beside it the phase wraps from voxel to voxel. But
the void shows where the source is, and the field around it how strong. So χ is fitted within the
void alone, to the field's steps around it, much as projection onto dipole fields (Liu et al. 2011)
fits the sources outside a brain.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import TINY, dilate, masked_median, smooth
from bids_qsm.physics.grids.fourier import apply_kernel
from bids_qsm.physics.grids.geometry import along_axis
from bids_qsm.physics.grids.integration import add_divergence, ends
from bids_qsm.physics.grids.poisson import conjugate_gradients
from bids_qsm.physics.inversion.dipole import point_dipole_kernel
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.physics.phase.step_field import TRUST_POWER, StepField, fit_step_field

# Further from a void than this, the tissue's own field outweighs the source's.
FIT_RADIUS_MM = 10.0
ROUNDS, ITERATIONS = 3, 12
# What the source's model cannot explain: the tissue's field, and this share of its own.
TISSUE_PPM_PER_MM, MODEL_ERROR = 0.006, 0.15
# The prior's SD of χ in a voxel without any signal, and in one as bright as the tissue.
VOID_PRIOR_SD_PPM, TISSUE_PRIOR_SD_PPM = 2.0, 0.02
# Over this length, values of both signs in one source cancel, but not a vein and a calcification.
NET_SIGMA_MM = 2.0
# Blurred by this much, venous blood stays within this range. Its own phase then measures it better.
DENSE_SIGMA_MM, VENOUS_PPM = 1.0, (-0.3, 0.6)
HOPELESS_DENSITY = 0.5


@dataclass(frozen=True)
class VoidSource:
    """Two maps of the same source, both (x, y, z) and zero outside its void.

    Attributes:
        fitted_ppm: Its field is the source's. Values of both signs place it within a voxel.
        chi_ppm: The same moment, spread over the void.
    """

    fitted_ppm: Tensor
    chi_ppm: Tensor


class _Misfit:
    """Weighted least squares of one gradient, with the background's trend left open."""

    def __init__(self, weight: Tensor) -> None:
        ramps = [
            along_axis(torch.linspace(-1, 1, size, device=weight.device), axis).expand(weight.shape)
            for axis, size in enumerate(weight.shape)
        ]
        self._weight, self._trends = weight, torch.stack([torch.ones_like(weight), *ramps])
        weighted = (self._trends * weight).flatten(1)
        normal = weighted @ self._trends.flatten(1).T
        self._fit = torch.linalg.pinv(normal, hermitian=True) @ weighted

    def weighted(self, gradient: Tensor) -> Tensor:
        trend = torch.tensordot(self._fit @ gradient.flatten(), self._trends, 1)
        return (gradient - trend).mul_(self._weight)


def _refit(rest: StepField, trust: Tensor, known: Tensor, prior: Tensor, kernel: Tensor) -> Tensor:
    """χ anew, from the field that is left without the `known` χ. `prior` is each voxel's SD."""
    voxel_mm = rest.echoes.grid.voxel_mm

    def gradients(chi_ppm: Tensor) -> list[Tensor]:
        field_ppm = apply_kernel(chi_ppm, kernel)
        return [field_ppm.diff(dim=axis).div_(mm) for axis, mm in enumerate(voxel_mm)]

    measured, misfits = [], []
    for axis, modelled in enumerate(gradients(known)):
        measured.append(modelled + rest.steps_along(axis) / voxel_mm[axis])
        variance = TISSUE_PPM_PER_MM**2 + (MODEL_ERROR * modelled) ** 2
        misfits.append(_Misfit(torch.minimum(*ends(trust, axis)) / variance))

    def adjoint(by_axis: list[Tensor]) -> Tensor:
        total = torch.zeros_like(prior)
        for axis, (gradient, misfit) in enumerate(zip(by_axis, misfits, strict=True)):
            add_divergence(total, misfit.weighted(gradient), axis, -1 / voxel_mm[axis])
        return apply_kernel(total, kernel).mul_(prior)

    def normal(whitened: Tensor) -> Tensor:
        return adjoint(gradients(whitened * prior)).add_(whitened)

    return prior * conjugate_gradients(normal, adjoint(measured), ITERATIONS)


def fit_void(echoes: Echoes, mask: Tensor, void: Tensor) -> VoidSource | None:
    """Fit χ in one signal void to the field's gradient around it, with a Gaussian prior.

    This is weighted least squares by conjugate gradients, and the prior is wider in darker voxels.
    Each round fits the steps anew, since the wraps beside the source go only as its estimate
    improves.

    Args:
        echoes: Cut to a box that reaches past `FIT_RADIUS_MM` around the void.
        mask: (x, y, z) in that box, where the phase is reliable.
        void: (x, y, z) mask in that box, the source's support.

    Returns:
        The source; None if it is no denser than a vein.
    """
    voxel_mm = echoes.grid.voxel_mm
    kernel = point_dipole_kernel(mask.shape, echoes.grid, mask.device)
    around, first = dilate(void, voxel_mm, FIT_RADIUS_MM) & mask & ~void, echoes.magnitude[0]
    darkness = (1 - first / masked_median(first, around)).nan_to_num_().clamp_(0, 1)
    prior_ppm = (VOID_PRIOR_SD_PPM * darkness**2).clamp_(min=TISSUE_PRIOR_SD_PPM) * void
    fitted_ppm, rest = torch.zeros_like(prior_ppm), fit_step_field(echoes, mask)
    for round_ in range(ROUNDS):
        if round_:
            without = echoes.less_field(apply_kernel(fitted_ppm, kernel))
            rest = fit_step_field(without, mask, rest.offset_steps_rad)
        fitted_ppm = _refit(rest, rest.weight**TRUST_POWER * around, fitted_ppm, prior_ppm, kernel)
        # Each voxel's moment is shared among those around it by their darkness, keeping the sum.
        shares = fitted_ppm / smooth(prior_ppm, voxel_mm, NET_SIGMA_MM).clamp_(min=TINY)
        chi_ppm = smooth(shares, voxel_mm, NET_SIGMA_MM) * prior_ppm
        low, high = smooth(chi_ppm, voxel_mm, DENSE_SIGMA_MM).aminmax()
        density = max(low / VENOUS_PPM[0], high / VENOUS_PPM[1])
        # A source so weak makes no wraps, so further rounds would find the same.
        if density < HOPELESS_DENSITY:
            break
    return VoidSource(fitted_ppm, chi_ppm) if density > 1 else None
