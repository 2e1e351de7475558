"""Paramagnetic rims: a ridge of χ that runs along a lesion's edge.

A mask's outline is a millimetre or so off, so the ridge is looked for on rays across that outline.
It must fall away to both sides, which neither a bright lesion nor a central vein does. The
consensus of Bagnato et al. (2024) asks for it along two thirds of the edge.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

# Where a ridge may lie, from within the mask's edge to outside it; and how far it takes to fall.
SEARCH_MM, FALL_MM, STEP_MM = (-3.0, 1.5), 2.5, 0.25
OUTLINE_SIGMA_MM, ALONG_SIGMA_MM, MOST_RAYS = 1.0, 1.2, 300
# A rim is about 1.5 mm thick, so no ray that is sampled more coarsely shows it.
COARSEST_MM, THICKEST_SLICE_MM = 1.6, 3.3
LEAST_DIAMETER_MM, LEAST_DIAMETER_VOXELS = 3.0, 4
# White matter's own texture makes ridges of up to this height, and noise of this many of its SDs.
LEAST_HEIGHT_PPM, NOISE_SDS = 0.008, 1.0
# The ends of an arc fade, so two thirds of a rim measure as this.
LEAST_COMPLETENESS = 0.55


@dataclass(frozen=True)
class Rim:
    """What the rays across one lesion's edge show.

    Attributes:
        score: The height that `LEAST_COMPLETENESS` of the edge reaches, over the least that counts.
        height_ppm: The ridge's median height above the higher of its two sides.
        completeness: The share of the edge along which it is high enough to count.
    """

    score: float
    height_ppm: float
    completeness: float

    @property
    def is_present(self) -> bool:
        """Whether this is a paramagnetic rim lesion."""
        return self.score >= 1


def _sampled(volume: np.ndarray, points_mm: np.ndarray, voxel_mm: np.ndarray) -> np.ndarray:
    places = np.moveaxis(points_mm / voxel_mm, -1, 0)
    return ndimage.map_coordinates(volume, places, order=1, mode="nearest")


def _rays(inside: np.ndarray, voxel_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The smoothed signed distance to the edge; and points on it, with their outward normals."""
    outside_mm, inside_mm = (ndimage.distance_transform_edt(m, voxel_mm) for m in (~inside, inside))
    distance_mm = ndimage.gaussian_filter(outside_mm - inside_mm, OUTLINE_SIGMA_MM / voxel_mm)
    starts = []
    for axis in range(3):
        faces = np.argwhere(np.diff(inside, axis=axis)) + np.eye(3)[axis] / 2
        starts.append(faces * voxel_mm)
    points_mm = np.concatenate(starts)
    slopes = np.gradient(distance_mm, *voxel_mm)
    normals = np.stack([_sampled(slope, points_mm, voxel_mm) for slope in slopes], 1)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(min=1e-6)
    resolved = np.flatnonzero(np.linalg.norm(normals * voxel_mm, axis=1) <= COARSEST_MM)
    chosen = resolved[:: 1 + len(resolved) // MOST_RAYS]
    return distance_mm, points_mm[chosen], normals[chosen]


def _ridge_heights_ppm(profiles: np.ndarray) -> np.ndarray:
    """For each ray, its highest ridge's height over the higher trough beside it."""
    reach = round(FALL_MM / STEP_MM)
    windows = np.lib.stride_tricks.sliding_window_view(profiles, 2 * reach + 1, axis=1)
    troughs = np.maximum(windows[..., : reach + 1].min(-1), windows[..., reach:].min(-1))
    return (windows[..., reach] - troughs).max(1)


def measure_rim(
    chi_ppm: np.ndarray, inside: np.ndarray, voxel_mm: tuple[float, ...], noise_ppm: float
) -> Rim | None:
    """Look for a ridge on rays along the normals of a lesion's surface.

    Args:
        chi_ppm: (x, y, z), reaching 5 mm past the lesion.
        inside: (x, y, z), the lesion's mask.
        voxel_mm: A voxel's three sides. In thick slices, only rays within the slices count.
        noise_ppm: The SD of the map's fine detail in the tissue around it.

    Returns:
        None if the lesion is too small, or the scan too coarse.
    """
    sides_mm, (_, in_plane_mm, slice_mm) = np.array(voxel_mm), sorted(voxel_mm)
    diameter_mm = (6 / np.pi * inside.sum() * sides_mm.prod()) ** (1 / 3)
    is_small = diameter_mm < max(LEAST_DIAMETER_MM, LEAST_DIAMETER_VOXELS * in_plane_mm)
    if is_small or in_plane_mm > COARSEST_MM or slice_mm > THICKEST_SLICE_MM:
        return None
    distance_mm, points_mm, normals = _rays(inside, sides_mm)
    if not len(points_mm):
        return None
    along_mm = np.arange(SEARCH_MM[0] - FALL_MM, SEARCH_MM[1] + FALL_MM + STEP_MM / 2, STEP_MM)

    def on_rays(volume: np.ndarray, mm: np.ndarray) -> np.ndarray:
        return _sampled(volume, points_mm[:, None] + normals[:, None] * mm[..., None], sides_mm)

    # A ray ends in the lesion's middle, so that a vein there has no trough on its far side.
    ends_mm = along_mm[on_rays(distance_mm, along_mm).argmin(1)]
    profiles = on_rays(chi_ppm, np.maximum(along_mm, ends_mm[:, None]))
    apart_mm = np.linalg.norm(points_mm[:, None] - points_mm, axis=-1)
    weights = np.exp(-0.5 * (apart_mm / ALONG_SIGMA_MM) ** 2)
    heights_ppm = _ridge_heights_ppm(weights @ profiles / weights.sum(1, keepdims=True))
    least_ppm = max(LEAST_HEIGHT_PPM, NOISE_SDS * noise_ppm)
    return Rim(
        float(np.quantile(heights_ppm, 1 - LEAST_COMPLETENESS)) / least_ppm,
        float(np.median(heights_ppm)),
        float((heights_ppm >= least_ppm).mean()),
    )
