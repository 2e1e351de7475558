"""A cohort of another tool's maps, taken through the stages of anatomy and measurement."""

import collections
import contextlib
import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_qsm.anatomy.built_in import BUILT_IN
from bids_qsm.checks.catalogue import IMPLANT, UNLIKE_A_BRAIN
from bids_qsm.checks.large_sources import describe_sources, implants_text, sources_text
from bids_qsm.checks.measures import LEAST_BRAIN_ML, typical_contrasts_ppm
from bids_qsm.checks.protocol import slab_fault
from bids_qsm.checks.symptoms import too_faint_text
from bids_qsm.dataset.derivatives.outputs import OWN_BRAIN, ScanOutputs, prepare_output
from bids_qsm.dataset.derivatives.record import (
    Acquisition,
    Quality,
    Reference,
    ScanRecord,
    Software,
    WeightsUsed,
)
from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.inputs.folders import Candidate
from bids_qsm.dataset.inputs.other_maps import (
    FoundMaps,
    MapFiles,
    add_scans_of,
    maps_in_folder,
    resolve_map,
)
from bids_qsm.dataset.inputs.resolution import ScanInputs
from bids_qsm.dataset.inputs.roles import MAP, R2_MAP
from bids_qsm.dataset.inputs.table import COLUMNS, InputTable
from bids_qsm.dataset.names import join_entities
from bids_qsm.dataset.scans.scan import OtherImages
from bids_qsm.dataset.scans.stored_map import metadata_of
from bids_qsm.dataset.text.identifiers import Entities, ScanIndex
from bids_qsm.errors import BidsQsmError, MissingInputError, NothingMatchedError, UsageError
from bids_qsm.method_table import METHODS
from bids_qsm.networks.device import CPU
from bids_qsm.notices import SERIOUS, Notice
from bids_qsm.physics.grids.geometry import Grid, slab_thickness_mm
from bids_qsm.quantities import QUALIFIERS, QUANTITIES
from bids_qsm.spaces import FSL_MNI, MNI, T1W
from bids_qsm.workflows.running.log_file import logging_to
from bids_qsm.workflows.running.resources import Machine
from bids_qsm.workflows.running.stages import Stages
from bids_qsm.workflows.scan.cohort import Refused, RunSummary, dry_run, process_all
from bids_qsm.workflows.scan.files import ScanFiles
from bids_qsm.workflows.scan.job import FinishedMaps, Job, MapSource
from bids_qsm.workflows.scan.memory import share_machine
from bids_qsm.workflows.scan.other_map import read_other_map
from bids_qsm.workflows.scan.plan import NO_REFERENCE
from bids_qsm.workflows.scan.planning import Planner, RegionOptions

logger = logging.getLogger(__name__)

_TAKEN = (
    *METHODS,
    *BUILT_IN,
    MNI,
    FSL_MNI,
    T1W,
    "brain",
    *(q.common_desc for q in QUANTITIES if q.common_desc),
)


_MASK_REMEDY = "Put its mask or its magnitude beside it, or name one in a table's column for it."


@dataclass(frozen=True)
class ImportInput(MapSource):
    """One map of another tool's."""

    files: MapFiles
    metadata: dict[str, Any]

    def describe(self) -> str:
        """The map's file, for the log."""
        return str(self.files.map)

    def open_grid(self) -> Image:
        """Open the map, whose grid the outputs take."""
        return open_image(self.files.map)

    def size_facts(self) -> tuple[Path, int]:
        """The map's file, and no echoes."""
        return self.files.map, 0

    def make_maps(self, job: Job, grid: Image, stages: Stages) -> tuple[FinishedMaps, ScanFiles]:
        """Read the map, in ppm and with the usual sign."""
        with stages("reading"):
            read = read_other_map(self.files, grid, _MASK_REMEDY)
        images, sources = read.images, describe_sources(read.images)
        contrast_ppm, _ = typical_contrasts_ppm(
            images.chi_ppm, images.valid, images.brain, grid.voxel_mm
        )
        quality = Quality(
            contrast_ppm=contrast_ppm,
            tilt_deg=round(Grid.from_affine(grid.affine).tilt_deg, 1),
            coverage=round(float(images.valid.sum() / images.brain.sum()), 3),
            brain_volume_ml=round(int(images.brain.sum()) * math.prod(grid.voxel_mm) / 1000, 1),
            slab_thickness_mm=slab_thickness_mm(images.brain, grid.voxel_mm),
        )
        thin = slab_fault(quality.slab_thickness_mm)
        doubts = {IMPLANT: text} if (text := implants_text(sources)) else {}
        if quality.brain_volume_ml > LEAST_BRAIN_ML and (text := too_faint_text(contrast_ppm)):
            doubts[UNLIKE_A_BRAIN] = text
        cautions = {"large-source": sources_text(sources), "thin-slab": thin.text if thin else ""}
        mask = self.files.mask
        paths = self.files.map, mask.path if mask else None, self.files.magnitude
        record = ScanRecord(
            software=Software(),
            method=job.outputs.method,
            steps=tuple(read.steps),
            weights=WeightsUsed(None, {}),
            reference=Reference(NO_REFERENCE),
            warnings=(
                *(Notice(kind, text, SERIOUS) for kind, text in doubts.items()),
                *read.warnings,
                *(Notice(kind, text) for kind, text in cautions.items() if text),
            ),
            serious_doubts=tuple(doubts),
            sources=tuple(map(job.uri, filter(None, paths))),
            acquisition=Acquisition(grid.voxel_mm, grid.shape).with_metadata(self.metadata),
            quality=quality,
            large_sources=sources,
            seconds_per_stage={},
        )
        files = ScanFiles(job.outputs, grid, images, record.sources)
        files.add_mask()
        return FinishedMaps(images, record), files


