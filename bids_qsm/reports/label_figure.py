"""Labels as the reports show them: a colour for each region, and a figure with a legend."""

import collections
import functools

import numpy as np

from bids_qsm.anatomy.atlas import split_side
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.statistics import Segmentation
from bids_qsm.physics.grids.geometry import Box
from bids_qsm.reports.drawing import CHI_LIMITS_PPM, SliceRow, centre_of

ZOOM_MARGIN_MM = 6.0
# One axial plane goes through each of these.
SHOWN_REGIONS = ("pallidum", "red_nucleus", "dentate")
# Regions count as neighbours when they come within this many voxels.
NEAR_VOXELS = 3
LARGEST_LEGEND = 40


@functools.cache
def palette() -> tuple[str, ...]:
    """The strong colours of a qualitative palette first, then its pale ones; grey is the map's."""
    from matplotlib import colormaps, colors

    strong, pale = (
        [colors.to_hex(c) for c in colormaps["tab20"].colors[start::2] if len(set(c)) > 1]  # type: ignore[attr-defined]
        for start in (0, 1)
    )
    return (*strong, "#ffff33", "#00ffb0", *pale)


def neighbours(numbers: np.ndarray) -> dict[int, set[int]]:
    """For each number but zero, the others that it comes near."""
    base, found = int(numbers.max()) + 1, collections.defaultdict(set)
    for axis in range(3):
        lines = np.moveaxis(numbers, axis, 0)
        for step in range(1, NEAR_VOXELS + 1):
            first, second = lines[step:], lines[:-step]
            meet = (first != second) & (first > 0) & (second > 0)
            for pair in np.unique(first[meet].astype(np.int64) * base + second[meet]).tolist():
                found[pair // base].add(pair % base)
                found[pair % base].add(pair // base)
    return found


def _colour(number: int) -> str:
    """Past the palette's end, hues a golden angle apart."""
    from matplotlib import colormaps, colors

    if number < len(palette()):
        return palette()[number]
    return colors.to_hex(colormaps["hsv"](number * 0.382 % 1))


class LabelImage:
    """`numbers` count the structures in `names` from 1. Both sides of a structure are one."""

    def __init__(self, images: ScanImages, segmentation: Segmentation) -> None:
        self._images, self.atlas = images, segmentation.atlas
        present, places = np.unique(segmentation.labels, return_inverse=True)
        structures = [i and split_side(self.atlas.label_names[i])[0] for i in present.tolist()]
        self.names: list[str] = list(dict.fromkeys(filter(None, structures)))
        lookup = np.array(
            [self.names.index(name) + 1 if name else 0 for name in structures], np.int32
        )
        self.numbers = np.zeros(images.valid.shape, np.int32)
        self.numbers[images.valid.numpy()] = lookup[places]
        self._labels = segmentation.volume(images.valid)
        shown = self._labels > 0 if self.names else images.valid
        self._window = Box.within(shown, images.voxel_mm, ZOOM_MARGIN_MM).window

    @functools.cached_property
    def colours(self) -> list[str]:
        """Each structure takes the least used colour that none of its neighbours has."""
        near, chosen = neighbours(self.numbers[self._window]), dict[int, int]()
        for number in range(1, len(self.names) + 1):
            taken = {chosen[other] for other in near[number] if other in chosen}
            uses = collections.Counter(chosen.values())
            free = [colour for colour in range(len(palette())) if colour not in taken]
            chosen[number] = min(free, key=uses.__getitem__, default=max(taken, default=0) + 1)
        return [_colour(colour) for colour in chosen.values()]

    @functools.cached_property
    def centres(self) -> list[list[int]]:
        """Of the regions to show, in voxels."""
        labels = self._labels[self._window].numpy()
        regions = filter(None, map(self.atlas.find, SHOWN_REGIONS))
        masks = [mask for region in regions if (mask := np.isin(labels, region.indices)).any()]
        starts = np.array([side.start for side in self._window])
        return [
            (starts + centre_of(mask)).tolist() for mask in masks or [labels >= bool(self.names)]
        ]

    def figure(self) -> bytes:
        """Outlines over the map."""
        images, window = self._images, self._window
        numbers = self.numbers[window]
        planes = [(2, centre[2] - window[2].start) for centre in self.centres]
        planes.append((1, self.centres[0][1] - window[1].start))
        row = SliceRow(planes, numbers.shape, images.voxel_mm)
        chi = np.where(images.valid[window], images.chi_ppm[window], np.nan)
        row.show(chi, CHI_LIMITS_PPM, unit="ppm")
        row.outline_labels(numbers, self.colours)
        if len(self.names) <= LARGEST_LEGEND:
            row.legend(dict(zip(self.names, self.colours, strict=True)))
        return row.jpeg()
