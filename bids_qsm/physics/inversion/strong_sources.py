"""Finding bleeds, calcifications and metal in the field, to take them out of the phase.

Such a source's field is still large at the brain's edge, where background removal takes it for
background; and beside the source it wraps from voxel to voxel. Both leave shadows all over a map.
With the source's own dipole field out of the phase, what remains is an ordinary brain. Sources
without signal are fitted by `signal_voids`.

A strong source is sparse, so it is found by iterated soft thresholding (Beck and Teboulle 2009),
which also fills in the cone. Only the field's Laplacian is compared, so no background matters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from bids_qsm.limits import return_free_memory
from bids_qsm.physics.grids.filters import (
    dilate,
    erode,
    fill_holes,
    interior,
    masked_median,
    smooth,
)
from bids_qsm.physics.grids.fourier import apply_kernel
from bids_qsm.physics.grids.geometry import Box, block_means, strides_for
from bids_qsm.physics.grids.integration import ends
from bids_qsm.physics.inversion.consistency import FieldModel
from bids_qsm.physics.inversion.dipole import point_dipole_kernel
from bids_qsm.physics.inversion.signal_voids import FIT_RADIUS_MM, VoidSource, fit_void
from bids_qsm.physics.phase.echoes import Echoes, wrap
from bids_qsm.physics.phase.step_field import StepField, fit_step_field
from bids_qsm.physics.phase.total_field import TotalField
from bids_qsm.physics.workers import for_each

# Blurred by this much, no nucleus, vein or microbleed reaches this level.
BODY_SIGMA_MM, STRONG_PPM = 3.0, 0.3
# A body ends where it falls below this share of its blurred self, or to a nucleus's level.
EDGE_SHARE, EDGE_PPM, EDGE_SIGMA_MM, EDGE_REACH_MM = 0.6, 0.15, 0.6, 5.0
PARTIAL_VOLUME_MM = 1.5
# More than this share of the mask is the object itself, and no lesion in it.
LARGEST_SHARE = 0.25
# Blood at the surface has often lost its outermost voxels from the mask.
SUPPORT_MARGIN_MM = 4.0
ROUNDS, ITERATIONS, POISSON_ITERATIONS, MOMENTUM = 3, 5, 2, 0.5
# The threshold is above most healthy tissue's values. The first iterations start higher still.
THRESHOLD_PPM, FIRST_THRESHOLDS = 0.12, 4.0
# Finer detail than this stays only where it is an edge of this height, in data of this weight.
DETAIL_SIGMA_MM, DETAIL_PPM, DETAIL_WEIGHT = 0.8, 0.15, 0.2
SCREENING_MM, SCREENING_SHARE = 2.0, 0.8
# A void's core has less than this share of the first echo's typical signal, and about it the phase
# has less than this weight. Poor phase further out is a vein's, such as lie around the pineal.
SILENT_SHARE, POOR_WEIGHT, BLOOMING_MM = 0.3, 0.5, 6.0
VOID_BOX_MM = FIT_RADIUS_MM + 4
CLOT_RADIUS_MM = 4.0


def segment_large_sources(chi_ppm: Tensor, inside: Tensor, voxel_mm: Sequence[float]) -> Tensor:
    """Segment a map's large, strong sources of either sign, by two thresholds.

    A core lies beyond ±`STRONG_PPM` in the blurred map. Its body is what passes a lower threshold
    near it, with holes filled.

    Args:
        chi_ppm: (x, y, z).
        inside: (x, y, z) mask. Only χ within it counts towards the cores.
        voxel_mm: The voxel's three sides.

    Returns:
        (x, y, z) mask; empty if the bodies are as large as `LARGEST_SHARE` of `inside`.
    """
    found, blurred_ppm = torch.zeros_like(inside), smooth(chi_ppm * inside, voxel_mm, BODY_SIGMA_MM)
    for sign in (1, -1):
        if (cores := sign * blurred_ppm > STRONG_PPM).any():
            edge_ppm = (sign * EDGE_SHARE * blurred_ppm).clamp_(min=EDGE_PPM)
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
            block_means(volume, strides)
            for volume in (self.model.mask, self.laplacian, self.weight)
        )
        return _Data(FieldModel(mask > 0.99, self.model.grid.scaled(strides)), laplacian, weight)


def _sparse_inversion(data: _Data) -> Tensor:
    """The sparse sources, with the known ones, by iterated soft thresholding with momentum."""
    model, weight, is_first = data.model, data.weight, data.known_ppm is None
    background, voxel_mm, inverse = (
        model.remove_background,
        model.grid.voxel_mm,
        model.quick_inverse(),
    )
    laplacian, support = (
        background.kept(data.laplacian),
        dilate(model.mask, voxel_mm, SUPPORT_MARGIN_MM),
    )
    known = torch.zeros_like(weight) if data.known_ppm is None else data.known_ppm
    chi = extrapolated = known
    for iteration in range(ITERATIONS):
        explained = background.source(apply_kernel(extrapolated - known, model.kernel))
        residual = background.solve(laplacian - explained, iterations=POISSON_ITERATIONS)
        # At first the poorest voxels, which are the source's own, are all that shows it.
        proposal = (
            apply_kernel(residual if is_first else residual * weight, inverse) * support
            + extrapolated
        )
        level = smooth(proposal, voxel_mm, DETAIL_SIGMA_MM)
        detail = ((proposal - level).abs_() / DETAIL_PPM).clamp_(max=1)
        proposal = level.lerp_(proposal, detail.mul_((weight / DETAIL_WEIGHT).clamp_(max=1)))
        # Nothing is taken off where the signal is poor, nor off a source that is found already.
        found = (smooth(chi, voxel_mm, DETAIL_SIGMA_MM) / STRONG_PPM).square_()
        threshold = THRESHOLD_PPM * weight**2 / (1 + found)
        if is_first:
            threshold *= 1 + FIRST_THRESHOLDS * (1 - iteration / ITERATIONS) * weight**4
        previous, chi = chi, proposal - proposal.clamp(-threshold, threshold)
        extrapolated = chi + MOMENTUM * (chi - previous)
    return chi


@dataclass(frozen=True)
class StrongSources:
    """A scan's strong sources, all in one. Each volume is (x, y, z).

    Attributes:
        chi_ppm: Their susceptibility, which may reach past the mask.
        field_ppm: Their dipole field.
        spoilt: The mask of where the phase is corrupted, in and beside them.
        voids: The part of that mask which belongs to sources without signal.
    """

    chi_ppm: Tensor
    field_ppm: Tensor
    spoilt: Tensor
    voids: Tensor

    def removed_from(self, echoes: Echoes) -> Echoes:
        """Demodulate the sources' field from the phase, and zero the magnitude where it is spoilt.

        What is left of the phase there is mostly the model's error, and would streak.

        Args:
            echoes: On the sources' grid.

        Returns:
            The echoes of the rest of the brain.
        """
        magnitude = echoes.magnitude * ~self.spoilt
        return replace(echoes.less_field(self.field_ppm), magnitude=magnitude)

    def take_out_of(self, total: StepField, echoes: Echoes) -> None:
        """Change a fit, in place, to that of the echoes `removed_from` gives, for much less work.

        Where the sources' field is gentle it changes no wrap, and its steps are simply subtracted.
        Only in a box around each source are they fitted anew.

        Args:
            total: The fit of the echoes with the sources.
            echoes: Those echoes.
        """
        total.echoes.magnitude.masked_fill_(self.spoilt, 0)
        phases = zip(total.echoes.phase_rad, echoes.phase_rad, echoes.rad_per_ppm, strict=True)
        for kept_rad, phase_rad, gain in phases:
            kept_rad.copy_(wrap(torch.sub(phase_rad, self.field_ppm, alpha=gain)))
        for axis in range(3):
            total.steps_along(axis).sub_(self.field_ppm.diff(dim=axis))

        def refit(part: tuple[slice, ...]) -> tuple[Box, StepField]:
            spans = [(side.start, side.stop) for side in part]
            box = Box.spanning(spans, self.spoilt.shape, echoes.grid.voxel_mm, VOID_BOX_MM)
            rest = StrongSources(*map(box.crop, vars(self).values())).removed_from(
                echoes.cropped(box)
            )
            return box, fit_step_field(rest, box.crop(total.mask), box.crop(total.offset_steps_rad))

        parts = ndimage.find_objects(_numbered(self.spoilt))
        for box, near in for_each(refit, parts, on=self.spoilt.device):
            total.weight[box.window] = near.weight
            for axis, steps_ppm in enumerate(total.steps_ppm):
                ends(steps_ppm[box.window], axis)[0].copy_(near.steps_along(axis))

    def open_voids(self, mask: Tensor) -> Tensor:
        """The voids that a mask does not enclose, such as a deep ridge of the skull.

        The noise of an enclosed void stays in it. That of an open one would be a boundary value
        for the background's removal, and reach for centimetres.
        """
        return self.voids & ~fill_holes(mask & ~self.voids)

    def negated(self) -> "StrongSources":
        """The same sources, had the phase been stored with the other sign."""
        return replace(self, chi_ppm=-self.chi_ppm, field_ppm=-self.field_ppm)

    def halved(self) -> "StrongSources":
        """The same in half precision, which is enough to put them back into a map."""
        return replace(self, chi_ppm=self.chi_ppm.half(), field_ppm=self.field_ppm.half())

    def to(self, device: torch.device) -> "StrongSources":
        """The same on a device."""
        return StrongSources(*(volume.to(device) for volume in vars(self).values()))

    def __add__(self, other: "StrongSources") -> "StrongSources":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return StrongSources(*(own + theirs for own, theirs in pairs))


def _numbered(mask: Tensor) -> np.ndarray:
    """Each connected part's voxels get its number."""
    return ndimage.label(mask.cpu().numpy(), np.ones((3, 3, 3)))[0]


