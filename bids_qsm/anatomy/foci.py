"""Microbleeds and small calcifications: peaks of χ that fall away in every direction.

A vein is as bright, but has a direction in which it does not fall. Both kinds of focus are dark in
the magnitude, and only the sign of χ tells them apart.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.volume import Volume, transform_points
from bids_qsm.physics.grids.filters import dilate, smooth

MICROBLEED, CALCIFICATION = "microbleed", "calcification"
# The second blur finds the middle of a large focus, whose top is flat.
SIGMA_MM, BROAD_SIGMA_MM = 0.6, 2.0
# A microbleed is up to 10 mm across (Greenberg et al. 2009), and so lies within the largest sphere.
RADII_MM, DIRECTIONS = (2.5, 3.5, 4.5, 6.0, 7.5), 200
# A focus has less than this share of its surroundings' T2*-weighted signal.
BRIGHTEST_SHARE = 0.8
# Its moment spreads this far past its core.
SPREAD_MM = 1.5


@dataclass(frozen=True)
class _Kind:
    """The least height, share of the sphere within the map, and moment that such a focus has."""

    name: str
    sign: int
    least_height_ppm: float
    least_seen_share: float
    least_moment_ppm_mm3: float


# The beads and bends of a vein stand out by up to 0.15 ppm. Nothing in a brain mimics calcium, but
# at the map's edge bone does.
_KINDS = (_Kind(MICROBLEED, 1, 0.18, 0.75, 1.5), _Kind(CALCIFICATION, -1, 0.12, 0.95, 2.5))


@dataclass(frozen=True)
class Focus:
    """One candidate.

    Attributes:
        kind: `MICROBLEED` or `CALCIFICATION`.
        centre_mm: In the scan's world.
        score: Its height above the highest point of a sphere around it, over the least that counts.
        peak_ppm: Its highest voxel, against the tissue around it; negative for a calcification.
        moment_ppm_mm3: The integral of χ over it, against that tissue.
        diameter_mm: Of a ball as large as its part above half of its peak.
        voxels: (voxel, 3), that part's indices.
    """

    kind: str
    centre_mm: tuple[float, ...]
    score: float
    peak_ppm: float
    moment_ppm_mm3: float
    diameter_mm: float
    voxels: Tensor


def _directions(count: int) -> Tensor:
    """A Fibonacci lattice on the unit sphere, as (direction, 3)."""
    z = 1 - (2 * torch.arange(count) + 1) / count
    turn, across = torch.arange(count) * math.pi * (3 - 5**0.5), (1 - z**2).sqrt()
    return torch.stack([across * turn.cos(), across * turn.sin(), z], 1)


def _peaks(level: Tensor, least: float) -> Tensor:
    """The indices of the local maxima above a level, as (peak, 3)."""
    places, padded = (level > least).nonzero(), functional.pad(level, [1] * 6)
    around = places[:, None] + torch.cartesian_prod(*[torch.arange(3)] * 3)
    return places[level[tuple(places.T)] >= padded[around.unbind(-1)].amax(1)]


def _measured(chi: Volume, peak: Tensor, radius_mm: float, kind: _Kind, score: float) -> Focus:
    """Within a ball around a peak."""
    reach = [math.ceil(radius_mm / mm) + 1 for mm in chi.voxel_mm]
    sides = zip(peak.tolist(), reach, strict=True)
    window = tuple(slice(max(index - n, 0), index + n + 1) for index, n in sides)
    near, voxel_mm3 = chi.window(window), math.prod(chi.voxel_mm)
    points = near.points()
    inside = (points - transform_points(chi.affine, peak.float())).norm(dim=-1) <= radius_mm
    excess = kind.sign * (near.data - near.data[~inside].median())
    core = inside & (excess >= (peak_ppm := float(excess[inside].max())) / 2)
    centre_mm = (points[core] * excess[core, None]).sum(0) / excess[core].sum()
    whole = dilate(core, chi.voxel_mm, SPREAD_MM)
    return Focus(
        kind.name,
        tuple(centre_mm.tolist()),
        score,
        kind.sign * peak_ppm,
        kind.sign * float(excess[whole].sum()) * voxel_mm3,
        (6 / math.pi * int(core.sum()) * voxel_mm3) ** (1 / 3),
        core.nonzero() + torch.tensor([side.start for side in window]),
    )


def _of_kind(
    scan: ScanImages, level: Volume, broad: Tensor, kind: _Kind
) -> Iterator[tuple[Focus, float]]:
    """Each with the radius of its sphere. `level` and `broad` are the smoothed maps."""
    signed, magnitude = level.with_data(kind.sign * level.data), scan.weighted_magnitude
    sharp = _peaks(signed.data, kind.least_height_ppm / 2)
    if not len(peaks := torch.cat([sharp, _peaks(kind.sign * broad, kind.least_height_ppm)])):
        return
    # A sphere must clear the peak's own voxel.
    radii_mm = torch.tensor(RADII_MM) + max(max(scan.voxel_mm) - 2, 0)
    centres = transform_points(level.affine, peaks.float())
    spheres = centres[:, None, None] + radii_mm[:, None, None] * _directions(DIRECTIONS)
    heights = signed.data[tuple(peaks.T)][:, None] - signed.sample(spheres).amax(-1)
    # A vein that leaves the map falls away there too.
    seen = scan.placed(scan.valid).sample(spheres, outside="zeros").mean(-1)
    scores = heights * (seen >= kind.least_seen_share) / kind.least_height_ppm
    if magnitude:
        usual = magnitude.sample(spheres[:, -1]).median(-1).values
        scores *= (magnitude.sample(centres) < BRIGHTEST_SHARE * usual)[:, None]
    for peak, own in zip(peaks, scores, strict=True):
        if (score := float(own.max())) >= 1:
            radius_mm = float(radii_mm[own >= 0.9 * score][0])
            focus = _measured(scan.placed(scan.chi_ppm), peak, radius_mm, kind, score)
            if kind.sign * focus.moment_ppm_mm3 >= kind.least_moment_ppm_mm3:
                yield focus, radius_mm


def find_foci(scan: ScanImages) -> list[Focus]:
    """Find the peaks of either sign that stand above the whole of some sphere around them.

    Args:
        scan: Where it has a magnitude, a focus must be dark in that too.

    Returns:
        The foci, from the largest moment down. None lies within a larger one's sphere.
    """
    level = scan.placed(smooth(scan.contrast_ppm().data, scan.voxel_mm, SIGMA_MM) * scan.valid)
    broad = smooth(level.data, scan.voxel_mm, BROAD_SIGMA_MM)
    found = [pair for kind in _KINDS for pair in _of_kind(scan, level, broad, kind)]
    kept: list[tuple[Focus, float]] = []
    for focus, radius_mm in sorted(found, key=lambda pair: -abs(pair[0].moment_ppm_mm3)):
        if all(math.dist(focus.centre_mm, other.centre_mm) > mm for other, mm in kept):
            kept.append((focus, radius_mm))
    return [focus for focus, _ in kept]
