"""One local field to one susceptibility map."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy.phase_sign import infer_phase_sign
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.volume import Volume
from bids_qsm.checks.catalogue import INVERSION_CHECKS, Finding, run_checks
from bids_qsm.checks.large_sources import describe_sources
from bids_qsm.checks.measures import measure_map, unexplained_field
from bids_qsm.dataset.derivatives.outputs import to_json
from bids_qsm.dataset.derivatives.record import MapRecord, Reference, Step, as_content
from bids_qsm.dataset.images import Image, encode_image, open_image
from bids_qsm.dataset.labels.masks import read_mask
from bids_qsm.dataset.names import NIFTI_EXTENSIONS
from bids_qsm.dataset.scans.orientation import from_voxel_axes
from bids_qsm.errors import DataError, UsageError
from bids_qsm.files import write_atomically
from bids_qsm.methods.base import LocalField, MethodOptions, settled
from bids_qsm.methods.catalogue import invert_local_field
from bids_qsm.notices import Notice
from bids_qsm.physics.cone import directional_spectrum
from bids_qsm.physics.grids.filters import interior, masked_mean, masked_median
from bids_qsm.physics.grids.geometry import Box, Grid, scale_to_head
from bids_qsm.physics.grids.poisson import laplacian
from bids_qsm.physics.inversion.dipole import dipole_kernel
from bids_qsm.workflows.reconstruction.direction import StatedDirection, settle_direction
from bids_qsm.workflows.running.fallback import compute_on

logger = logging.getLogger(__name__)

# Half of a brain's local field is below about 0.005 ppm; in Hz or radians it is far larger.
MAX_TYPICAL_FIELD_PPM = 0.08


def _read_field(field_path: Path, mask_path: Path) -> tuple[Image, Tensor, Tensor]:
    """The field's image, its values in ppm about their mean, and the mask."""
    image = open_image(field_path)
    mask, field = read_mask(open_image(mask_path), image), torch.from_numpy(image.read())
    mask &= field.isfinite()
    field = torch.where(mask, field, 0)
    if not field.any():
        raise DataError(
            field_path,
            "the field is zero or undefined throughout the mask",
            "Check that both are of the same scan.",
        )
    if (typical := float(masked_median(field.abs(), mask))) > MAX_TYPICAL_FIELD_PPM:
        remedy = (
            "Remove the background, and convert it to ppm: divide Hz by the imaging frequency in"
            " MHz."
        )
        raise DataError(
            field_path,
            f"a typical value of {typical:.2g} is too large for a local field in ppm",
            remedy,
        )
    # A constant is the scanner's frequency, and no tissue's.
    return image, (field - masked_mean(field, mask)) * mask, mask


def _check_map(
    field_ppm: Tensor, grid: Grid, box: Box, images: ScanImages, scale: float
) -> list[Finding]:
    """Those of a scan's checks that need no echoes."""
    chi_ppm, mask = images.chi_ppm, images.valid
    padded_field, padded_chi, inside = map(box.crop, (field_ppm, chi_ppm, mask))
    kernel = dipole_kernel(inside.shape, grid)
    _, share = unexplained_field(padded_field, padded_chi, inside, kernel, grid.voxel_mm)
    result = measure_map(grid, mask, Step("user-mask"), chi_ppm, mask, share, scale)
    text = "Veins and nuclei come out diamagnetic: the map is probably inverted. Negate the field."
    as_a_head = Volume(chi_ppm, np.diag([scale, scale, scale, 1]) @ images.affine)
    is_inverted = infer_phase_sign(as_a_head, mask, None).verdict < 0
    earlier = [Finding("inverted", text, serious=True)] if is_inverted else []
    return run_checks(INVERSION_CHECKS, replace(result, sources=describe_sources(images)), earlier)


def invert_file(
    field_path: Path,
    mask_path: Path,
    output: Path,
    options: MethodOptions,
    device: torch.device,
    b0_direction: tuple[float, ...] = (),
) -> None:
    """The map is in ppm, referenced to its mean, on the field's grid and with a JSON sidecar."""
    if not output.name.endswith(NIFTI_EXTENSIONS):
        raise UsageError(output, "not a NIfTI file's name", "End it in .nii.gz or .nii.")
    if output.resolve() in (field_path.resolve(), mask_path.resolve()):
        raise UsageError(output, "this is one of the inputs", "Choose another name for the map.")
    image, field, mask = _read_field(field_path, mask_path)
    grid = Grid.from_affine(image.affine)
    scale = scale_to_head(mask, grid.voxel_mm)
    grid = grid.scaled([scale] * 3)
    spectrum = directional_spectrum(laplacian(field, grid.voxel_mm), interior(mask).float(), grid)
    stated = StatedDirection(from_voxel_axes(b0_direction, image))
    direction = settle_direction(grid.b0_direction, stated, spectrum)
    grid = replace(grid, b0_direction=direction.direction)
    box = Box.around(mask, grid.voxel_mm)

    def invert_on(chosen: torch.device) -> tuple[Tensor, list[Step], list[Notice]]:
        inside = box.crop(mask).to(chosen)
        local = LocalField(box.crop(field).to(chosen), inside, inside.float(), grid, complete=True)
        maps = invert_local_field(local, options)
        chi = (maps.chi_ppm - masked_mean(maps.chi_ppm, inside)) * inside
        return box.restore(chi).cpu(), settled(maps.steps), maps.warnings

    (chi, steps, warnings), computation = compute_on(device, invert_on, field_path.name)
    if not chi.isfinite().all():
        remedy = "Check the mask and the weights. On a GPU, try BIDS_QSM_FLOAT32=1."
        raise DataError(field_path, "the inversion gave values that are not finite", remedy)
    images = ScanImages(image.affine, mask, mask, chi)
    findings = direction.findings + _check_map(field, grid, box, images, scale)
    warnings = [finding.notice for finding in findings] + warnings + computation.warnings
    rescaling = [Step("rescale", factor=scale)] if scale > 1 else []
    record = MapRecord(
        software=computation.software,
        method=options.name,
        regularisation=options.regularisation,
        steps=(*rescaling, *direction.steps, *steps),
        weights=options.weights_record,
        reference=Reference("brain"),
        warnings=tuple(warnings),
        serious_doubts=tuple(finding.name for finding in findings if finding.serious),
    )
    write_atomically(
        output, encode_image(image.like(chi.numpy()), compressed=output.suffix == ".gz")
    )
    write_atomically(
        output.with_name(output.name.removesuffix(".gz")).with_suffix(".json"),
        to_json(as_content(record)),
    )
    for warning in warnings:
        logger.warning("%s", warning)
    logger.info("Wrote %s", output)
