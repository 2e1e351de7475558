"""DICOM files that dcm2niix would refuse or misread, rewritten so that it does neither."""

import collections
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydicom
from pydicom import uid
from pydicom.dataset import Dataset

from bids_qsm.conversion.exports import Export

# Philips' own scale slope, and where an enhanced file keeps each frame's.
SCALE_SLOPE, FRAME_DETAILS = 0x2005100E, 0x2005140F
LARGEST_STORED = 2**15 - 1


@dataclass(frozen=True)
class _Frame:
    """One slice of a Philips file. `holders` are the items that have its scale factors."""

    volume: tuple[str, str]
    holders: list[Dataset]

    @property
    def factors(self) -> tuple[float, float, float]:
        """The rescale slope and intercept, and the scale slope."""
        first, last = self.holders[0], self.holders[-1]
        return float(first.RescaleSlope), float(first.RescaleIntercept), last[SCALE_SLOPE].value

    def true_values(self, stored: np.ndarray) -> np.ndarray:
        """Philips' floating-point values, which alone compare between slices."""
        slope, intercept, scale = self.factors
        return (stored * slope + intercept) / (slope * scale)


def _frames(file: Dataset) -> Iterator[_Frame]:
    for group in file.get("PerFrameFunctionalGroupsSequence", ()):
        kind, time_ms = group.MRImageFrameTypeSequence[0].FrameType, group.MREchoSequence[0]
        holders = [group.PixelValueTransformationSequence[0], group[FRAME_DETAILS][0]]
        yield _Frame((str(kind), str(time_ms.EffectiveEchoTime)), holders)
    if "PerFrameFunctionalGroupsSequence" not in file:
        yield _Frame((str(file.ImageType), str(file.EchoTime)), [file])


def _slopes_differ(export: Export) -> bool:
    if "philips" not in export.facts["Manufacturer"].lower() or not export.could_be_scan:
        return False
    factors = collections.defaultdict(set)
    try:
        for path in export.files.values():
            for frame in _frames(pydicom.dcmread(path, stop_before_pixels=True, force=True)):
                factors[frame.volume].add(frame.factors)
    except (AttributeError, KeyError, TypeError):
        # Without Philips' own factor, dcm2niix rightly applies each slice's standard ones.
        return False
    return any(len(own) > 1 for own in factors.values())


def _give_common_scale(files: Sequence[Dataset]) -> None:
    """Each volume's values are stored anew, on one scale that is finer than any of theirs."""
    stacks = [file.pixel_array.reshape(-1, file.Rows, file.Columns).astype("<i4") for file in files]
    volumes = collections.defaultdict(list)
    for file, stack in zip(files, stacks, strict=True):
        for frame, stored in zip(_frames(file), stack, strict=True):
            volumes[frame.volume].append((frame, stored))
    for slices in volumes.values():
        values = np.stack([frame.true_values(stored) for frame, stored in slices])
        step, (slope, _, scale) = (np.ptp(values) or 1) / LARGEST_STORED, slices[0][0].factors
        shown_per_true, least = slope * scale, values.min()
        for (frame, stored), own in zip(slices, values, strict=True):
            stored[:] = np.rint((own - least) / step)
            frame.holders[-1][SCALE_SLOPE].value = float(1 / step)
            for holder in frame.holders:
                holder.RescaleSlope = f"{step * shown_per_true:.9g}"
                holder.RescaleIntercept = f"{least * shown_per_true:.9g}"
    for file, stack in zip(files, stacks, strict=True):
        for holder in (file, *file.get("PerFrameFunctionalGroupsSequence", ())):
            holder.pop("RealWorldValueMappingSequence", None)
        file.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        stored = stack.astype("<u2") if len(stack) > 1 else stack[0].astype("<u2")
        file.set_pixel_data(stored, "MONOCHROME2", 16, generate_instance_uid=False)


def lay_out(export: Export, folder: Path) -> None:
    """The series in a folder of its own: as links, unless its files must be rewritten."""
    targets = {folder / f"{n}.dcm": path for n, path in enumerate(export.files.values())}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rescale = _slopes_differ(export)
        if not rescale and uid.DeflatedExplicitVRLittleEndian not in export.syntaxes:
            for target, path in targets.items():
                target.symlink_to(path.absolute())
            return
        files = [pydicom.dcmread(path, force=True) for path in targets.values()]
        if rescale:
            _give_common_scale(files)
        for target, file in zip(targets, files, strict=True):
            if file.file_meta.get("TransferSyntaxUID") == uid.DeflatedExplicitVRLittleEndian:
                file.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
            pydicom.dcmwrite(target, file, enforce_file_format=True)