def _screen(data: _Data) -> tuple[Tensor, Tensor]:
    """The sparse map and its bodies, found on a coarse grid. A healthy scan pays only for this."""
    coarse, strides = data.coarse(), strides_for(data.model.grid.voxel_mm, SCREENING_MM)
    chi_ppm, model = _sparse_inversion(coarse) / SCREENING_SHARE, coarse.model
    bodies = segment_large_sources(chi_ppm, model.mask, model.grid.voxel_mm)
    for axis, (stride, size) in enumerate(zip(strides, data.weight.shape, strict=True)):
        chi_ppm, bodies = (
            volume.repeat_interleave(stride, axis).narrow(axis, 0, size)
            for volume in (chi_ppm, bodies)
        )
    return chi_ppm, bodies


def _voids(echoes: Echoes, total: TotalField, chi_ppm: Tensor, bodies: Tensor) -> list[Tensor]:
    """The voxels of each patch of poor phase around a silent core that the screening shows."""
    poor, voxel_mm = (total.weight < POOR_WEIGHT) & total.mask, echoes.grid.voxel_mm
    first = echoes.magnitude[0]
    silent = first < SILENT_SHARE * masked_median(first, total.mask)
    if not (cores := poor & silent & (chi_ppm.abs() > STRONG_PPM)).any():
        return []
    poor &= dilate(cores, voxel_mm, BLOOMING_MM)
    parts = torch.from_numpy(_numbered(poor))
    # A clot that has signal is measured by its own phase, however poor that is along its edge.
    clots = dilate(erode(bodies & ~silent, voxel_mm, CLOT_RADIUS_MM), voxel_mm, 2 * CLOT_RADIUS_MM)
    numbers = set(parts[cores.cpu()].tolist()) - set(parts[clots.cpu()].tolist())
    places = poor.nonzero()
    own = parts.to(poor.device)[poor]
    return [places[own == number] for number in sorted(numbers)]


