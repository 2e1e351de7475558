"""Lesion filling: a registration sees each lesion as the tissue around it."""

from dataclasses import replace

from torch import Tensor

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.volume import Volume
from bids_qsm.physics.grids.filters import dilate, smooth

# A mask's outline is up to this far off. The far blur fills what the near one does not reach.
MARGIN_MM, NEAR_MM, FAR_MM, FAR_WEIGHT = 1.0, 2.0, 12.0, 0.01


def filled(image: Volume, lesions: Volume) -> Volume:
    """Replace the lesions by a mean of their surroundings, by normalised convolution.

    Args:
        image: Its zeros count as no data.
        lesions: Their mask, on any grid in the image's world.

    Returns:
        The image, unchanged but in and beside the lesions.
    """
    marked = lesions.sample(image.points(), mode="nearest", outside="zeros") > 0
    holes = dilate(marked, image.voxel_mm, MARGIN_MM) & (image.data != 0)
    known = (~holes & (image.data != 0)).float()
    sums, weights = (smooth(one, image.voxel_mm, NEAR_MM) for one in (image.data * known, known))
    means = (sums + FAR_WEIGHT * image.blurred(FAR_MM, known).data) / (weights + FAR_WEIGHT)
    return image.with_data(means.where(holes, image.data))


def filled_scan(scan: ScanImages, lesions: Volume) -> ScanImages:
    """The scan with its map, its magnitude and its R2* `filled`."""

    def fill(volume: Tensor) -> Tensor:
        return filled(scan.placed(volume), lesions).data

    magnitude, r2star = scan.magnitude, scan.r2star_per_s
    return replace(
        scan,
        chi_ppm=fill(scan.chi_ppm),
        magnitude=None if magnitude is None else fill(magnitude),
        r2star_per_s=None if r2star is None else fill(r2star),
    )
