"""One scan's work: the typed input of each of its stages, and which stages it still needs."""

import abc
import contextlib
import functools
import itertools
import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from torch import Tensor

from bids_qsm.anatomy.atlas import Atlas
from bids_qsm.anatomy.built_in import BUILT_IN
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.dataset.derivatives.outputs import ScanOutputs
from bids_qsm.dataset.derivatives.record import ScanRecord, StageRecord
from bids_qsm.dataset.derivatives.staleness import RAW_URI
from bids_qsm.dataset.images import Image
from bids_qsm.dataset.inputs.resolution import PlacedLabels, PlacedLesions, ScanInputs
from bids_qsm.dataset.inputs.table import Cells
from bids_qsm.dataset.scans.reading import Encoding
from bids_qsm.dataset.scans.spin_echo import R2Files
from bids_qsm.fingerprints import Fingerprinter
from bids_qsm.notices import Notice
from bids_qsm.physics.phase.echoes import Echoes
from bids_qsm.quantities import SUSCEPTIBILITY
from bids_qsm.workflows.running.stages import Stages
from bids_qsm.workflows.scan.files import ScanFiles
from bids_qsm.workflows.scan.normative import NormsInput
from bids_qsm.workflows.scan.plan import RegionPlan

logger = logging.getLogger(__name__)

RECONSTRUCTION, ANATOMY, SWI, MEASUREMENT = "reconstruction", "anatomy", "swi", "measurement"
TABLE_PREFIX = "atlas-"
# The stage that is a person's, and no job's.
FOLLOWING = "following"


@dataclass(frozen=True)
class FinishedMaps:
    """What the first stage hands on: maps that are not yet referenced, and their record."""

    images: ScanImages
    record: ScanRecord
    local_ppm: Tensor | None = None


class MapSource(abc.ABC):
    """The first stage's input, as a frozen dataclass: a scan's echoes, or another tool's map."""

    @abc.abstractmethod
    def describe(self) -> str:
        """The scan in a line."""

    @abc.abstractmethod
    def open_grid(self) -> Image:
        """Check every header, and return the image whose grid the outputs take."""

    @abc.abstractmethod
    def make_maps(self, job: "Job", grid: Image, stages: Stages) -> tuple[FinishedMaps, ScanFiles]:
        """Run the first stage, which gives the maps on the scan's grid, and its files."""

    @abc.abstractmethod
    def size_facts(self) -> tuple[Path, int]:
        """An image on its grid, and its number of echoes, which together tell its memory."""

    def read_maps(self, job: "Job", grid: Image, stages: Stages) -> FinishedMaps:
        """The same maps from the files of the job's earlier run, where that is quicker."""
        return self.make_maps(job, grid, stages)[0]

    @property
    def echo_files(self) -> list[tuple[str, Path]]:
        """Each raw image, with its part."""
        return []

    @property
    def known_warnings(self) -> tuple[Notice, ...]:
        """The warnings that are known before any computing, and so in a dry run."""
        return ()


@dataclass(frozen=True)
class AnatomyInput:
    """What the registration depends on, and with the name of an `atlas` that atlas's fit."""

    maps: MapSource
    t1w: Path | None
    lesions: PlacedLesions | None
    atlas: str | None = None


@dataclass(frozen=True)
class SwiInput:
    """The SWI is made from the finished map and the echoes, which are read again."""

    maps: MapSource
    read_echoes: Callable[[], tuple[Echoes, Encoding]] = field(compare=False)


@dataclass(frozen=True)
class SeparationInput:
    """What --separate-sources needs beside the maps."""

    r2: R2Files | None
    relaxivity_per_s_ppm: float | None


@dataclass(frozen=True)
class ValuesInput:
    """All that decides the values in any atlas's table."""

    anatomy: AnatomyInput
    reference: str
    reference_atlas: Atlas | None
    reference_labels: tuple[PlacedLabels, ...]
    separation: SeparationInput | None


@dataclass(frozen=True)
class MeasurementInput:
    """That, and all that is to be written."""

    values: ValuesInput
    plan: RegionPlan
    inputs: ScanInputs
    swi: SwiInput | None
    norms: NormsInput | None


