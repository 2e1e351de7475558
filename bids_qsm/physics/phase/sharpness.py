"""A scan's effective sharpness: the peak of its point spread function, as a share of the ideal.

Two causes blur a scan without a trace in its header or in the air around the head. Partial Fourier
that was filled with zeros leaves one side of k-space empty. And a head that drifts by D during the
scan lies elsewhere for each line of the slowest axis a, which to first order adds to the phase

    Δₐ / 2π · Σⱼ Dⱼ ∂ₐ∂ⱼm / m,

where m is the magnitude and Δₐ the voxel's side. No field explains that, as it is there at TE = 0.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import TINY, erode, masked_median, smooth
from bids_qsm.physics.grids.zero_filling import line_spectra
from bids_qsm.physics.phase.echoes import Echoes, wrap

# An empty side of k-space has less than this share of the other side's power.
EMPTY_SHARE = 0.1
# The drift is fitted in cubes at these quantiles of the brain along each axis.
CUBE_VOXELS, CUBE_MARGIN_VOXELS, CUBE_QUANTILES = 20, 4, (0.15, 0.5, 0.85)
CORE_DEPTH_MM, LEAST_BRAIN_ML, DARKEST_SHARE, SIGMA_MM = 5.0, 250.0, 0.2, 1.0
# Partial volume and flow mimic a drift, but explain up to 3% of a real scan's fine phase.
LEAST_EXPLAINED = 0.05
ROBUST_ROUNDS, ROBUST_MEDIANS = 3, 4.0


@dataclass(frozen=True)
class Sharpness:
    """What blurs a scan.

    Attributes:
        acquired_shares: The share of k-space along each axis that is not empty.
        drift_mm: The RMS distance that the brain moved, from the scan's start to its end.
        drift_peak: The share of the point spread function's peak that this leaves.
    """

    acquired_shares: tuple[float, ...] = (1.0, 1.0, 1.0)
    drift_mm: float = 0.0
    drift_peak: float = 1.0

    @property
    def peak(self) -> float:
        """The Strehl ratio of both causes together: 1 for a sharp scan."""
        return math.prod(self.acquired_shares) * self.drift_peak


def _acquired_share(power: Tensor) -> float:
    """Filters and interpolation dim both sides alike, and so do not count."""
    half = (len(power) - 1) // 2
    inward = torch.stack([power[1 : half + 1].flip(0), power[-half:]])
    # A ramp of phase shifts the peak, and so makes the centre lopsided without emptying it.
    is_lopsided = inward < EMPTY_SHARE * inward.flip(0).clamp(max=power.median())
    count = int(is_lopsided.sum(1).max())
    return round(1 - (count + bool(count)) / len(power), 3)


def _cubes(core: Tensor) -> list[tuple[slice, ...]]:
    places = core[::2, ::2, ::2].nonzero().float() * 2
    starts = places.quantile(torch.tensor(CUBE_QUANTILES), 0).long() - CUBE_VOXELS // 2
    starts = starts.clamp_(min=0).minimum(torch.tensor(core.shape) - CUBE_VOXELS)
    corners = itertools.product(*starts.T.tolist())
    return [tuple(slice(first, first + CUBE_VOXELS) for first in corner) for corner in corners]


def _second_difference(volume: Tensor, axis: int, step: Callable[[Tensor], Tensor]) -> Tensor:
    return step(volume.roll(1, axis) - volume) + step(volume.roll(-1, axis) - volume)


def _robust_fit(design: Tensor, nuisance: Tensor, values: Tensor) -> tuple[Tensor, float]:
    """The design's coefficients, and the share of variance that it explains beyond `nuisance`."""
    both, weight = torch.cat([design, nuisance], 1), torch.ones_like(values)

    def fit(columns: Tensor) -> tuple[Tensor, Tensor]:
        weighted = columns.T * weight
        coefficients = torch.linalg.pinv(weighted @ columns, hermitian=True) @ (weighted @ values)
        return coefficients, values - columns @ coefficients

    for _ in range(ROBUST_ROUNDS):
        residual = fit(both)[1]
        weight = 1 / (1 + (residual / (ROBUST_MEDIANS * residual.abs().median() + TINY)) ** 2)
    (coefficients, residual), before = fit(both), fit(nuisance)[1]
    explained = 1 - (weight * residual**2).sum() / ((weight * before**2).sum() + TINY)
    return coefficients[: design.shape[1]], float(explained)


