"""One scan's whole way through the three stages, to its derivatives."""

import hashlib
import logging
from dataclasses import replace
from pathlib import Path

from bids_qsm.dataset.derivatives.record import Quality, Restart, ScanRecord, Step
from bids_qsm.dataset.images import Image
from bids_qsm.dataset.labels.atlases import require_other_grid
from bids_qsm.quantities import SUSCEPTIBILITY
from bids_qsm.spaces import T1W
from bids_qsm.workflows.maps.alignment import OwnLabels
from bids_qsm.workflows.maps.anatomy import Anatomy, anatomy_files, find_anatomy, read_anatomy
from bids_qsm.workflows.maps.files import ScanFiles
from bids_qsm.workflows.maps.job import ANATOMY, RECONSTRUCTION, Additions, FinishedMaps, Job
from bids_qsm.workflows.maps.measurement import RegionResult, measure_regions
from bids_qsm.workflows.maps.pictures import draw_pictures
from bids_qsm.workflows.maps.resampling import resample
from bids_qsm.workflows.running.stages import Stages

logger = logging.getLogger(__name__)


def _own_labels(job: Job, grid: Image) -> list[OwnLabels]:
    for atlas in job.plan.atlases:
        require_other_grid(atlas, grid, job.t1ws)
    return [OwnLabels.read(file, grid, job.t1ws) for file in job.label_files]


def _add_spaces(job: Job, anatomy: Anatomy, regions: RegionResult, files: ScanFiles) -> list[str]:
    """Returns a warning for each space that cannot be had."""
    warnings, fit = [], anatomy.registration
    for space in job.plan.spaces:
        if resampled := fit and resample(regions.images, space, fit, job.t1w):
            t1w = job.source_of(job.t1w) if job.t1w else ""
            files.add_space(space, resampled, regions.reference, t1w)
        else:
            lacking = space.name == T1W and job.t1w is None
            why = "this person has no T1w image" if lacking else "the alignment failed"
            warnings.append(f"Nothing was written in {space.name} space, because {why}.")
    return warnings


def _quality(job: Job, quality: Quality, anatomy: Anatomy) -> Quality:
    fit = anatomy.registration
    return replace(
        quality,
        registration_fit=round(fit.tissue_explained, 3) if fit else None,
        nuclei_confirmed=round(fit.confirmed_share, 2) if fit else None,
        registration_failed=job.plan.needs_registration and not fit,
    )


def _restart(job: Job, first: ScanRecord, files: dict[Path, bytes | str]) -> Restart:
    """With the checksums of the images that the first stage is read back from."""
    fresh = {
        path.name: hashlib.sha256(content).hexdigest()
        for path in job.restart_paths
        if isinstance(content := files.get(path), bytes)
    }
    return Restart(len(first.warnings), (first.restart.sha256 if first.restart else {}) | fresh)


def _record(
    job: Job, first: ScanRecord, added: Additions, anatomy: Anatomy, regions: RegionResult
) -> ScanRecord:
    t1ws = job.t1ws[: anatomy.t1w_motion is not None]
    registered = [Step("registration", t1w=bool(t1ws))] * bool(anatomy.registration)
    warnings = [*first.warnings, *added.warnings, *regions.warnings]
    if job.plan.labels and not job.label_files:
        name = job.outputs.name
        warnings.append(f"The folder of --labels holds none for {name}, so it has no such table.")
    return replace(
        first,
        steps=(*first.steps, *added.steps, *registered),
        reference=regions.reference,
        warnings=tuple(dict.fromkeys(warnings)),
        sources=(*first.sources, *map(job.source_of, t1ws)),
        quality=_quality(job, first.quality, anatomy),
        own_labels=tuple(file.name for file in job.label_files),
        atlases=tuple(table.segmentation.atlas.name for table in regions.tables),
        fingerprints=job.fingerprints,
    )


def _anatomy(job: Job, maps: FinishedMaps, stages: Stages, *, is_known: bool) -> Anatomy:
    if not job.plan.needs_registration:
        return Anatomy()
    if is_known:
        return read_anatomy(job.outputs)
    with stages(ANATOMY):
        anatomy = find_anatomy(maps.images, job.t1w, job.device)
        maps.files.ready |= anatomy_files(job.outputs, anatomy, maps.images, job.t1w)
    return anatomy


def process_scan(job: Job, needed: list[str]) -> None:
    """Run the stages that are `needed`, start from the files of the others, and publish."""
    stages, grid = Stages(job.outputs.name), job.open_grid()
    own, earlier = _own_labels(job, grid), None if RECONSTRUCTION in needed else job.earlier
    maps = job.read_maps(grid, earlier, stages) if earlier else job.make_maps(grid, stages)
    anatomy = _anatomy(job, maps, stages, is_known=ANATOMY not in needed)
    added, files = job.add_to(maps, stages), maps.files
    with stages("regions"):
        regions = measure_regions(added.images, anatomy, job.plan, job.t1w, own)
    with stages("figures"):
        files.ready |= draw_pictures(job.outputs, regions, maps.local_ppm)
    with stages("files"):
        if not earlier or earlier.fingerprints.map != job.fingerprints.map:
            files.add_map(SUSCEPTIBILITY, regions.images.chi_ppm)
        for table in regions.tables:
            files.add_table(table)
        regions.warnings.extend(_add_spaces(job, anatomy, regions, files))
        contents = files.encode()
    record = replace(
        _record(job, maps.record, added, anatomy, regions),
        seconds_per_stage=stages.seconds,
        restart=_restart(job, maps.record, contents),
    )
    job.outputs.publish(contents, record)
    for warning in record.warnings:
        logger.warning("%s: %s", job.outputs.name, warning)
