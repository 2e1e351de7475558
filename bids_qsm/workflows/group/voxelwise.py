"""A study's model tested voxel by voxel, on the maps in template space."""

import itertools
import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch

from bids_qsm.anatomy import template
from bids_qsm.anatomy.atlas import Region, regions_of
from bids_qsm.anatomy.built_in import BUILT_IN
from bids_qsm.anatomy.statistics import BRAIN
from bids_qsm.anatomy.volume import Volume, grid_points
from bids_qsm.dataset.derivatives.transforms import read_warp
from bids_qsm.dataset.images import open_image
from bids_qsm.dataset.labels.label_files import read_label_names
from bids_qsm.notices import Notice
from bids_qsm.physics.workers import for_each
from bids_qsm.quantities import QUANTITIES, Quantity
from bids_qsm.regression.contrasts import Contrast
from bids_qsm.regression.design import Design
from bids_qsm.regression.design_building import LEAST_RESIDUAL_DF
from bids_qsm.regression.voxels import PASSING, VoxelModel
from bids_qsm.spaces import COARSE_MM, MNI, Space
from bids_qsm.workflows.group.cohort import Result, name_some
from bids_qsm.workflows.group.maps import read_map, spaces_of
from bids_qsm.workflows.scan.anatomy import warp_path
from bids_qsm.workflows.scan.resampling import template_grid

logger = logging.getLogger(__name__)

# Registration is good to about 2 mm, which also makes the test eight times lighter than 1 mm.
SPACE, FWHM_MM, FWHM_PER_SIGMA = Space(MNI, is_coarse=True), 4.0, 2.355
LEAST_SD, LEAST_PRESENT_SHARE = 1e-6, 0.75
# Groups of 15 and 35 weigh as 57% of their people would in equal groups.
LEAST_SHARE_WITH_SKEW, FEW_PEOPLE = 0.5, 7
# A voxel is searched if this share of it lies in a chosen region, over this many people's labels.
LEAST_REGION_SHARE, PEOPLE_FOR_REGIONS = 0.1, 10


@dataclass(frozen=True)
class TermMaps:
    """One term's effect, t and corrected p, as volumes."""

    contrast: Contrast
    effect: np.ndarray
    t: np.ndarray
    p: np.ndarray


@dataclass(frozen=True)
class VoxelResults:
    """All on the grid of `SPACE`. `mean` is the mean map, for a figure's background."""

    terms: list[TermMaps]
    mean: np.ndarray
    tested: np.ndarray
    scans: list[str]
    people: int
    permutations: int
    is_confined: bool


def _coarse(volume: np.ndarray) -> Volume:
    """Block means on the grid of `SPACE`, whose first voxels begin one before the template's."""
    shape, affine = template_grid(SPACE)
    data = torch.from_numpy(volume).float()
    if volume.shape != shape:
        data = torch.nn.functional.avg_pool3d(data[None], COARSE_MM, padding=1)[0]
    return Volume(data, affine)


def _smoothed(result: Result, quantity: Quantity) -> np.ndarray:
    """NaN where the map is not valid, and in the person's lesions."""
    values, valid = read_map(result, quantity, space := spaces_of(result, quantity)[0])
    if (lesions := result.outputs.path("lesions.nii.gz", **space.entities)).is_file():
        valid &= open_image(lesions).read() == 0
    sums, share = _coarse(values * valid), _coarse(valid)
    means = sums.with_data(sums.data / share.data.clamp(min=0.1))
    smoothed = means.blurred(FWHM_MM / FWHM_PER_SIGMA, share.data).data
    return torch.where(share.data > 0.5, smoothed, torch.nan).numpy()


def _region_share(atlas: str, rows: set[tuple[str, str]], results: list[Result]) -> Volume | None:
    """From a built-in atlas's own labels, or else from some people's, by their transforms."""

    def chosen(labels: np.ndarray, regions: list[Region]) -> np.ndarray:
        own = (region for region in regions if (region.name, region.hemisphere) in rows)
        return np.isin(labels, [index for region in own for index in region.indices])

    if atlas in BUILT_IN:
        loaded = BUILT_IN[atlas].load()
        inside = torch.from_numpy(chosen(loaded.labels.data.numpy(), loaded.regions))
        fine = loaded.labels.with_data(inside).sample(grid_points(template.SHAPE, template.AFFINE))
        return _coarse(fine.numpy())
    usable = (r.outputs for r in results if atlas in r.tables and warp_path(r.outputs).is_file())
    shares = []
    for outputs in itertools.islice(usable, PEOPLE_FOR_REGIONS):
        image = open_image(outputs.path("dseg.nii.gz", atlas=atlas))
        names = read_label_names(outputs.path("dseg.tsv", atlas=atlas))
        inside = torch.from_numpy(chosen(image.read(), regions_of(names)))
        points = read_warp(warp_path(outputs)).of_grid(*template_grid(SPACE))
        shares.append(Volume(inside, image.affine).sample(points, outside="zeros"))
    return Volume(torch.stack(shares).mean(0), template_grid(SPACE)[1]) if shares else None


