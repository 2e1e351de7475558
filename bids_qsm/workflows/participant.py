"""The participant level: find the scans, process each, report."""

import itertools
import logging

from bids_qsm.dataset.derivatives.outputs import ScanOutputs, prepare_output, require_separate
from bids_qsm.dataset.inputs.resolution import Resolver, ScanInputs
from bids_qsm.dataset.inputs.roles import LABELS, LESIONS, MAGNITUDE, MAP, MASK, R2_MAP
from bids_qsm.dataset.inputs.table import COLUMNS, Cells, InputTable
from bids_qsm.dataset.names import labelled_folders
from bids_qsm.dataset.scans.discovery import check_dataset, find_scans
from bids_qsm.dataset.scans.scan import Scan
from bids_qsm.dataset.scans.selection import read_selection
from bids_qsm.dataset.text.identifiers import ScanIndex
from bids_qsm.dataset.text.phenotypes import Phenotypes
from bids_qsm.errors import BidsQsmError
from bids_qsm.method_table import DEFAULT_METHOD, METHODS
from bids_qsm.methods.catalogue import prepare_method
from bids_qsm.networks.device import choose_device, use_threads
from bids_qsm.settings import DEFAULT_REFERENCE, GROUP_OPTIONS, Settings, require_choice
from bids_qsm.workflows.reconstruction.job import ReconstructionInput
from bids_qsm.workflows.running.log_file import logging_to
from bids_qsm.workflows.running.resources import (
    LARGEST_NETWORK_BYTES,
    Machine,
    network_memory_bytes,
)
from bids_qsm.workflows.scan.cohort import Refused, RunSummary, dry_run, process_all
from bids_qsm.workflows.scan.job import Job, SeparationInput, SwiInput
from bids_qsm.workflows.scan.memory import share_machine
from bids_qsm.workflows.scan.normative import NormsInput, require_comparable
from bids_qsm.workflows.scan.planning import Planner, RegionOptions

logger = logging.getLogger(__name__)


def _planner(
    settings: Settings, method: str, reference: str, scans: list[dict[str, str]]
) -> Planner:
    folders = {
        MASK: settings.masks,
        LABELS: settings.labels,
        LESIONS: settings.lesions,
        R2_MAP: settings.r2_maps,
    }
    options = RegionOptions(
        settings.atlas,
        reference,
        settings.output_spaces,
        folders,
        settings.lesion_label,
        settings.microbleeds,
    )
    planner = Planner(options, method, settings.output_dir)
    if settings.inputs and (settings.inputs.exists() or not settings.dry_run):
        unused = (MAP, MAGNITUDE) if settings.separate_sources else (MAP, MAGNITUDE, R2_MAP)
        columns = COLUMNS.keys() - {role.column for role in unused}
        index = ScanIndex(scans, labelled_folders(settings.bids_dir, "sub"))
        planner.overrule(InputTable(settings.inputs, columns), index)
    return planner


def _resolve(scan: Scan, resolver: Resolver, planner: Planner, settings: Settings) -> ScanInputs:
    resolver.grid_path, resolver.others = scan.paths[0], scan.others
    t1w, mask = resolver.t1w(), resolver.mask()
    r2 = resolver.r2() if settings.separate_sources else None
    return planner.completed(resolver, ScanInputs(t1w, mask, r2=r2))


def plan_run(settings: Settings) -> tuple[list[Job], list[Refused], list[str]]:
    """Check every option, find the scans and resolve their inputs, before anything is written.

    Returns the scans to do, those that cannot be used, and notes on what was passed over.
    """
    require_choice("--method", settings.method, METHODS)
    check_dataset(settings.bids_dir, validate=not settings.skip_bids_validation)
    require_separate(settings.output_dir, settings.bids_dir)
    selection = read_selection(
        settings.participant_label, settings.session_label, settings.bids_filter_file
    )
    findings = find_scans(settings.bids_dir, selection, field_strength_t=settings.field_strength)
    method = prepare_method(
        settings.method or DEFAULT_METHOD,
        settings.background,
        settings.weights,
        # The estimate of a scan's memory counts a pass of the shipped networks.
        network_memory_bytes(settings.mem_gb) if settings.weights else LARGEST_NETWORK_BYTES,
        settings.regularisation,
    )
    found = [one.entities for group in (findings.scans, findings.refusals) for one in group]
    norms = None
    if settings.norms_file:
        # It loads pandas, which nothing else of a scan needs.
        from bids_qsm.regression.saved_norms import read_norms

        norms = read_norms(settings.norms_file)
    usual = norms.values_of("reference")[0] if norms else DEFAULT_REFERENCE
    planner = _planner(settings, method.name, settings.reference or usual, found)
    device = choose_device(settings.device)

    def outputs(entities: dict[str, str]) -> ScanOutputs:
        return ScanOutputs(settings.output_dir, entities, method.name)

    refused = [Refused(outputs(one.entities), one.error) for one in findings.refusals]
    resolved = []
    for scan in findings.scans:
        resolver = planner.resolver(scan.entities)
        try:
            resolved.append((scan, _resolve(scan, resolver, planner, settings), resolver.chosen))
        except BidsQsmError as error:
            refused.append(Refused(outputs(scan.entities), error, resolver.chosen))
    plan = planner.plan(inputs for _, inputs, _ in resolved)
    if norms and settings.norms_file:
        require_comparable(settings.norms_file, norms, method.name, plan.reference)
    phenotypes = Phenotypes(settings.bids_dir, [one["sub"] for one in found]) if norms else None

    def norms_of(entities: dict[str, str]) -> NormsInput | None:
        if norms is None or phenotypes is None:
            return None
        return NormsInput.of(norms, phenotypes.of(entities["sub"], entities.get("ses")))

    def job(scan: Scan, inputs: ScanInputs, chosen: Cells) -> Job:
        source = ReconstructionInput(
            scan, inputs.mask, method, settings.phase_sign, settings.b0_direction
        )
        separation = SeparationInput(inputs.r2, settings.relaxivity)
        return Job(
            outputs(scan.entities),
            source,
            inputs,
            chosen,
            plan,
            device,
            settings.overwrite,
            bids_dir=settings.bids_dir,
            separation=separation if settings.separate_sources else None,
            swi=SwiInput(source, source.read_echoes) if settings.swi else None,
            norms=norms_of(scan.entities),
        )

    notes = findings.notes + planner.notes + settings.notes_on(GROUP_OPTIONS, "group")
    if settings.norms and not norms:
        notes.append(f"Only the group level uses --norms {settings.norms}; here it takes a file.")
    return list(itertools.starmap(job, resolved)), refused, notes


def run_participant_level(settings: Settings) -> RunSummary:
    """Process every selected scan that is not done yet."""
    use_threads(settings.nprocs)
    jobs, refused, notes = plan_run(settings)
    machine = Machine(settings.nprocs, settings.omp_nthreads, settings.mem_gb)
    sharing, machine_notes = share_machine(jobs, machine)
    notes += machine_notes
    if settings.dry_run:
        logger.info("Would run with %s.", sharing)
        for note in notes:
            logger.warning("%s", note)
        return dry_run([*jobs, *refused], settings.inputs)
    prepare_output(settings.output_dir, settings.bids_dir)
    with logging_to(settings.output_dir, "participant"):
        if jobs:
            facts = jobs[0].outputs.method, jobs[0].device, str(sharing), len(jobs)
            logger.info("Running %s on %s with %s; scans found: %d.", *facts)
        for note in notes:
            logger.warning("%s", note)
        return process_all([*jobs, *refused], sharing, settings.bids_dir)
