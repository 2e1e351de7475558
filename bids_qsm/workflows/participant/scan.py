"""One scan's whole way, from its files to its derivatives."""

import logging
from collections.abc import Generator

from bids_qsm.dataset.scans.scan import Scan
from bids_qsm.dataset.scans.sidecars import vendor_phase_sign
from bids_qsm.methods.swi import combined_magnitude, susceptibility_weighted
from bids_qsm.workflows.maps.files import encode_files
from bids_qsm.workflows.maps.measurement import analyse_regions
from bids_qsm.workflows.maps.pictures import draw_pictures
from bids_qsm.workflows.participant.field import fit_head_field
from bids_qsm.workflows.participant.head import isolate_head
from bids_qsm.workflows.participant.inputs import open_inputs
from bids_qsm.workflows.participant.phase_sign import SignChoice
from bids_qsm.workflows.participant.reconstruction import reconstruct_maps
from bids_qsm.workflows.participant.result import ScanResult
from bids_qsm.workflows.participant.run import Run, fingerprints
from bids_qsm.workflows.running.resources import has_room_to_read_ahead
from bids_qsm.workflows.running.stages import Stages

logger = logging.getLogger(__name__)


def process_scan(scan: Scan, run: Run) -> Generator[None, None, bool]:
    """Write one scan's derivatives; False if they were there already and up to date.

    It pauses before and after its computing, so that a cohort's reading and writing go on beside.
    """
    settings, outputs, stages = run.settings, run.outputs(scan.entities), Stages(scan.name)
    checksums, earlier = fingerprints(scan, run), outputs.reusable_record()
    if earlier and earlier.fingerprints == checksums and not settings.overwrite:
        return False
    inputs, device, raw = open_inputs(scan, run), run.device, run.method.takes_raw_phase
    grid, sign = inputs.grid, SignChoice(settings.phase_sign, vendor_phase_sign(scan.metadata))
    ahead = has_room_to_read_ahead(grid, len(scan.echoes), settings.mem_gb)

    if not ahead:
        yield
    with stages("reading"):
        echoes, encoding = inputs.read()
    if ahead:
        yield

    with stages("brain mask"):
        brain = inputs.given_brain(echoes)
        head, echoes = isolate_head(echoes, grid.affine, brain, grid.source, device, crop=not raw)
    field = fit_head_field(head, echoes, run.method, device, stages)
    magnitude = combined_magnitude(echoes) if settings.swi else None
    del echoes
    maps = reconstruct_maps(head, field, run.method, device, stages, sign)
    del field
    swi = None if magnitude is None else susceptibility_weighted(magnitude, maps.images)
    with stages("regions"):
        regions = analyse_regions(maps.images, run.regions, scan.t1w, inputs.labels, device)
    result = ScanResult(run, inputs, encoding, head.view, maps, regions, swi)
    yield

    with stages("figures"):
        pictures = draw_pictures(outputs, result)
    with stages("files"):
        files = encode_files(outputs, result)
    outputs.publish(pictures | files, result.record(stages.seconds, checksums))
    for warning in result.warnings:
        logger.warning("%s: %s", scan.name, warning)
    return True
