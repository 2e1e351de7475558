"""The pictures of one scan, kept in the derivatives so that a report can be rebuilt from them."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

from bids_qsm.dataset.derivatives.outputs import ScanOutputs
from bids_qsm.reports.label_figure import LabelImage
from bids_qsm.reports.scan_figures import map_figures, swi_figures, unexplained_figure
from bids_qsm.reports.viewer import VIEWER, Mosaic
from bids_qsm.workflows.participant.result import ScanResult


def _figures(
    outputs: ScanOutputs, result: ScanResult, labels: list[LabelImage]
) -> dict[Path, bytes]:
    images, maps = result.regions.images, result.maps
    figures = map_figures(images, maps.local_ppm, labels[0].centres[0] if labels else None)
    places = [finding.place for finding in maps.findings if finding.place is not None]
    figures["unexplained"] = unexplained_figure(images, maps.unexplained_ppm, places)
    if result.swi:
        figures |= swi_figures(images, result.swi.image, result.swi.minimum)
    return {outputs.figure(name): jpeg for name, jpeg in figures.items()} | {
        outputs.figure("labels", atlas=one.atlas.name): one.figure() for one in labels
    }


def draw_pictures(outputs: ScanOutputs, result: ScanResult) -> dict[Path, bytes | str]:
    """Each picture's file by its path: the static figures, and what the page's viewer shows."""
    images, maps = result.regions.images, result.maps
    mosaic, segmentations = Mosaic(images), [table.segmentation for table in result.regions.tables]
    with ThreadPoolExecutor(1) as pool:
        layers = pool.submit(mosaic.maps, maps.local_ppm, maps.unexplained_ppm)
        if torch.get_num_threads() == 1:
            layers.result()
        labels = [LabelImage(images, one) for one in segmentations if one.labels.any()]
        pictures: dict[Path, bytes | str] = {**_figures(outputs, result, labels)}
        pictures[outputs.figure(VIEWER, ".json")] = layers.result()
    for one in labels:
        pictures[outputs.figure(VIEWER, ".json", atlas=one.atlas.name)] = mosaic.labels(one)
    return pictures
