"""From echoes to maps: mask, total field, sign, then the chosen method."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy.brain_mask import extract_brain
from bids_qsm.anatomy.phase_sign import weigh_sign
from bids_qsm.anatomy.registration import ScanImages
from bids_qsm.anatomy.volume import Volume
from bids_qsm.errors import DataError
from bids_qsm.methods import published
from bids_qsm.methods.base import LocalField, Maps, MethodOptions, Step, settled
from bids_qsm.methods.catalogue import run_method
from bids_qsm.methods.local_field import boundary_value_field
from bids_qsm.physics.echo_fit import fit_r2star
from bids_qsm.physics.echoes import Echoes
from bids_qsm.physics.filters import interior
from bids_qsm.physics.geometry import Box
from bids_qsm.physics.reliability import reliable_mask
from bids_qsm.physics.total_field import TotalField, estimate_total_field
from bids_qsm.workflows.fallback import Computation, compute_on
from bids_qsm.workflows.quality import measure_coverage, measure_quality, quality_warnings
from bids_qsm.workflows.stages import Stages

# The skull stays in view, for the report and for aligning a T1w.
VIEW_MARGIN_MM = 12.0
MIN_VALID_VOXELS = 500
SIGN_NAMES = {1: "positive", -1: "negative"}


@dataclass(frozen=True)
class Head:
    """A scan cut down to its brain. `view` places it in the full grid, `affine` in the world."""

    echoes: Echoes
    brain: Tensor
    affine: np.ndarray
    view: Box
    mask_step: Step
    source: str


@dataclass(frozen=True)
class Reconstruction:
    """Maps on the head's grid and on the CPU, not yet referenced, and how they came about."""

    images: ScanImages
    local_ppm: Tensor
    steps: list[Step]
    phase_sign: dict[str, Any]
    quality: dict[str, Any]
    warnings: list[str]


def isolate_head(
    echoes: Echoes, affine: np.ndarray, brain: Tensor | None, source: str, *, crop: bool
) -> Head:
    """Find the brain unless it is given, and let go of the rest of the field of view."""
    magnitude = Volume(echoes.magnitude[0], affine)
    step: Step = {"Name": "user-mask"}
    if brain is None:
        brain, guided = extract_brain(magnitude)
        step = {"Name": "brain-mask", "TemplateGuided": guided}
    if not brain.any():
        raise DataError(
            source,
            "no brain was found in the magnitude",
            "Look at the image, or give a mask with --masks.",
        )
    view = Box.within(
        brain if crop else torch.ones_like(brain), echoes.grid.voxel_mm, VIEW_MARGIN_MM
    )
    return Head(
        echoes.cropped(view),
        view.crop(brain),
        magnitude.window(view.window).affine,
        view,
        step,
        source,
    )


def _settle_sign(
    head: Head, box: Box, lbv: LocalField, asked: str, vendor_sign: int
) -> tuple[int, dict[str, Any], list[str]]:
    """The option decides, or else clear evidence, or else the vendor."""
    model, local_ppm = lbv.modelled
    estimate = Volume(box.restore(model.quick_map(local_ppm, lbv.weight)).cpu(), head.affine)
    evidence = weigh_sign(
        estimate, box.restore(lbv.mask).cpu(), estimate.with_data(head.echoes.magnitude[0])
    )
    sign, source = (evidence.verdict, "data") if evidence.verdict else (vendor_sign, "vendor")
    warnings = []
    if asked != "auto":
        sign, source = (1 if asked == "positive" else -1), "option"
        if evidence.verdict == -sign:
            warnings.append(
                f"With --phase-sign {asked}, veins and nuclei come out diamagnetic: the map is"
                " probably inverted."
            )
    elif sign != vendor_sign:
        warnings.append(
            f"The phase sign is {SIGN_NAMES[sign]}, not the vendor's usual one: veins and nuclei"
            " are clearly paramagnetic only that way."
        )
    elif source == "vendor":
        warnings.append(
            f"The data do not show the phase's sign, so it was taken as {SIGN_NAMES[sign]} from the"
            " vendor. Check that the pallidum is bright."
        )
    facts = {
        "Sign": SIGN_NAMES[sign],
        "DecidedBy": source,
        "VendorSign": SIGN_NAMES[vendor_sign],
        "BlocksForPositive": evidence.paramagnetic_blocks,
        "BlocksForNegative": evidence.diamagnetic_blocks,
    }
    return sign, facts, warnings


