"""The last stage, which is a person's: following lesions and foci over their visits.

It rewrites the columns of identity and change in each scan's own table.
"""

import contextlib
import functools
import hashlib
import itertools
import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import torch
from scipy import ndimage

from bids_qsm.anatomy.tracking import Body, Fate, Sighting, Tracker
from bids_qsm.anatomy.visits import align_visits
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.derivatives.outputs import ScanOutputs, list_results, locked
from bids_qsm.dataset.derivatives.record import ScanRecord, StageRecord
from bids_qsm.dataset.inputs.anchors import read_anatomical
from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.dataset.text.tables import format_table, read_json, read_table
from bids_qsm.errors import BidsQsmError
from bids_qsm.findings import ABSENT, CENTRE_COLUMNS, FINDINGS, NO, Findings
from bids_qsm.fingerprints import Fingerprinter
from bids_qsm.notices import Notice
from bids_qsm.quantities import SUSCEPTIBILITY
from bids_qsm.regression.ordering import natural_order
from bids_qsm.workflows.scan.job import FOLLOWING, MEASUREMENT

logger = logging.getLogger(__name__)

Row = dict[str, object]
# A row that is no longer there keeps these.
_LASTING = ("kind", "hemisphere", "place", "normal_site")


@dataclass
class _Scan:
    """One result. `motion` leads to the first visit's world; it is None if that was not found."""

    outputs: ScanOutputs
    record: ScanRecord
    motion: np.ndarray | None = field(default_factory=lambda: np.eye(4))
    tables: dict[Path, bytes] = field(default_factory=dict)

    def stage(self, name: str) -> StageRecord | None:
        return next((stage for stage in self.record.stages if stage.name == name), None)

    def has(self, kind: Findings) -> bool:
        return self.outputs.relative(self.path(kind, "tsv")) in self.record.outputs

    def path(self, kind: Findings, extension: str) -> Path:
        return self.outputs.path(f"{kind.suffix}.{extension}")

    @functools.cached_property
    def chi_ppm(self) -> Volume:
        return read_anatomical(self.outputs.map_path(SUSCEPTIBILITY))

    def rows(self, kind: Findings) -> list[dict[str, str]]:
        rows = read_table(self.path(kind, "tsv"), (kind.number,))
        return [row for row in rows if row["change"] not in ABSENT]

    def sighting(self, kind: Findings, motion: np.ndarray) -> Sighting:
        numbers = read_anatomical(self.path(kind, "nii.gz")).moved(motion)
        voxels, bodies = ndimage.value_indices(numbers.data.int().numpy(), ignore_value=0), []
        for row in self.rows(kind):
            # A lesion may lie between the scan's voxels, or outside its view.
            centre_mm = nib.affines.apply_affine(motion, [[float(row[c]) for c in CENTRE_COLUMNS]])
            own = np.stack(voxels.get(int(row[kind.number]), np.zeros((3, 0))), 1)
            points_mm = np.concatenate([centre_mm, nib.affines.apply_affine(numbers.affine, own)])
            volume_mm3 = row.get("volume_mm3") or math.pi / 6 * float(row["diameter_mm"]) ** 3
            bodies.append(Body(points_mm, float(volume_mm3), row.get("kind")))

        def covers(place_mm: np.ndarray) -> bool:
            place, chi_ppm = torch.tensor(place_mm[None]).float(), self.chi_ppm.moved(motion)
            return bool(chi_ppm.sample(place, mode="nearest", outside="zeros"))

        return Sighting(bodies, covers if kind.needs_map else lambda _: True)


def _table(
    scan: _Scan, kind: Findings, fates: list[Fate], seen: dict[int, Row], since: str | None = None
) -> bytes:
    """`seen` has each identity's last row, and gets this scan's."""
    rows: list[Row] = []
    for fate, given in itertools.zip_longest(fates, scan.rows(kind)):
        if given:
            seen[fate.identity] = dict(given)
        row = dict(given or {c: seen[fate.identity].get(c) for c in _LASTING})
        if fate.last_mm is not None and scan.motion is not None:
            place_mm = nib.affines.apply_affine(np.linalg.inv(scan.motion), fate.last_mm).round(1)
            row |= dict(zip(CENTRE_COLUMNS, place_mm.tolist(), strict=True))
            row |= {"volume_mm3": 0, "counted": NO}
        own = {kind.identity: fate.identity, "change": fate.change, "merged_into": fate.merged_into}
        rows.append(row | own | {"since": since})
    # The sidecar describes the columns in their order.
    about = read_json(scan.path(kind, "json"))
    return format_table([name for name in about if name.islower()], rows).encode()


