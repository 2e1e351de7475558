"""One scan's whole way through its stages, to its derivatives."""

import hashlib
import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from bids_qsm.anatomy.head_volumes import HeadVolumes
from bids_qsm.anatomy.lesions import LESION_COLUMNS, Lesions
from bids_qsm.dataset.derivatives.record import (
    InputFile,
    ScanRecord,
    Separation,
    StageRecord,
    Step,
    as_content,
)
from bids_qsm.dataset.images import Image
from bids_qsm.dataset.labels.atlases import require_other_grid
from bids_qsm.dataset.names import loose_entities
from bids_qsm.files import size_of
from bids_qsm.findings import LESIONS
from bids_qsm.notices import Notice
from bids_qsm.quantities import SOURCES, SUSCEPTIBILITY
from bids_qsm.spaces import T1W
from bids_qsm.workflows.running.stages import Stages
from bids_qsm.workflows.scan.alignment import Aligner, OwnLabels, OwnLesions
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
from bids_qsm.workflows.scan.foci import add_foci, find_foci
from bids_qsm.workflows.scan.job import (
    ANATOMY,
    MEASUREMENT,
    RECONSTRUCTION,
    SWI,
    TABLE_PREFIX,
    FinishedMaps,
    Job,
)
from bids_qsm.workflows.scan.measurement import RegionResult, measure_regions
from bids_qsm.workflows.scan.normative import compare_with_norms
from bids_qsm.workflows.scan.pictures import draw_lesions, draw_pictures
from bids_qsm.workflows.scan.resampling import resample
from bids_qsm.workflows.scan.separation import Separated, add_unmodelled, separate_sources
from bids_qsm.workflows.scan.swi import add_swi

logger = logging.getLogger(__name__)

Contents = dict[Path, bytes | str]


class _Results:
    """Each stage's record: the earlier one where that is current, or a new one with its files."""

    def __init__(self, job: Job) -> None:
        self._job, self.records = job, dict(job.current)
        self.contents: dict[Path, bytes] = {}

    def add(
        self,
        stage: str,
        contents: Contents,
        steps: Iterable[Step] = (),
        warnings: Iterable[Notice] = (),
    ) -> None:
        outputs, checksums = self._job.outputs, {}
        for path, content in sorted(contents.items()):
            data = content.encode(errors="replace") if isinstance(content, str) else content
            self.contents[path] = data
            # Top-level files are not listed, so that a subject's folder can be moved on its own.
            if path.parent != outputs.root:
                checksums[outputs.relative(path)] = hashlib.sha256(data).hexdigest()
        fingerprint = self._job.fingerprint_of(stage) or ""
        self.records[stage] = StageRecord(
            stage, fingerprint, checksums, tuple(steps), tuple(warnings)
        )


def _maps(job: Job, grid: Image, results: _Results, stages: Stages) -> FinishedMaps:
    if RECONSTRUCTION in results.records:
        return job.source.read_maps(job, grid, stages)
    maps, files = job.source.make_maps(job, grid, stages)
    with stages("files"):
        contents, warnings = job.outputs.without_conflicts(files.encode(), maps.record)
    results.add(RECONSTRUCTION, contents, maps.record.steps, [*maps.record.warnings, *warnings])
    return maps


def _anatomy(
    job: Job, maps: FinishedMaps, lesions: Lesions | None, results: _Results, stages: Stages
) -> Anatomy:
    if not job.needs_registration:
        return Anatomy()
    t1w = job.inputs.t1w
    marked = maps.images.placed(lesions.numbers) if lesions and lesions.numbers.any() else None
    if ANATOMY in results.records:
        anatomy = read_anatomy(job.outputs)
    else:
        with stages(ANATOMY):
            anatomy = find_anatomy(maps.images, t1w, job.device, marked)
            results.add(ANATOMY, anatomy_files(job.outputs, anatomy, maps.images, t1w))
    for name in job.plan.to_fit:
        path = fit_path(job.outputs, name)
        if name in results.records:
            anatomy.fitted[name] = read_fitted(path)
        else:
            with stages(name):
                anatomy.fitted[name] = fit_atlas(name, maps.images, anatomy, t1w, marked)
                results.add(name, {path: encode_fitted(anatomy.fitted[name])})
    return anatomy


def _add_spaces(
    job: Job, anatomy: Anatomy, regions: RegionResult, files: ScanFiles
) -> list[Notice]:
    """Returns a warning for each space that cannot be had."""
    warnings, fit, t1w = [], anatomy.registration, job.inputs.t1w
    for space in job.plan.spaces:
        if resampled := fit and resample(regions.images, space, fit, t1w, regions.lesions):
            files.add_space(space, resampled, regions.reference, job.uri(t1w) if t1w else "")
        else:
            lacking = space.name == T1W and t1w is None
            why = "this person has no T1w image" if lacking else "the alignment failed"
            warnings.append(
                Notice("not-written", f"Nothing was written in {space.name} space, because {why}.")
            )
    return warnings


def _add_measurements(
    regions: RegionResult, separation: Separation | None, files: ScanFiles
) -> None:
    files.add_map(SUSCEPTIBILITY, regions.images.chi_ppm)
    for source in SOURCES if separation else ():
        files.add_map(source, regions.images.quantities[source], **as_content(separation))
    for table in regions.tables:
        files.add_table(table)
    if regions.lesions:
        absent = [] if separation else [source.column for source in SOURCES]
        columns = {name: about for name, about in LESION_COLUMNS.items() if name not in absent}
        files.add_findings(LESIONS, regions.lesions.numbers, regions.lesion_rows, columns)


