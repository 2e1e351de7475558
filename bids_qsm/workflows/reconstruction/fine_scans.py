"""Very fine scans: the whole head at 1 mm, and then the finer detail part by part.

A network sees a fixed number of voxels, and in fine ones too little of a nucleus to judge its
level. Nor would all of them fit in memory. Detail, though, depends only on the field nearby. So the
slow part of each map, and every verdict, is that of the scan as if it had been acquired at 1 mm.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from bids_qsm.checks.catalogue import Finding
from bids_qsm.dataset.derivatives.record import Step
from bids_qsm.errors import DataError
from bids_qsm.methods.base import MethodOptions
from bids_qsm.physics.grids.filters import TINY, apply_along_axes, smooth_weighted
from bids_qsm.physics.grids.geometry import Box
from bids_qsm.physics.grids.zero_filling import nearest, resampled
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.quantities import STEP_PPM
from bids_qsm.workflows.reconstruction.direction import StatedDirection
from bids_qsm.workflows.reconstruction.field import check_echoes, fit_head_field
from bids_qsm.workflows.reconstruction.head import Head
from bids_qsm.workflows.reconstruction.inversion import Reconstruction, reconstruct_maps
from bids_qsm.workflows.reconstruction.phase_sign import SignChoice
from bids_qsm.workflows.running.resources import FINE_MM, PART_VOXELS
from bids_qsm.workflows.running.stages import Stages

COARSE_MM = 1.0
# The parts give what varies faster than a Gaussian of this SD lets through.
DETAIL_SIGMA_MM = 1.5
PART_MARGIN_MM = 6.0

Window = tuple[slice, ...]


def split(region: Box, voxel_mm: Sequence[float]) -> Iterator[tuple[Window, Box]]:
    """Windows that tile a region, each with a box around it that has at most `PART_VOXELS`."""
    counts, margins = np.ones(3, int), np.round(PART_MARGIN_MM / np.array(voxel_mm)).astype(int)
    while math.prod(region.shape / counts + np.minimum(counts - 1, 2) * margins) > PART_VOXELS:
        counts[np.argmax(region.shape / counts * voxel_mm)] += 1
    firsts, lasts = np.array(region.start), np.add(region.start, region.shape)
    edges = (np.linspace(*axis).astype(int) for axis in zip(firsts, lasts, counts + 1, strict=True))
    for spans in itertools.product(*map(itertools.pairwise, edges)):
        lows, highs = np.transpose(spans)
        start, stop = np.maximum(lows - margins, firsts), np.minimum(highs + margins, lasts)
        box = Box(tuple(start.tolist()), tuple((stop - start).tolist()), region.full_shape)
        yield tuple(map(slice, lows, highs)), box


def _within(window: Window, box: Box) -> Window:
    """A window of the full grid, as one of a box that holds it."""
    sides = zip(window, box.start, strict=True)
    return tuple(slice(side.start - start, side.stop - start) for side, start in sides)


def _refined(coarse: Tensor, box: Box) -> Tensor:
    """Linear interpolation to a box of the fine grid. Both grids start at the same place."""
    matrices = []
    for size, side, fine_size in zip(coarse.shape, box.window, box.full_shape, strict=True):
        places = (torch.arange(side.start, side.stop) * (size / fine_size)).clamp_(max=size - 1)
        matrices.append((1 - (torch.arange(size)[:, None] - places).abs()).clamp_(min=0))
    return apply_along_axes(coarse.float(), matrices)


def _coarse_echoes(echoes: Echoes) -> Echoes:
    """The middle of their k-space."""
    sides = list(zip(echoes.magnitude.shape[1:], echoes.grid.voxel_mm, strict=True))
    shape = tuple(round(size * mm / COARSE_MM) if mm < FINE_MM else size for size, mm in sides)
    magnitude, phase_rad = torch.empty(len(echoes), *shape), torch.empty(len(echoes), *shape)
    for echo, (size, angle) in enumerate(zip(echoes.magnitude, echoes.phase_rad, strict=True)):
        parts = (resampled(part(angle).mul_(size), shape) for part in (torch.cos, torch.sin))
        image = torch.complex(*parts)
        magnitude[echo], phase_rad[echo] = image.abs(), image.angle()
    grid = echoes.grid.scaled([fine / size for (fine, _), size in zip(sides, shape, strict=True)])
    return replace(echoes, magnitude=magnitude, phase_rad=phase_rad, grid=grid)


@dataclass(frozen=True)
class FineScan:
    """A head, with its echoes in half precision within the `region` of its brain."""

    head: Head
    echoes: Echoes
    region: Box

    def _part(
        self,
        box: Box,
        coarse: Reconstruction,
        options: MethodOptions,
        device: torch.device,
        stages: Stages,
    ) -> Reconstruction | None:
        """As a slab's, with the whole head's sign and direction. None without usable phase."""
        # A mask that is open at both faces would get a wide margin, which only long waves need.
        brain = functional.pad(box.crop(self.head.brain)[1:, 1:, 1:], (1, 0) * 3)
        if not brain.any():
            return None
        head = replace(self.head, first_magnitude=box.crop(self.head.first_magnitude), brain=brain)
        echoes = self.echoes.window(_within(box.window, self.region)).copied(torch.float32)
        try:
            checked = check_echoes(head, echoes, options, device, stages)
        except DataError:
            return None
        del echoes
        stated = StatedDirection(by_user=coarse.b0_direction)
        fitted = fit_head_field(checked, options, device, stages, stated)
        del checked
        sign = SignChoice(coarse.phase_sign.sign)
        return reconstruct_maps(head, fitted, options, device, stages, sign)

    def _merged(
        self, box: Box, coarse: Reconstruction, part: Reconstruction | None
    ) -> Iterator[tuple[str, Tensor]]:
        """Each map within a box: the coarse one, plus the part's detail where it has any."""
        for name, (values, mask) in _maps_of(coarse).items():
            share = _refined(mask, box)
            merged = _refined(values, box).div_(share.clamp(min=TINY))
            if part is not None and name in (detailed := _maps_of(part)):
                finer, known = detailed[name]
                change, known = finer - merged, known & (share > 0.5)
                slow = smooth_weighted(change, known, self.echoes.grid.voxel_mm, DETAIL_SIGMA_MM)
                merged.addcmul_(change.sub_(slow), known)
            yield name, merged

    def with_detail(
        self, coarse: Reconstruction, options: MethodOptions, device: torch.device, stages: Stages
    ) -> Reconstruction:
        """The maps on this head's grid, from those of the head that `set_detail_aside` gave."""
        head, shape = self.head, tuple(self.head.brain.shape)
        maps, valid = {name: torch.zeros(shape) for name in _maps_of(coarse)}, head.brain.clone()
        for window, box in split(self.region, self.echoes.grid.voxel_mm):
            part, own = self._part(box, coarse, options, device, stages), _within(window, box)
            for name, merged in self._merged(box, coarse, part):
                maps[name][window] = merged[own]
            valid[window] &= _refined(coarse.images.valid, box)[own] > 0.5
            del part
        chi_ppm = maps["chi_ppm"].div_(STEP_PPM).round_().mul_(STEP_PPM).mul_(valid)
        if (rates := maps.get("r2star_per_s")) is not None:
            rates.clamp_(min=0).mul_(head.brain)
        later = coarse.steps[len(replace(head, stored_shape=None).steps) :]
        return replace(
            coarse,
            images=head.images(valid, chi_ppm, rates),
            local_ppm=maps["local_ppm"].mul_(valid),
            unexplained_ppm=nearest(coarse.unexplained_ppm, shape),
            findings=[_on_grid(finding, shape) for finding in coarse.findings],
            steps=[*head.steps, *later, Step("fine-detail", sigma_mm=DETAIL_SIGMA_MM)],
        )


