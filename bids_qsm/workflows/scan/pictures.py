"""The pictures of one scan, kept in the derivatives so that a report can be rebuilt from them."""

from pathlib import Path

from torch import Tensor

from bids_qsm.anatomy.registration import Registration
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.derivatives.outputs import ScanOutputs
from bids_qsm.findings import LESIONS, YES
from bids_qsm.reports.alignment_figures import anatomical_figure
from bids_qsm.reports.close_ups import close_ups
from bids_qsm.reports.label_figure import LabelImage
from bids_qsm.reports.lesion_figure import lesion_figure
from bids_qsm.reports.scan_figures import map_figures
from bids_qsm.reports.viewer import VIEWER, Mosaic
from bids_qsm.workflows.scan.measurement import RegionResult


def draw_pictures(
    outputs: ScanOutputs, regions: RegionResult, local_ppm: Tensor | None, fit: Registration | None
) -> dict[Path, bytes | str]:
    """Each picture's file by its path: the static figures, and what the page's viewer shows."""
    images, segmentations = regions.images, [table.segmentation for table in regions.tables]
    labels = [LabelImage(images, one) for one in segmentations if one.labels.any()]
    figures = map_figures(images, local_ppm, labels[0].centre if labels else None)
    pictures: dict[Path, bytes | str] = {outputs.figure(n): jpeg for n, jpeg in figures.items()}
    mosaic = Mosaic(images)
    pictures[outputs.figure(VIEWER, ".json")] = mosaic.maps(local_ppm, fit.is_left if fit else None)
    for one in labels:
        pictures[outputs.figure("labels", atlas=one.atlas.name)] = one.figure()
        pictures[outputs.figure(VIEWER, ".json", atlas=one.atlas.name)] = mosaic.labels(one)
    return pictures


def draw_lesions(
    outputs: ScanOutputs, regions: RegionResult, fit: Registration | None, anchor: Volume | None
) -> dict[Path, bytes | str]:
    """The largest, those with a rim, and the alignment of the `anchor` that they were drawn on."""
    if not regions.lesions or not (numbers := regions.lesions.numbers).any():
        return {}
    images, rims = regions.images, [row for row in regions.lesion_rows if row.get("rim") == YES]
    pictures: dict[Path, bytes | str] = {
        outputs.figure("lesions"): lesion_figure(images, numbers.numpy()),
        outputs.figure(LESIONS.suffix, ".json"): close_ups(images, LESIONS, rims),
    }
    if anchor:
        pictures[outputs.figure("anchor")] = anatomical_figure(images, fit, anchor, numbers)
    return pictures