class _Sample:
    """The first two echoes in a few cubes of the brain, which lie one after another along x."""

    def __init__(self, echoes: Echoes, core: Tensor) -> None:
        cubes, (first_s, second_s, *_) = _cubes(core), echoes.times_s
        self.voxel_mm, self._lever = echoes.grid.voxel_mm, first_s / (second_s - first_s)

        def gathered(volume: Tensor) -> Tensor:
            return torch.cat([volume[cube] for cube in cubes])

        inner = torch.zeros((CUBE_VOXELS,) * 3, dtype=torch.bool)
        inner[(slice(CUBE_MARGIN_VOXELS, -CUBE_MARGIN_VOXELS),) * 3] = True
        self._used = gathered(core) & inner.repeat(len(cubes), 1, 1)
        self.phases_rad = [gathered(phase).float() for phase in echoes.phase_rad[:2]]
        sizes = (gathered(size).float() for size in echoes.magnitude[:2])
        self.magnitudes = [
            m.clamp(min=DARKEST_SHARE * masked_median(m, self._used) + TINY) for m in sizes
        ]
        corners = torch.tensor([[side.start for side in cube] for cube in cubes])
        places = self._used.nonzero()
        places = corners[places[:, 0] // CUBE_VOXELS] + places % CUBE_VOXELS
        self.places_mm = (places - places.double().mean(0)) * torch.tensor(self.voxel_mm)

    def detail(self, volume: Tensor, step: Callable[[Tensor], Tensor] = torch.positive) -> Tensor:
        """The smoothed Laplacian at the sample's voxels, which needs no unwrapping."""
        laplacian = torch.stack([_second_difference(volume, axis, step) for axis in range(3)]).sum(
            0
        )
        in_voxels = [max(mm, SIGMA_MM) for mm in self.voxel_mm]
        return smooth(laplacian, in_voxels, SIGMA_MM)[self._used].double()

    def at_zero(self, first: Tensor, second: Tensor) -> Tensor:
        """From two echoes to TE = 0."""
        return (1 + self._lever) * first - self._lever * second

    def slope(self, volume: Tensor, axis: int) -> Tensor:
        """To fourth order, since the drift shows in the finest detail."""
        near, far = (volume.roll(-n, axis) - volume.roll(n, axis) for n in (1, 2))
        return (8 * near - far) / (12 * self.voxel_mm[axis])

    def curvature(self, volume: Tensor, axis: int, other: int) -> Tensor:
        if axis != other:
            return self.slope(self.slope(volume, axis), other)
        return _second_difference(volume, axis, torch.positive) / self.voxel_mm[axis] ** 2


def _drift_mm(echoes: Echoes, core: Tensor) -> Tensor | None:
    """The rigid drift at some of the brain's voxels, (voxel, 3), if one is evident."""
    sample = _Sample(echoes, core)
    values = sample.at_zero(*(sample.detail(phase, wrap) for phase in sample.phases_rad))
    hessian = {
        pair: sample.detail(
            sample.at_zero(*(sample.curvature(m, *pair) / m for m in sample.magnitudes))
        )
        for pair in itertools.combinations_with_replacement(range(3), 2)
    }
    # The phase also follows the magnitude itself, its slopes and its Laplacian, for other reasons.
    nuisance = [
        sample.detail(volume)
        for m in sample.magnitudes
        for volume in (
            m.log(),
            *(sample.slope(m, axis) / m for axis in range(3)),
            torch.stack([sample.curvature(m, axis, axis) for axis in range(3)]).sum(0) / m,
        )
    ]
    fits = []
    for slowest, mm in enumerate(sample.voxel_mm):
        pairs = ((min(slowest, axis), max(slowest, axis)) for axis in range(3))
        shifts = torch.stack([hessian[pair] for pair in pairs], 1) * mm / (2 * math.pi)
        design = torch.cat([shifts, torch.linalg.cross(sample.places_mm, shifts)], 1)
        fits.append(_robust_fit(design, torch.stack(nuisance, 1), values))
    motion, explained = max(fits, key=lambda fit: fit[1])
    if explained < LEAST_EXPLAINED:
        return None
    return motion[:3] + torch.linalg.cross(motion[None, 3:], sample.places_mm)


def measure_sharpness(echoes: Echoes, brain: Tensor) -> Sharpness:
    """Measure partial Fourier from the last echo's spectrum, and a drift by robust regression.

    Args:
        echoes: Of the whole field of view, on the CPU. A drift is seen only with two or more.
        brain: (x, y, z) mask. A drift is not looked for in a small part of a brain.

    Returns:
        Both causes, and what they leave of the point spread function's peak.
    """
    shares = tuple(map(_acquired_share, line_spectra(echoes.magnitude[-1], echoes.phase_rad[-1])))
    voxel_mm = echoes.grid.voxel_mm
    is_large = int(brain.sum()) * math.prod(voxel_mm) > 1000 * LEAST_BRAIN_ML
    if len(echoes) < 2 or not is_large or min(brain.shape) < CUBE_VOXELS:
        return Sharpness(shares)
    if (drift_mm := _drift_mm(echoes, erode(brain, voxel_mm, CORE_DEPTH_MM))) is None:
        return Sharpness(shares)
    # A drift of one voxel spreads the phase over k-space with an SD of 2π / 12.
    variance = (drift_mm / torch.tensor(voxel_mm) * 2 * math.pi / 12).square().sum(1)
    rms_mm = drift_mm.square().sum(1).mean().sqrt()
    return Sharpness(shares, round(float(rms_mm), 1), float((-variance / 2).exp().mean()))
