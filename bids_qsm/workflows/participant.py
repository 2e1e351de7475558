"""The participant level: find the scans, process each, report."""

import logging

from bids_qsm.dataset.derivatives.outputs import ScanOutputs, prepare_output, require_separate
from bids_qsm.dataset.scans.discovery import check_dataset, find_scans
from bids_qsm.dataset.scans.selection import read_selection
from bids_qsm.errors import MissingInputError
from bids_qsm.method_table import DEFAULT_METHOD, METHODS
from bids_qsm.methods.catalogue import prepare_method
from bids_qsm.networks.device import choose_device, use_threads
from bids_qsm.settings import DEFAULT_REFERENCE, GROUP_OPTIONS, Settings, require_choice
from bids_qsm.workflows.reconstruction.job import ScanJob
from bids_qsm.workflows.running.log_file import logging_to
from bids_qsm.workflows.running.resources import network_memory_bytes
from bids_qsm.workflows.scan.cohort import Refused, RunSummary, dry_run, process_all
from bids_qsm.workflows.scan.plan import RegionOptions

logger = logging.getLogger(__name__)


def plan_run(settings: Settings) -> tuple[list[ScanJob], list[Refused], list[str]]:
    """Check every option and find the scans, before anything is computed or written.

    Returns the scans to do, those that cannot be used, and notes on what was passed over.
    """
    require_choice("--method", settings.method, METHODS)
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
    method = prepare_method(
        settings.method or DEFAULT_METHOD,
        settings.background,
        settings.weights,
        network_memory_bytes(settings.mem_gb),
        settings.regularisation,
    )
    reference = settings.reference or DEFAULT_REFERENCE
    options = RegionOptions(
        settings.atlas, reference, settings.labels, settings.output_spaces, settings.lesions
    )
    plan = options.plan([s.entities for s in findings.scans], method.name, settings.output_dir)
    device = choose_device(settings.device)

    def outputs(entities: dict[str, str]) -> ScanOutputs:
        return ScanOutputs(settings.output_dir, entities, method.name)

    jobs = [
        ScanJob(outputs(s.entities), plan, s.t1ws, device, settings.overwrite, s, settings, method)
        for s in findings.scans
    ]
    notes = findings.notes + settings.notes_on(GROUP_OPTIONS, "group")
    return jobs, [Refused(outputs(r.entities), r.error) for r in findings.refusals], notes


def run_participant_level(settings: Settings) -> RunSummary:
    """Process every selected scan that is not done yet."""
    threads = use_threads(settings.nprocs)
    jobs, refused, notes = plan_run(settings)
    if settings.dry_run:
        for note in notes:
            logger.warning("%s", note)
        return dry_run([*jobs, *refused])
    prepare_output(settings.output_dir, settings.bids_dir)
    with logging_to(settings.output_dir, "participant"):
        if jobs:
            facts = jobs[0].method.name, jobs[0].device, threads, len(jobs)
            logger.info("Running %s on %s with %d threads; scans found: %d.", *facts)
        for note in notes:
            logger.warning("%s", note)
        return process_all([*jobs, *refused])
