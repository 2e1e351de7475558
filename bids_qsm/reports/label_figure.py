"""Labels as the reports show them: a colour for each region, and a figure."""

import collections
import functools

import numpy as np
from PIL import ImageColor

from bids_qsm.anatomy.atlas import split_side
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.statistics import Segmentation
from bids_qsm.physics.grids.geometry import Box
from bids_qsm.reports.drawing import CHI_LIMITS_PPM, SliceRow, centre_of
from bids_qsm.reports.region_names import title_of

ZOOM_MARGIN_MM = 6.0
# Each plane's axis, and the region through whose centre it goes.
SHOWN_PLANES = ((2, "pallidum"), (2, "substantia_nigra"), (2, "dentate"), (1, "red_nucleus"))
# Regions count as neighbours when they come within this many voxels.
NEAR_VOXELS = 3

# Strong colours, which show on the map's white as on its grey.
PALETTE = (
    *("#ff2020", "#00b8ff", "#ff9000", "#00d000", "#ffe800", "#ff00d0", "#2050ff", "#00e0b0"),
    *("#a040ff", "#a0e000", "#ff7090", "#008080", "#c06000", "#b00050", "#60a0ff", "#808000"),
)
_RGB = np.array(list(map(ImageColor.getrgb, PALETTE)))
# Colours that lie this far apart in RGB are told apart even as thin lines.
DISTINCT = 190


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
        """Each structure takes the least used colour that is unlike all of its neighbours'."""
        near, chosen = neighbours(self.numbers[self._window]), dict[int, int]()
        apart = np.linalg.norm(_RGB[:, None] - _RGB, axis=-1)
        for number in sorted(range(1, len(self.names) + 1), key=lambda own: -len(near[own])):
            taken = [chosen[other] for other in near[number] if other in chosen]
            uses = np.bincount([*chosen.values()], minlength=len(PALETTE))
            chosen[number] = np.lexsort((uses, -apart[:, taken].min(1, initial=DISTINCT)))[0]
        return [PALETTE[chosen[number]] for number in sorted(chosen)]

    @property
    def members(self) -> dict[str, list[int]]:
        """The numbers of the structures that make up each region of the tables."""
        numbers, found = {name: n for n, name in enumerate(self.names, 1)}, {}
        for region in self.atlas.regions:
            names = {split_side(self.atlas.label_names[index])[0] for index in region.indices}
            if own := sorted(numbers[name] for name in names & numbers.keys()):
                found[region.name] = own
        return found

    @functools.cached_property
    def _centres(self) -> list[tuple[int, str, list[int]]]:
        """Each plane's axis, its region's name, and that region's centre in the window."""
        labels = self._labels[self._window].numpy()
        regions = ((axis, name, self.atlas.find(name)) for axis, name in SHOWN_PLANES)
        masks = ((axis, name, np.isin(labels, one.indices)) for axis, name, one in regions if one)
        found = [(axis, name, centre_of(mask)) for axis, name, mask in masks if mask.any()]
        return found or [(axis, "", centre_of(labels >= bool(self.names))) for axis in (2, 1)]

    @property
    def centre(self) -> list[int]:
        """The voxel that other figures should pass through."""
        return [side.start + at for side, at in zip(self._window, self._centres[0][2], strict=True)]

    def figure(self) -> bytes:
        """The labels' outlines over the map, as the content of a JPEG file."""
        images, window = self._images, self._window
        numbers = self.numbers[window]
        planes = [(axis, centre[axis]) for axis, _, centre in self._centres]
        row = SliceRow(planes, numbers.shape, images.voxel_mm)
        chi = np.where(images.valid[window], images.chi_ppm[window], np.nan)
        row.show(chi, CHI_LIMITS_PPM, unit="ppm")
        row.outline_labels(numbers, self.colours)
        for place, (_, name, _) in enumerate(self._centres):
            row.caption(place, title_of(name))
        return row.jpeg()
