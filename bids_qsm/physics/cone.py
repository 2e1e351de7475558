"""The direction of B0, estimated from the magic-angle cone in the field's power spectrum.

The dipole kernel is zero at the magic angle, so the field's spectrum is weak on a cone about that
direction. The power in each direction is compared with what every candidate's cone would leave.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import TINY, smooth
from bids_qsm.physics.grids.fourier import frequencies_per_mm, to_kspace
from bids_qsm.physics.grids.geometry import Grid

# Longer waves are too few, and shorter ones are mostly noise.
LONGEST_WAVE_MM, SHORTEST_WAVE_MM, SHORTEST_WAVE_VOXELS = 20.0, 4.0, 2.5
TAPER_SIGMA_MM = 5.0
SHELLS, BINS_PER_AXIS, LEAST_WAVES = 12, 24, 300
# The power that is left on a brain's cone, in units of D².
FLOOR = 0.02
CANDIDATES = 3000


@dataclass(frozen=True)
class Spectrum:
    """A field's angular power spectrum, binned by the direction of k. It is on the CPU.

    Attributes:
        directions: (bin, 3), unit vectors in voxel axes.
        log_power: (bin,), the mean log power, each sample's less the mean of its shell of |k|.
        counts: (bin,), the number of k-space samples.
    """

    directions: Tensor
    log_power: Tensor
    counts: Tensor

    def agreement(self, b0_directions: Tensor) -> Tensor:
        """Pearson correlation of the log power with log(D² + `FLOOR`), weighted by `counts`.

        Args:
            b0_directions: (candidate, 3), unit vectors in voxel axes. Each has its dipole kernel D.

        Returns:
            (candidate,), 1 at best.
        """
        model = (1 / 3 - (b0_directions @ self.directions.T) ** 2).square_().add_(FLOOR).log_()
        weights = self.counts / self.counts.sum()
        model, power = (one - (one @ weights)[..., None] for one in (model, self.log_power))
        variances = (model**2 @ weights) * (power**2 @ weights)
        return (model * power) @ weights / variances.clamp(min=TINY).sqrt()

    def agreement_with(self, b0_direction: tuple[float, ...]) -> float:
        """The `agreement` of one direction of B0, given as a unit vector in voxel axes."""
        return float(self.agreement(torch.tensor([b0_direction]).float())[0])

    @functools.cached_property
    def best(self) -> tuple[float, ...]:
        """The unit vector that agrees best, to a fraction of a degree, by a two-level search."""
        candidates = _fibonacci_cap(CANDIDATES, 0.0)
        rough = candidates[self.agreement(candidates).argmax()]
        # A reflection takes the small cap about the third axis to that direction.
        normal = torch.nn.functional.normalize(rough + torch.tensor([0, 0, 1.0]), dim=0)
        cap = _fibonacci_cap(300, math.cos(math.radians(3)))
        candidates = 2 * (cap @ normal)[:, None] * normal - cap
        return tuple(candidates[self.agreement(candidates).argmax()].tolist())


def _fibonacci_cap(count: int, least_height: float) -> Tensor:
    """A Fibonacci lattice: even points on the sphere's cap about the third axis."""
    heights, azimuths = torch.linspace(1, least_height, count), 2.39996 * torch.arange(count)
    radii = (1 - heights**2).sqrt()
    return torch.stack([radii * azimuths.cos(), radii * azimuths.sin(), heights], 1)


def angle_deg(one: tuple[float, ...], other: tuple[float, ...]) -> float:
    """The angle between two unit vectors, from 0 to 90°: their signs do not matter."""
    return math.degrees(math.acos(min(1.0, abs(float(np.dot(one, other))))))


def _taper(mask: Tensor, voxel_mm: tuple[float, ...]) -> Tensor:
    """A window that falls smoothly to zero at a mask's edge, against spectral leakage."""
    coverage = smooth(mask.float(), voxel_mm, TAPER_SIGMA_MM)
    return (2.5 * coverage / coverage.max().clamp(min=TINY) - 1.5).clamp_(min=0).square_()


def _band_samples(volume: Tensor, grid: Grid) -> tuple[Tensor, Tensor, Tensor]:
    """In the band that is used: each k-space sample's direction, shell and power. On the CPU."""
    kx, ky, kz = frequencies_per_mm(volume.shape, grid.voxel_mm, volume.device)
    per_mm = (kx**2 + ky**2 + kz**2).sqrt_()
    low, high = (
        1 / LONGEST_WAVE_MM,
        1 / max(SHORTEST_WAVE_MM, SHORTEST_WAVE_VOXELS * max(grid.voxel_mm)),
    )
    band = (per_mm > low) & (per_mm < high)
    directions = (
        torch.stack([k.expand_as(band)[band] for k in (kx, ky, kz)], 1) / per_mm[band][:, None]
    )
    shells = (SHELLS * (per_mm[band] - low) / (high - low)).long().clamp_(max=SHELLS - 1)
    return directions.cpu(), shells.cpu(), to_kspace(volume)[band].abs().square_().cpu()


def directional_spectrum(laplacian: Tensor, weight: Tensor, grid: Grid) -> Spectrum | None:
    """The angular power spectrum of a field's Laplacian, which has no background field.

    It is a periodogram of the tapered Laplacian, whitened over shells of |k|.

    Args:
        laplacian: (x, y, z), of the total field, in any unit.
        weight: (x, y, z), from 0 to 1, and zero where the Laplacian is not valid.
        grid: Gives the voxel size. Its direction of B0 is not used.

    Returns:
        The spectrum; None if too little tissue is in view.
    """
    window = _taper(weight > 0, grid.voxel_mm).mul_(weight)
    directions, shells, power = _band_samples(laplacian * window, grid)
    if len(power) * float(window.square().mean()) < LEAST_WAVES or not power.any():
        return None
    log_power = power.clamp_(min=1e-9 * float(power.mean())).log_()
    log_power -= (shells.bincount(log_power) / shells.bincount().clamp(min=1))[shells]
    places = ((directions + 1) * (BINS_PER_AXIS / 2)).long().clamp_(max=BINS_PER_AXIS - 1)
    bins = (places * BINS_PER_AXIS ** torch.arange(3)).sum(1).unique(return_inverse=True)[1]
    counts, sums = bins.bincount().float(), torch.stack([bins.bincount(a) for a in directions.T], 1)
    return Spectrum(
        torch.nn.functional.normalize(sums, dim=1), bins.bincount(log_power) / counts, counts
    )
