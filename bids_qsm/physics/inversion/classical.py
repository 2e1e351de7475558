"""Dipole inversion without a network."""

import math

import torch
from torch import Tensor

from bids_qsm.physics.grids.fourier import apply_kernel, frequencies_per_mm, to_image, to_kspace
from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.inversion.consistency import FieldModel, typical_ppm
from bids_qsm.physics.inversion.dipole import dipole_kernel
from bids_qsm.physics.inversion.noise_level import measure_noise

TKD_THRESHOLD = 0.15
# The weight of the total variation, as a multiple of typical χ times the ratio of noise to signal.
TV_WEIGHT_MM = 0.28
# As in the data step, a field without noise still does not fit a map of voxels exactly.
TV_LEAST_NOISE = 0.007
TV_ITERATIONS = 30
# ADMM's penalties on the gradient (as a multiple of the TV weight) and on the field.
TV_GRADIENT_PENALTY = 10.0
TV_FIELD_PENALTY = 0.1


def invert_tkd(field_ppm: Tensor, grid: Grid, *, threshold: float = TKD_THRESHOLD) -> Tensor:
    """Truncated k-space division (TKD; Shmueli et al. 2009), rescaled for the loss at the cone.

    Args:
        field_ppm: (x, y, z), the local field, zero outside its mask.
        grid: Its voxel size and direction of B0.
        threshold: The least |D| that is divided by.

    Returns:
        χ, (x, y, z) in ppm. It is not masked, and its mean over the volume is zero.
    """
    kernel = dipole_kernel(field_ppm.shape, grid, field_ppm.device)
    inverse = kernel.sign() / kernel.abs().clamp(min=threshold)
    # The mean response over directions, for which cos θ is uniform whatever the voxel shape.
    by_direction = 1 / 3 - torch.linspace(0, 1, 1001) ** 2
    response = float((by_direction.abs() / threshold).clamp(max=1).mean())
    return apply_kernel(field_ppm, inverse / response)


def tv_weight_for(field_ppm: Tensor, weight: Tensor, grid: Grid) -> Tensor:
    """Choose the total variation's regularisation weight from the scan's noise.

    α = σ² / b, for noise of variance σ² and gradients of χ of typical size b.

    Args:
        field_ppm: (x, y, z), the local field.
        weight: (x, y, z), the data weight from 0 to 1, zero outside the mask.
        grid: The voxel size and direction of B0.

    Returns:
        α for `invert_tv`, a scalar in ppm·mm.
    """
    model = FieldModel(weight > 0, grid)
    noise = measure_noise(field_ppm, weight, model.kernel, grid)
    typical = typical_ppm(model.quick_map(field_ppm, weight), model.mask)
    return TV_WEIGHT_MM * typical * noise.middle.clamp(min=TV_LEAST_NOISE)


def invert_tv(
    field_ppm: Tensor,
    weight: Tensor,
    grid: Grid,
    *,
    tv_weight: Tensor | float,
    iterations: int = TV_ITERATIONS,
) -> Tensor:
    """Total variation (TV) dipole inversion by ADMM (Bilgic et al. 2014; Milovic et al. 2018).

    It minimises ½‖W(Dχ - field)‖² + α‖∇χ‖₁, with anisotropic TV. The lowest frequencies swing
    about the solution for dozens of iterations, so the result is the mean of the last two thirds.

    Args:
        field_ppm: (x, y, z), the local field.
        weight: W, (x, y, z), from 0 to 1 and zero outside the mask.
        grid: The voxel size and direction of B0.
        tv_weight: α, in ppm·mm.
        iterations: Of ADMM.

    Returns:
        χ, (x, y, z) in ppm. It is not masked, and its mean over the volume is zero.
    """
    shape, voxel_mm = field_ppm.shape, grid.voxel_mm
    kernel = dipole_kernel(shape, grid, field_ppm.device)
    frequencies = zip(frequencies_per_mm(shape, voxel_mm, field_ppm.device), voxel_mm, strict=True)
    negative_laplacian = sum((2 * torch.sin(math.pi * k * mm) / mm) ** 2 for k, mm in frequencies)
    penalty = TV_GRADIENT_PENALTY * tv_weight
    threshold_ppm = 1 / TV_GRADIENT_PENALTY
    inverse = 1 / (TV_FIELD_PENALTY * kernel**2 + penalty * negative_laplacian).clamp(min=1e-9)
    inverse[0, 0, 0] = 0
    from_field, from_gradient = TV_FIELD_PENALTY * kernel * inverse, penalty * inverse
    trust = weight**2 / (weight**2 + TV_FIELD_PENALTY)

    field_goal, field_dual = field_ppm * weight, torch.zeros_like(field_ppm)
    divergence = torch.zeros_like(field_ppm)
    gradient_duals = [torch.zeros_like(field_ppm) for _ in range(3)]
    mean, burn_in = torch.zeros_like(field_ppm), iterations // 3
    for iteration in range(iterations):
        spectrum = to_kspace(field_goal).mul_(from_field) + to_kspace(divergence) * from_gradient
        chi = to_image(spectrum, shape)
        if iteration >= burn_in:
            mean.add_(chi, alpha=1 / (iterations - burn_in))
        divergence.zero_()
        for axis, (dual, mm) in enumerate(zip(gradient_duals, voxel_mm, strict=True)):
            gradient = chi.roll(-1, axis).sub_(chi).div_(mm).add_(dual)
            torch.clamp(gradient, -threshold_ppm, threshold_ppm, out=dual)
            goal = gradient.sub_(dual, alpha=2)
            divergence.add_(goal.roll(1, axis).sub_(goal), alpha=1 / mm)
        modelled = to_image(spectrum.mul_(kernel), shape).add_(field_dual)
        field_dual = (modelled - field_ppm).mul_(trust)
        field_goal = modelled.sub_(field_dual, alpha=2)
    return mean
