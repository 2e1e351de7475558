"""Settling whether the stored phase rises or falls with the field."""

from dataclasses import dataclass

import numpy as np

from bids_qsm.anatomy.phase_sign import infer_phase_sign
from bids_qsm.anatomy.volume import Volume
from bids_qsm.checks.catalogue import Finding
from bids_qsm.dataset.derivatives.record import PhaseSign
from bids_qsm.methods.base import LocalField
from bids_qsm.physics.grids.geometry import Box
from bids_qsm.workflows.reconstruction.head import Head

SIGN_NAMES = {1: "positive", -1: "negative"}


@dataclass(frozen=True)
class SignChoice:
    """--phase-sign, and the sign that this vendor usually stores."""

    option: str = "auto"
    vendor_sign: int = 1


def _findings(sign: int, verdict: int, choice: SignChoice) -> list[Finding]:
    name = SIGN_NAMES[sign]
    if choice.option != "auto":
        text = (
            f"With --phase-sign {name}, veins and nuclei come out diamagnetic: the map is probably"
            " inverted."
        )
        return [Finding("inverted", text, serious=True)] if verdict == -sign else []
    if sign != choice.vendor_sign:
        text = (
            f"The phase sign is {name}, not the vendor's usual one: veins and nuclei are clearly"
            " paramagnetic only that way."
        )
        return [Finding("phase-sign", text)]
    text = (
        f"The data do not show the phase's sign, so it was taken as {name} from the vendor. Check"
        " that the pallidum is bright."
    )
    return [] if verdict else [Finding("phase-sign", text)]


def settle_sign(
    head: Head, box: Box, lbv: LocalField, choice: SignChoice
) -> tuple[int, PhaseSign, list[Finding]]:
    """The option decides, or else clear evidence, or else the vendor."""
    model, local_ppm = lbv.modelled
    affine = np.diag([*[head.scale] * 3, 1]) @ head.affine
    estimate = Volume(box.restore(model.quick_map(local_ppm, lbv.weight)), affine)
    magnitude = estimate.with_data(head.first_magnitude).to(local_ppm.device)
    votes = infer_phase_sign(estimate, box.restore(lbv.mask), magnitude)
    sign, source = (votes.verdict, "data") if votes.verdict else (choice.vendor_sign, "vendor")
    if choice.option != "auto":
        sign, source = (1 if choice.option == "positive" else -1), "option"
    record = PhaseSign(
        SIGN_NAMES[sign],
        source,
        SIGN_NAMES[choice.vendor_sign],
        votes.paramagnetic_blocks,
        votes.diamagnetic_blocks,
    )
    return sign, record, _findings(sign, votes.verdict, choice)