def _follow(scans: list[_Scan], kind: Findings) -> None:
    tracker, seen = Tracker(), dict[int, Row]()
    aligned = [scan for scan in scans if scan.motion is not None]
    since = None
    for session, group in itertools.groupby(aligned, lambda scan: scan.outputs.entities.get("ses")):
        visit = list(group)
        sightings = [s.sighting(kind, s.motion) for s in visit if s.motion is not None]
        for scan, fates in zip(visit, tracker.visit(sightings), strict=True):
            scan.tables[scan.path(kind, "tsv")] = _table(scan, kind, fates, seen, since)
        since = f"ses-{session}"
    # A scan that was not aligned shares no identity with any other.
    for scan in (scan for scan in scans if scan.motion is None):
        first = max(seen, default=0) + 1
        fates = [Fate(first + place, None) for place in range(len(scan.rows(kind)))]
        scan.tables[scan.path(kind, "tsv")] = _table(scan, kind, fates, seen)


def _publish(scan: _Scan, fingerprint: str, first: _Scan) -> None:
    warnings = []
    if scan.motion is None:
        warnings.append(
            Notice(
                "alignment",
                f"This scan could not be aligned with {first.outputs.name}, so its lesions and"
                " foci are not followed. Check that both are of one person.",
            )
        )
        logger.warning("%s: %s", scan.outputs.name, *warnings)
    checksums = {
        scan.outputs.relative(path): hashlib.sha256(content).hexdigest()
        for path, content in scan.tables.items()
    }
    stages = {stage.name: stage for stage in scan.record.stages}
    stale = stages[FOLLOWING].warnings if FOLLOWING in stages else ()
    measured = stages[MEASUREMENT]
    stages[MEASUREMENT] = replace(measured, outputs=measured.outputs | checksums)
    stages[FOLLOWING] = StageRecord(FOLLOWING, fingerprint, {}, warnings=tuple(warnings))
    kept = (warning for warning in scan.record.warnings if warning not in stale)
    ordered = tuple(stages[name] for name in sorted(stages))
    record = replace(scan.record, stages=ordered, warnings=(*kept, *warnings))
    scan.outputs.publish(scan.tables, record)


def visit_order(
    results: list[ScanOutputs], bids_dir: Path | None
) -> Callable[[ScanOutputs], tuple[Any, ...]]:
    """A key that sorts one person's scans by their days, or else by their sessions' labels."""
    days = dict[str, float]()
    if bids_dir and results:
        with contextlib.suppress(BidsQsmError):
            subject = results[0].entities["sub"]
            days = Phenotypes(bids_dir, [subject]).days(subject)

    def session_of(outputs: ScanOutputs) -> str:
        return f"ses-{outputs.entities.get('ses')}"

    days = days if days.keys() >= set(map(session_of, results)) else {}
    return lambda own: (days.get(session_of(own), 0), natural_order(session_of(own)), own.name)


def _scans(results: list[ScanOutputs], bids_dir: Path | None) -> Iterator[_Scan]:
    """Those with findings, in the order of their visits."""
    for outputs in sorted(results, key=visit_order(results, bids_dir)):
        record = outputs.reusable_record()
        scan = _Scan(outputs, record) if record and record.stages else None
        is_wanted = scan and any(map(scan.has, FINDINGS)) and not outputs.failure_path.exists()
        if scan and is_wanted and outputs.record():
            yield scan


def follow_findings(root: Path, subject: str, method: str, bids_dir: Path | None) -> None:
    """Bring the identities and changes in all of a person's tables by one method up to date."""
    results = [outputs for outputs in list_results(root, subject) if outputs.method == method]
    if not results or not any(_scans(results, None)):
        return
    with contextlib.ExitStack() as stack:
        for name in sorted(outputs.name for outputs in results):
            stack.enter_context(locked(root, name))
        scans = list(_scans(results, bids_dir))
        stages = [(scan.outputs.name, scan.stage(MEASUREMENT)) for scan in scans]
        fingerprint = Fingerprinter()([(name, s and s.fingerprint) for name, s in stages])
        if all((own := s.stage(FOLLOWING)) and own.fingerprint == fingerprint for s in scans):
            return
        for scan in scans[1:]:
            scan.motion = align_visits(scan.chi_ppm, scans[0].chi_ppm)
        for kind in FINDINGS:
            _follow([scan for scan in scans if scan.has(kind)], kind)
        for scan in scans:
            _publish(scan, fingerprint, scans[0])
