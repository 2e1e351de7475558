"""The static figures of one scan's maps, as JPEG files."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.physics.grids.geometry import extents
from bids_qsm.quantities import PARAMAGNETIC
from bids_qsm.reports.drawing import SliceRow, centre_of

FIELD_LIMITS_PPM = (-0.04, 0.04)
UNEXPLAINED_LIMITS_PPM = (-0.02, 0.02)
SWI_LIMITS = (0.1, 1.25)
SWI_HEIGHTS = (0.35, 0.5, 0.62, 0.75)
# The sagittal plane passes through the left basal ganglia, not the fissure.
SAGITTAL_OFFSET_MM = 19.0


def magnitude_limits(images: ScanImages) -> tuple[float, float]:
    """The magnitudes to show as black and as white: zero, and a little above the brain's."""
    assert images.magnitude is not None
    return 0.0, 1.25 * float(np.percentile(images.magnitude[images.valid][::7], 95))


def in_map(volume: Tensor, images: ScanImages) -> np.ndarray:
    """A volume with NaN, which is drawn black, where the map is not valid."""
    return np.where(images.valid.numpy(), volume.numpy(), np.nan)


def three_planes(images: ScanImages, point: Sequence[int]) -> SliceRow:
    """Axial, coronal and sagittal, through a voxel."""
    return SliceRow(list(enumerate(point))[::-1], images.valid.shape, images.voxel_mm)


def planes_through(images: ScanImages, point: Sequence[int]) -> SliceRow:
    """Three planes through a voxel, but for the sagittal one, which lies to its left."""
    x, y, z = point
    x = max(x - round(SAGITTAL_OFFSET_MM / images.voxel_mm[0]), x // 2)
    slices = three_planes(images, (x, y, z))
    slices.caption(-1, "L hemisphere")
    return slices


def map_figures(
    images: ScanImages, local_ppm: Tensor | None, centre: list[int] | None
) -> dict[str, bytes]:
    """Each quantity, the masks and any local field, by name; through `centre` or the map's own."""
    point = centre or centre_of(images.valid.numpy())

    def row(volume: np.ndarray, limits: tuple[float, float], unit: str = "") -> SliceRow:
        slices = planes_through(images, point)
        slices.show(volume, limits, unit=unit)
        return slices

    rows = {q.name: row(in_map(v, images), q.window, q.unit) for q, v in images.quantities.items()}
    if images.magnitude is not None:
        rows["mask"] = row(images.magnitude.numpy(), magnitude_limits(images))
        rows["mask"].outline(images.brain.numpy(), "red")
        rows["mask"].outline(images.valid.numpy(), "cyan")
    if local_ppm is not None:
        rows["field"] = row(in_map(local_ppm, images), FIELD_LIMITS_PPM, "ppm")
    return {name: slices.jpeg() for name, slices in rows.items()}


def unexplained_figure(images: ScanImages, unexplained_ppm: Tensor, places: list[Tensor]) -> bytes:
    """Through the first of the checks' places, which are outlined, or else where it is worst."""
    if places and places[0].any():
        voxels = places[0].nonzero().numpy()
        point = voxels[np.abs(voxels - np.median(voxels, 0)).sum(1).argmin()]
    else:
        size = images.placed(unexplained_ppm.abs()).coarse(8.0)
        worst = np.array(np.unravel_index(int(size.data.argmax()), size.data.shape))
        point = ((worst + 0.5) * size.voxel_mm / images.voxel_mm).astype(int)
    row = three_planes(images, np.minimum(point, np.array(images.valid.shape) - 1).tolist())
    row.show(in_map(unexplained_ppm, images), UNEXPLAINED_LIMITS_PPM, unit="ppm")
    for place in places:
        row.outline(place.numpy(), "red")
    return row.jpeg()


def swi_figures(images: ScanImages, swi: Tensor, minimum: Tensor) -> dict[str, bytes]:
    """Axial slices, as clinical readers see them."""
    low, high = extents(images.brain)[2]
    planes = [(2, int(low + share * (high - low))) for share in SWI_HEIGHTS]
    figures = {}
    for name, volume in (("swi", swi), ("minIP", minimum)):
        row = SliceRow(planes, volume.shape, images.voxel_mm)
        row.show(volume.numpy(), SWI_LIMITS)
        figures[name] = row.jpeg()
    return figures


def unmodelled_figure(images: ScanImages, marks: np.ndarray) -> bytes:
    """The paramagnetic source, with an outline for each kind of mark."""
    row = planes_through(images, centre_of(images.valid.numpy()))
    row.show(in_map(images.quantities[PARAMAGNETIC], images), PARAMAGNETIC.window, unit="ppm")
    row.outline_labels(marks, ("red", "orange", "cyan"))
    return row.jpeg()
