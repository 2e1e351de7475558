"""The numbers that describe one reconstruction's quality."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from bids_qsm.checks.evidence import COARSE_MM, MapEvidence
from bids_qsm.dataset.derivatives.record import Quality, Step
from bids_qsm.physics.grids.filters import TINY, erode, masked_mean, masked_median, smooth_weighted
from bids_qsm.physics.grids.fourier import apply_kernel
from bids_qsm.physics.grids.geometry import (
    Grid,
    block_means,
    decimate,
    slab_thickness_mm,
    strides_for,
)
from bids_qsm.physics.phase.echo_fit import MEDIAN_TO_SD
from bids_qsm.physics.phase.phase_corrections import CORE_DEPTH_MM
from bids_qsm.physics.phase.total_field import TotalField

# What an ordinary sinus costs lies nearer the surface than this.
DEEP_LOSS_MM = 12.0
# Background removal leaves slower fields than this open, so they are no evidence either way.
UNEXPLAINED_SIGMA_MM = 6.0
CONTRAST_SIGMA_MM, SLOW_SIGMA_MM = 2.0, 10.0
STRIPE_SIGMA_MM, LARGEST_BEND_PPM = 12.0, 0.15
# A smaller object may be a specimen or a test tube, of any contrast.
LEAST_BRAIN_ML = 250.0


def _uniformity(total: TotalField) -> float:
    """How nearly the last echo's phase is constant."""
    last, sample = (decimate(v, (2, 2, 2)) for v in (total.echoes.phase_rad[-1], total.mask))
    return round(float(masked_mean(torch.polar(sample.float(), last.float()), sample).abs()), 3)


def unexplained_field(
    measured_ppm: Tensor, chi_ppm: Tensor, mask: Tensor, kernel: Tensor, voxel_mm: tuple[float, ...]
) -> tuple[Tensor, float]:
    """The local field less the map's own, and its typical size as a share of the field's."""
    left, whole = (
        (field - smooth_weighted(field, mask, voxel_mm, UNEXPLAINED_SIGMA_MM)) * mask
        for field in (measured_ppm - apply_kernel(chi_ppm, kernel), measured_ppm)
    )
    share = masked_median(left.abs(), mask) / masked_median(whole.abs(), mask).clamp(min=TINY)
    return left, round(float(share), 3)


def typical_contrasts_ppm(
    chi_ppm: Tensor, valid: Tensor, brain: Tensor, fine_mm: tuple[float, ...]
) -> list[float]:
    """The robust spread of the map when blurred a little, and over centimetres."""
    strides = strides_for(fine_mm, COARSE_MM)
    voxel_mm = [n * mm for n, mm in zip(strides, fine_mm, strict=True)]
    coarse_ppm, inside = block_means(chi_ppm, strides), block_means(valid, strides) > 0.99
    chosen = inside & erode(decimate(brain, strides), voxel_mm, CORE_DEPTH_MM)
    blurred = (
        smooth_weighted(coarse_ppm, inside, voxel_mm, mm)
        for mm in (CONTRAST_SIGMA_MM, SLOW_SIGMA_MM)
    )
    spreads = (masked_median((v - masked_median(v, chosen)).abs(), chosen) for v in blurred)
    return [round(MEDIAN_TO_SD * float(spread), 4) for spread in spreads]


def _stripes_ppm(chi_ppm: Tensor, valid: Tensor, voxel_mm: tuple[float, ...]) -> float:
    """The typical size of what differs between slices, and is alike over centimetres of each."""
    sizes_ppm = []
    for axis in range(3):
        strides = tuple(
            1 if a == axis else n for a, n in enumerate(strides_for(voxel_mm, COARSE_MM))
        )
        chi, inside = (decimate(volume, strides) for volume in (chi_ppm, valid))
        inside = inside.unfold(axis, 3, 1).all(-1)
        # A vein or a lesion must not pass for a stripe.
        bend_ppm = chi.diff(n=2, dim=axis).clamp_(-LARGEST_BEND_PPM, LARGEST_BEND_PPM)
        spacing_mm = [n * mm for n, mm in zip(strides, voxel_mm, strict=True)]
        # The blur stays within each slice.
        spacing_mm[axis] = 10 * STRIPE_SIGMA_MM
        shared_ppm = smooth_weighted(bend_ppm, inside, spacing_mm, STRIPE_SIGMA_MM)
        sizes_ppm.append(float(masked_median(shared_ppm.abs_(), inside)))
    # A second difference of white noise has six times its variance.
    return round(MEDIAN_TO_SD * max(sizes_ppm) / math.sqrt(6), 4)


def measure_map(
    grid: Grid,
    brain: Tensor,
    mask: Step,
    chi_ppm: Tensor,
    valid: Tensor,
    unexplained_share: float,
    scale: float,
) -> MapEvidence:
    """The map lies on the brain's grid. `scale` is how much the scan's lengths were enlarged."""
    voxel_ml = math.prod(grid.voxel_mm) / scale**3 / 1000
    thickness_mm, brain_ml = slab_thickness_mm(brain, grid.voxel_mm), int(brain.sum()) * voxel_ml
    # A slab's outermost slices are always lost, and are no lesion.
    deep = erode(functional.pad(brain, [1] * 6), grid.voxel_mm, DEEP_LOSS_MM)[1:-1, 1:-1, 1:-1]
    contrast_ppm, slow_ppm = typical_contrasts_ppm(chi_ppm, valid, brain, grid.voxel_mm)
    quality = Quality(
        tilt_deg=round(grid.tilt_deg, 1),
        coverage=round(float(valid.sum() / brain.sum()), 3),
        brain_volume_ml=round(brain_ml, 1),
        deep_loss_ml=round(int((deep & ~valid).sum()) * voxel_ml, 1),
        slab_thickness_mm=None if thickness_mm is None else round(thickness_mm / scale, 1),
        unexplained_share=unexplained_share,
        contrast_ppm=contrast_ppm,
        stripes_ppm=_stripes_ppm(chi_ppm, valid, grid.voxel_mm),
    )
    slow = slow_ppm if brain_ml > LEAST_BRAIN_ML else None
    lost = (deep & ~valid).cpu()
    return MapEvidence(brain.cpu(), mask, grid.voxel_mm, quality, lost, slow)


def with_echoes(result: MapEvidence, total: TotalField) -> MapEvidence:
    """With the measures of the echoes from which the map was made."""
    count = len(total.echoes)
    quality = replace(
        result.quality,
        snr=round(min(float(total.snr), 1e4), 1),
        echo_fit_residual_rad=round(float(total.residual_rad), 4) if count > 1 else None,
        phase_uniformity=_uniformity(total),
    )
    return replace(result, quality=quality, has_one_echo=count == 1)