def _take_tables(job: Job, contents: Contents, results: _Results) -> None:
    """Each atlas's files get a record of their own, so that they stay for as long as they hold."""
    for atlas in job.plan.atlases:
        own = [path for path in contents if loose_entities(path.name).get("atlas") == atlas.name]
        results.add(TABLE_PREFIX + atlas.name, {path: contents.pop(path) for path in own})


def _measured(job: Job, first: ScanRecord, anatomy: Anatomy, regions: RegionResult) -> ScanRecord:
    """The first stage's record, with the reference and with what the anatomy has measured."""
    fit = anatomy.registration
    volumes = fit.volumes if fit else HeadVolumes()
    reaches_skull = any(step.template_guided for step in first.steps)
    quality = replace(
        first.quality,
        intracranial_volume_ml=volumes.mask_ml if reaches_skull else None,
        parenchyma_volume_ml=volumes.parenchyma_ml,
        ventricle_volume_ml=volumes.ventricles_ml,
        registration_fit=round(fit.tissue_explained, 3) if fit else None,
        nuclei_confirmed=round(fit.confirmed_share, 2) if fit else None,
        registration_failed=job.needs_registration and not fit,
    )
    return replace(first, reference=regions.reference, quality=quality)


def _record(
    job: Job, first: ScanRecord, anatomy: Anatomy, regions: RegionResult, results: _Results
) -> ScanRecord:
    """The whole scan's. Its steps and warnings are those of its stages, in their order."""
    records, t1w = results.records, job.inputs.t1w
    told = [records[name] for name in (RECONSTRUCTION, SWI, MEASUREMENT) if name in records]
    is_t1w_used = t1w and anatomy.t1w_motion is not None
    return replace(
        first,
        steps=tuple(step for stage in told for step in stage.steps),
        warnings=tuple(dict.fromkeys(warning for stage in told for warning in stage.warnings)),
        sources=(*first.sources, job.uri(t1w)) if t1w and is_t1w_used else first.sources,
        inputs=tuple(
            InputFile(role, job.uri(path), job.fingerprint.checksum(path), size_of(path))
            for role, path in job.files_by_role
        ),
        own_labels=tuple(one.file.name for one in job.inputs.labels),
        lesion_labels=job.inputs.lesions.labels if job.inputs.lesions else (),
        atlases=tuple(table.segmentation.atlas.name for table in regions.tables),
        stages=tuple(records[name] for name in sorted(records)),
    )


def process_scan(job: Job) -> None:
    """Run the stages that are not current, start from the files of the others, and publish."""
    stages, grid, inputs = Stages(job.outputs.name), job.source.open_grid(), job.inputs
    for atlas in job.plan.atlases:
        require_other_grid(atlas, grid, filter(None, [inputs.t1w]))
    labels = list(map(OwnLabels.read, inputs.labels))
    own_lesions = OwnLesions.read(inputs.lesions) if inputs.lesions else None

    results = _Results(job)
    maps = _maps(job, grid, results, stages)
    aligner, lesions = Aligner.to(maps.images), None
    if own_lesions:
        with stages("lesions"):
            lesions = own_lesions.on(maps.images, aligner)
    anatomy = _anatomy(job, maps, lesions, results, stages)
    aligner.adopt(inputs.t1w, anatomy.t1w_motion)
    if job.swi and SWI not in results.records:
        with stages("SWI"):
            files = ScanFiles(job.outputs, grid, maps.images, maps.record.sources)
            step = add_swi(files, maps.images, job.swi.read_echoes()[0])
            results.add(SWI, files.encode(), [step])

    files = ScanFiles(job.outputs, grid, maps.images, maps.record.sources)
    separated = Separated(maps.images)
    if job.separation:
        with stages("sources"):
            separated = separate_sources(maps.images, job.separation)
            add_unmodelled(files, separated)
    with stages("regions"):
        regions = measure_regions(separated.images, anatomy, job.plan, aligner, labels, lesions)
    if job.plan.finds_foci:
        with stages("foci"):
            foci = find_foci(maps.images, anatomy.registration, regions.warnings)
            add_foci(files, maps.images, foci)
    with stages("figures"):
        files.ready |= draw_pictures(job.outputs, regions, maps.local_ppm, anatomy.registration)
        anchor = aligner.aligned(inputs.lesions.place.anchor) if inputs.lesions else None
        files.ready |= draw_lesions(job.outputs, regions, anatomy.registration, anchor)
    with stages("files"):
        separation = separated.record_after(regions.reference)
        _add_measurements(regions, separation, files)
        lacking = _add_spaces(job, anatomy, regions, files)
        contents = files.encode()
    _take_tables(job, contents, results)
    record, doubts = _measured(job, maps.record, anatomy, regions), list[Notice]()
    if job.norms:
        z_scores, doubts = compare_with_norms(job.norms, job.outputs, record, regions.tables)
        contents |= z_scores
    registered = Step("registration", t1w=anatomy.t1w_motion is not None)
    warnings = [*separated.warnings, *regions.warnings, *lacking, *doubts, *inputs.notes]
    steps = {
        registered: anatomy.registration,
        Step("rims"): lesions,
        Step("foci"): job.plan.finds_foci,
    }
    results.add(MEASUREMENT, contents, filter(steps.get, steps), warnings)

    record = _record(job, record, anatomy, regions, results)
    record = replace(record, separation=separation, seconds_per_stage=stages.seconds)
    job.outputs.publish(results.contents, record)
    for warning in record.warnings:
        logger.warning("%s: %s", job.outputs.name, warning)
    if record.serious_doubts:
        text = "%s failed quality control (%s): its map is probably wrong."
        logger.warning(text, job.outputs.name, ", ".join(record.serious_doubts))