@dataclass(frozen=True)
class Job:
    """One scan by one method. `chosen` has its resolved inputs as --inputs would give them."""

    outputs: ScanOutputs
    source: MapSource
    inputs: ScanInputs
    chosen: Cells
    plan: RegionPlan
    device: torch.device
    overwrite: bool
    bids_dir: Path | None = None
    separation: SeparationInput | None = None
    swi: SwiInput | None = None
    norms: NormsInput | None = None
    fingerprint: Fingerprinter = field(default_factory=Fingerprinter)

    def uri(self, path: Path) -> str:
        """How a sidecar names an input."""
        if self.bids_dir and path.is_relative_to(self.bids_dir):
            return RAW_URI + path.relative_to(self.bids_dir).as_posix()
        return path.absolute().as_uri()

    @property
    def files_by_role(self) -> list[tuple[str, Path]]:
        """Every input."""
        further = [
            (role, p) for role, own in self.chosen.items() for p in own if isinstance(p, Path)
        ]
        if (r2 := self.inputs.r2) and r2.echo_times_s:
            further += [("spin_echo", path) for path in r2.paths]
        further += [("label_names", one.file.table) for one in self.inputs.labels if one.file.table]
        return [*self.source.echo_files, *further]

    @property
    def needs_registration(self) -> bool:
        """Whether anything asked for depends on the template."""
        return self.plan.needs_registration or self.inputs.lesions is not None

    @functools.cached_property
    def fingerprints(self) -> dict[str, str]:
        """Of every stage that this job could have, by its name; `TABLE_PREFIX` is for any table."""
        plan, inputs = self.plan, self.inputs
        anatomy = AnatomyInput(self.source, inputs.t1w, inputs.lesions)
        defining = tuple(one for one in inputs.labels if one.file.name == plan.reference_labels)
        values = ValuesInput(
            anatomy, plan.reference, plan.reference_atlas, defining, self.separation
        )
        stage_inputs = {
            RECONSTRUCTION: self.source,
            ANATOMY: anatomy,
            **{name: replace(anatomy, atlas=name) for name in BUILT_IN},
            SWI: self.swi,
            TABLE_PREFIX: values,
            MEASUREMENT: MeasurementInput(values, plan, inputs, self.swi, self.norms),
        }
        return {name: self.fingerprint(one) for name, one in stage_inputs.items()}

    def fingerprint_of(self, stage: str) -> str | None:
        """What a stage's record must have to be current."""
        return self.fingerprints.get(TABLE_PREFIX if stage.startswith(TABLE_PREFIX) else stage)

    @functools.cached_property
    def earlier(self) -> ScanRecord | None:
        """The last run's record. A later release's is one more to redo."""
        return self.outputs.reusable_record()

    @property
    def is_outdated(self) -> bool:
        """Whether there is an earlier result, and it was made from other inputs or options."""
        then = (
            {stage.name: stage.fingerprint for stage in self.earlier.stages} if self.earlier else {}
        )
        return bool(self.earlier) and then.get(MEASUREMENT) != self.fingerprints[MEASUREMENT]

    def _changed_files(self, stage: StageRecord) -> list[str]:
        changed = []
        for name, checksum in stage.outputs.items():
            with contextlib.suppress(OSError):
                if self.fingerprint.checksum(self.outputs.root / name) == checksum:
                    continue
            changed.append(name)
        return changed

    @functools.cached_property
    def current(self) -> dict[str, StageRecord]:
        """The earlier run's stages whose input and whose files are unchanged."""
        earlier = () if self.overwrite or not self.earlier else self.earlier.stages
        same = [stage for stage in earlier if stage.fingerprint == self.fingerprint_of(stage.name)]
        changed = {stage.name: self._changed_files(stage) for stage in earlier}
        for name in itertools.chain(*changed.values()):
            logger.warning("%s is missing, damaged or changed since the last run.", name)
        current = {stage.name: stage for stage in same if not changed[stage.name]}
        # The first stage's map is read back from the referenced one.
        chi = self.outputs.relative(self.outputs.map_path(SUSCEPTIBILITY))
        is_readable = RECONSTRUCTION in current and chi not in changed.get(MEASUREMENT, [chi])
        return current if is_readable else {}

    def stages_needed(self) -> list[str]:
        """Empty if the scan is up to date."""
        current = self.current
        earlier = {stage.name for stage in self.earlier.stages} if self.earlier else set()
        if current and current.keys() == earlier - {FOLLOWING}:
            return []
        is_fitted = all(name in current for name in (ANATOMY, *self.plan.to_fit))
        is_needed = {
            RECONSTRUCTION: RECONSTRUCTION not in current,
            ANATOMY: self.needs_registration and not is_fitted,
            SWI: self.swi and SWI not in current,
            MEASUREMENT: True,
        }
        return [name for name, needed in is_needed.items() if needed]