def _in_voids(echoes: Echoes, mask: Tensor, voids: list[Tensor]) -> StrongSources | None:
    """Each is fitted in a box of its own."""

    def fit(places: Tensor) -> tuple[Box, VoidSource | None]:
        spans = list(zip(places.amin(0).tolist(), (places.amax(0) + 1).tolist(), strict=True))
        box = Box.spanning(spans, mask.shape, echoes.grid.voxel_mm, VOID_BOX_MM)
        void = mask.new_zeros(box.shape)
        void[tuple((places - places.new_tensor(box.start)).T)] = True
        return box, fit_void(echoes.cropped(box), box.crop(mask), void)

    fitted_ppm, chi_ppm = (torch.zeros_like(mask, dtype=torch.float32) for _ in range(2))
    spoilt = torch.zeros_like(mask)
    for places, (box, source) in zip(voids, for_each(fit, voids, on=mask.device), strict=True):
        if source:
            fitted_ppm[box.window] += source.fitted_ppm
            chi_ppm[box.window] += source.chi_ppm
            spoilt[tuple(places.T)] = True
    if not spoilt.any():
        return None
    return_free_memory()
    kernel = point_dipole_kernel(mask.shape, echoes.grid, mask.device)
    return StrongSources(chi_ppm, apply_kernel(fitted_ppm, kernel), spoilt, spoilt)


