"""The participant level: find the scans, process each, report."""

import logging
from dataclasses import dataclass, field

from bids_qsm.dataset.derivatives.outputs import locked, prepare_output, require_separate
from bids_qsm.dataset.labels.atlases import load_atlas
from bids_qsm.dataset.scans.discovery import Findings, Refusal, check_dataset, find_scans
from bids_qsm.dataset.scans.scan import Scan
from bids_qsm.dataset.scans.selection import read_selection
from bids_qsm.errors import BidsQsmError, DataError, MissingInputError, OutputError, UsageError
from bids_qsm.methods.catalogue import prepare_method
from bids_qsm.networks.device import choose_device, use_threads
from bids_qsm.physics.workers import prepare_when_idle
from bids_qsm.reports.drawing import load_matplotlib
from bids_qsm.reports.participant import write_participant_report
from bids_qsm.settings import DEFAULT_METHOD, Settings
from bids_qsm.workflows.maps.measurement import RegionPlan
from bids_qsm.workflows.participant.run import Run, label_files
from bids_qsm.workflows.participant.scan import process_scan
from bids_qsm.workflows.running.log_file import logging_to
from bids_qsm.workflows.running.overlap import Job, run_jobs
from bids_qsm.workflows.running.resources import network_memory_bytes

logger = logging.getLogger(__name__)


@dataclass
class RunSummary:
    """Scans by name: processed (or, in a dry run, found), already done, and failed."""

    processed: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    failed: dict[str, BidsQsmError] = field(default_factory=dict)


def _own_label_names(settings: Settings, scans: list[Scan]) -> dict[str, dict[int, str]]:
    """Each kind of the user's labels, as the first scan that has any names them."""
    if settings.labels is None:
        return {}
    if not settings.labels.is_dir():
        remedy = "Give the folder that holds sub-*; in a container, mount it."
        raise MissingInputError(settings.labels, "no such folder of labels", remedy)
    if settings.labels.resolve() == settings.output_dir.resolve():
        remedy = "Copy the edited labels to a folder of their own, and give that."
        raise UsageError("--labels", "this run would write over the labels in it", remedy)
    files = next(filter(None, (label_files(settings, scan) for scan in scans)), [])
    if scans and not files:
        remedy = "docs/regions.md lists the files that are read, and how they must be named."
        raise MissingInputError(settings.labels, "it holds no labels for these scans", remedy)
    return {file.name: file.names() for file in files}


def plan_run(settings: Settings) -> tuple[Run, Findings]:
    """Check every option and find the scans, before anything is computed or written."""
    check_dataset(settings.bids_dir, validate=not settings.skip_bids_validation)
    require_separate(settings.output_dir, settings.bids_dir)
    if settings.masks is not None and not settings.masks.is_dir():
        raise MissingInputError(
            settings.masks, "no such folder of masks", "Check --masks; in a container, mount it."
        )
    selection = read_selection(
        settings.participant_label, settings.session_label, settings.bids_filter_file
    )
    findings = find_scans(settings.bids_dir, selection, field_strength_t=settings.field_strength)
    network_bytes = network_memory_bytes(settings.mem_gb)
    method = prepare_method(
        settings.method or DEFAULT_METHOD,
        settings.background,
        settings.weights,
        network_bytes,
        settings.regularisation,
    )
    regions = RegionPlan.make(
        load_atlas(settings.atlas),
        settings.reference,
        _own_label_names(settings, findings.scans),
        to_template=bool(settings.output_spaces),
    )
    return Run(settings, method, regions, choose_device(settings.device)), findings


def _describe(scan: Scan) -> str:
    times = ", ".join(f"{1000 * echo.time_s:g}" for echo in scan.echoes)
    parts = " and ".join(part for part in scan.echoes[0].parts if part != "mag")
    count = f"{len(scan.echoes)} echo{'es' * (len(scan.echoes) > 1)}"
    return f"{scan.name}: {count} at {times} ms, {scan.field_strength_t:.2f} T, from {parts}"


