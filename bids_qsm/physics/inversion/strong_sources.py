"""Finding large bleeds and calcifications in the field, so that they can be taken out of the phase.

Such a source's field is still large at the brain's edge, where background removal takes it for
background; and beside the source it wraps from voxel to voxel. Both leave shadows all over a map.
With the source's own dipole field out of the phase, what remains is an ordinary brain.

A strong source is sparse, so it is found by iterated soft thresholding (Beck and Teboulle 2009),
which also fills in the cone. Only the field's Laplacian is compared, so no background matters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from bids_qsm.physics.grids.filters import dilate, fill_holes, interior, smooth
from bids_qsm.physics.grids.fourier import apply_kernel
from bids_qsm.physics.grids.geometry import strides_for
from bids_qsm.physics.inversion.consistency import FieldModel
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.physics.phase.step_field import fit_step_field
from bids_qsm.physics.phase.total_field import TotalField

# Blurred by this much, no nucleus, vein or microbleed reaches this level.
BODY_SIGMA_MM, STRONG_PPM = 3.0, 0.3
# A body ends where it falls below this share of its blurred self, or to a nucleus's level.
EDGE_SHARE, EDGE_PPM, EDGE_SIGMA_MM, EDGE_REACH_MM = 0.6, 0.15, 0.6, 5.0
PARTIAL_VOLUME_MM = 1.5
# More than this share of the mask is the object itself, and no lesion in it.
LARGEST_SHARE = 0.25
# Blood at the surface has often lost its outermost voxels from the mask.
ROOM_MM = 4.0
ROUNDS, ITERATIONS, POISSON_ITERATIONS, MOMENTUM = 3, 5, 2, 0.5
# The threshold is above most healthy tissue's values. The first iterations start higher still.
THRESHOLD_PPM, FIRST_THRESHOLDS = 0.12, 4.0
# Finer detail than this stays only where it is an edge of this height, in data of this weight.
DETAIL_SIGMA_MM, DETAIL_PPM, DETAIL_WEIGHT = 0.8, 0.15, 0.2
SCREENING_MM, SCREENING_SHARE = 2.0, 0.8


def strong_bodies(chi_ppm: Tensor, inside: Tensor, voxel_mm: Sequence[float]) -> Tensor:
    """The voxels of a map's large, strong sources of either sign, whose cores lie `inside`."""
    found, slow_ppm = torch.zeros_like(inside), smooth(chi_ppm * inside, voxel_mm, BODY_SIGMA_MM)
    for sign in (1, -1):
        if (cores := sign * slow_ppm > STRONG_PPM).any():
            edge_ppm = (sign * EDGE_SHARE * slow_ppm).clamp_(min=EDGE_PPM)
            above = sign * smooth(chi_ppm, voxel_mm, EDGE_SIGMA_MM) > edge_ppm
            found |= fill_holes(dilate(cores, voxel_mm, EDGE_REACH_MM) & above)
    return found if found.sum() < LARGEST_SHARE * inside.sum() else torch.zeros_like(found)


@dataclass(frozen=True)
class _Data:
    """The Laplacian of a field that the `known` sources have been taken out of already."""

    model: FieldModel
    laplacian: Tensor
    weight: Tensor
    known_ppm: Tensor | None = None

    def coarse(self) -> "_Data":
        strides = strides_for(self.model.grid.voxel_mm, SCREENING_MM)
        mask, laplacian, weight = (
            functional.avg_pool3d(volume[None], strides, ceil_mode=True)[0]
            for volume in (self.model.mask.float(), self.laplacian, self.weight)
        )
        return _Data(FieldModel(mask > 0.99, self.model.grid.scaled(strides)), laplacian, weight)