def _in_bodies(echoes: Echoes, total: TotalField, model: FieldModel) -> StrongSources | None:
    """Each round fits the echoes anew, less what was found so far."""
    data, voxel_mm, sources = (
        _Data(model, total.laplacian(), total.weight),
        model.grid.voxel_mm,
        None,
    )
    for _ in range(ROUNDS):
        if sources is not None:
            rest = fit_step_field(echoes.less_field(sources.field_ppm), total.mask)
            data = _Data(model, rest.laplacian(), rest.weight, sources.chi_ppm)
            del rest
        chi_ppm = _sparse_inversion(data)
        if not (bodies := segment_large_sources(chi_ppm, model.mask, voxel_mm)).any():
            return None
        chi_ppm *= dilate(bodies, voxel_mm, PARTIAL_VOLUME_MM)
        spoilt = dilate(chi_ppm.abs() > EDGE_PPM, voxel_mm, 1.0)
        field_ppm = apply_kernel(chi_ppm, model.kernel)
        sources = StrongSources(chi_ppm, field_ppm, spoilt, torch.zeros_like(spoilt))
    return sources


def find_strong_sources(echoes: Echoes, total: TotalField) -> StrongSources | None:
    """Find and fit the sources in signal voids, and then the large ones that have signal.

    A sparse dipole inversion (iterated soft thresholding; Beck and Teboulle 2009) screens a coarse
    grid for both. `fit_void` fits the first kind, and that inversion on the full grid the second.

    Args:
        echoes: Of a unipolar readout.
        total: The field that was fitted to these echoes.

    Returns:
        The sources on the echoes' grid; None if there are none.
    """
    model = FieldModel(interior(total.mask), echoes.grid, high_pass=len(echoes) == 1)
    chi_ppm, bodies = _screen(_Data(model, total.laplacian(), total.weight))
    dense = _in_voids(echoes, total.mask, _voids(echoes, total, chi_ppm, bodies))
    del chi_ppm
    if dense is None:
        return _in_bodies(echoes, total, model) if bodies.any() else None
    if not (bodies & ~dilate(dense.spoilt, echoes.grid.voxel_mm, EDGE_REACH_MM)).any():
        return dense
    echoes = dense.removed_from(echoes)
    large = _in_bodies(echoes, fit_step_field(echoes, total.mask), model)
    return dense if large is None else dense + large