def _preprocessing_steps(total: TotalField) -> list[Step]:
    several = len(total.echoes) > 1
    ran = {
        "bipolar-correction": total.bipolar,
        "phase-offset": several,
        "best-path": True,
        "echo-fit": several,
    }
    return [{"Name": name} for name, did in ran.items() if did]


def _reconstruct_on(
    device: torch.device,
    head: Head,
    options: MethodOptions,
    phase_sign: tuple[str, int],
    stages: Stages,
) -> Reconstruction:
    voxel_mm = head.echoes.grid.voxel_mm
    with stages("total field"):
        echoes, brain = head.echoes.to(device), head.brain.to(device)
        reliable = reliable_mask(echoes, brain)
        if int(interior(reliable).sum()) < MIN_VALID_VOXELS:
            remedy = (
                "Check that this is unfiltered gradient-echo phase, properly coil-combined, and"
                " that the mask is right."
            )
            raise DataError(head.source, "almost none of the brain has usable phase", remedy)
        box = Box.around(reliable, voxel_mm)
        total = estimate_total_field(echoes.cropped(box), box.crop(reliable))
        quality = measure_quality(total)
    with stages("background and sign"):
        lbv = boundary_value_field(total)
        sign, sign_facts, warnings = _settle_sign(head, box, lbv, *phase_sign)
        if sign < 0:
            total, lbv = total.negated(), replace(lbv, ppm=-lbv.ppm)
    with stages(options.name):
        if options.takes_raw_phase:
            raw = replace(echoes, phase_rad=sign * echoes.phase_rad)
            maps = published.reconstruct_echo_wise(
                raw, brain, options.network_weights, options.memory_bytes
            )
        else:
            boxed = run_method(total, lbv, options)
            chi, local, valid = map(box.restore, (boxed.chi_ppm, boxed.local_ppm, boxed.mask))
            steps = [*_preprocessing_steps(total), *boxed.steps]
            maps = Maps(chi, local, valid, steps, boxed.warnings)
        del total, lbv
        chi, local, valid = maps.chi_ppm.cpu(), maps.local_ppm.cpu(), maps.mask.cpu()
    if not valid.any() or not chi.isfinite().all() or not local.isfinite().all():
        remedy = "Check the mask and the weights. On a GPU, try BIDS_QSM_FLOAT32=1."
        raise DataError(
            head.source,
            "the reconstruction gave an empty map, or values that are not finite",
            remedy,
        )
    with stages("R2* and quality"):
        r2star = fit_r2star(echoes, brain).cpu() if len(echoes) > 1 else None
        quality |= measure_coverage(head.brain, valid, voxel_mm)
    warnings += maps.warnings + quality_warnings(quality, voxel_mm, echoes.rad_per_ppm)
    if head.mask_step.get("TemplateGuided") is False:
        warnings.append(
            "The scan does not look like a head, so the mask is simply its largest body of tissue."
            " Look at it."
        )
    images = ScanImages(
        Volume(head.echoes.magnitude[0].clone(), head.affine), head.brain, chi, valid, r2star
    )
    return Reconstruction(
        images, local, [head.mask_step, *settled(maps.steps)], sign_facts, quality, warnings
    )


def reconstruct_head(
    head: Head,
    options: MethodOptions,
    device: torch.device,
    stages: Stages,
    *,
    phase_sign: str = "auto",
    vendor_sign: int = 1,
) -> tuple[Reconstruction, Computation]:
    """Falls back to the CPU if the GPU's memory does not suffice even for tiles."""
    result, computation = compute_on(
        device,
        lambda chosen: _reconstruct_on(chosen, head, options, (phase_sign, vendor_sign), stages),
        stages.name,
    )
    return replace(result, warnings=result.warnings + computation.warnings), computation
