"""A cohort's maps in template space, and their means."""

import collections
import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bids_qsm.dataset.images import open_image
from bids_qsm.errors import DataError
from bids_qsm.notices import Notice
from bids_qsm.physics.workers import for_each
from bids_qsm.quantities import QUANTITIES, Quantity
from bids_qsm.regression.voxels import PASSING
from bids_qsm.spaces import MNI, Space
from bids_qsm.workflows.group.cohort import Cohort, Result
from bids_qsm.workflows.scan.resampling import template_grid

logger = logging.getLogger(__name__)

MAPS_AT_ONCE = 4
_SPACES = (Space(MNI), Space(MNI, is_coarse=True))


@dataclass(frozen=True)
class MeanMap:
    """A cohort's maps of one quantity. `volumes` are their mean, their SD and their count."""

    quantity: Quantity
    space: Space
    results: list[Result]
    volumes: dict[str, np.ndarray]


def spaces_of(result: Result, quantity: Quantity) -> list[Space]:
    """The template's grids on which a scan has this map, the finest first."""
    return [space for space in _SPACES if result.outputs.map_path(quantity, space).is_file()]


def read_map(result: Result, quantity: Quantity, space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Its values under the cohort's reference, and its mask, outside which they are zero."""
    images = [open_image(result.outputs.map_path(quantity, space))]
    images += map(open_image, filter(lambda path: path.exists(), [result.outputs.mask_path(space)]))
    for image in images:
        if image.shape != template_grid(space)[0]:
            remedy = "Run this participant again with --overwrite."
            raise DataError(image.source, "it is not on the template's grid", remedy)
    values, *masks = (image.read() for image in images)
    # Only a map that has lost its mask must tell by its own zeros.
    valid = ((masks[0] if masks else values) != 0) & np.isfinite(values)
    values -= result.shift_ppm * quantity.is_referenced
    np.copyto(values, 0, where=~valid)
    return values, valid


def _mean_and_sd(
    results: Sequence[Result], quantity: Quantity, space: Space
) -> dict[str, np.ndarray]:
    """Welford's method, a few maps at a time. A voxel counts only the maps that are valid there."""
    count, mean, squares = np.zeros((3, *template_grid(space)[0]), np.float32)
    for first in range(0, len(results), MAPS_AT_ONCE):
        logger.info("Averaging maps: %d of %d", first + 1, len(results), extra=PASSING)
        some = results[first : first + MAPS_AT_ONCE]
        for values, valid in for_each(lambda result: read_map(result, quantity, space), some):
            count += valid
            deviation = (values - mean) * valid
            mean += deviation / np.maximum(count, 1)
            squares += deviation * (values - mean)
    sd = np.sqrt(np.maximum(squares, 0) / np.maximum(count - 1, 1))
    return {"mean": mean, "sd": sd, "count": count}


def mean_maps(cohort: Cohort) -> Iterator[MeanMap]:
    """The mean map of each quantity, on the grid that most scans have."""
    pooled = cohort.pooled
    if any(result.pipeline != pooled[0].pipeline for result in pooled):
        cohort.warnings.append(
            Notice(
                "mixed",
                "No mean map was made, because references, backgrounds, weights, regularisations or"
                " releases differ.",
            )
        )
        return
    for quantity in (one for one in QUANTITIES if one not in cohort.unpoolable):
        spaces = {result.name: spaces_of(result, quantity) for result in pooled}
        if counts := collections.Counter(space for own in spaces.values() for space in own):
            space = max(_SPACES, key=counts.__getitem__)
            results = [result for result in pooled if space in spaces[result.name]]
            lacking = [name for name, own in spaces.items() if space not in own]
            label = (
                f"Not in the mean map of {quantity.title_in_text}, for want of one in {MNI} space"
            )
            cohort.warn("missing", label, lacking)
            yield MeanMap(quantity, space, results, _mean_and_sd(results, quantity, space))
