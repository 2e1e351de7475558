"""One scan, from its files to its derivatives."""

import hashlib
import json
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset import sidecars
from bids_qsm.dataset.derivatives import ScanOutputs
from bids_qsm.dataset.images import open_image
from bids_qsm.dataset.masks import find_mask, read_mask
from bids_qsm.dataset.reading import open_scan, read_echoes
from bids_qsm.dataset.scans import Scan
from bids_qsm.errors import BidsQsmError
from bids_qsm.files import sha256_of
from bids_qsm.methods.base import MethodOptions, Step
from bids_qsm.methods.swi import susceptibility_weighted
from bids_qsm.release import __version__
from bids_qsm.reports.scan_figures import draw_scan_figures, draw_swi_figures
from bids_qsm.settings import Settings
from bids_qsm.workflows.reconstruction import isolate_head, reconstruct_head
from bids_qsm.workflows.regions import RegionPlan, analyse_regions
from bids_qsm.workflows.resources import require_memory
from bids_qsm.workflows.scan_files import ScanFiles
from bids_qsm.workflows.stages import Stages

logger = logging.getLogger(__name__)

_REPORTED_METADATA = (
    "Manufacturer",
    "ManufacturersModelName",
    "MRAcquisitionType",
    "RepetitionTime",
    "FlipAngle",
    "PixelBandwidth",
    "ReceiveCoilName",
)


@dataclass(frozen=True)
class Run:
    """What all scans of a run share, loaded once."""

    settings: Settings
    method: MethodOptions
    regions: RegionPlan
    device: torch.device

    def outputs(self, entities: dict[str, str]) -> ScanOutputs:
        """Where a scan's results go."""
        return ScanOutputs(self.settings.output_dir, entities, self.method.name)

    def mask_path(self, scan: Scan) -> Path | None:
        """The user's mask for a scan, if masks were given."""
        return find_mask(self.settings.masks, scan) if self.settings.masks else None


def _digest(content: object) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()


def fingerprints(scan: Scan, run: Run) -> dict[str, str]:
    """Checksums of all that decides the map, and of all that decides the scan's other files."""
    plan, mask = run.regions, run.mask_path(scan)
    t1w = sha256_of(scan.t1w) if scan.t1w and plan.needs_registration else None
    of_map = {
        "version": __version__,
        "images": [sha256_of(path) for path in (*scan.paths, *filter(None, [mask]))],
        "acquisition": [
            [echo.time_s for echo in scan.echoes],
            scan.field_strength_t,
            scan.metadata,
        ],
        "method": [
            run.method.name,
            run.method.background,
            run.method.regularisation,
            run.method.weights_record,
            run.settings.phase_sign,
        ],
        "reference": [
            plan.reference,
            plan.reference_atlas and [plan.reference_atlas.checksum, t1w],
        ],
    }
    of_rest = [
        of_map,
        plan.atlas and [plan.atlas.name, plan.atlas.checksum],
        plan.to_template,
        t1w,
        run.settings.swi,
    ]
    return {"Map": _digest(of_map), "All": _digest(of_rest)}


def _read_t1w(scan: Scan, run: Run, warnings: list[str]) -> Volume | None:
    """A T1w only helps, so a bad one does not stop the scan."""
    if scan.t1w is None or not run.regions.needs_registration:
        return None
    try:
        image = open_image(scan.t1w)
        return Volume(torch.from_numpy(image.read()).nan_to_num_(0, 0, 0), image.affine)
    except BidsQsmError as error:
        warnings.append(f"The T1w image was not used. {error}")
        return None


def _acquisition(scan: Scan, voxel_mm: tuple[float, ...], shape: tuple[int, ...]) -> dict[str, Any]:
    return {
        "FieldStrengthT": round(scan.field_strength_t, 4),
        "EchoTimesMS": [round(1000 * echo.time_s, 4) for echo in scan.echoes],
        "VoxelSizeMM": [round(mm, 3) for mm in voxel_mm],
        "Matrix": list(shape),
        **{key: str(scan.metadata[key]) for key in _REPORTED_METADATA if key in scan.metadata},
    }


