"""Labels, a table and a figure for a map that another tool or the scanner made."""

import logging
import re
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from bids_qsm.anatomy.brain_mask import extract_brain
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.derivatives.outputs import to_json
from bids_qsm.dataset.derivatives.record import Software, as_content
from bids_qsm.dataset.images import Image, encode_image, open_image
from bids_qsm.dataset.labels.atlases import is_atlas_file, load_atlas, require_other_grid
from bids_qsm.dataset.labels.label_files import stem_of
from bids_qsm.dataset.labels.masks import read_mask
from bids_qsm.dataset.labels.own_labels import LabelFile, find_labels
from bids_qsm.dataset.names import loose_entities
from bids_qsm.errors import DataError, MissingInputError, UsageError
from bids_qsm.files import write_atomically
from bids_qsm.physics.grids.filters import fill_holes
from bids_qsm.physics.grids.geometry import Box
from bids_qsm.physics.phase.echo_fit import MEDIAN_TO_SD
from bids_qsm.reports.label_figure import LabelImage
from bids_qsm.workflows.maps.alignment import Origin, OwnLabels, bring_mask
from bids_qsm.workflows.maps.files import COLUMN_DESCRIPTIONS, table_texts
from bids_qsm.workflows.maps.measurement import RegionPlan, analyse_regions
from bids_qsm.workflows.participant.head import VIEW_MARGIN_MM

logger = logging.getLogger(__name__)

# A brain's map spreads by about 0.02 ppm, so the two units lie far apart.
SPREAD_PPM = (0.001, 0.2)
PPB_PER_PPM = 1000
UNMASKED_SHARE = 0.9


@dataclass(frozen=True)
class MapFiles:
    """The map, and whatever else is known of the scan."""

    map: Path
    mask: Path | None
    magnitude: Path | None
    t1w: Path | None

    @property
    def t1ws(self) -> tuple[Path, ...]:
        """The T1w, if there is one."""
        return (self.t1w,) if self.t1w else ()


def _extent(values: Tensor, magnitude: Volume | None, path: Path) -> Tensor:
    """The non-zero part. A scanner may fill the rest with another constant, as its corners show."""
    background = values[:: len(values) - 1, :: values.shape[1] - 1, 0].median()
    inside = fill_holes((values != 0) & (values != background))
    if inside.float().mean() < UNMASKED_SHARE:
        return inside
    if magnitude is None:
        cause = "the map is not zero outside the brain"
        raise DataError(
            path, cause, "Give its mask with --mask, or its magnitude with --magnitude."
        )
    return extract_brain(magnitude)[0]


def _stored_per_ppm(values: Tensor, path: Path) -> int:
    spread = MEDIAN_TO_SD * float((values - values.median()).abs().median())
    # A digital phantom's tissue is flat, so there only the SD tells.
    spread = max(spread, float(values.std()) / 4)
    for factor in (1, PPB_PER_PPM):
        if spread / factor < SPREAD_PPM[1] and (factor == 1 or spread / factor > SPREAD_PPM[0]):
            return factor
    cause = f"its values spread by {spread:.3g}, which is no brain's in ppm or in ppb"
    raise DataError(path, cause, "Check that it is a susceptibility map, and scale it to ppm.")


def _read_images(files: MapFiles, grid: Image, notes: list[str]) -> tuple[ScanImages, Box]:
    stored, magnitude = torch.from_numpy(grid.read()), None
    finite, values = stored.isfinite(), stored.nan_to_num(0, 0, 0)
    if files.magnitude:
        image = open_image(files.magnitude)
        image.require_grid_of(grid)
        magnitude = Volume(torch.from_numpy(image.read()).nan_to_num_(0, 0, 0), grid.affine)
    if files.mask:
        mask = open_image(files.mask)
        if magnitude is None:
            brain = read_mask(mask, grid)
        else:
            brain, said = bring_mask(mask, Origin.of(mask, grid, files.t1ws), magnitude)
            notes += said
    else:
        brain = _extent(values, magnitude, files.map)
    # Tools erode the mask that they are given, and leave zeros in the rim.
    valid = brain & finite & fill_holes(values != 0)
    if not valid.any():
        raise DataError(files.map, "the map is empty", "Check the file, and its mask.")
    factor = _stored_per_ppm(values[valid], files.map)
    if factor == PPB_PER_PPM:
        notes.append(f"{files.map.name} is in ppb, to judge by its values; the table is in ppm.")
    whole = Volume(values * valid / factor, grid.affine)
    view = Box.within(brain, whole.voxel_mm, VIEW_MARGIN_MM)
    chi, cropped = whole.window(view.window), view.crop(magnitude.data) if magnitude else None
    return ScanImages(chi.affine, view.crop(brain), view.crop(valid), chi.data, cropped), view


def _label_files(given: Path | None, map_path: Path) -> list[LabelFile]:
    if given is None or not given.is_dir():
        return [LabelFile.at(given)] if given else []
    entities = loose_entities(map_path.name)
    files = find_labels(given, entities, entities.get("desc", "")) if "sub" in entities else []
    if not files:
        remedy = "Give the label file itself, or name the map for its subject, as sub-01_Chimap."
        raise MissingInputError(given, f"it holds no labels for {map_path.name}", remedy)
    return files


def tabulate_map(
    files: MapFiles, output: Path, atlas: str | None, labels: Path | None, reference: str
) -> None:
    """The outputs are named after the map, and lie on its grid."""
    grid, label_files = open_image(files.map), _label_files(labels, files.map)
    for t1w in files.t1ws:
        open_image(t1w)
    plan = RegionPlan.make(load_atlas(atlas), reference, {f.name: f.names() for f in label_files})
    if plan.atlas is None and not label_files:
        raise UsageError("--atlas none", "there is nothing to measure", "Give --labels with it.")
    if plan.atlas and atlas and is_atlas_file(atlas):
        require_other_grid(plan.atlas, atlas, grid, files.t1ws)
    own, warnings = [OwnLabels.read(file, grid, files.t1ws) for file in label_files], list[str]()
    images, view = _read_images(files, grid, warnings)
    result = analyse_regions(images, plan, files.t1w, own)
    warnings += result.warnings

    about = {"Software": Software(), "Reference": result.reference, "Warnings": warnings}
    sidecar = to_json(COLUMN_DESCRIPTIONS | {key: as_content(v) for key, v in about.items()})
    stem = re.sub(r"_Chimap$", "", stem_of(files.map), flags=re.IGNORECASE)
    for table in result.tables:
        segmentation = table.segmentation
        dseg = grid.like(view.restore(segmentation.volume(images.valid)).numpy())
        contents: dict[str, bytes | str] = {
            "dseg.nii.gz": encode_image(dseg),
            "stats.json": sidecar,
        }
        contents |= table_texts(table) | {
            "labels.jpg": LabelImage(result.images, segmentation).figure()
        }
        for ending, content in contents.items():
            write_atomically(output / f"{stem}_atlas-{segmentation.atlas.name}_{ending}", content)
        logger.info("Wrote %s", output / f"{stem}_atlas-{segmentation.atlas.name}_stats.tsv")
    for warning in warnings:
        logger.warning("%s", warning)
