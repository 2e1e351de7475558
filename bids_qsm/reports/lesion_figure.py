"""The largest lesions in close-up."""

import numpy as np
from scipy import ndimage

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.reports.drawing import SliceRow
from bids_qsm.reports.scan_figures import in_map

SHOWN, LEAST_REACH_MM, MARGIN_MM = 5, 14.0, 6.0
WINDOW_PPM = (-0.08, 0.1)


def lesion_figure(images: ScanImages, numbers: np.ndarray) -> bytes:
    """Each one's widest axial section, to one scale. They are numbered from the largest on."""
    boxes = [(n, box) for n, box in enumerate(ndimage.find_objects(numbers), 1) if box][:SHOWN]
    voxel_mm = np.array(images.voxel_mm[:2])
    widest_mm = float(
        np.max([[side.stop - side.start for side in b[:2]] for _, b in boxes] * voxel_mm)
    )
    reach = np.ceil(max(LEAST_REACH_MM, widest_mm / 2 + MARGIN_MM) / voxel_mm).astype(int)
    chi_ppm, shape = in_map(images.chi_ppm, images), (*(2 * reach + 1), SHOWN)
    maps, outlines = np.full(shape, np.nan), np.zeros(shape, bool)
    for place, (number, box) in enumerate(boxes):
        z = box[2].start + int((numbers[box] == number).sum((0, 1)).argmax())
        starts = [(side.start + side.stop) // 2 for side in box[:2]]
        window = tuple(slice(start, start + n) for start, n in zip(starts, shape, strict=False))
        padding = [(n, n) for n in reach]
        maps[..., place] = np.pad(chi_ppm[..., z], padding, constant_values=np.nan)[window]
        outlines[..., place] = np.pad(numbers[..., z] == number, padding)[window]
    row = SliceRow([(2, place) for place in range(SHOWN)], shape, images.voxel_mm)
    row.show(maps, WINDOW_PPM, unit="ppm")
    row.outline(outlines, "red")
    for place, (number, _) in enumerate(boxes):
        row.caption(place, f"lesion {number}")
    return row.jpeg()
