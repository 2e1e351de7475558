"""A multi-echo gradient-echo acquisition."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from bids_qsm.physics.constants import GAMMA_MHZ_PER_T
from bids_qsm.physics.grids.geometry import Box, Grid, decimate


@dataclass(frozen=True)
class Echoes:
    """The images of a multi-echo gradient-echo scan, by rising echo time.

    Attributes:
        magnitude: (echo, x, y, z), all on one arbitrary scale.
        phase_rad: (echo, x, y, z), wrapped. It grows with the field.
        times_s: Each echo's time.
        field_strength_t: The main field, B0.
        grid: The voxel size and direction of B0.
    """

    magnitude: Tensor
    phase_rad: Tensor
    times_s: tuple[float, ...]
    field_strength_t: float
    grid: Grid

    def __len__(self) -> int:
        return len(self.times_s)

    @property
    def rad_per_ppm(self) -> list[float]:
        """The phase that one ppm of field gives at each echo: γ B₀ TE, in radians."""
        return [2 * math.pi * GAMMA_MHZ_PER_T * self.field_strength_t * t for t in self.times_s]

    def cropped(self, box: Box) -> "Echoes":
        """The same echoes inside a box."""
        return replace(self, magnitude=box.crop(self.magnitude), phase_rad=box.crop(self.phase_rad))

    def decimated(self, strides: tuple[int, ...]) -> "Echoes":
        """The same echoes at every n-th voxel along each axis."""
        magnitude, phase_rad = (decimate(x, strides) for x in (self.magnitude, self.phase_rad))
        return replace(
            self, magnitude=magnitude, phase_rad=phase_rad, grid=self.grid.scaled(strides)
        )

    def window(self, sides: Sequence[slice]) -> "Echoes":
        """A part of each echo, without a copy. Axes past those of `sides` stay whole."""
        index = (slice(None), *sides)
        return replace(self, magnitude=self.magnitude[index], phase_rad=self.phase_rad[index])

    def less_phase(self, removed_rad: Iterable[Tensor]) -> "Echoes":
        """Subtract a phase from each echo, and wrap the result.

        Args:
            removed_rad: One tensor for each echo, which is or broadcasts to (x, y, z).

        Returns:
            The echoes with the new phase, in single precision.
        """
        phase_rad = torch.empty_like(self.phase_rad, dtype=torch.float32)
        for result, phase, removed in zip(phase_rad, self.phase_rad, removed_rad, strict=True):
            result.copy_(wrap(phase - removed))
        return replace(self, phase_rad=phase_rad)

    def less_field(self, field_ppm: Tensor) -> "Echoes":
        """Demodulate an (x, y, z) field, in ppm: the echoes as they would be without it."""
        return self.less_phase(gain * field_ppm for gain in self.rad_per_ppm)

    def negated(self) -> "Echoes":
        """The same echoes, had the phase been stored with the other sign."""
        return replace(self, phase_rad=-self.phase_rad)

    def copied(self, dtype: torch.dtype) -> "Echoes":
        """A copy in this precision. Half precision takes half the memory, and is only to store."""
        magnitude, phase_rad = (x.to(dtype, copy=True) for x in (self.magnitude, self.phase_rad))
        return replace(self, magnitude=magnitude, phase_rad=phase_rad)

    def without(self, echo: int) -> "Echoes":
        """All echoes but the one of this index."""
        return self._only([index for index in range(len(self)) if index != echo])

    def from_echo(self, first: int) -> "Echoes":
        """This echo and the later ones, without a copy."""
        return self._only(slice(first, None))

    def _only(self, kept: list[int] | slice) -> "Echoes":
        times_s = tuple(np.asarray(self.times_s)[kept].tolist())
        return replace(
            self, magnitude=self.magnitude[kept], phase_rad=self.phase_rad[kept], times_s=times_s
        )

    def to(self, device: torch.device) -> "Echoes":
        """The same echoes on a device."""
        return replace(
            self, magnitude=self.magnitude.to(device), phase_rad=self.phase_rad.to(device)
        )


def wrap(phase_rad: Tensor) -> Tensor:
    """Wrap a phase of any shape into [-π, π], as a new tensor."""
    return (phase_rad / (2 * math.pi)).round_().mul_(-2 * math.pi).add_(phase_rad)
