"""A series that holds several images of each slice and echo, taken apart before dcm2niix sees it.

It would stack single coils or repeated measurements, in an order that magnitude and phase need not
share, and it cannot tell apart the magnitude and the phase frames of one Siemens file.
"""

import collections
import contextlib
import copy
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import pydicom
from pydicom import uid
from pydicom.dataset import Dataset

from bids_qsm.conversion.exports import Export

# Siemens' private tags: the CSA header and the coil's name; and in XA, for a frame, the item that
# has its loop counters and its coil's name.
CSA_HEADER, COIL_NAME = 0x00291010, 0x0051100F
XA_FRAME, XA_COUNTERS, XA_COIL_NAME = 0x002111FE, 0x00211106, 0x0021114F
# The first loop counter is the coil's number, or X for a combination.
_CSA_COUNTERS = re.compile(rb"ICE_Dims.*?(?<![\w])(X|\d+)_\d+_\d+_[\dX_]+", re.DOTALL)
# A combination's name starts with C: or t:, or lists its elements.
ELEMENT_NAME = re.compile(r"[A-Z]{1,2}[-_]?\d+")


@dataclass(frozen=True)
class Stack:
    """One image of each slice, echo and part. Measurements are counted from zero."""

    export: Export
    coil: str | None = None
    measurement: int = 0


@dataclass(frozen=True)
class _File:
    """`image` is the same for all copies of one slice, echo and part."""

    path: Path
    image: tuple[str, ...]
    coil_counter: str
    coil_name: str
    time_point: int


def _text(holder: Dataset, tag: int) -> str:
    value = holder[tag].value if tag in holder else ""
    return (value.decode("latin-1") if isinstance(value, bytes) else str(value)).strip(" \0")


def _first(holder: Dataset, sequence: str | int) -> Dataset:
    return holder[sequence][0] if sequence in holder and holder[sequence].VR == "SQ" else Dataset()


def _component(frame: Dataset) -> str:
    return str(_first(frame, "MRImageFrameTypeSequence").get("ComplexImageComponent", ""))


def _described(path: Path, file: Dataset) -> _File:
    frame = _first(file, "PerFrameFunctionalGroupsSequence")
    private, content = _first(frame, XA_FRAME) or file, _first(frame, "FrameContentSequence")
    image = (
        file.get("ImageType"),
        _component(frame),
        _text(file, 0x0043102F),  # GE's part
        file.get("EchoTime") or _first(frame, "MREchoSequence").get("EffectiveEchoTime"),
        file.get("ImagePositionPatient")
        or _first(frame, "PlanePositionSequence").get("ImagePositionPatient"),
    )
    number = _text(private, XA_COUNTERS).partition("_")[0]
    if match := _CSA_COUNTERS.search(_text(file, CSA_HEADER).encode("latin-1")):
        number = match[1].decode()
    times = (
        content.get("TemporalPositionIndex"),
        *map(file.get, ("TemporalPositionIdentifier", "AcquisitionNumber")),
    )
    return _File(
        path,
        tuple(map(str, image)),
        number,
        _text(private, XA_COIL_NAME) or _text(file, COIL_NAME),
        int(next(filter(None, times), 0)),
    )


def _one_file_a_part(path: Path, file: Dataset, folder: Path) -> Iterator[tuple[Path, Dataset]]:
    frames = list(file.get("PerFrameFunctionalGroupsSequence", ()))
    components = list(map(_component, frames))
    # dcm2niix does read Philips' files, which always mix them.
    if len(set(components)) < 2 or "philips" in str(file.get("Manufacturer")).lower():
        yield path, file
        return
    whole = pydicom.dcmread(path, force=True)
    for component in dict.fromkeys(components):
        own, kept = copy.deepcopy(whole), [n for n, c in enumerate(components) if c == component]
        own.PerFrameFunctionalGroupsSequence = [
            whole.PerFrameFunctionalGroupsSequence[n] for n in kept
        ]
        own.ComplexImageComponent = component
        own.ImageType = _first(frames[kept[0]], "MRImageFrameTypeSequence").get(
            "FrameType", own.ImageType
        )
        own.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        own.set_pixel_data(whole.pixel_array[kept], "MONOCHROME2", whole.BitsStored)
        folder.mkdir(parents=True, exist_ok=True)
        pydicom.dcmwrite(
            target := folder / f"{own.SOPInstanceUID}.dcm", own, enforce_file_format=True
        )
        yield target, own


def _has_copies(files: list[_File]) -> bool:
    return len({file.image for file in files}) < len(files)


def _by_coil(files: list[_File]) -> dict[str | None, list[_File]]:
    """None is for combined images, and for a volume coil's."""
    counters, names = {file.coil_counter for file in files}, {file.coil_name for file in files}
    numbers = set(filter(str.isdecimal, counters))
    is_element = all(map(ELEMENT_NAME.fullmatch, names))
    is_numbered = numbers - {"1"} or (numbers and (numbers != counters or is_element))
    is_named = (len(names) > 1 and _has_copies(files)) or (is_element and counters == {""})
    groups = collections.defaultdict(list)
    for file in files:
        if is_numbered:
            groups[file.coil_counter.zfill(2) if file.coil_counter in numbers else None].append(
                file
            )
        elif is_named:
            groups[re.sub("[^A-Za-z0-9]", "", file.coil_name) or None].append(file)
        else:
            groups[None].append(file)
    return groups


def _by_measurement(files: list[_File]) -> list[list[_File]]:
    """The tags also count other things, so they are believed only if they undo the copies."""
    groups = collections.defaultdict(list)
    for file in sorted(files, key=lambda file: file.time_point):
        groups[file.time_point].append(file)
    is_undone = _has_copies(files) and not any(map(_has_copies, groups.values()))
    return list(groups.values()) if is_undone else [files]


def stacks_of(export: Export, folder: Path) -> list[Stack]:
    """A gradient echo's coils and measurements. Files that are split go to `folder`."""
    files: list[_File] = []
    if export.kind != "dicom" or not export.could_be_scan:
        return [Stack(export)]
    # A damaged file can raise nearly anything, and is reported when it is converted.
    with contextlib.suppress(Exception), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        headers = (
            (p, pydicom.dcmread(p, stop_before_pixels=True, force=True))
            for p in export.files.values()
        )
        files = [_described(*one) for pair in headers for one in _one_file_a_part(*pair, folder)]
    return [
        Stack(
            replace(export, files={str(file.path): file.path for file in group}), coil, measurement
        )
        for coil, own in _by_coil(files).items()
        for measurement, group in enumerate(_by_measurement(own))
    ] or [Stack(export)]
