"""Echoes on a coarse grid, where whatever is smooth in their phase is quick to estimate."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import largest_component, smooth
from bids_qsm.physics.grids.geometry import along_axis, decimate, interpolate_decimated, strides_for
from bids_qsm.physics.grids.integration import unwrap_least_squares
from bids_qsm.physics.phase.echoes import Echoes, wrap


@dataclass(frozen=True)
class CoarseEchoes:
    """Decimated echoes, with a first estimate of their frequency.

    Attributes:
        phase_rad: (echo, x, y, z), wrapped.
        magnitude: (echo, x, y, z).
        times_s: The echo times.
        mask: (x, y, z), the largest connected component of the decimated mask.
        rad_per_s: (x, y, z), the frequency from the first two echoes' unwrapped phase difference.
        strides: Fine voxels for each coarse one, along each axis.
        voxel_mm: The coarse voxel's three sides.
    """

    phase_rad: Tensor
    magnitude: Tensor
    times_s: tuple[float, ...]
    mask: Tensor
    rad_per_s: Tensor
    strides: tuple[int, ...]
    voxel_mm: tuple[float, ...]

    @classmethod
    def of(
        cls,
        echoes: Echoes,
        mask: Tensor,
        coarse_mm: float,
        without_wraps: Callable[[Tensor, Tensor], Tensor] = unwrap_least_squares,
    ) -> "CoarseEchoes":
        """Decimate echoes, and unwrap the first two's phase difference.

        Args:
            echoes: Two or more.
            mask: (x, y, z), on their grid.
            coarse_mm: About the voxel size to sample at; 0 keeps their grid.
            without_wraps: The spatial unwrapping, which takes a wrapped phase and its mask.
        """
        strides, times_s = strides_for(echoes.grid.voxel_mm, coarse_mm), echoes.times_s
        voxel_mm = tuple(n * mm for n, mm in zip(strides, echoes.grid.voxel_mm, strict=True))
        phase, magnitude = decimate(echoes.phase_rad, strides), decimate(echoes.magnitude, strides)
        mask = largest_component(decimate(mask, strides))
        rad_per_s = without_wraps(phase[1] - phase[0], mask) / (times_s[1] - times_s[0])
        return cls(phase, magnitude, times_s, mask, rad_per_s, strides, voxel_mm)

    @property
    def triples(self) -> range:
        """The first echo of every three in a row."""
        return range(len(self.times_s) - 2)

    def spacing_ratio(self, first: int) -> float:
        """The second spacing of the three echoes from `first` on, over their first spacing."""
        t0, t1, t2 = self.times_s[first : first + 3]
        return (t2 - t1) / (t1 - t0)

    def weight(self, first: int) -> Tensor:
        """The weight of a `bend`, (x, y, z): the third echo's squared magnitude in the mask."""
        return self.magnitude[first + 2] ** 2 * self.mask

    def bend(self, first: int) -> Tensor:
        """The phase's second difference over three echoes, which may be unevenly spaced.

        Args:
            first: The index of the first of them.

        Returns:
            How far the third lies from the line through the other two: (x, y, z), wrapped radians.
        """
        p0, p1, p2 = self.phase_rad[first : first + 3]
        expected = self.rad_per_s * (self.times_s[first + 1] - self.times_s[first])
        step = expected + wrap(p1 - p0 - expected)
        return wrap(p2 - p1 - step * self.spacing_ratio(first))

    def smoothed_bend(self, first: int, sigma_mm: float) -> Tensor:
        """The weighted local mean of a `bend`, by Gaussian smoothing of its phasor.

        Args:
            first: The index of the first of the three echoes.
            sigma_mm: The Gaussian's SD.

        Returns:
            Complex (x, y, z), whose angle is the mean in radians.
        """
        return smooth(torch.polar(self.weight(first), self.bend(first)), self.voxel_mm, sigma_mm)

    def refine(self, volume: Tensor, shape: torch.Size) -> Tensor:
        """Interpolate a smooth, coarse volume trilinearly to `shape`, the echoes' own grid."""
        return interpolate_decimated(volume, self.strides, shape)


def fit_polynomial(volume: Tensor, weight: Tensor, degree: int) -> Tensor:
    """Weighted least-squares fit of a polynomial in x, y and z.

    Args:
        volume: (x, y, z), without wraps.
        weight: (x, y, z), not negative, on any scale.
        degree: The polynomial's total degree.

    Returns:
        The polynomial's value in every voxel, (x, y, z) in the volume's unit.
    """
    axes = [
        along_axis(torch.linspace(-1, 1, size, device=volume.device), axis).expand(volume.shape)
        for axis, size in enumerate(volume.shape)
    ]
    ones = torch.ones_like(volume)
    terms = itertools.combinations_with_replacement([ones, *axes], degree)
    design = torch.stack([math.prod(term, start=ones).flatten() for term in terms])
    weighted = design * (weight / weight.sum()).flatten()
    normal = weighted @ design.T + 1e-7 * torch.eye(len(design), device=volume.device)
    return (torch.linalg.solve(normal, weighted @ volume.flatten()) @ design).reshape(volume.shape)