def process_scan(scan: Scan, run: Run) -> bool:
    """Write one scan's derivatives; False if they were there already and up to date."""
    settings, outputs, stages = run.settings, run.outputs(scan.entities), Stages(scan.name)
    with stages("reading"):
        images = open_scan(scan)
        reference = next(iter(images[0].values()))
        mask_image = open_image(path) if (path := run.mask_path(scan)) else None
        checksums = fingerprints(scan, run)
        if not settings.overwrite and outputs.record().get("Fingerprints") == checksums:
            return False
        require_memory(reference, len(images), settings.mem_gb)
        brain = read_mask(mask_image, reference) if mask_image else None
        times_s = tuple(echo.time_s for echo in scan.echoes)
        echoes, encoding = read_echoes(
            images, times_s, scan.field_strength_t, units=scan.metadata.get("Units")
        )
        acquisition = _acquisition(scan, echoes.grid.voxel_mm, reference.shape)
    with stages("brain mask"):
        head = isolate_head(
            echoes, reference.affine, brain, reference.source, crop=not run.method.takes_raw_phase
        )
        view = head.view
        del echoes
    vendor_sign = sidecars.vendor_phase_sign(scan.metadata)
    maps, computation = reconstruct_head(
        head,
        run.method,
        run.device,
        stages,
        phase_sign=settings.phase_sign,
        vendor_sign=vendor_sign,
    )
    swi = susceptibility_weighted(head.echoes.magnitude, maps.images) if settings.swi else None
    del head

    warnings = [*scan.warnings, *encoding.warnings, *maps.warnings]
    with stages("regions"):
        regions = analyse_regions(maps.images, run.regions, _read_t1w(scan, run, warnings))
        warnings += regions.warnings
    registration = regions.registration
    steps: list[Step] = [{"Name": "slice-alternation"}] * encoding.slices_alternated + maps.steps
    if swi:
        steps.append({"Name": "swi", "ProjectedSlices": swi.slices})
    if registration:
        steps.append({"Name": "registration", "T1w": registration.used_t1w})
    used = [
        *scan.paths,
        *([scan.t1w] if scan.t1w and registration and registration.used_t1w else []),
    ]
    sources = [f"bids:raw:{path.relative_to(settings.bids_dir).as_posix()}" for path in used]
    with stages("figures"):
        figures = draw_scan_figures(outputs, regions.images, maps.local_ppm, regions.segmentation)
        if swi:
            figures |= draw_swi_figures(outputs, regions.images, swi.image, swi.minimum)
    with stages("files"):
        files = ScanFiles(outputs, reference, view, sources)
        files.add_maps(regions, maps.local_ppm)
        files.add_regions(regions)
        if swi:
            files.add_swi(swi)
        if run.regions.to_template:
            files.add_template_space(regions)
        contents = {**figures, **files.encode()}

    fit = {"RegistrationFit": round(registration.tissue_explained, 3) if registration else None}
    record = {
        "Units": "ppm",
        "SkullStripped": True,
        "Sources": sources,
        "Software": computation.software,
        "Method": run.method.name,
        "Background": None if run.method.name == "iqsm" else run.method.background,
        "Regularisation": run.method.regularisation,
        "Steps": steps,
        "Weights": run.method.weights_record,
        "PhaseSign": maps.phase_sign,
        "PhaseRadPerStoredUnit": encoding.rad_per_stored_unit,
        "Reference": regions.reference,
        "Acquisition": acquisition,
        "Quality": maps.quality
        | fit
        | {"RegistrationFailed": run.regions.needs_registration and not registration},
        "Warnings": warnings,
        "SecondsPerStage": stages.seconds,
        "Fingerprints": checksums,
    }
    outputs.publish(contents, record)
    for warning in warnings:
        logger.warning("%s: %s", scan.name, warning)
    return True
