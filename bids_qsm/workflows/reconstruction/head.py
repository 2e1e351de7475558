"""Finding the brain in a scan, by our mask or the user's, and cutting the scan down to it."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy.brain_mask import extract_brain
from bids_qsm.anatomy.scan_images import VIEW_MARGIN_MM, ScanImages
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.derivatives.record import Step
from bids_qsm.errors import DataError
from bids_qsm.networks.device import CPU
from bids_qsm.physics.grids.geometry import Box, Grid, scale_to_head
from bids_qsm.physics.grids.zero_filling import nearest
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.physics.phase.motion import ringing_percent
from bids_qsm.physics.phase.sharpness import Sharpness, measure_sharpness
from bids_qsm.workflows.running.fallback import compute_on
from bids_qsm.workflows.running.resources import FINE_MM

# A small crop of a brain has no long waves for fine voxels to lose.
LEAST_FINE_BRAIN_MM3 = 200_000


@dataclass(frozen=True)
class Head:
    """Where a scan's brain is. `view` places these volumes in the full grid, `affine` in the world.

    Its echoes' grid is `scale` times their true size, so that a small specimen is like a head.
    """

    first_magnitude: Tensor
    brain: Tensor
    affine: np.ndarray
    view: Box
    scale: float
    mask_step: Step
    source: str
    echo_times_s: tuple[float, ...]
    field_strength_t: float
    motion_percent: float | None
    sharpness: Sharpness
    # That of the scan's files, if the scanner interpolated them.
    stored_shape: tuple[int, ...] | None
    # Whether it is reconstructed as `fine_scans` explains.
    is_fine: bool

    @property
    def steps(self) -> list[Step]:
        """What was done to get here."""
        voxel_mm = tuple(round(mm, 3) for mm in Grid.from_affine(self.affine).voxel_mm)
        steps = [Step("acquired-grid", voxel_size_mm=voxel_mm)] if self.stored_shape else []
        rescaling = [Step("rescale", factor=self.scale)] if self.scale > 1 else []
        return [*steps, self.mask_step, *rescaling]

    def images(self, valid: Tensor, chi_ppm: Tensor, r2star_per_s: Tensor | None) -> ScanImages:
        """The head with these maps of it."""
        return ScanImages(
            self.affine,
            self.brain,
            valid,
            chi_ppm,
            self.first_magnitude,
            r2star_per_s,
            view=self.view,
            echo_times_s=self.echo_times_s,
            field_strength_t=self.field_strength_t,
            stored_shape=self.stored_shape,
        )


def find_brain(magnitude: Volume, device: torch.device, name: str) -> tuple[Tensor, Step]:
    """Our own mask, on the CPU."""
    (brain, guided), _ = compute_on(device, lambda on: extract_brain(magnitude.to(on)), name)
    return brain.cpu(), Step("brain-mask", template_guided=guided)


def head_view(brain: Volume, *, crop: bool) -> tuple[Box, float]:
    """The part of a grid that is kept around a brain mask, and `scale_to_head` for it."""
    voxel_mm = Grid.from_affine(brain.affine).voxel_mm
    scale, kept = scale_to_head(brain.data, voxel_mm), brain.data | (not crop)
    return Box.within(kept, tuple(scale * mm for mm in voxel_mm), VIEW_MARGIN_MM), scale


def isolate_head(
    echoes: Echoes,
    affine: np.ndarray,
    brain: Tensor | None,
    source: str,
    device: torch.device = CPU,
    *,
    crop: bool,
    stored_shape: tuple[int, ...] | None = None,
) -> tuple[Head, Echoes]:
    """Find the brain unless it is given, and let go of the rest of the field of view.

    If the files were interpolated to a `stored_shape`, `brain` may have that too.
    """
    shape = tuple(echoes.magnitude.shape[1:])
    brain = None if brain is None else nearest(brain, shape)
    magnitude, step = Volume(echoes.magnitude[0], affine), Step("user-mask")
    if brain is None:
        brain, step = find_brain(magnitude, device, source)
    if not brain.any():
        remedy = "Look at the image, or give a mask with --masks."
        raise DataError(source, "no brain was found in the magnitude", remedy)
    view, scale = head_view(Volume(brain, affine), crop=crop)
    echoes = replace(echoes, grid=echoes.grid.scaled([scale] * 3))
    placed = magnitude.window(view.window).affine
    volumes = view.crop(magnitude.data), view.crop(brain)
    protocol = (echoes.times_s, echoes.field_strength_t)
    stored_shape = None if shape == stored_shape else stored_shape
    voxel_mm = echoes.grid.voxel_mm
    is_large = int(brain.count_nonzero()) * math.prod(voxel_mm) > LEAST_FINE_BRAIN_MM3
    head = Head(
        *volumes,
        placed,
        view,
        scale,
        step,
        source,
        *protocol,
        ringing_percent(echoes),
        measure_sharpness(echoes, brain),
        stored_shape,
        crop and is_large and min(voxel_mm) < FINE_MM,
    )
    # A fine scan is too large to be held twice.
    return head, echoes.window(view.window) if head.is_fine else echoes.cropped(view)
