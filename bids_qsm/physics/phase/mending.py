"""Correcting what can be corrected in a scan's echoes, before any field is fitted to them."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import erode
from bids_qsm.physics.grids.geometry import along_axis, decimate, strides_for
from bids_qsm.physics.phase.echoes import Echoes, wrap
from bids_qsm.physics.phase.slice_offsets import jitter_rad, offset_steps
from bids_qsm.physics.phase.stray_echo import find_stray_echo, train_misfit

SLICE_JITTER_RAD = 0.02
COARSE_MM = 4.0
# Nearer the surface, signal is lost to bone and air, and sound echoes disagree too.
CORE_DEPTH_MM = 8.0
LEAST_CORE_VOXELS = 200


@dataclass(frozen=True)
class Mending:
    """The echoes to use, and what was found. `stray_echo` counts among those that were given."""

    echoes: Echoes
    slice_offsets: bool = False
    stray_echo: int | None = None
    echoes_disagree: bool = False


def _without_slice_offsets(echoes: Echoes, brain: Tensor) -> Echoes | None:
    steps = [offset_steps(echoes, brain, axis) for axis in range(3)]
    jitters = list(map(jitter_rad, steps))
    if max(jitters) < SLICE_JITTER_RAD:
        return None
    axis = jitters.index(max(jitters))
    offsets = torch.nn.functional.pad(steps[axis].angle().cumsum(0), (1, 0))
    return replace(echoes, phase_rad=wrap(echoes.phase_rad - along_axis(offsets, axis)))


def mend_echoes(echoes: Echoes, brain: Tensor) -> Mending:
    """Remove the slices' own offsets, and leave out one echo that does not fit the others."""
    if len(echoes) == 1:
        return Mending(echoes)
    levelled = _without_slice_offsets(echoes, brain)
    mending = Mending(levelled or echoes, slice_offsets=levelled is not None)
    strides = strides_for(echoes.grid.voxel_mm, COARSE_MM)
    coarse = mending.echoes.decimated(strides)
    core = erode(decimate(brain, strides), coarse.grid.voxel_mm, CORE_DEPTH_MM)
    if len(echoes) < 3 or core.sum() < LEAST_CORE_VOXELS or train_misfit(coarse, core) <= 1:
        return mending
    stray = find_stray_echo(coarse, core)
    if stray is None:
        return replace(mending, echoes_disagree=True)
    return replace(mending, echoes=mending.echoes.without(stray), stray_echo=stray)
