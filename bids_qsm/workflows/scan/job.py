"""One scan's work, whether its map is ours or another tool's, and which stages it still needs."""

import abc
import functools
import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path

import torch
from torch import Tensor

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.dataset.derivatives.outputs import ScanOutputs
from bids_qsm.dataset.derivatives.record import Fingerprints, ScanRecord, Separation, Step
from bids_qsm.dataset.images import Image
from bids_qsm.dataset.inputs.visits import visit_warning
from bids_qsm.dataset.labels.lesion_masks import find_lesion_masks, only_mask
from bids_qsm.dataset.labels.own_labels import LabelFile
from bids_qsm.dataset.text.tables import require_file
from bids_qsm.files import sha256_of
from bids_qsm.physics.workers import for_each
from bids_qsm.quantities import SUSCEPTIBILITY
from bids_qsm.release import __version__
from bids_qsm.spaces import MNI
from bids_qsm.workflows.running.stages import Stages
from bids_qsm.workflows.scan.anatomy import fit_path
from bids_qsm.workflows.scan.files import ScanFiles
from bids_qsm.workflows.scan.plan import RegionPlan

RECONSTRUCTION, ANATOMY, MEASUREMENT = "reconstruction", "anatomy", "measurement"


@dataclass(frozen=True)
class FinishedMaps:
    """What the first stage hands on: maps that are not yet referenced, and its part of the record.

    `files` holds those of its files that are still to be written.
    """

    images: ScanImages
    record: ScanRecord
    files: ScanFiles
    local_ppm: Tensor | None = None


@dataclass(frozen=True)
class Additions:
    """What options such as --swi made from the finished maps; `images` may have gained some."""

    images: ScanImages
    steps: list[Step] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    # Its offset is that from the map before it is referenced.
    separation: Separation | None = None


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()


def checksums(*paths: Path | None) -> list[str]:
    """Of those files that are given. One that is not there is an error that says why."""
    return for_each(sha256_of, [path for path in paths if path and require_file(path) >= 0])


