"""A cohort of another tool's maps, taken through the stages of anatomy and measurement."""

import logging
import math
import re
from dataclasses import dataclass
from pathlib import Path

from bids_qsm.anatomy.built_in import BUILT_IN
from bids_qsm.checks.catalogue import IMPLANT
from bids_qsm.checks.large_sources import describe_sources, implants_text, sources_text
from bids_qsm.checks.protocol import slab_fault
from bids_qsm.dataset.derivatives.outputs import ScanOutputs, prepare_output
from bids_qsm.dataset.derivatives.record import (
    Acquisition,
    Quality,
    Reference,
    ScanRecord,
    Software,
    WeightsUsed,
)
from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.inputs.other_maps import MapFiles, find_maps
from bids_qsm.errors import UsageError
from bids_qsm.method_table import METHODS
from bids_qsm.networks.device import CPU
from bids_qsm.physics.grids.geometry import Grid, slab_thickness_mm
from bids_qsm.quantities import QUALIFIERS, QUANTITIES
from bids_qsm.spaces import MNI, T1W
from bids_qsm.workflows.running.log_file import logging_to
from bids_qsm.workflows.running.stages import Stages
from bids_qsm.workflows.scan.cohort import Refused, RunSummary, dry_run, process_all
from bids_qsm.workflows.scan.files import ScanFiles
from bids_qsm.workflows.scan.job import FinishedMaps, Job, checksums
from bids_qsm.workflows.scan.other_map import read_other_map
from bids_qsm.workflows.scan.plan import NO_REFERENCE, RegionOptions

logger = logging.getLogger(__name__)

_TAKEN = (
    *METHODS,
    *BUILT_IN,
    MNI,
    T1W,
    "brain",
    *(q.common_desc for q in QUANTITIES if q.common_desc),
)


@dataclass(frozen=True)
class ImportJob(Job):
    """One map of another tool's."""

    files: MapFiles

    @property
    def _paths(self) -> list[Path]:
        return list(filter(None, (self.files.map, self.files.mask, self.files.magnitude)))

    def describe(self) -> str:
        """The map's name and its files, for the log."""
        return f"{self.outputs.name}: {', '.join(p.name for p in (*self._paths, *self.t1ws))}"

    def inputs(self) -> object:
        """The files' checksums. A mask may follow the T1w."""
        return checksums(*self._paths, self.files.mask and self.t1w)

    def open_grid(self) -> Image:
        """Open the map, whose grid the outputs take."""
        return open_image(self.files.map)

    def make_maps(self, grid: Image, stages: Stages) -> FinishedMaps:
        """Read the map, in ppm and with the usual sign."""
        with stages("reading"):
            read = read_other_map(self.files, grid)
        images, sources = read.images, describe_sources(read.images)
        quality = Quality(
            tilt_deg=round(Grid.from_affine(grid.affine).tilt_deg, 1),
            coverage=round(float(images.valid.sum() / images.brain.sum()), 3),
            brain_volume_ml=round(int(images.brain.sum()) * math.prod(grid.voxel_mm) / 1000, 1),
            slab_thickness_mm=slab_thickness_mm(images.brain, grid.voxel_mm),
        )
        thin = slab_fault(quality.slab_thickness_mm)
        doubts = {IMPLANT: text} if (text := implants_text(sources)) else {}
        cautions = filter(None, [sources_text(sources), thin.text if thin else ""])
        record = ScanRecord(
            software=Software(),
            method=self.outputs.method,
            steps=tuple(read.steps),
            weights=WeightsUsed(None, {}),
            reference=Reference(NO_REFERENCE),
            warnings=(*doubts.values(), *read.warnings, *cautions),
            serious_doubts=tuple(doubts),
            sources=tuple(map(self.source_of, self._paths)),
            acquisition=Acquisition(grid.voxel_mm, grid.shape),
            quality=quality,
            large_sources=sources,
            seconds_per_stage={},
            fingerprints=self.fingerprints,
        )
        files = ScanFiles(self.outputs, grid, images, record.sources)
        files.add_mask()
        return FinishedMaps(images, record, files)


def _require_name(name: str) -> None:
    if not re.fullmatch("[A-Za-z0-9]+", name):
        raise UsageError("--name", f"{name!r} is not a BIDS label", "Give letters and digits.")
    if name.lower() in map(str.lower, _TAKEN) or name.endswith(QUALIFIERS):
        cause = f"{name} would be mistaken for a part of bids-qsm's own results"
        raise UsageError("--name", cause, "Name the tool, as in qsmxt or sepia.")


def import_maps(
    source: Path, output: Path, name: str, options: RegionOptions, *, overwrite: bool, dry: bool
) -> RunSummary:
    """`source` is a folder or a table. The results stand in `output` under the method `name`."""
    _require_name(name)
    if source.resolve() == output.resolve():
        raise UsageError(output, "this is the folder of the maps", "Write elsewhere.")
    found = find_maps(source, output)
    plan = options.plan([entities for entities, _ in found.scans], name, output)
    items: list[Job | Refused] = [
        ImportJob(ScanOutputs(output, entities, name), plan, files.t1ws, CPU, overwrite, files)
        for entities, files in found.scans
    ]
    items += [Refused(ScanOutputs(output, r.entities, name), r.error) for r in found.refusals]
    for note in found.notes:
        logger.warning("%s", note)
    if dry:
        return dry_run(items)
    prepare_output(output, None)
    with logging_to(output, "import"):
        return process_all(items)