def _require_name(name: str) -> None:
    if not re.fullmatch("[A-Za-z0-9]+", name):
        raise UsageError("--name", f"{name!r} is not a BIDS label", "Give letters and digits.")
    if name.lower() in map(str.lower, _TAKEN) or name.endswith((*QUALIFIERS, OWN_BRAIN)):
        cause = f"{name} would be mistaken for a part of bids-qsm's own results"
        raise UsageError("--name", cause, "Name the tool, as in qsmxt or sepia.")


def _find_scans(
    source: Path, output: Path, inputs: Path | None, planner: Planner
) -> tuple[list[Entities], dict[str, list[Candidate]] | None, list[str]]:
    """The scans, each person's images if `source` is a folder, and notes."""
    if not source.exists():
        raise MissingInputError(source, "no such folder or table", "In a container, mount it.")
    found = maps_in_folder(source, output) if source.is_dir() else FoundMaps()
    paths = filter(None, [None if source.is_dir() else source, inputs])
    tables = [InputTable(path, COLUMNS.keys() - {R2_MAP.column}) for path in paths]
    for table in tables:
        add_scans_of(table, found.scans, is_their_list=table.path == source)
    scans = list({join_entities(entities): entities for entities in found.scans}.values())
    if not scans:
        remedy = (
            "Name each like sub-01_Chimap.nii.gz or sub-01/QSM.nii.gz, or give a table with the"
            " columns participant_id and map."
        )
        raise NothingMatchedError(source, " ".join(["no map was found.", *found.notes[:5]]), remedy)
    for table in tables:
        planner.overrule(table, ScanIndex(scans))
    return scans, found.images if source.is_dir() else None, found.notes


def _maps_by_person(
    scans: list[Entities], images: dict[str, list[Candidate]] | None, planner: Planner
) -> dict[str, list[Path]]:
    """A mask may have been drawn on any of them. Faults are told when each scan is resolved."""
    maps: dict[str, list[Path]] = collections.defaultdict(list)
    for entities in scans:
        with contextlib.suppress(BidsQsmError):
            own = None if images is None else images[entities["sub"]]
            maps[entities["sub"]] += [
                path for path, _ in planner.resolver(entities).files(MAP, own)
            ]
    return maps


def import_maps(
    source: Path,
    output: Path,
    name: str,
    options: RegionOptions,
    inputs: Path | None = None,
    *,
    overwrite: bool,
    dry: bool,
    machine: Machine,
) -> RunSummary:
    """`source` is a folder or a table. The results stand in `output` under the method `name`."""
    _require_name(name)
    if source.resolve() == output.resolve():
        raise UsageError(output, "this is the folder of the maps", "Write elsewhere.")
    planner, is_to_write = Planner(options, name, output), dry and inputs and not inputs.exists()
    scans, images, notes = _find_scans(source, output, None if is_to_write else inputs, planner)
    items: list[Job | Refused] = []
    resolved, maps = [], _maps_by_person(scans, images, planner)
    for entities in scans:
        resolver, outputs = planner.resolver(entities), ScanOutputs(output, entities, name)
        resolver.others = OtherImages(magnitudes=tuple(maps[entities["sub"]]))
        try:
            files, t1w = resolve_map(resolver, None if images is None else images[entities["sub"]])
            own = planner.completed(resolver, ScanInputs(t1w))
            stated = ImportInput(files, metadata_of(files.map))
            resolved.append((outputs, stated, own, resolver.chosen))
        except BidsQsmError as error:
            items.append(Refused(outputs, error, resolver.chosen))
    plan = planner.plan(own for _, _, own, _ in resolved)
    items[:0] = jobs = [Job(*one, plan, CPU, overwrite) for one in resolved]
    sharing, machine_notes = share_machine(jobs, machine)
    notes += planner.notes + machine_notes
    if dry:
        for note in notes:
            logger.warning("%s", note)
        return dry_run(items, inputs)
    prepare_output(output, None)
    with logging_to(output, "import"):
        logger.info("Running with %s; maps found: %d.", str(sharing), len(jobs))
        for note in notes:
            logger.warning("%s", note)
        return process_all(items, sharing, source if source.is_dir() else source.parent)
