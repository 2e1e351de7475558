"""Telling from a series' metadata what it is, and why it is of no use if so."""

import re
from collections import Counter

from bids_qsm.conversion.exports import LOCALISER
from bids_qsm.conversion.series import Image, Series
from bids_qsm.dataset.scans.sidecars import LONGEST_ECHO_S, is_filtered

LEAST_T1W_SLICES = 40
_NAMES = ("SeriesDescription", "ProtocolName")
_SEQUENCE = ("SequenceName", "PulseSequenceName", "PulseSequenceDetails")
_PROJECTION_TYPES = ("MNIP", "MINIP", "MIN IP", "MIP", "PROJECTION IMAGE")
_PROJECTION_NAME = re.compile(r"(?<![a-z])mi?n?ip(?![a-z])", re.I)
_T1W = re.compile(r"mp.?2?rage|bravo|spgr|tfl3d|t1tfe|(?<![a-z0-9])(3d)?t1", re.I)
_NOT_T1W = re.compile(r"inv[12]|t1.?map|t1_images|t2|swi|qsm|flair", re.I)
_CONTRAST = re.compile(r"post|gad|\+ ?c(?![a-z])", re.I)


def _is_scanners_swi(image: Image) -> bool:
    return image.has_type("SWI", "SW M") or "SWI_Images" in image.text("SeriesDescription")


def _is_filtered_phase(image: Image, visit: list[Series]) -> bool:
    """Siemens filters the phase of a protocol that makes SWI, and marks it only by its name."""
    name = image.text("SeriesDescription")
    beside_swi = any(
        _is_scanners_swi(other) and other.text("ProtocolName") == image.text("ProtocolName")
        for series in visit
        for other in series.images[:1]
    )
    marked = is_filtered(image.metadata) or "Pha_Images" in name
    return marked or (beside_swi and name.endswith("_Pha"))


def _is_gradient_echo(image: Image) -> bool:
    sequence = image.text("ScanningSequence")
    prepared = "IR" in sequence or (image.number("InversionTime") or 0) > 0
    planar = "EP" in sequence and image.text("MRAcquisitionType") != "3D"
    return not (prepared or planar or "SE" in sequence)


def why_passed_over(image: Image, series: Series, visit: list[Series]) -> str | None:
    """Why an image is not converted, in words; None if it could be part of a scan."""
    is_phase, name = image.part == "phase", image.text("SeriesDescription")
    same_echo = Counter((other.part, other.echo_time_s) for other in series.images)
    coils = {other.text("CoilString", "CoilNumber") for other in series.images}
    copies = same_echo[image.part, image.echo_time_s] > 1
    reasons = {
        "a localiser": "LOCALIZER" in image.types or LOCALISER.search(image.text(*_NAMES)),
        "the scanner's minIP": image.has_type(*_PROJECTION_TYPES) or _PROJECTION_NAME.search(name),
        "filtered phase": is_phase and _is_filtered_phase(image, visit),
        "the scanner's SWI": not is_phase and _is_scanners_swi(image),
        "a field map in Hz": image.part == "fieldmaphz" or image.text("Units") == "Hz",
        "a phase difference": is_phase and re.search(r"fm2d|field_mapping", image.text(*_SEQUENCE)),
        "not a plain gradient echo": not _is_gradient_echo(image),
        "single coils, not combined": copies and len(coils) > 1,
        "several images for one echo": copies or len(image.shape) > 3,
        "no gradient echo's EchoTime": not 0 < (image.echo_time_s or 0) <= LONGEST_ECHO_S,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def best_t1w(visit: list[Series]) -> Series | None:
    """A 3D T1-weighted image: without contrast agent, as acquired, normalised, and the last one."""

    def suits(series: Series) -> bool:
        if len(series.images) != 1 or series.outcome:
            return False
        (image,) = series.images
        return (
            image.part == "mag"
            and len(image.shape) == 3
            and min(image.shape) >= LEAST_T1W_SLICES
            and bool(_T1W.search(image.text(*_NAMES, *_SEQUENCE)))
            and not _NOT_T1W.search(image.text("SeriesDescription"))
            and not LOCALISER.search(image.text(*_NAMES))
        )

    def merit(series: Series) -> tuple[bool, bool, bool, float]:
        (image,) = series.images
        plain = not _CONTRAST.search(series.description)
        return plain, "DERIVED" not in image.types, "NORM" in image.types, series.order

    return max(filter(suits, visit), key=merit, default=None)
