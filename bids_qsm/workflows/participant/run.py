"""What all scans of a run share, and the checksums that tell whether a scan is up to date."""

import hashlib
import json
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from bids_qsm.dataset.derivatives.outputs import ScanOutputs
from bids_qsm.dataset.derivatives.record import Fingerprints, as_content
from bids_qsm.dataset.labels.atlases import atlas_label
from bids_qsm.dataset.labels.masks import find_mask
from bids_qsm.dataset.labels.own_labels import LabelFile, find_labels
from bids_qsm.dataset.scans.scan import Scan
from bids_qsm.files import sha256_of
from bids_qsm.methods.base import MethodOptions
from bids_qsm.release import __version__
from bids_qsm.settings import DEFAULT_METHOD, Settings
from bids_qsm.workflows.maps.measurement import RegionPlan


def label_files(settings: Settings, scan: Scan) -> list[LabelFile]:
    """The user's labels of a scan, under names that the atlas does not have."""
    if settings.labels is None:
        return []
    files = find_labels(settings.labels, scan.entities, settings.method or DEFAULT_METHOD)
    taken = settings.atlas and atlas_label(settings.atlas)
    return [replace(f, name=f"own{f.name}") if f.name == taken else f for f in files]


@dataclass(frozen=True)
class Run:
    """Loaded once."""

    settings: Settings
    method: MethodOptions
    regions: RegionPlan
    device: torch.device

    def outputs(self, entities: dict[str, str]) -> ScanOutputs:
        """Where a scan's results go."""
        return ScanOutputs(self.settings.output_dir, entities, self.method.name)

    def mask_path(self, scan: Scan) -> Path | None:
        """The user's mask for a scan, if masks were given."""
        return find_mask(self.settings.masks, scan) if self.settings.masks else None


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()


def fingerprints(scan: Scan, run: Run) -> Fingerprints:
    """Of the scan's files as they are now, and of this run's options."""
    plan, method, mask = run.regions, run.method, run.mask_path(scan)
    labels = {
        file.name: [sha256_of(path) for path in (file.path, file.table) if path]
        for file in label_files(run.settings, scan)
    }
    uses_t1w = plan.needs_registration or mask or labels
    t1w = sha256_of(scan.t1w) if scan.t1w and uses_t1w else None
    of_map = {
        "version": __version__,
        "images": [sha256_of(path) for path in scan.paths],
        "mask": mask and [sha256_of(mask), t1w],
        "acquisition": [
            [echo.time_s for echo in scan.echoes],
            scan.field_strength_t,
            scan.metadata,
        ],
        "method": [method.name, method.background, method.regularisation, run.settings.phase_sign],
        "weights": as_content(method.weights_record),
        "reference": [
            plan.reference,
            plan.reference_atlas and [plan.reference_atlas.checksum, t1w],
            plan.reference_labels and [labels.get(plan.reference_labels), t1w],
        ],
    }
    atlas = plan.atlas and [plan.atlas.name, plan.atlas.checksum]
    of_rest = [of_map, atlas, labels, plan.to_template, t1w, run.settings.swi]
    return Fingerprints(_digest(of_map), _digest(of_rest))