def _on_grid(finding: Finding, shape: tuple[int, ...]) -> Finding:
    place = None if finding.place is None else nearest(finding.place.cpu(), shape)
    return replace(finding, place=place)


def _maps_of(result: Reconstruction) -> dict[str, tuple[Tensor, Tensor]]:
    """Each map that has detail, with its mask."""
    images = result.images
    maps = {
        "chi_ppm": (images.chi_ppm, images.valid),
        "local_ppm": (result.local_ppm, images.valid),
    }
    rates = images.r2star_per_s
    return maps if rates is None else maps | {"r2star_per_s": (rates, images.brain)}


def set_detail_aside(head: Head, echoes: Echoes) -> tuple[FineScan | None, Head, Echoes]:
    """A fine scan, and the head and echoes to reconstruct first. Any other scan stays as it is."""
    if not head.is_fine:
        return None, head, echoes
    coarse, region = _coarse_echoes(echoes), Box.within(head.brain, echoes.grid.voxel_mm, 2.0)
    shape = tuple(coarse.magnitude.shape[1:])
    coarse_head = replace(
        head,
        first_magnitude=coarse.magnitude[0].clone(),
        brain=nearest(head.brain, shape),
        affine=head.affine @ np.diag([*np.divide(head.brain.shape, shape), 1]),
        stored_shape=None,
        is_fine=False,
    )
    return (
        FineScan(head, echoes.window(region.window).copied(torch.half), region),
        coarse_head,
        coarse,
    )
