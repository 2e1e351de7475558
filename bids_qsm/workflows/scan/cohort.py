"""Many scans in one run: each by itself, and a report for each person."""

import itertools
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_qsm.dataset.derivatives.outputs import ScanOutputs, locked
from bids_qsm.dataset.inputs.table import Cells, format_inputs
from bids_qsm.errors import BidsQsmError, DataError, OutputError
from bids_qsm.files import write_atomically
from bids_qsm.limits import return_free_memory
from bids_qsm.reports.participant import write_participant_report
from bids_qsm.reports.route import link_pages
from bids_qsm.workflows.running.progress import CohortProgress
from bids_qsm.workflows.scan.following import follow_findings
from bids_qsm.workflows.scan.job import Job
from bids_qsm.workflows.scan.pipeline import process_scan

logger = logging.getLogger(__name__)


@dataclass
class RunSummary:
    """Scans by name: processed (or, in a dry run, to be processed), already done, and failed."""

    processed: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    failed: dict[str, BidsQsmError] = field(default_factory=dict)

    def log(self, verb: str) -> None:
        """The counts, and each failure."""
        counts = len(self.processed), verb, len(self.skipped), len(self.failed)
        logger.info("Scans: %d %s, %d up to date, %d failed.", *counts)
        for name, error in self.failed.items():
            logger.error("%s failed. %s", name, error)


@dataclass(frozen=True)
class Refused:
    """A scan that was found and cannot be used."""

    outputs: ScanOutputs
    error: BidsQsmError
    # Its inputs, as far as they were resolved.
    chosen: Cells = field(default_factory=dict)


def _attempt(
    item: Job | Refused, work: Callable[[Job], bool], summary: RunSummary
) -> BidsQsmError | None:
    """Whatever goes wrong with one scan, the others go on; only a full or locked disk stops all."""
    name = item.outputs.name
    try:
        if isinstance(item, Refused):
            raise item.error
        if work(item):
            summary.processed.append(name)
        else:
            summary.skipped.append(name)
            logger.info("%s is up to date.", name)
    except OutputError:
        raise
    except BidsQsmError as refused:
        summary.failed[name] = type(refused)(*refused.args)
    except Exception as unexpected:
        logger.debug("Unexpected error", exc_info=True)
        cause = f"processing stopped ({type(unexpected).__name__}: {unexpected})"
        remedy = "If memory ran out, give it more; otherwise please report this, with -v's output."
        summary.failed[name] = DataError(name, cause, remedy)
    return summary.failed.get(name)


def _foresee(job: Job) -> bool:
    if needed := job.stages_needed():
        logger.info("Would process %s; stages: %s.", job.source.describe(), ", ".join(needed))
    for role, path in job.files_by_role:
        logger.info("  %s %s: %s", job.outputs.name, role, path)
    for warning in (*job.source.known_warnings, *job.inputs.notes) if needed else ():
        logger.warning("%s: %s", job.outputs.name, warning)
    return bool(needed)


def dry_run(items: Sequence[Job | Refused], table: Path | None = None) -> RunSummary:
    """Say which files and stages each scan needs. Write nothing but a `table` that is absent."""
    summary = RunSummary()
    for item in items:
        _attempt(item, _foresee, summary)
    if table and not table.exists():
        ordered = sorted(items, key=lambda item: item.outputs.name)
        write_atomically(
            table, format_inputs([(one.outputs.entities, one.chosen) for one in ordered])
        )
        logger.info("Wrote %s. Correct it, and give it with --inputs.", table)
    summary.log("to process")
    return summary


def _process(job: Job, progress: CohortProgress) -> bool:
    with locked(job.outputs.root, job.outputs.name):
        if needed := job.stages_needed():
            logger.info("%s: %s", str(progress), job.outputs.name)
            if job.is_outdated:
                # Should this run be killed, the earlier result must not pass for a current one.
                cause = "its inputs or options have changed, and its rerun has not finished"
                job.outputs.set_failure(DataError(job.outputs.name, cause, "Run it again."))
            process_scan(job)
            return_free_memory()
            logger.info("Done %s", job.source.describe())
    return bool(needed)


def process_all(items: Sequence[Job | Refused], bids_dir: Path | None = None) -> RunSummary:
    """Bring every scan up to date."""

    def subject_of(item: Job | Refused) -> str:
        return item.outputs.entities["sub"]

    summary, progress = RunSummary(), CohortProgress(len(items))
    for subject, group in itertools.groupby(sorted(items, key=subject_of), subject_of):
        own = list(group)
        # A failure that named no scan is the subject's, and ends once scans are found.
        replace(own[0].outputs, entities={"sub": subject}).set_failure(None)
        for item in own:
            started_s, before = time.monotonic(), len(summary.processed)
            error = _attempt(item, lambda job: _process(job, progress), summary)
            item.outputs.set_failure(error)
            progress.advance(time.monotonic() - started_s if summary.processed[before:] else None)
            if error:
                logger.error("%s", error)
        root, method = own[0].outputs.root, own[0].outputs.method
        follow_findings(root, subject, method, bids_dir)
        with locked(root, f"sub-{subject}.html"):
            logger.info("Report: %s", write_participant_report(root, subject))
        link_pages(root, f"sub-{subject}")
    summary.log("processed")
    return summary
