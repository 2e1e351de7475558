"""Phase corrections before any field is fitted: slice-wise offsets, and an outlying echo."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import erode
from bids_qsm.physics.grids.geometry import along_axis, decimate, strides_for
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.physics.phase.slice_offsets import (
    JITTER_RAD,
    echo_steps,
    fast_offsets_rad,
    field_jitter_ppm,
    jitter_rad,
    least_jitter_ppm,
    offset_steps,
)
from bids_qsm.physics.phase.stray_echo import find_stray_echo, train_misfit

COARSE_MM = 4.0
# Nearer the surface, signal is lost to bone and air, and sound echoes disagree too.
CORE_DEPTH_MM = 8.0
LEAST_CORE_VOXELS = 200
# A brain's own field jumps by up to this much between slices, and must not be levelled.
ANATOMY_JITTER_PPM = 0.001


@dataclass(frozen=True)
class PhaseCorrections:
    """The corrected echoes, and what was found.

    Attributes:
        echoes: The echoes to use.
        slice_offsets: Whether slice-wise phase offsets were removed.
        slice_field_ppm: If so, the SD of the field's jumps from slice to slice.
        stray_echo: The index, among the given echoes, of an outlier that was left out; or None.
        echoes_disagree: Whether the phase is not linear in echo time, with no one echo to blame.
    """

    echoes: Echoes
    slice_offsets: bool = False
    slice_field_ppm: float = 0.0
    stray_echo: int | None = None
    echoes_disagree: bool = False


def _remove_slice_offsets(echoes: Echoes, brain: Tensor) -> PhaseCorrections:
    """Remove each slice's phase at TE = 0, and then the field's jumps from slice to slice."""
    steps = [offset_steps(echoes, brain, axis) for axis in range(3)]
    excess = [
        max(
            jitter_rad(own) / JITTER_RAD,
            field_jitter_ppm(echoes, brain, axis) / least_jitter_ppm(echoes),
        )
        for axis, own in enumerate(steps)
    ]
    if max(excess) < 1:
        return PhaseCorrections(echoes)
    axis = excess.index(max(excess))
    offsets_rad = torch.nn.functional.pad(steps[axis].angle().cumsum(0), (1, 0))
    echoes = echoes.less_phase([along_axis(offsets_rad, axis)] * len(echoes))
    if (jitter_ppm := field_jitter_ppm(echoes, brain, axis)) > ANATOMY_JITTER_PPM:
        echoes = echoes.less_phase(
            along_axis(fast_offsets_rad(echo_steps(echoes, brain, axis, echo)), axis)
            for echo in range(len(echoes))
        )
    return PhaseCorrections(echoes, True, jitter_ppm)


def correct_phase(echoes: Echoes, brain: Tensor) -> PhaseCorrections:
    """Remove slice-wise phase offsets, and leave out one echo that does not fit the others.

    Args:
        echoes: The first correction needs two or more, and the second four.
        brain: (x, y, z) mask.

    Returns:
        The echoes, unchanged if nothing was found, and the findings.
    """
    if len(echoes) == 1:
        return PhaseCorrections(echoes)
    corrected = _remove_slice_offsets(echoes, brain)
    strides = strides_for(echoes.grid.voxel_mm, COARSE_MM)
    coarse = corrected.echoes.decimated(strides)
    core = erode(decimate(brain, strides), coarse.grid.voxel_mm, CORE_DEPTH_MM)
    if len(echoes) < 3 or core.sum() < LEAST_CORE_VOXELS or train_misfit(coarse, core) <= 1:
        return corrected
    stray = find_stray_echo(coarse, core)
    if stray is None:
        return replace(corrected, echoes_disagree=True)
    return replace(corrected, echoes=corrected.echoes.without(stray), stray_echo=stray)
