"""R2* by a monoexponential fit, corrected for macroscopic field gradients and the noise floor.

    m(t) = √( (S₀ F(t) e^(-R2* t))² + σ² ),    ln F = Σ cₐ ln sinc(θₐ(t) / 2)

θₐ is the phase's step across a voxel along axis a. An excited slice loses signal as the sinc says,
with c = 1 (Fernández-Seara and Wehrli 2000). A Fourier-encoded axis loses none, until at a step of
π its echo leaves k-space. A scanner's filters put it in between, so c is fitted to each scan, from
the log decay's curvature where the gradient is steep; and echoes near that step are left out.
"""

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import TINY, erode, interior, smooth
from bids_qsm.physics.grids.geometry import decimate, interpolate_decimated, strides_for
from bids_qsm.physics.phase.echo_fit import image_noise
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.physics.workers import for_each

# The gradient that counts is the smooth one from air and bone, and not a vein's.
GRADIENT_SIGMA_MM = 2.0
CALIBRATION_STEPS_RAD, LARGEST_STEP_RAD = (0.8, 1.5), 2.2
CALIBRATION_DEPTH_MM = 4.0
LEAST_CALIBRATION_VOXELS, LARGEST_LOG_RESIDUAL = 200, 0.2
GAUSS_NEWTON_ITERATIONS, VOXELS_AT_ONCE = 3, 2**16
FASTEST_DECAY = 5.0
# Saturation piles this share of the brain onto one value, with others just below it.
LEAST_SATURATED_SHARE, JUST_BELOW = 0.001, 0.97


def saturation_level(echoes: Echoes, mask: Tensor) -> float | None:
    """Detect clipping of the magnitude, from a pile of voxels at the first echo's maximum.

    Args:
        echoes: Only the first magnitude is read.
        mask: (x, y, z), the brain.

    Returns:
        The value at which the magnitude was clipped, in its own units; None if it was not.
    """
    first = echoes.magnitude[0] * mask
    at_top = int((first == (top := first.max())).count_nonzero())
    near = int((first > JUST_BELOW * top).count_nonzero()) - at_top
    least = max(LEAST_SATURATED_SHARE * int(mask.count_nonzero()), 10)
    is_clipped = at_top > least and near > 0.02 * at_top
    return float(top) if is_clipped else None


def _steps_rad_per_s(echoes: Echoes, mask: Tensor, voxels: Tensor) -> Tensor:
    """θ / t, as (axis, voxel of the mask)."""
    strides = strides_for(echoes.grid.voxel_mm, GRADIENT_SIGMA_MM)
    coarse_mm, change = (
        echoes.grid.scaled(strides).voxel_mm,
        echoes.phase_rad[1] - echoes.phase_rad[0],
    )
    weight, steps = decimate(echoes.magnitude[1] * interior(mask), strides), []
    for axis in range(3):
        step = decimate(change.diff(dim=axis, append=change.narrow(axis, -1, 1)), strides)
        mean = smooth(torch.polar(weight.float(), step.float()), coarse_mm, GRADIENT_SIGMA_MM)
        steps.append(interpolate_decimated(mean.angle().abs_(), strides, mask.shape).take(voxels))
    return torch.stack(steps) / (echoes.times_s[1] - echoes.times_s[0])


