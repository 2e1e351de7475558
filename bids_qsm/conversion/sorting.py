"""Telling from a series' metadata what it is, and why it is of no use if so."""

import re
from collections.abc import Callable
from operator import attrgetter

from bids_qsm.conversion.exports import LOCALISER
from bids_qsm.conversion.series import Image, Series
from bids_qsm.dataset.scans.sidecars import LONGEST_ECHO_S, is_filtered

LEAST_T1W_SLICES, LEAST_SLICES = 40, 6
# An inversion that nulls fluid is later than this, and so is the echo of a T2-weighted image.
LEAST_FLAIR_INVERSION_S, LEAST_T2W_ECHO_S = 1.4, 0.06
_FLAIR = re.compile(r"flair|da(rk)?.?fl(uid)?(?![a-z])", re.I)
_DOUBLE_INVERSION = re.compile(r"(?<![a-z])(spc)?dir(?![a-z])|double.?i", re.I)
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
    place = attrgetter("part", "echo_time_s", "coil", "measurement")
    copies = sum(place(other) == place(image) for other in series.images) > 1
    reasons = {
        "a localiser": "LOCALIZER" in image.types or LOCALISER.search(image.text(*_NAMES)),
        "the scanner's minIP": image.has_type(*_PROJECTION_TYPES) or _PROJECTION_NAME.search(name),
        "filtered phase": is_phase and _is_filtered_phase(image, visit),
        "the scanner's SWI": not is_phase and _is_scanners_swi(image),
        "a field map in Hz": image.part == "fieldmaphz" or image.text("Units") == "Hz",
        "a phase difference": is_phase and re.search(r"fm2d|field_mapping", image.text(*_SEQUENCE)),
        "a spin echo; one T2w, FLAIR and train of one acquisition are kept": _is_spin_echo(image),
        "not a plain gradient echo": not _is_gradient_echo(image),
        "several images for one echo, as of single coils that no tag tells apart": copies
        or len(image.shape) > 3,
        "no gradient echo's EchoTime": not 0 < (image.echo_time_s or 0) <= LONGEST_ECHO_S,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _is_spin_echo(image: Image) -> bool:
    sequence = image.text("ScanningSequence", "EchoPulseSequence")
    return bool(re.search("SE|SPIN", sequence)) and "EP" not in sequence


def _is_inverted(image: Image) -> bool:
    return "IR" in image.text("ScanningSequence") or (image.number("InversionTime") or 0) > 0


def _is_t1w(image: Image) -> bool:
    return (
        min(image.shape) >= LEAST_T1W_SLICES
        and bool(_T1W.search(image.text(*_NAMES, *_SEQUENCE)))
        and not _NOT_T1W.search(image.text("SeriesDescription"))
    )


def _is_flair(image: Image) -> bool:
    """A T1-weighted FLAIR has a short echo and an early inversion."""
    is_late = (image.number("InversionTime") or 0) > LEAST_FLAIR_INVERSION_S
    is_named = bool(_FLAIR.search(image.text(*_NAMES))) and not _T1W.search(image.text(*_NAMES))
    is_double = _DOUBLE_INVERSION.search(image.text(*_NAMES, *_SEQUENCE))
    return is_named or (is_late and _is_spin_echo(image) and not is_double)


def _is_t2w(image: Image) -> bool:
    is_late = (image.echo_time_s or 0) >= LEAST_T2W_ECHO_S
    return is_late and _is_spin_echo(image) and not (_is_inverted(image) or _is_flair(image))


ANATOMICALS: dict[str, Callable[[Image], bool]] = {
    "T1w": _is_t1w,
    "FLAIR": _is_flair,
    "T2w": _is_t2w,
}


def _is_whole_image(image: Image) -> bool:
    is_volume = len(image.shape) == 3 and min(image.shape) >= LEAST_SLICES
    return is_volume and image.part == "mag" and not LOCALISER.search(image.text(*_NAMES))


def _merit(series: Series) -> tuple[bool, bool, bool, float]:
    """Without contrast agent, as acquired, normalised, and the last one."""
    image, plain = series.images[0], not _CONTRAST.search(series.description)
    return plain, "DERIVED" not in image.types, "NORM" in image.types, series.order


def _sole_image(series: Series) -> Image | None:
    """Or the T2-weighted one of a spin echo that gives the proton density too."""
    images = sorted(series.images, key=lambda image: image.echo_time_s or 0)
    is_dual = len(images) == 2 and _is_t2w(images[1]) and not _is_t2w(images[0])
    return images[-1] if len(images) == 1 or is_dual else None


def best_anatomical(visit: list[Series], suffix: str) -> tuple[Series, Image] | None:
    """The image to keep as one of `ANATOMICALS`, with its series."""
    sole = ((one, image) for one in visit if not one.outcome and (image := _sole_image(one)))
    fitting = (pair for pair in sole if _is_whole_image(pair[1]) and ANATOMICALS[suffix](pair[1]))
    return max(fitting, key=lambda pair: _merit(pair[0]), default=None)


def best_spin_echoes(visit: list[Series]) -> list[tuple[Series, Image]]:
    """The longest train of two spin echoes or more, in one series or several, by echo time."""
    trains: dict[tuple, dict[float, tuple[Series, Image]]] = {}
    for series in sorted((one for one in visit if one.images and not one.outcome), key=_merit):
        for image in filter(_is_whole_image, series.images):
            if _is_spin_echo(image) and not _is_inverted(image) and image.echo_time_s:
                # Echoes of separate acquisitions have gains of their own.
                together = series if series.images[1:] else image.text("AcquisitionTime")[:7]
                sequence = image.text("ProtocolName", "RepetitionTime"), "DERIVED" in image.types
                own = trains.setdefault((together, sequence, image.shape), {})
                own[image.echo_time_s] = series, image
    longest = max(reversed(trains.values()), key=len, default={})
    return [longest[time_s] for time_s in sorted(longest)] if len(longest) > 1 else []
