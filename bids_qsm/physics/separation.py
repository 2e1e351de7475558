"""Susceptibility source separation (χ-separation): χ is a difference, and R2′ follows the sum.

    χ = p - d,    R2* = R2 + r (p + d)    (Shin et al. 2021)

p and d are the paramagnetic and the diamagnetic source, and r is the relaxivity. Where R2 is not
measured, it is modelled too, as R2 = R₀ + a p + b d.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import TINY, erode, interior, masked_median, smooth_weighted
from bids_qsm.physics.phase.echo_fit import MEDIAN_TO_SD

# R₀, a and b at 3 T. With the sources that adults have, they give T2 of about 90 ms in the cortex,
# 75 ms in white matter and 55 ms in the pallidum. R2 grows about as the root of the field.
BASELINE_R2_PER_S, IRON_R2_PER_S_PPM, MYELIN_R2_PER_S_PPM = 7.0, 68.0, 137.0
# CSF decays more slowly than any tissue, and the ventricles lie this deep.
CSF_R2_FRACTION, VENTRICLE_DEPTH_MM = 0.8, 15.0
# The median of less CSF than this is further from the truth than the brain's own.
LEAST_CSF_ML = 0.1
# The conductance's edge scales, in robust SDs of a step: in χ, and in R2* once that is blurred.
CHI_EDGE, R2STAR_EDGE, GUIDE_SIGMA_MM = 1.1, 0.7, 0.8
DIFFUSION_ITERATIONS, DIFFUSION_TIME_STEP = 12, 1 / 7


@dataclass(frozen=True)
class R2Model:
    """The linear model R2 = R₀ + a p + b d, for scans without a measured R2.

    Attributes:
        plain: R₀, the rate without any source, in 1/s.
        iron: a, in 1/s for each ppm of paramagnetic source.
        myelin: b, in 1/s for each ppm of diamagnetic source.
    """

    plain: float
    iron: float
    myelin: float

    @classmethod
    def at(cls, field_strength_t: float) -> "R2Model":
        """The model at a field strength in tesla, scaled from 3 T by the root of the field."""
        at_3t = BASELINE_R2_PER_S, IRON_R2_PER_S_PPM, MYELIN_R2_PER_S_PPM
        return cls(*(round(math.sqrt(field_strength_t / 3) * rate, 2) for rate in at_3t))


@dataclass(frozen=True)
class Sources:
    """The separated sources. Neither is negative, and their difference is χ less `zero_ppm`.

    Attributes:
        paramagnetic_ppm: (x, y, z), zero where the maps are not valid.
        diamagnetic_ppm: (x, y, z), likewise.
        zero_ppm: The reference: the median χ of the ventricles' CSF, or else of all valid voxels.
        fluid: (x, y, z), the mask of CSF, found by its low R2*.
        has_ventricles: Whether there was enough deep CSF to serve as the reference.
    """

    paramagnetic_ppm: Tensor
    diamagnetic_ppm: Tensor
    zero_ppm: float
    fluid: Tensor
    has_ventricles: bool


def _robust_step_sd(volume: Tensor, valid: Tensor) -> float:
    steps = volume.diff(dim=0, append=volume[-1:]).abs_()
    return max(MEDIAN_TO_SD * float(masked_median(steps, interior(valid))), TINY)


class AnisotropicDiffusion:
    """Edge-guided anisotropic diffusion (after Perona and Malik 1990), to denoise R2* and R2′.

    The conductance falls at the edges of χ, which is much cleaner than R2*, and at R2*'s own. It
    is computed once from these guides, so the filter is linear.

    Args:
        chi_ppm: (x, y, z), the first guide.
        r2star_per_s: (x, y, z), the second guide, which is blurred first.
        valid: (x, y, z) mask. Nothing diffuses across its edge.
        voxel_mm: The voxel's three sides.
    """

    def __init__(
        self, chi_ppm: Tensor, r2star_per_s: Tensor, valid: Tensor, voxel_mm: tuple[float, ...]
    ) -> None:
        blurred = smooth_weighted(r2star_per_s, valid, voxel_mm, GUIDE_SIGMA_MM)
        guides = (
            chi_ppm / (CHI_EDGE * _robust_step_sd(chi_ppm, valid)),
            blurred / (R2STAR_EDGE * _robust_step_sd(r2star_per_s, valid) / math.sqrt(2)),
        )
        self._conductances = []
        for axis, mm in enumerate(voxel_mm):
            first, second = (guide.diff(dim=axis).square_() for guide in guides)
            count = first.shape[axis]
            inside = valid.narrow(axis, 0, count) & valid.narrow(axis, 1, count)
            rate = DIFFUSION_TIME_STEP * (min(voxel_mm) / mm) ** 2
            self._conductances.append(
                first.add_(second).mul_(-0.5).clamp_(min=-30).exp_().mul_(rate * inside)
            )

    def __call__(self, volume: Tensor) -> Tensor:
        """Denoise with twicing: what diffusion took from small structures is diffused and added.

        Args:
            volume: (x, y, z), in any unit.

        Returns:
            (x, y, z) in that unit, unchanged outside `valid`.
        """
        smoothed = self._diffused(volume)
        return smoothed.add_(self._diffused(volume - smoothed))

    def _diffused(self, volume: Tensor) -> Tensor:
        volume = volume.clone()
        for _ in range(DIFFUSION_ITERATIONS):
            fluxes = [
                volume.diff(dim=axis).mul_(rate) for axis, rate in enumerate(self._conductances)
            ]
            for axis, flux in enumerate(fluxes):
                volume.narrow(axis, 0, flux.shape[axis]).add_(flux)
                volume.narrow(axis, 1, flux.shape[axis]).sub_(flux)
        return volume


def separate(
    chi_ppm: Tensor,
    r2star_per_s: Tensor,
    r2_per_s: Tensor | None,
    valid: Tensor,
    voxel_mm: tuple[float, ...],
    relaxivity_per_s_ppm: float,
    model: R2Model,
) -> Sources:
    """χ-separation (Shin et al. 2021), solved in closed form in each voxel after denoising R2*.

    χ is referenced to the ventricles' CSF first. Where a source would be negative it is set to
    zero, and the other one takes all of χ.

    Args:
        chi_ppm: (x, y, z), with any reference.
        r2star_per_s: (x, y, z).
        r2_per_s: (x, y, z), or None. `model` stands in wherever it is NaN or absent.
        valid: (x, y, z) mask of where χ and R2* hold.
        voxel_mm: The voxel's three sides.
        relaxivity_per_s_ppm: r, the R2′ that a ppm of either source adds.
        model: R2 at the scan's field strength. Its R₀ also sets the threshold for CSF.

    Returns:
        Both sources in ppm, with their reference.
    """
    denoised = AnisotropicDiffusion(chi_ppm, r2star_per_s, valid, voxel_mm)
    rates, relaxivity = denoised(r2star_per_s), relaxivity_per_s_ppm
    fluid = valid & (rates < CSF_R2_FRACTION * model.plain)
    ventricles = interior(fluid) & erode(valid, voxel_mm, VENTRICLE_DEPTH_MM)
    has_ventricles = int(ventricles.sum()) * math.prod(voxel_mm) > 1000 * LEAST_CSF_ML
    zero_ppm = float(chi_ppm[ventricles].median() if has_ventricles else chi_ppm[valid].median())
    chi_ppm = chi_ppm - zero_ppm
    rest = rates - model.plain - (relaxivity + model.iron) * chi_ppm
    diamagnetic = rest / (2 * relaxivity + model.iron + model.myelin)
    if r2_per_s is not None:
        modelled = rates - relaxivity * (2 * diamagnetic + chi_ppm)
        r2prime = denoised(r2star_per_s - torch.where(r2_per_s.isnan(), modelled, r2_per_s))
        diamagnetic = (r2prime / relaxivity - chi_ppm) / 2
    diamagnetic = diamagnetic.maximum(-chi_ppm).clamp_(min=0) * valid
    return Sources((diamagnetic + chi_ppm) * valid, diamagnetic, zero_ppm, fluid, has_ventricles)