def line_fit(values: Tensor, weights: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """Weighted least-squares fit of a straight line over the echoes, in each voxel.

    Args:
        values: (..., echo, voxel).
        weights: (..., echo, voxel), not negative, on any scale.
        times: (echo, 1).

    Returns:
        The intercept, and the slope for each unit of `times`. Both are (..., 1, voxel).
    """
    weights = weights / weights.sum(-2, keepdim=True).clamp_(min=TINY**2)
    mean_time = (weights * times).sum(-2, keepdim=True)
    lever = weights * (times - mean_time)
    variance = (lever * (times - mean_time)).sum(-2, keepdim=True).clamp_(min=TINY)
    slope = (lever * values).sum(-2, keepdim=True) / variance
    return (weights * values).sum(-2, keepdim=True) - slope * mean_time, slope


def _usable(magnitude: Tensor, steps_rad: Tensor, ceiling: float | None) -> Tensor:
    """The first two echoes that are not saturated always are, or else the last two."""
    unsaturated = magnitude < (ceiling or torch.inf)
    unsaturated[-2:] |= unsaturated.sum(0) < 2
    return unsaturated & ((steps_rad.amax(0) < LARGEST_STEP_RAD) | (unsaturated.cumsum(0) <= 2))


def _log_sinc(steps_rad: Tensor) -> Tensor:
    return (steps_rad.clamp(max=1.5 * torch.pi) / (2 * torch.pi)).sinc_().log_()


def _sinc_exponents(
    magnitude: Tensor, steps: Tensor, is_deep: Tensor, times_s: Tensor, ceiling: float | None
) -> Tensor:
    """c, by regressing the log magnitude on the log sincs, each less its straight line in time."""
    steep = (steps.amax(0) * times_s[-1] > CALIBRATION_STEPS_RAD[0]) & is_deep
    if len(times_s) < 3 or steep.sum() < LEAST_CALIBRATION_VOXELS:
        return steps.new_zeros(3)
    chosen = steep.nonzero()[:: 1 + int(steep.sum()) // VOXELS_AT_ONCE, 0]
    magnitude, steps_rad = magnitude[:, chosen].clamp(min=TINY), steps[:, None, chosen] * times_s
    usable = _usable(magnitude, steps_rad, ceiling) & (steps_rad.amax(0) < CALIBRATION_STEPS_RAD[1])
    weights = usable * (magnitude / magnitude[0]).median(1, keepdim=True).values ** 2
    curves = torch.cat([_log_sinc(steps_rad), magnitude.log()[None]])
    intercept, slope = line_fit(curves, weights, times_s)
    residuals = (
        (curves - intercept - slope * times_s).clamp_(-LARGEST_LOG_RESIDUAL, LARGEST_LOG_RESIDUAL)
        * weights.sqrt()
    ).flatten(1)
    normal = (residuals[:3] @ residuals.T).double()
    # An axis without steep voxels says nothing, and gets none.
    ridge = (1e-3 * normal[:, :3].trace() + 1e-3) * torch.eye(3, device=normal.device)
    return torch.linalg.solve(normal[:, :3] + ridge, normal[:, 3]).clamp(0, 1).float()


def _decay_per_s(
    magnitude: Tensor, log_loss: Tensor, usable: Tensor, times_s: Tensor, noise: Tensor
) -> Tensor:
    """A log-linear fit starts it, and Gauss-Newton steps on the magnitude end it."""
    scale = magnitude.amax(0).clamp_(min=TINY)
    magnitude, floor = (magnitude / scale).clamp_(min=1e-3), (noise / scale).square_()
    intercept, slope = line_fit(magnitude.log() - log_loss, usable * magnitude**2, times_s)
    for _ in range(GAUSS_NEWTON_ITERATIONS):
        power = (2 * (intercept + slope * times_s + log_loss)).clamp_(-20, 4).exp_()
        # The mean of a Rician value is √(S² + σ²) for a strong signal, and √(π/2) σ for none.
        expected = (power + floor * (1 + (torch.pi / 2 - 1) * floor / (floor + power))).sqrt_()
        jacobian = power / expected
        intercept_step, slope_step = line_fit(
            ((magnitude - expected) / jacobian).clamp_(-2, 2), usable * jacobian**2, times_s
        )
        intercept, slope = intercept + intercept_step, slope + slope_step
    return -slope[0]


def fit_r2star(echoes: Echoes, mask: Tensor) -> Tensor:
    """Fit R2* in each voxel by nonlinear least squares, with the module's signal model.

    The sinc correction follows Fernández-Seara and Wehrli 2000, and the noise floor is Rician.
    Saturated samples are left out.

    Args:
        echoes: Two or more. The first two's phase gives the field's gradient.
        mask: (x, y, z), the voxels to fit.

    Returns:
        (x, y, z) in 1/s, zero outside `mask`. It lies from 0 to `FASTEST_DECAY` over the first
        echo spacing.
    """
    voxels = mask.flatten().nonzero()[:, 0]
    magnitude = torch.stack([echo.take(voxels) for echo in echoes.magnitude]).float()
    steps = _steps_rad_per_s(echoes, mask, voxels)
    times_s, ceiling = magnitude.new_tensor(echoes.times_s)[:, None], saturation_level(echoes, mask)
    is_deep = erode(mask, echoes.grid.voxel_mm, CALIBRATION_DEPTH_MM).take(voxels)
    exponents = _sinc_exponents(magnitude, steps, is_deep, times_s, ceiling)
    noise = image_noise(echoes, mask)

    def fit(first: int) -> Tensor:
        own, own_steps = (v[:, first : first + VOXELS_AT_ONCE] for v in (magnitude, steps))
        steps_rad = own_steps[:, None] * times_s
        log_loss = torch.tensordot(exponents, _log_sinc(steps_rad), 1)
        return _decay_per_s(own, log_loss, _usable(own, steps_rad, ceiling), times_s, noise)

    rates = for_each(fit, range(0, magnitude.shape[1], VOXELS_AT_ONCE), on=mask.device)
    # Any faster decay leaves no signal in the second echo, and cannot be told.
    fastest_per_s = FASTEST_DECAY / (echoes.times_s[1] - echoes.times_s[0])
    return torch.zeros_like(mask, dtype=torch.float32).masked_scatter_(
        mask, torch.cat(rates).clamp_(0, fastest_per_s)
    )
