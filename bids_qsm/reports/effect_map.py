"""A model's regional effects, painted on a brain."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from bids_qsm.regression.outcomes import SIGNIFICANT
from bids_qsm.reports.drawing import BLUE_TO_RED, SliceRow
from bids_qsm.reports.pictures import Picture

PLANES, MARGIN_MM, MOST_NAMED, MOST_UNSEEN = 4, 14.0, 3, 6
WINDOW_PPM = (-0.15, 0.25)
FAINT, SIGNIFICANT_WEIGHT = 0.45, 20


@dataclass(frozen=True)
class RegionEffect:
    """One region's labels, with the `size` of an effect in the figure's unit."""

    title: str
    indices: tuple[int, ...]
    size: float
    q: float

    @property
    def is_significant(self) -> bool:
        """After the correction for the false discovery rate."""
        return self.q < SIGNIFICANT


def _owners(labels: np.ndarray, effects: Sequence[RegionEffect]) -> np.ndarray:
    """Each voxel's place in `effects` from 1. Of regions that overlap, the later one is shown."""
    table = np.zeros(max(labels.max(), *(max(one.indices) for one in effects)) + 1, np.int32)
    for place, one in enumerate(effects, 1):
        table[list(one.indices)] = place
    return table[labels]


def _planes(owners: np.ndarray, effects: Sequence[RegionEffect]) -> dict[int, np.ndarray]:
    """The axial planes that show most, the significant above all; each with who it adds."""
    slices = np.moveaxis(owners, 2, 0)
    areas = np.stack([np.bincount(one.ravel(), minlength=len(effects) + 1)[1:] for one in slices])
    shares, planes = areas / areas.max(0).clip(min=1), dict[int, np.ndarray]()
    weights = np.array([SIGNIFICANT_WEIGHT if one.is_significant else 1.0 for one in effects])
    is_new = np.ones(len(effects), bool)
    for _ in range(min(PLANES, len(slices))):
        scores = shares @ (weights * np.where(is_new, 1, 1e-3))
        scores[list(planes)] = -1
        best = int(scores.argmax())
        planes[best] = np.flatnonzero(is_new & (shares[best] > 0.3))
        is_new[planes[best]] = False
    return dict(sorted(planes.items()))


def effect_map(
    chi_ppm: np.ndarray,
    labels: np.ndarray,
    voxel_mm: Sequence[float],
    effects: Sequence[RegionEffect],
    unit: str,
) -> tuple[SliceRow, str] | None:
    """The planes of one scan, and what they fail to show. None if no region has a voxel.

    Where regions overlap, as a lobe and its parcels do, the smallest significant one is shown.
    """
    effects = sorted(effects, key=lambda one: (one.is_significant, -len(one.indices)))
    if not effects or not (owners := _owners(labels, effects)).any():
        return None
    margins = np.ceil(MARGIN_MM / np.array(voxel_mm)).astype(int)
    box = zip(ndimage.find_objects(owners.clip(max=1))[0], margins, strict=True)
    window = tuple(slice(max(side.start - n, 0), side.stop + n) for side, n in box)
    owners, chi_ppm = owners[window], chi_ppm[window]
    planes, painted = _planes(owners, effects), set(np.unique(owners).tolist())
    row = SliceRow([(2, index) for index in planes], owners.shape, voxel_mm)
    row.show(np.where(chi_ppm != 0, chi_ppm, np.nan), WINDOW_PPM)
    sizes = np.array([np.nan, *(one.size for one in effects)])
    found = np.array([False, *(one.is_significant for one in effects)])
    limit = float(np.abs(sizes[sorted(painted - {0})]).max()) or 1.0
    opacity = np.where(found, 1, FAINT)[owners]
    row.show(sizes[owners], (-limit, limit), unit=unit, colours=BLUE_TO_RED, opacity=opacity)
    row.outline_labels(owners * found[owners], ["black"] * len(effects))
    for place, added in enumerate(planes.values()):
        named = sorted((effects[n] for n in added if found[n + 1]), key=lambda one: one.q)
        lines = [f"{one.title}, q = {one.q:.2g}" for one in named[:MOST_NAMED]]
        more = [f"and {len(named) - MOST_NAMED} more"] if named[MOST_NAMED:] else []
        row.caption(place, "\n".join(lines + more))
    seen = set(np.unique(owners[..., list(planes)]).tolist())
    unseen = [effects[place - 1].title for place in sorted(painted - seen - {0}, reverse=True)]
    rest = f", and {len(unseen) - MOST_UNSEEN} more" if unseen[MOST_UNSEEN:] else ""
    return row, f" Not in these planes: {'; '.join(unseen[:MOST_UNSEEN])}{rest}." if unseen else ""


def effect_picture(name: str, words: str, scan: str, row: SliceRow, lacking: str) -> Picture:
    """With its caption. `words` name the effect."""
    key = f"Solid where q < {SIGNIFICANT} for that side or for both together, and faint elsewhere"
    caption = f"The effect “{words}”, drawn on the map and the labels of {scan}. {key}.{lacking}"
    return Picture.of_slices(
        f"brain{name}", "On the brain", caption, row, f"{words}. {key}.", words
    )