@dataclass(frozen=True)
class Job(abc.ABC):
    """A subclass gives the first stage. `t1ws` are the person's, the nearest first."""

    outputs: ScanOutputs
    plan: RegionPlan
    t1ws: tuple[Path, ...]
    device: torch.device
    overwrite: bool

    @abc.abstractmethod
    def describe(self) -> str:
        """The scan in a line."""

    @abc.abstractmethod
    def inputs(self) -> object:
        """All that decides the first stage, as JSON could hold it."""

    @abc.abstractmethod
    def open_grid(self) -> Image:
        """Check every header, and return the image whose grid the outputs take."""

    @abc.abstractmethod
    def make_maps(self, grid: Image, stages: Stages) -> FinishedMaps:
        """Run the first stage, which gives the maps on the scan's grid."""

    def read_maps(self, grid: Image, earlier: ScanRecord, stages: Stages) -> FinishedMaps:
        """The same from an earlier run's files, where that is quicker."""
        return self.make_maps(grid, stages)

    @property
    def restart_paths(self) -> list[Path]:
        """The images that `read_maps` reads, and that no rerun may find changed."""
        return [self.outputs.map_path(SUSCEPTIBILITY)]

    def further_inputs(self) -> object:
        """All that decides what `add_to` gives, for the fingerprint."""
        return None

    def add_to(self, maps: FinishedMaps, stages: Stages) -> Additions:
        """Make what is asked for besides, and add its files."""
        return Additions(maps.images)

    def source_of(self, path: Path) -> str:
        """How a sidecar names an input."""
        return path.as_uri()

    @property
    def known_warnings(self) -> tuple[str, ...]:
        """The warnings that are known before any computing, and so in a dry run."""
        return ()

    @property
    def t1w(self) -> Path | None:
        """The one that the scan is aligned with."""
        return next(iter(self.t1ws), None)

    @property
    def anatomicals(self) -> tuple[Path, ...]:
        """All of the person's images that labels may have been drawn on."""
        return self.t1ws

    @property
    def has_other_visits(self) -> bool:
        """Whether the person is known to have several sessions."""
        return False

    @functools.cached_property
    def lesion_mask(self) -> Path | None:
        """The user's, if one is asked for and there."""
        masks = self.plan.lesions and find_lesion_masks(self.plan.lesions, self.outputs.entities)
        return only_mask(masks) if masks else None

    @property
    def notes_on_own_files(self) -> list[str]:
        """Warnings of labels and lesions that are absent, or may be another visit's."""
        notes, name, session = [], self.outputs.name, self.outputs.entities.get("ses")
        for option, top, paths in (
            ("--labels", self.plan.labels, [file.path for file in self.label_files]),
            ("--lesions", self.plan.lesions, list(filter(None, [self.lesion_mask]))),
        ):
            if top and not paths:
                notes.append(
                    f"The folder of {option} holds none for {name}, so it has no such table."
                )
            elif top:
                said = (
                    visit_warning(p, top, session, has_others=self.has_other_visits) for p in paths
                )
                notes += filter(None, said)
        return notes

    @functools.cached_property
    def label_files(self) -> list[LabelFile]:
        """The user's labels of this scan."""
        return self.plan.label_files(self.outputs.entities, self.outputs.method)

    @functools.cached_property
    def fingerprints(self) -> Fingerprints:
        """Checksums of the scan's files as they are now, with this run's options."""
        plan, reconstruction = self.plan, _digest([__version__, self.inputs()])
        anatomy = _digest([reconstruction, checksums(self.t1w)])
        drawn_on = [anatomy, checksums(*self.anatomicals) if plan.labels or plan.lesions else []]
        labels = {f.name: [drawn_on, checksums(f.path, f.table)] for f in self.label_files}
        lesions = self.lesion_mask and [
            drawn_on,
            self.lesion_mask.name,
            checksums(self.lesion_mask),
        ]
        defining = plan.reference_atlas and [plan.reference_atlas.checksum, anatomy]
        own = plan.reference_labels and labels.get(plan.reference_labels)
        referenced = _digest([reconstruction, plan.reference, defining, own, lesions])
        atlases = [[atlas.name, atlas.checksum] for atlas in plan.atlases]
        wanted = [atlases, self.notes_on_own_files, labels, sorted(map(str, plan.spaces))]
        rest = [referenced, plan.needs_registration and anatomy, wanted, self.further_inputs()]
        return Fingerprints(referenced, _digest(rest), reconstruction, anatomy)

    @functools.cached_property
    def earlier(self) -> ScanRecord | None:
        """The last run's record, unless that is to be redone in any case."""
        return None if self.overwrite else self.outputs.reusable_record()

    def _is_intact(self, record: ScanRecord) -> bool:
        """Another method may have replaced a file that both share, or the user may have."""
        written = record.restart.sha256.items() if record.restart else ()
        paths = {self.outputs.folder / name: checksum for name, checksum in written}
        return all(path.is_file() and sha256_of(path) == own for path, own in paths.items())

    def stages_needed(self) -> list[str]:
        """Empty if the scan is up to date."""
        earlier, now = self.earlier, self.fingerprints
        if earlier and earlier.fingerprints.all == now.all:
            return []
        same = earlier is not None and earlier.fingerprints.reconstruction == now.reconstruction
        if earlier is None or not same or not self._is_intact(earlier):
            return [RECONSTRUCTION, *[ANATOMY] * self.plan.needs_registration, MEASUREMENT]
        is_known = all(map(self.has_fit, (MNI, *self.plan.to_fit)))
        return [*[ANATOMY] * (self.plan.needs_registration and not is_known), MEASUREMENT]

    def has_fit(self, target: str) -> bool:
        """Whether the last run left a fit to the template or an atlas that still holds."""
        name = fit_path(self.outputs, target).relative_to(self.outputs.root).as_posix()
        earlier, now = self.earlier, self.fingerprints
        return bool(
            earlier and earlier.fingerprints.anatomy == now.anatomy and name in earlier.outputs
        )
