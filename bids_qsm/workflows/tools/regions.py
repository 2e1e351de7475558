"""Labels, a table and a figure for one map that another tool or the scanner made."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from bids_qsm.anatomy.statistics import COLUMN_DESCRIPTIONS
from bids_qsm.dataset.derivatives.outputs import to_json
from bids_qsm.dataset.derivatives.record import Software, as_content
from bids_qsm.dataset.images import encode_image, open_image
from bids_qsm.dataset.inputs.other_maps import MapFiles
from bids_qsm.dataset.labels.atlases import load_atlases, require_other_grid
from bids_qsm.dataset.labels.label_files import stem_of
from bids_qsm.dataset.labels.own_labels import LabelFile, find_labels
from bids_qsm.dataset.names import loose_entities
from bids_qsm.dataset.text.tables import read_json
from bids_qsm.errors import MissingInputError, OutputError, UsageError
from bids_qsm.files import sha256_of, write_atomically
from bids_qsm.reports.label_figure import LabelImage
from bids_qsm.workflows.scan.alignment import OwnLabels
from bids_qsm.workflows.scan.files import table_texts
from bids_qsm.workflows.scan.measurement import analyse_regions
from bids_qsm.workflows.scan.other_map import read_other_map
from bids_qsm.workflows.scan.plan import RegionPlan

logger = logging.getLogger(__name__)


def _label_files(given: Path | None, map_path: Path) -> list[LabelFile]:
    if given is None or not given.is_dir():
        return [LabelFile.at(given)] if given else []
    entities = loose_entities(map_path.name)
    files = find_labels(given, entities, entities.get("desc", "")) if "sub" in entities else []
    if not files:
        remedy = "Give the label file itself, or name the map for its subject, as sub-01_Chimap."
        raise MissingInputError(given, f"it holds no labels for {map_path.name}", remedy)
    return files


def _require_own_results(output: Path, stem: str, checksum: str) -> None:
    for path in output.glob("*_atlas-*_stats.json"):
        if path.name.rpartition("_atlas-")[0] == stem:
            about = read_json(path)
            if about.get("SourceSHA256") != checksum:
                cause = f"these are the results of another map, {about.get('Source', 'or may be')}"
                raise OutputError(path, cause, "Choose another folder, or give --overwrite.")


def tabulate_map(
    files: MapFiles,
    output: Path,
    atlases: Sequence[str],
    labels: Path | None,
    reference: str,
    *,
    overwrite: bool = False,
) -> None:
    """The outputs are named after the map, and lie on its grid."""
    grid, plan = open_image(files.map), RegionPlan(load_atlases(atlases))
    label_files = plan.renamed(_label_files(labels, files.map))
    for t1w in files.t1ws:
        open_image(t1w)
    plan = plan.referenced_to(reference, {file.name: file.names() for file in label_files})
    if not plan.atlases and not label_files:
        raise UsageError("--atlas none", "there is nothing to measure", "Give --labels with it.")
    for atlas in plan.atlases:
        require_other_grid(atlas, grid, files.t1ws)
    stem = re.sub(r"_Chimap$", "", stem_of(files.map), flags=re.IGNORECASE)
    source = {"Source": str(files.map.absolute()), "SourceSHA256": sha256_of(files.map)}
    if not overwrite:
        _require_own_results(output, stem, source["SourceSHA256"])
    own = [OwnLabels.read(file, grid, files.t1ws) for file in label_files]
    read = read_other_map(files, grid)
    result = analyse_regions(read.images, plan, files.t1w, own)
    images, warnings = result.images, read.warnings + result.warnings

    about = {"Software": Software(), "Reference": result.reference, "Warnings": warnings} | source
    sidecar = to_json(COLUMN_DESCRIPTIONS | {key: as_content(v) for key, v in about.items()})
    for table in result.tables:
        segmentation = table.segmentation
        dseg = grid.like(images.restored(segmentation.volume(images.valid)))
        contents: dict[str, bytes | str] = {
            "stats.json": sidecar,
            "dseg.nii.gz": encode_image(dseg),
        }
        contents |= table_texts(table) | {"labels.jpg": LabelImage(images, segmentation).figure()}
        for ending, content in contents.items():
            write_atomically(output / f"{stem}_atlas-{segmentation.atlas.name}_{ending}", content)
        logger.info("Wrote %s", output / f"{stem}_atlas-{segmentation.atlas.name}_stats.tsv")
    for warning in warnings:
        logger.warning("%s", warning)