def _sparse_map(data: _Data) -> Tensor:
    """The sparse sources, the known ones among them, that best explain the data."""
    model, weight, is_first = data.model, data.weight, data.known_ppm is None
    background, voxel_mm, inverse = (
        model.remove_background,
        model.grid.voxel_mm,
        model.quick_inverse(),
    )
    laplacian, room = background.kept(data.laplacian), dilate(model.mask, voxel_mm, ROOM_MM)
    known = torch.zeros_like(weight) if data.known_ppm is None else data.known_ppm
    chi = ahead = known
    for iteration in range(ITERATIONS):
        explained = background.source(apply_kernel(ahead - known, model.kernel))
        residual = background.solve(laplacian - explained, iterations=POISSON_ITERATIONS)
        # At first the poorest voxels, which are the source's own, are all that shows it.
        proposal = apply_kernel(residual if is_first else residual * weight, inverse) * room + ahead
        level = smooth(proposal, voxel_mm, DETAIL_SIGMA_MM)
        detail = ((proposal - level).abs_() / DETAIL_PPM).clamp_(max=1)
        proposal = level.lerp_(proposal, detail.mul_((weight / DETAIL_WEIGHT).clamp_(max=1)))
        # Nothing is taken off where the signal is poor, nor off a source that is found already.
        found = (smooth(chi, voxel_mm, DETAIL_SIGMA_MM) / STRONG_PPM).square_()
        threshold = THRESHOLD_PPM * weight**2 / (1 + found)
        if is_first:
            threshold *= 1 + FIRST_THRESHOLDS * (1 - iteration / ITERATIONS) * weight**4
        previous, chi = chi, proposal - proposal.clamp(-threshold, threshold)
        ahead = chi + MOMENTUM * (chi - previous)
    return chi


def _may_have_sources(data: _Data) -> bool:
    """A quick look on a coarse grid, which is all that a healthy scan pays."""
    coarse = data.coarse()
    chi_ppm, model = _sparse_map(coarse) / SCREENING_SHARE, coarse.model
    return bool(strong_bodies(chi_ppm, model.mask, model.grid.voxel_mm).any())


@dataclass(frozen=True)
class StrongSources:
    """Large bleeds: their susceptibility, which may reach past the mask, and its field, in ppm."""

    chi_ppm: Tensor
    field_ppm: Tensor

    def removed_from(self, echoes: Echoes) -> Echoes:
        """The echoes without the sources' field, and without signal in the sources themselves.

        What is left of the phase there is mostly the model's error, and would streak.
        """
        own = dilate(self.chi_ppm.abs() > EDGE_PPM, echoes.grid.voxel_mm, 1.0)
        return replace(echoes.less_field(self.field_ppm), magnitude=echoes.magnitude * ~own)

    def negated(self) -> "StrongSources":
        """The same sources, had the phase been stored with the other sign."""
        return StrongSources(-self.chi_ppm, -self.field_ppm)

    def to(self, device: torch.device) -> "StrongSources":
        """The same on a device."""
        return StrongSources(self.chi_ppm.to(device), self.field_ppm.to(device))


def find_strong_sources(echoes: Echoes, total: TotalField) -> StrongSources | None:
    """`total` was fitted to these echoes. Each round fits them anew, less what was found so far."""
    model = FieldModel(interior(total.mask), echoes.grid, high_pass=len(echoes) == 1)
    data, voxel_mm = _Data(model, total.laplacian(), total.weight), echoes.grid.voxel_mm
    if not _may_have_sources(data):
        return None
    sources = None
    for _ in range(ROUNDS):
        if sources is not None:
            rest = fit_step_field(echoes.less_field(sources.field_ppm), total.mask)
            data = _Data(model, rest.laplacian(), rest.weight, sources.chi_ppm)
            del rest
        chi_ppm = _sparse_map(data)
        if not (bodies := strong_bodies(chi_ppm, model.mask, voxel_mm)).any():
            return None
        chi_ppm *= dilate(bodies, voxel_mm, PARTIAL_VOLUME_MM)
        sources = StrongSources(chi_ppm, apply_kernel(chi_ppm, model.kernel))
    return sources
