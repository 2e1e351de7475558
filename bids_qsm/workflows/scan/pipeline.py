"""One scan's whole way through the three stages, to its derivatives."""

import hashlib
import logging
from dataclasses import replace
from pathlib import Path

from bids_qsm.dataset.derivatives.record import (
    Quality,
    Restart,
    ScanRecord,
    Separation,
    Step,
    as_content,
)
from bids_qsm.dataset.images import Image
from bids_qsm.dataset.labels.atlases import require_other_grid
from bids_qsm.quantities import SOURCES, SUSCEPTIBILITY
from bids_qsm.spaces import MNI, T1W
from bids_qsm.workflows.running.stages import Stages
from bids_qsm.workflows.scan.alignment import OwnLabels, OwnLesions
from bids_qsm.workflows.scan.anatomy import (
    Anatomy,
    anatomy_files,
    encode_fitted,
    find_anatomy,
    fit_atlas,
    fit_path,
    read_anatomy,
    read_fitted,
)
from bids_qsm.workflows.scan.files import ScanFiles
from bids_qsm.workflows.scan.job import ANATOMY, RECONSTRUCTION, Additions, FinishedMaps, Job
from bids_qsm.workflows.scan.measurement import RegionResult, measure_regions
from bids_qsm.workflows.scan.pictures import draw_pictures
from bids_qsm.workflows.scan.resampling import resample

logger = logging.getLogger(__name__)


def _own_labels(job: Job, grid: Image) -> list[OwnLabels]:
    for atlas in job.plan.atlases:
        require_other_grid(atlas, grid, job.t1ws)
    return [OwnLabels.read(file, grid, job.anatomicals) for file in job.label_files]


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


def _separation(added: Additions, regions: RegionResult) -> Separation | None:
    own = added.separation
    return own and replace(
        own, offset_ppm=round(own.offset_ppm + (regions.reference.offset_ppm or 0), 7)
    )


def _record(
    job: Job, first: ScanRecord, added: Additions, anatomy: Anatomy, regions: RegionResult
) -> ScanRecord:
    t1ws = job.t1ws[: anatomy.t1w_motion is not None]
    registered = [Step("registration", t1w=bool(t1ws))] * bool(anatomy.registration)
    warnings = [*first.warnings, *added.warnings, *regions.warnings, *job.notes_on_own_files]
    return replace(
        first,
        steps=(*first.steps, *added.steps, *registered),
        reference=regions.reference,
        separation=_separation(added, regions),
        warnings=tuple(dict.fromkeys(warnings)),
        sources=(*first.sources, *map(job.source_of, t1ws)),
        quality=_quality(job, first.quality, anatomy),
        own_labels=tuple(file.name for file in job.label_files),
        atlases=tuple(table.segmentation.atlas.name for table in regions.tables),
        fingerprints=job.fingerprints,
    )


def _anatomy(job: Job, maps: FinishedMaps, stages: Stages, *, is_fresh: bool) -> Anatomy:
    """What an earlier run fitted is read back, unless the maps are `is_fresh`."""
    if not job.plan.needs_registration:
        return Anatomy()
    if job.has_fit(MNI) and not is_fresh:
        anatomy = read_anatomy(job.outputs)
    else:
        with stages(ANATOMY):
            anatomy = find_anatomy(maps.images, job.t1w, job.device)
            maps.files.ready |= anatomy_files(job.outputs, anatomy, maps.images, job.t1w)
    for name in job.plan.to_fit:
        path = fit_path(job.outputs, name)
        if job.has_fit(name) and not is_fresh:
            anatomy.fitted[name] = read_fitted(path)
        else:
            with stages(name):
                anatomy.fitted[name] = fit_atlas(name, maps.images, anatomy, job.t1w)
                maps.files.ready[path] = encode_fitted(anatomy.fitted[name])
    return anatomy


def process_scan(job: Job, needed: list[str]) -> None:
    """Run the stages that are `needed`, start from the files of the others, and publish."""
    stages, grid = Stages(job.outputs.name), job.open_grid()
    own, earlier = _own_labels(job, grid), None if RECONSTRUCTION in needed else job.earlier
    lesions = OwnLesions.read(job.lesion_mask, grid, job.anatomicals) if job.lesion_mask else None
    maps = job.read_maps(grid, earlier, stages) if earlier else job.make_maps(grid, stages)
    anatomy = _anatomy(job, maps, stages, is_fresh=not earlier)
    added, files = job.add_to(maps, stages), maps.files
    with stages("regions"):
        regions = measure_regions(added.images, anatomy, job.plan, job.t1w, own, lesions)
    with stages("figures"):
        files.ready |= draw_pictures(job.outputs, regions, maps.local_ppm, anatomy.registration)
    with stages("files"):
        if not earlier or earlier.fingerprints.map != job.fingerprints.map:
            files.add_map(SUSCEPTIBILITY, regions.images.chi_ppm)
        if separation := _separation(added, regions):
            for source in SOURCES:
                files.add_map(source, regions.images.quantities[source], **as_content(separation))
        for table in regions.tables:
            files.add_table(table)
        if regions.lesions:
            files.add_lesions(regions.lesions.numbers, regions.lesion_rows)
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
