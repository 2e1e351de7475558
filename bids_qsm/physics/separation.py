"""Paramagnetic and diamagnetic sources apart: χ is their difference, and R2′ follows their sum.

    χ = p - d,    R2* = R2 + r (p + d)    (Shin et al. 2021)

Where R2 is not measured, it is modelled too, as R2 = R₀ + a p + b d.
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
# Fluid decays more slowly than any tissue, and the ventricles lie this deep.
CSF_R2_FRACTION, VENTRICLE_DEPTH_MM = 0.8, 15.0
# The median of less fluid than this is further from the truth than the brain's own.
LEAST_CSF_ML = 0.1
# An edge is a step of this many typical ones: in χ, and in R2* once that is blurred.
CHI_EDGE, R2STAR_EDGE, GUIDE_SIGMA_MM = 1.1, 0.7, 0.8
DIFFUSION_ITERATIONS, DIFFUSION_TIME_STEP = 12, 1 / 7


@dataclass(frozen=True)
class R2Model:
    """R₀ in 1/s, and a and b in 1/s a ppm."""

    plain: float
    iron: float
    myelin: float

    @classmethod
    def at(cls, field_strength_t: float) -> "R2Model":
        """The model at a field strength in tesla, scaled from its values at 3 T."""
        at_3t = BASELINE_R2_PER_S, IRON_R2_PER_S_PPM, MYELIN_R2_PER_S_PPM
        return cls(*(round(math.sqrt(field_strength_t / 3) * rate, 2) for rate in at_3t))


@dataclass(frozen=True)
class Sources:
    """Both are positive. Their difference is χ less `zero_ppm`, which is that of the `fluid`."""

    paramagnetic_ppm: Tensor
    diamagnetic_ppm: Tensor
    zero_ppm: float
    fluid: Tensor
    has_ventricles: bool


def _robust_step_sd(volume: Tensor, valid: Tensor) -> float:
    steps = volume.diff(dim=0, append=volume[-1:]).abs_()
    return max(MEDIAN_TO_SD * float(masked_median(steps, interior(valid))), TINY)


class AnisotropicDiffusion:
    """Diffusion that stops at the edges of χ, which is much cleaner than R2*, and at R2*'s own."""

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
        """What the first round took from small structures is smoothed too, and given back."""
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
    """The model stands in wherever `r2_per_s` is NaN or absent."""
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
