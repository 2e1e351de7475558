"""The figures of one scan, kept in the derivatives so that a report can be rebuilt from them."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps
from torch import Tensor

from bids_qsm.anatomy.registration import ScanImages
from bids_qsm.anatomy.statistics import Segmentation
from bids_qsm.dataset.derivatives import ScanOutputs
from bids_qsm.physics.geometry import Box, extents
from bids_qsm.reports.drawing import CHI_LIMITS_PPM, SliceRow

FIELD_LIMITS_PPM = (-0.04, 0.04)
R2STAR_LIMITS_PER_S = (0.0, 60.0)
SWI_LIMITS = (0.1, 1.25)
SWI_HEIGHTS = (0.35, 0.5, 0.62, 0.75)
ZOOM_MARGIN_MM = 6.0
SAGITTAL_OFFSET_MM = 19.0
# One axial plane goes through each of these.
SHOWN_REGIONS = ("pallidum", "red_nucleus", "dentate")


def _centre(mask: np.ndarray) -> list[int]:
    profiles = (mask.sum(tuple(a for a in range(3) if a != axis)) for axis in range(3))
    return [
        round(float(np.average(np.arange(len(profile)), weights=profile))) for profile in profiles
    ]


def _region_centres(labels: np.ndarray, segmentation: Segmentation) -> list[list[int]]:
    regions = filter(None, map(segmentation.atlas.find, SHOWN_REGIONS))
    masks = [mask for region in regions if (mask := np.isin(labels, region.indices)).any()]
    return [_centre(mask) for mask in masks or [labels > 0]]


def _labels_figure(
    chi: np.ndarray, labels: Tensor, segmentation: Segmentation, voxel_mm: tuple[float, ...]
) -> bytes:
    window = Box.within(labels > 0, voxel_mm, ZOOM_MARGIN_MM).window
    zoomed = labels[window].numpy()
    centres = _region_centres(zoomed, segmentation)
    row = SliceRow(
        [*[(2, centre[2]) for centre in centres], (1, centres[0][1])], zoomed.shape, voxel_mm
    )
    row.show(chi[window], CHI_LIMITS_PPM, unit="ppm")
    regions = [
        r for r in segmentation.atlas.regions if r.hemisphere == "both" and len(r.indices) <= 2
    ]
    colours = [colour for index, colour in enumerate(colormaps["tab10"].colors) if index != 7]  # type: ignore[attr-defined]
    for number, region in enumerate(regions or segmentation.atlas.regions):
        row.outline(np.isin(zoomed, region.indices), colours[number % len(colours)])
    return row.jpeg()


def draw_scan_figures(
    outputs: ScanOutputs, images: ScanImages, local_ppm: Tensor, segmentation: Segmentation | None
) -> dict[Path, bytes]:
    """Each figure's file by its path."""
    voxel_mm, valid = images.magnitude.voxel_mm, images.valid.numpy()
    chi = np.where(valid, images.chi_ppm.numpy(), np.nan)
    figures, centre = {}, _centre(valid)
    if segmentation is not None and segmentation.labels.any():
        labels = segmentation.volume(images.valid)
        figures[outputs.figure("labels", atlas=segmentation.atlas.name)] = _labels_figure(
            chi, labels, segmentation, voxel_mm
        )
        centre = _region_centres(labels.numpy(), segmentation)[0]
    # The sagittal plane passes through the left basal ganglia, not the fissure.
    centre[0] = max(centre[0] - round(SAGITTAL_OFFSET_MM / voxel_mm[0]), centre[0] // 2)

    def row(volume: np.ndarray, limits: tuple[float, float], unit: str = "") -> SliceRow:
        slices = SliceRow(list(enumerate(centre))[::-1], valid.shape, voxel_mm)
        slices.axes[-1].text(
            0.5,
            0.02,
            "L hemisphere",
            color="gold",
            ha="center",
            transform=slices.axes[-1].transAxes,
        )
        slices.show(volume, limits, unit=unit)
        return slices

    magnitude = images.magnitude.data.numpy()
    masks = row(magnitude, (0, 1.25 * float(np.percentile(magnitude[valid][::7], 95))))
    masks.outline(images.brain.numpy(), "red")
    masks.outline(valid, "cyan")
    rows = {"chi": row(chi, CHI_LIMITS_PPM, "ppm"), "mask": masks}
    rows["field"] = row(np.where(valid, local_ppm.numpy(), np.nan), FIELD_LIMITS_PPM, "ppm")
    if images.r2star_per_s is not None:
        rows["r2star"] = row(images.r2star_per_s.numpy(), R2STAR_LIMITS_PER_S, "1/s")
    return figures | {outputs.figure(name): slices.jpeg() for name, slices in rows.items()}


def draw_swi_figures(
    outputs: ScanOutputs, images: ScanImages, swi: Tensor, minimum: Tensor
) -> dict[Path, bytes]:
    """Axial slices, as clinical readers see them."""
    low, high = extents(images.brain)[2]
    planes = [(2, int(low + share * (high - low))) for share in SWI_HEIGHTS]
    figures = {}
    for name, volume in (("swi", swi), ("minIP", minimum)):
        row = SliceRow(planes, volume.shape, images.magnitude.voxel_mm)
        row.show(volume.numpy(), SWI_LIMITS)
        figures[outputs.figure(name)] = row.jpeg()
    return figures