def _search_volume(
    regions: dict[str, set[tuple[str, str]]], results: list[Result], notes: list[Notice]
) -> np.ndarray | None:
    """The chosen regions, or None if the whole brain is to be searched."""
    if not regions or any(name == BRAIN for rows in regions.values() for name, _ in rows):
        return None
    shares = {atlas: _region_share(atlas, rows, results) for atlas, rows in regions.items()}
    if unplaced := [atlas for atlas, share in shares.items() if share is None]:
        notes.append(
            Notice(
                "untested",
                f"The voxel-wise search covers the whole brain: no saved transform places the"
                f" regions of {', '.join(unplaced)}. Run the participant level again.",
            )
        )
        return None
    return np.any(
        [share.data.numpy() > LEAST_REGION_SHARE for share in shares.values() if share], 0
    )


def _visit_maps(
    visits: list[list[Result]], quantity: Quantity, searched: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As (visit, voxel), each the mean of its runs; and the mean of the first few, whole."""
    maps, examples = np.empty((len(visits), searched.sum()), np.float32), []

    def read(number: int) -> None:
        logger.info("Reading maps: %d of %d", number + 1, len(visits), extra=PASSING)
        runs = torch.from_numpy(
            np.stack([_smoothed(result, quantity) for result in visits[number]])
        )
        maps[number] = (whole := runs.nanmean(0).numpy())[searched]
        if number < PEOPLE_FOR_REGIONS:
            examples.append(np.nan_to_num(whole))

    for_each(read, range(len(visits)))
    return maps, np.mean(examples, 0)


def _usable(maps: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """The voxels that most maps hold, and differ in."""
    present = sum(np.isfinite(own).astype(np.int32) for own in maps)
    least = max(LEAST_PRESENT_SHARE * len(maps), matrix.shape[1] + LEAST_RESIDUAL_DF)
    return (present >= least) & (np.fmax.reduce(maps) - np.fmin.reduce(maps) > LEAST_SD)


def run_voxelwise(
    results: list[Result],
    design: Design,
    contrasts: list[Contrast],
    regions: dict[str, set[tuple[str, str]]],
    permutations: int,
    notes: list[Notice],
) -> VoxelResults | None:
    """Test the model's own coefficients among `contrasts`. `regions` are --regions, by atlas."""
    outcome, mapped = design.formula.outcome, [r for r in results if r.name in design.visits]
    if not permutations or not any(spaces_of(r, q) for r in mapped for q in QUANTITIES):
        return None
    if design.regional:
        notes.append(
            Notice(
                "untested",
                f"No voxel-wise test was made: {design.regional[0]} belongs to a region.",
            )
        )
        return None
    quantity = outcome.quantity
    with_map = {r.name: r for r in mapped if quantity and spaces_of(r, quantity)}
    if quantity is None or not with_map:
        notes.append(
            Notice(
                "untested",
                f"No voxel-wise test was made: there is no map of {outcome.column} in MNI space.",
            )
        )
        return None
    if lacking := [result.name for result in mapped if result.name not in with_map]:
        notes.append(
            Notice(
                "untested",
                "Not in the voxel-wise test, for want of a map in MNI space:"
                f" {name_some(lacking)}.",
            )
        )
    runs = design.visits[list(with_map)].groupby(design.visits, sort=False).groups
    people, names = pd.factorize(design.people[list(runs)])
    whole = design.matrix().loc[list(runs)].to_numpy()
    ranks = [np.linalg.matrix_rank(whole[:, : n + 1]) for n in range(whole.shape[1])]
    kept = np.flatnonzero(np.diff(ranks, prepend=0))
    matrix, spanned = whole[:, kept], np.linalg.pinv(whole) @ whole
    columns = {c.term: int(c.weights.argmax()) for c in contrasts if c.is_coefficient}
    columns = {term: place for term, place in columns.items() if spanned[place, place] > 1 - 1e-6}
    if not columns or len(whole) < len(kept) + LEAST_RESIDUAL_DF:
        notes.append(
            Notice(
                "untested",
                "No voxel-wise test was made: too few people have a map, or too few differ.",
            )
        )
        return None

    confined = _search_volume(regions, results, notes)
    tested = (
        _coarse(template.load_template().brain).data.numpy() > 0.5 if confined is None else confined
    )
    maps, mean = _visit_maps(
        [[with_map[n] for n in own] for own in runs.values()], quantity, tested
    )
    if not (usable := _usable(maps, matrix)).any():
        notes.append(
            Notice(
                "untested",
                "No voxel-wise test was made: the maps differ in no voxel that most hold.",
            )
        )
        return None
    tested[tested] = usable
    model = VoxelModel(maps := maps.compress(usable, 1), matrix, people, tested)

    def volume(values: np.ndarray, outside: float = 0) -> np.ndarray:
        filled = np.full(tested.shape, outside, np.float32)
        filled[tested] = values
        return filled

    terms = []
    for contrast in (contrast for contrast in contrasts if contrast.term in columns):
        one = model.test(kept.tolist().index(columns[contrast.term]), permutations, contrast.term)
        terms.append(TermMaps(contrast, volume(one.effect), volume(one.t), volume(one.p, 1)))
        if one.effective_people < LEAST_SHARE_WITH_SKEW * len(names) and not one.allows_skew:
            notes.append(
                Notice(
                    "fragile",
                    f"The clusters of {contrast.term} cannot be trusted if the noise is skewed:"
                    " few of the people decide that term, and with repeated visits they cannot be"
                    " swapped.",
                )
            )
        elif one.effective_people < FEW_PEOPLE:
            notes.append(
                Notice(
                    "fragile",
                    f"So few people decide {contrast.term} that hardly any cluster can be found.",
                )
            )
    scans = list(with_map)
    return VoxelResults(terms, mean, tested, scans, len(names), permutations, confined is not None)
