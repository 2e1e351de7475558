"""A study's model tested voxel by voxel, on the maps in template space."""

import logging
import re
from pathlib import Path

import numpy as np
import torch

from bids_qsm.anatomy import template
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.derivatives.outputs import to_json
from bids_qsm.dataset.images import encode_image, new_image
from bids_qsm.files import write_atomically
from bids_qsm.regression.design import LEAST_SPARE_PEOPLE, Design, varies_within_people
from bids_qsm.regression.voxels import SEED, permutation_tests
from bids_qsm.reports.model_figures import SIGNIFICANT, voxel_figure
from bids_qsm.reports.model_text import voxel_sentence
from bids_qsm.workflows.group.cohort import Cohort, Result, name_some
from bids_qsm.workflows.group.maps import map_path, read_map

logger = logging.getLogger(__name__)

# Registration is good to about this, and it makes the test eight times lighter than 1 mm would.
VOXEL_MM, FWHM_MM = 2.0, 4.0
FWHM_PER_SIGMA = 2.355
LEAST_SD_PPM = 1e-6
_STATISTICS = {
    "effect": {"Description": "The term's coefficient", "Units": "ppm"},
    "t": {"Description": "Its t statistic"},
    "pfwe": {"Description": "Two-sided p, corrected for the family-wise error; 1 where not tested"},
}


def _coarse(volume: np.ndarray) -> Volume:
    return Volume(torch.from_numpy(volume), template.AFFINE).coarse(VOXEL_MM)


def _smoothed(result: Result, brain: np.ndarray) -> np.ndarray:
    """One map's voxels within the template's brain; NaN where it is not valid."""
    chi = read_map(result)
    share, coarse = _coarse(chi != 0).data, _coarse(chi)
    means = coarse.with_data(coarse.data / share.clamp(min=0.1))
    smoothed = means.blurred(FWHM_MM / FWHM_PER_SIGMA, share).data
    return torch.where(share > 0.5, smoothed, torch.nan).numpy()[brain]


def _person_maps(scans: list[list[Result]], brain: np.ndarray) -> np.ndarray:
    maps = np.empty((len(scans), brain.sum()), np.float32)
    for number, own in enumerate(scans):
        logger.info("Reading maps: %d of %d", number + 1, len(scans), extra={"progress": True})
        maps[number] = np.mean([_smoothed(result, brain) for result in own], 0)
    return maps


def run_voxelwise(
    cohort: Cohort, design: Design, folder: Path, permutations: int, notes: list[str]
) -> tuple[list[tuple[str, bytes]], str]:
    """Writes the maps, and returns the report's figures and the methods paragraph's sentence."""
    prefix = f"space-{template.SPACE}_res-{VOXEL_MM:g}_desc-{cohort.method}_contrast"
    for stale in folder.glob(f"{prefix}-*"):
        stale.unlink()
    results = {r.outputs.name: r for r in cohort.summarised if map_path(r).is_file()}
    people = design.people[design.people.index.isin(list(results))]
    if not permutations or people.empty:
        return [], ""
    if lacking := list(design.people.index.difference(people.index)):
        notes.append(
            f"Not in the voxel-wise test, for want of a map in MNI space: {name_some(lacking)}."
        )
    matrix = design.matrix().loc[people.index]
    if within := list(matrix.columns[varies_within_people(matrix, people)]):
        notes.append(f"Not tested voxel by voxel, as they vary within people: {', '.join(within)}.")
    matrix = matrix.drop(columns=within).groupby(people).mean()
    columns = matrix.shape[1]
    if len(matrix) < columns + LEAST_SPARE_PEOPLE or np.linalg.matrix_rank(matrix) < max(
        columns, 2
    ):
        notes.append("No voxel-wise test was made: too few people have a map, or too few differ.")
        return [], ""

    grid = _coarse(template.load_template().brain)
    tested = grid.data.numpy() > 0.5
    maps = _person_maps(
        [[results[s] for s in own.index] for _, own in people.groupby(people)], tested
    )
    usable = maps.std(0) > LEAST_SD_PPM
    if not usable.any():
        notes.append(
            "No voxel-wise test was made: there is no voxel that all maps hold and differ in."
        )
        return [], ""
    tested[tested], maps = usable, np.ascontiguousarray(maps[:, usable])

    def volume(values: np.ndarray, outside: float = 0) -> np.ndarray:
        whole = np.full(tested.shape, outside, np.float32)
        whole[tested] = values
        return whole

    figures, labels, mean = [], set(), volume(maps.mean(0))
    for number, one in enumerate(permutation_tests(maps, matrix, permutations), 1):
        label = re.sub(r"[^A-Za-z0-9]", "", one.term.replace(":", "X"))
        labels.add(label := label if label and label not in labels else f"{label}term{number}")
        volumes = volume(one.effect_ppm), volume(one.t), volume(one.p, 1)
        about: dict[str, object] = {
            "Model": str(design.formula),
            "Term": one.term,
            "Scans": list(people.index),
        }
        about |= {"Permutations": permutations, "Seed": SEED, "SmoothingFWHM": FWHM_MM}
        for (statistic, sidecar), values in zip(_STATISTICS.items(), volumes, strict=True):
            stem, image = (
                f"{prefix}-{label}_stat-{statistic}_statmap",
                new_image(values, grid.affine),
            )
            image.set_sform(grid.affine, "mni")
            write_atomically(folder / f"{stem}.nii.gz", encode_image(image))
            write_atomically(folder / f"{stem}.json", to_json(sidecar | about))
        found_mm3 = (one.p < SIGNIFICANT).sum() * VOXEL_MM**3
        caption = (
            f"{one.term}, voxel by voxel: {found_mm3:.0f} mm³ have a corrected p below 0.05 and are"
            f" outlined in green; the least p is {one.p.min():.3g}. The effect's colour fades with"
            " its t, and the planes pass through the largest"
        )
        figures.append((caption, voxel_figure(mean, *volumes, VOXEL_MM)))
    return figures, voxel_sentence(len(matrix), permutations, VOXEL_MM, FWHM_MM)
