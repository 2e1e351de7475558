"""A cohort's mean maps in template space."""

from pathlib import Path

import numpy as np

from bids_qsm.anatomy import template
from bids_qsm.dataset.derivatives.outputs import to_json
from bids_qsm.dataset.images import encode_image, new_image, open_image
from bids_qsm.errors import DataError
from bids_qsm.files import write_atomically
from bids_qsm.reports.group_figures import mean_map_figure
from bids_qsm.workflows.group.cohort import Cohort, Result, name_some


def map_path(result: Result) -> Path:
    """Where a scan's map in template space is, if it has one."""
    return result.outputs.path("Chimap.nii.gz", space=template.SPACE)


def read_map(result: Result) -> np.ndarray:
    """Zero where it is not valid."""
    image = open_image(map_path(result))
    if image.shape != template.SHAPE:
        remedy = "Run this participant again with --overwrite."
        raise DataError(image.source, "it is not on the template's grid", remedy)
    return image.read()


def _mean_and_sd(results: list[Result]) -> dict[str, np.ndarray]:
    """Welford's method, one map at a time. A voxel counts only the maps that are valid there."""
    count, mean, squares = np.zeros((3, *template.SHAPE), np.float32)
    for chi in map(read_map, results):
        valid = chi != 0
        count += valid
        deviation = (chi - mean) * valid
        mean += deviation / np.maximum(count, 1)
        squares += deviation * (chi - mean)
    sd = np.sqrt(np.maximum(squares, 0) / np.maximum(count - 1, 1))
    return {"mean": mean, "sd": sd, "count": count}


def write_mean_maps(cohort: Cohort, folder: Path, warnings: list[str]) -> list[tuple[str, bytes]]:
    """Returns the report's figure with its caption, if there is one."""
    results = [result for result in cohort.summarised if map_path(result).is_file()]
    prefix = f"space-{template.SPACE}_desc-{cohort.method}_stat"
    mixed = any(result.pipeline != results[0].pipeline for result in results)
    if mixed:
        warnings.append(
            "No mean map was made, because references, backgrounds, weights, regularisations or"
            " releases differ."
        )
    if mixed or not results:
        for stale in folder.glob(f"{prefix}-*"):
            stale.unlink()
        return []
    if lacking := [r.outputs.name for r in cohort.summarised if not map_path(r).is_file()]:
        warnings.append(
            f"Not in the mean map, for want of a map in {template.SPACE} space:"
            f" {name_some(lacking)}."
        )
    volumes = _mean_and_sd(results)
    for statistic, volume in volumes.items():
        sidecar = {
            "Units": "scans" if statistic == "count" else "ppm",
            "Scans": [r.outputs.name for r in results],
            **results[0].pipeline,
        }
        image = encode_image(new_image(volume, template.AFFINE))
        write_atomically(folder / f"{prefix}-{statistic}_Chimap.nii.gz", image)
        write_atomically(folder / f"{prefix}-{statistic}_Chimap.json", to_json(sidecar))
    return [
        (f"Mean of {len(results)} maps in {template.SPACE} space", mean_map_figure(volumes["mean"]))
    ]