def _dry_run(run: Run, findings: Findings) -> RunSummary:
    summary = RunSummary(failed={run.outputs(r.entities).name: r.error for r in findings.refusals})
    for scan in findings.scans:
        try:
            run.mask_path(scan)
        except BidsQsmError as error:
            summary.failed[scan.name] = error
            continue
        logger.info("Would process %s", _describe(scan))
        logger.debug("%s", "\n".join(map(str, scan.paths)))
        for warning in scan.warnings:
            logger.warning("%s: %s", scan.name, warning)
        summary.processed.append(scan.name)
    return summary


def _attempt(item: Scan | Refusal, run: Run, summary: RunSummary) -> Job:
    """Whatever goes wrong with one scan, the others go on; only a full or locked disk stops all."""
    outputs, error = run.outputs(item.entities), None
    try:
        if isinstance(item, Refusal):
            raise item.error
        with locked(run.settings.output_dir, outputs.name):
            fresh = yield from process_scan(item, run)
        (summary.processed if fresh else summary.skipped).append(item.name)
        logger.info("%s", f"Done {_describe(item)}" if fresh else f"{item.name} is up to date.")
    except OutputError:
        raise
    except BidsQsmError as refused:
        error = type(refused)(*refused.args)
    except Exception as unexpected:
        logger.debug("Unexpected error", exc_info=True)
        remedy = (
            "If memory ran out, give it more; otherwise please report this, with the output of -v."
        )
        error = DataError(
            outputs.name, f"processing stopped ({type(unexpected).__name__}: {unexpected})", remedy
        )
    outputs.set_failure(error)
    if error:
        summary.failed[outputs.name] = error
        logger.error("%s", error)


def _process_all(findings: Findings, run: Run, summary: RunSummary, *, overlap: bool) -> None:
    items: list[Scan | Refusal] = [*findings.scans, *findings.refusals]
    items.sort(key=lambda item: item.entities["sub"])
    subjects, output_dir = [item.entities["sub"] for item in items], run.settings.output_dir

    def job(number: int) -> Job:
        if number == 0 or subjects[number - 1] != subjects[number]:
            # A failure that named no scan is the subject's, and ends once scans are found.
            run.outputs({"sub": subjects[number]}).set_failure(None)
        yield from _attempt(items[number], run, summary)

    def report(number: int) -> None:
        if (subject := subjects[number]) not in subjects[number + 1 : number + 2]:
            with locked(output_dir, f"sub-{subject}.html"):
                logger.info("Report: %s", write_participant_report(output_dir, subject))

    run_jobs(list(map(job, range(len(items)))), report, overlap=overlap)


def _log_summary(summary: RunSummary, verb: str) -> None:
    logger.info(
        "Scans: %d %s, %d up to date, %d failed.",
        len(summary.processed),
        verb,
        len(summary.skipped),
        len(summary.failed),
    )
    for name, error in summary.failed.items():
        logger.error("%s failed. %s", name, error)


def run_participant_level(settings: Settings) -> RunSummary:
    """Process every selected scan that is not done yet."""
    threads = use_threads(settings.nprocs)
    run, findings = plan_run(settings)
    if settings.dry_run:
        summary = _dry_run(run, findings)
        for note in findings.notes:
            logger.warning("%s", note)
        _log_summary(summary, "found")
        return summary

    prepare_output(settings.output_dir, settings.bids_dir)
    summary = RunSummary()
    prepare_when_idle(load_matplotlib, *run.regions.preparations)
    with logging_to(settings.output_dir, "participant"):
        logger.info(
            "Running %s on %s with %d threads; scans found: %d.",
            run.method.name,
            run.device,
            threads,
            len(findings.scans),
        )
        for note in findings.notes:
            logger.warning("%s", note)
        _process_all(findings, run, summary, overlap=threads > 1)
        _log_summary(summary, "processed")
    return summary
