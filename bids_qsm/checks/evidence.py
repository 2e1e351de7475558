"""What a check is given, and what it gives back."""

import functools
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from bids_qsm.dataset.derivatives.record import LargeSource, Quality, Step
from bids_qsm.physics.grids.filters import erode
from bids_qsm.physics.grids.geometry import decimate, interpolate_decimated, strides_for
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.physics.phase.phase_corrections import CORE_DEPTH_MM, PhaseCorrections
from bids_qsm.physics.phase.phase_singularities import find_singularities, singularities_move
from bids_qsm.physics.phase.sharpness import Sharpness

COARSE_MM = 2.0
_DIRECTIONS = (("left", "right"), ("back", "front"), ("lower", "upper"))
# In SDs of the brain's own voxels about their centre.
OFF_CENTRE = 0.5


@dataclass(frozen=True)
class Fault:
    """What to tell the user: the cause, where it is and the remedy. `place` is a mask to draw."""

    text: str
    place: Tensor | None = None


@dataclass(frozen=True)
class ScanEvidence:
    """A scan before its reconstruction. `echoes` are as read, and `mask` says who found `brain`."""

    echoes: Echoes
    corrections: PhaseCorrections
    brain: Tensor
    mask: Step
    motion_percent: float | None = None
    sharpness: Sharpness = field(default_factory=Sharpness)
    metadata: dict[str, Any] = field(default_factory=dict)

    @functools.cached_property
    def strides(self) -> tuple[int, ...]:
        """The steps, in voxels of the scan, between those of the coarse grid."""
        return strides_for(self.echoes.grid.voxel_mm, COARSE_MM)

    @functools.cached_property
    def coarse(self) -> Echoes:
        """The mended echoes at about 2 mm."""
        return self.corrections.echoes.decimated(self.strides)

    @functools.cached_property
    def core(self) -> Tensor:
        """A mask on the coarse grid of the brain well away from its surface."""
        return erode(self.coarse_brain, self.coarse.grid.voxel_mm, CORE_DEPTH_MM)

    @functools.cached_property
    def poles(self) -> Tensor | None:
        """A mask on the coarse grid of where the first echo's fringe lines end, if any do."""
        first = self.coarse.magnitude[0], self.coarse.phase_rad[0]
        return find_singularities(*first, self.coarse_brain, self.coarse.grid.voxel_mm)

    @functools.cached_property
    def poles_cancel(self) -> bool:
        """Whether no pole is left in the field, because each is the same in all echoes."""
        if self.poles is None:
            return True
        return len(self.coarse) > 1 and not singularities_move(self.coarse, self.poles, self.core)

    @property
    def coarse_brain(self) -> Tensor:
        """The brain on the coarse grid."""
        return decimate(self.brain, self.strides)

    def refine(self, place: Tensor) -> Tensor:
        """A coarse mask on the scan's own grid."""
        return interpolate_decimated(place.float(), self.strides, self.brain.shape) > 0.5


@dataclass(frozen=True)
class MapEvidence:
    """A finished map. `lost` is deep tissue that it lacks; `slow_ppm` is its slow contrast."""

    brain: Tensor
    mask: Step
    voxel_mm: tuple[float, ...]
    quality: Quality
    lost: Tensor
    slow_ppm: float | None
    sources: tuple[LargeSource, ...] = ()
    sources_isolated: bool = False
    has_one_echo: bool = False


def whereabouts(place: Tensor, brain: Tensor) -> str:
    """Such as "the left front part of the brain"; both masks are in RAS order."""
    voxels = brain.cpu().nonzero().float()
    offsets = (place.nonzero().float().mean(0) - voxels.mean(0)) / voxels.std(0)
    words = [_DIRECTIONS[axis][int(offsets[axis] > 0)] for axis in (2, 0, 1)]
    off_centre = torch.abs(offsets[[2, 0, 1]]) > OFF_CENTRE
    chosen = [word for word, far in zip(words, off_centre, strict=True) if far]
    return f"the {' '.join(chosen) or 'central'} part of the brain"
