"""Many scans in one run: each by itself, and a report for each person."""

import collections
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_qsm.dataset.derivatives.outputs import ScanOutputs, list_results, locked
from bids_qsm.dataset.inputs.table import Cells, format_inputs
from bids_qsm.errors import BidsQsmError, DataError, OutputError
from bids_qsm.files import write_atomically
from bids_qsm.limits import return_free_memory
from bids_qsm.networks.device import use_threads
from bids_qsm.reports.participant import write_participant_report
from bids_qsm.workflows.running.processes import Pool, WorkerDiedError
from bids_qsm.workflows.running.progress import CohortProgress
from bids_qsm.workflows.running.resources import Sharing
from bids_qsm.workflows.scan.following import follow_findings, visit_order
from bids_qsm.workflows.scan.job import Job
from bids_qsm.workflows.scan.pipeline import process_scan

logger = logging.getLogger(__name__)


@dataclass
class RunSummary:
    """Scans by name: processed (or, in a dry run, to be processed), already done, and failed."""

    processed: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    failed: dict[str, BidsQsmError] = field(default_factory=dict)

    def add(self, name: str, outcome: bool | BidsQsmError) -> None:
        """Note whether a scan needed work, or its error."""
        if isinstance(outcome, BidsQsmError):
            self.failed[name] = outcome
        elif outcome:
            self.processed.append(name)
        else:
            self.skipped.append(name)
            logger.info("%s is up to date.", name)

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


def _attempt(item: Job | Refused, work: Callable[[Job], bool]) -> bool | BidsQsmError:
    """Whether there was work to do, or the error. Only a full or locked disk stops all scans."""
    try:
        return item.error if isinstance(item, Refused) else work(item)
    except OutputError:
        raise
    except BidsQsmError as refused:
        return type(refused)(*refused.args)
    except Exception as unexpected:
        logger.debug("Unexpected error", exc_info=True)
        return _stopped(item, f"{type(unexpected).__name__}: {unexpected}")


def _stopped(item: Job | Refused, how: str) -> DataError:
    remedy = "If memory ran out, give it more; otherwise please report this, with -v's output."
    return DataError(item.outputs.name, f"processing stopped ({how})", remedy)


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
        summary.add(item.outputs.name, _attempt(item, _foresee))
    if table and not table.exists():
        ordered = sorted(items, key=lambda item: item.outputs.name)
        write_atomically(
            table, format_inputs([(one.outputs.entities, one.chosen) for one in ordered])
        )
        logger.info("Wrote %s. Correct it, and give it with --inputs.", table)
    summary.log("to process")
    return summary


def _process(job: Job) -> bool:
    with locked(job.outputs.root, job.outputs.name):
        if needed := job.stages_needed():
            logger.info("Starting %s", job.outputs.name)
            if job.is_outdated:
                # Should this run be killed, the earlier result must not pass for a current one.
                cause = "its inputs or options have changed, and its rerun has not finished"
                job.outputs.set_failure(DataError(job.outputs.name, cause, "Run it again."))
            process_scan(job)
            return_free_memory()
    return bool(needed)


@dataclass(frozen=True)
class _Work:
    """A task is a scan's place among the items, or the label of a person whose scans have ended."""

    items: Sequence[Job | Refused]
    bids_dir: Path | None

    def __call__(self, task: int | str) -> bool | BidsQsmError:
        if isinstance(task, int):
            return _attempt(self.items[task], _process)
        root, method = self.items[0].outputs.root, self.items[0].outputs.method
        follow_findings(root, task, method, self.bids_dir)
        order = visit_order(list(list_results(root, task)), self.bids_dir)
        with locked(root, f"sub-{task}.html"):
            logger.info("Report: %s", write_participant_report(root, task, order))
        return True


def _finish(
    item: Job | Refused, outcome: bool | BidsQsmError, summary: RunSummary, progress: CohortProgress
) -> None:
    summary.add(item.outputs.name, outcome)
    item.outputs.set_failure(outcome if isinstance(outcome, BidsQsmError) else None)
    progress.advance(has_worked=outcome is True)
    if isinstance(outcome, BidsQsmError):
        logger.error("%s", outcome)
    elif outcome and isinstance(item, Job):
        logger.info("Done %s. %s.", item.source.describe(), str(progress))


def process_all(
    items: Sequence[Job | Refused], sharing: Sharing, bids_dir: Path | None = None
) -> RunSummary:
    """Bring every scan up to date, and each person's report as soon as their scans are."""
    use_threads(sharing.threads)
    items = sorted(items, key=lambda item: item.outputs.entities["sub"])
    left = collections.Counter(item.outputs.entities["sub"] for item in items)
    for subject in left:
        # A failure that named no scan is the subject's, and ends once scans are found.
        replace(items[0].outputs, entities={"sub": subject}).set_failure(None)
    summary, progress, queue = (
        RunSummary(),
        CohortProgress(len(items)),
        list[int | str](range(len(items))),
    )
    pool = Pool(_Work(items, bids_dir), sharing.workers, sharing.threads, sharing.spare_bytes)
    with pool.results(queue) as results:
        for task, outcome in results:
            if isinstance(outcome, WorkerDiedError):
                if isinstance(task, str):
                    logger.error(
                        "The report of sub-%s was stopped (%s). Run it again.", task, outcome
                    )
                    continue
                outcome = _stopped(items[task], str(outcome))
            elif isinstance(outcome, OutputError) or not isinstance(outcome, bool | BidsQsmError):
                raise outcome
            if isinstance(task, int):
                _finish(items[task], outcome, summary, progress)
                left[subject := items[task].outputs.entities["sub"]] -= 1
                if not left[subject]:
                    queue.insert(0, subject)
    for names in (summary.processed, summary.skipped):
        names.sort(key={item.outputs.name: place for place, item in enumerate(items)}.__getitem__)
    summary.log("processed")
    return summary
