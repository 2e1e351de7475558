"""Labels, a table and a figure for one map that another tool or the scanner made."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from bids_qsm.anatomy.statistics import COLUMN_DESCRIPTIONS
from bids_qsm.dataset.derivatives.outputs import to_json
from bids_qsm.dataset.derivatives.record import Software, as_content
from bids_qsm.dataset.images import encode_image
from bids_qsm.dataset.inputs.folders import Folder
from bids_qsm.dataset.inputs.other_maps import resolve_map
from bids_qsm.dataset.inputs.resolution import Resolver
from bids_qsm.dataset.inputs.roles import LABELS, MAP, Role
from bids_qsm.dataset.inputs.table import Cells
from bids_qsm.dataset.labels.atlases import load_atlases, require_other_grid
from bids_qsm.dataset.labels.label_files import stem_of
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


MASK_REMEDY = "Give its mask with --mask, or its magnitude with --magnitude."


def _resolver(given: dict[Role, Path | None]) -> Resolver:
    """The options as one row of --inputs. Only --labels may be a folder."""
    map_path, labels = given[MAP], given[LABELS]
    entities = loose_entities(map_path.name if map_path else "")
    cells: Cells = {role.column: (path,) for role, path in given.items() if path}
    if labels is None or not labels.is_dir():
        return Resolver(entities, "", {}, cells)
    del cells[LABELS.column]
    return Resolver(
        {"sub": ""} | entities, entities.get("desc", ""), {LABELS: Folder(labels)}, cells
    )


def _require_own_results(output: Path, stem: str, checksum: str) -> None:
    for path in output.glob("*_atlas-*_stats.json"):
        if path.name.rpartition("_atlas-")[0] == stem:
            about = read_json(path)
            if about.get("SourceSHA256") != checksum:
                cause = f"these are the results of another map, {about.get('Source', 'or may be')}"
                raise OutputError(path, cause, "Choose another folder, or give --overwrite.")


def tabulate_map(
    given: dict[Role, Path | None],
    output: Path,
    atlases: Sequence[str],
    reference: str,
    *,
    overwrite: bool = False,
) -> None:
    """`given` has the map, mask, magnitude, T1w and labels. The outputs are named after the map."""
    resolver, plan = _resolver(given), RegionPlan(load_atlases(atlases))
    files, t1w = resolve_map(resolver, None)
    grid, labels = resolver.grid, plan.renamed(resolver.labels())
    if LABELS in resolver.lacking:
        cause = f"it holds no labels for {files.map.name}.{resolver.lacking[LABELS]}"
        remedy = "Give the label file itself, or name the map for its subject, as sub-01_Chimap."
        raise MissingInputError(resolver.folders[LABELS].top, cause, remedy)
    plan = plan.referenced_to(reference, {one.file.name: one.file.names() for one in labels})
    if not plan.atlases and not labels:
        raise UsageError("--atlas none", "there is nothing to measure", "Give --labels with it.")
    for atlas in plan.atlases:
        require_other_grid(atlas, grid, filter(None, [t1w]))
    stem = re.sub(r"_Chimap$", "", stem_of(files.map), flags=re.IGNORECASE)
    source = {"Source": str(files.map.absolute()), "SourceSHA256": sha256_of(files.map)}
    if not overwrite:
        _require_own_results(output, stem, source["SourceSHA256"])
    own = list(map(OwnLabels.read, labels))
    read = read_other_map(files, grid, MASK_REMEDY)
    result = analyse_regions(read.images, plan, t1w, own)
    images, warnings = result.images, [*read.warnings, *result.warnings, *resolver.notes]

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
