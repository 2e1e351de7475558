"""A visit's images as dcm2niix gives them, gathered by series."""

import re
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dcm2niix
import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from bids_qsm.conversion.exports import Export, Visit, sidecar_of
from bids_qsm.dataset.text.tables import parse_number, read_json
from bids_qsm.errors import BidsQsmError

UNREADABLE = (OSError, EOFError, ValueError, zlib.error, ImageFileError, HeaderDataError)
# dcm2niix goes on after these, and writes an image with a slice missing or out of place.
_INCOMPLETE = re.compile(
    r"Missing images|Interslice distance varies|Slice positions repeated", re.I
)
_PART_BY_NAME = re.compile(
    r"_(?:part-)?(ph|phase|real|imag|imaginary|fieldmaphz|mag)[a-z]?(?=[_.])"
)
_PARTS = {"ph": "phase", "imaginary": "imag", "magnitude": "mag"}
# Its own defaults file is ignored, and identifiers stay until the dataset is written.
_OPTIONS = ("-g", "i", "-b", "y", "-ba", "n", "-z", "n", "-f", "%s")


@dataclass(frozen=True, eq=False)
class Image:
    """One NIfTI file, with its sidecar's content."""

    path: Path
    metadata: dict[str, Any]
    shape: tuple[int, ...]
    affine: np.ndarray

    def text(self, *keys: str) -> str:
        """These keys' values, joined, for searching."""
        return " ".join(str(self.metadata.get(key, "")) for key in keys)

    def number(self, key: str) -> float | None:
        """A key's value, if it is a number."""
        return parse_number(self.metadata.get(key))

    @property
    def types(self) -> set[str]:
        """The words of ImageType."""
        lists = (self.metadata.get(key, []) for key in ("ImageType", "ImageTypeText"))
        return {str(word).upper() for words in lists if isinstance(words, list) for word in words}

    @property
    def part(self) -> str:
        """mag, phase, real, imag or fieldmaphz. dcm2niix's name for the file is the surest sign."""
        words = _PART_BY_NAME.findall(self.path.name)[-1:] + [
            word.lower()
            for word in ("FIELDMAPHZ", "MAGNITUDE", "REAL", "IMAGINARY", "PHASE")
            if word in self.types
        ]
        return _PARTS.get(words[0], words[0]) if words else "mag"

    @property
    def echo_time_s(self) -> float | None:
        """To a hundredth of a millisecond, so that the parts of one echo agree."""
        seconds = self.number("EchoTime")
        return round(seconds, 5) if seconds else None

    @property
    def clock_s(self) -> float | None:
        """When it was acquired, in seconds since midnight."""
        parts = [parse_number(part) for part in self.text("AcquisitionTime").split(":")]
        numbers = [part for part in parts if part is not None]
        return 3600 * numbers[0] + 60 * numbers[1] + numbers[2] if len(numbers) == 3 else None

    def same_grid(self, other: "Image") -> bool:
        """Whether the voxels coincide."""
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=0.01)


@dataclass(eq=False)
class Series:
    """`outcome` says what became of it. A `failed` one might have been a scan."""

    number: str
    description: str
    images: list[Image] = field(default_factory=list)
    outcome: str = ""
    failed: bool = False

    @property
    def order(self) -> float:
        """Its number, for sorting."""
        return parse_number(self.number) or 0


def _open(path: Path) -> Image:
    nifti: Any = nib.load(path)
    shape = (*nifti.shape, 1)[:3] + tuple(n for n in nifti.shape[3:] if n > 1)
    return Image(path, read_json(sidecar_of(path)), shape, nifti.affine)


def _run_dcm2niix(export: Export, folder: Path) -> tuple[list[Path], str | None]:
    """The images, and what went wrong, if anything. It reads links, and writes only to `folder`."""
    source, results = folder / "files", folder / "results"
    for made in (source, results):
        made.mkdir(parents=True)
    if export.kind == "par":
        (par,) = export.files.values()
        for path in par.parent.iterdir():
            if path.stem == par.stem and path.suffix.upper() in (".PAR", ".REC"):
                (source / f"scan{path.suffix.upper()}").symlink_to(path.absolute())
        source /= "scan.PAR"
    else:
        for index, path in enumerate(export.files.values()):
            (source / f"{index}.dcm").symlink_to(path.absolute())
    words = [*_OPTIONS, "-o", str(results), str(source)]
    done = dcm2niix.main(words, capture_output=True, text=True, errors="replace")
    images, said = sorted(results.glob("*.nii")), done.stdout + done.stderr
    if _INCOMPLETE.search(said):
        return images, "some of its slices are missing or damaged"
    if done.returncode or not images:
        return images, f"dcm2niix could not convert it (exit code {done.returncode})"
    return images, None


def convert_visit(visit: Visit, scratch: Path) -> list[Series]:
    """Each export is converted apart, so that a damaged one costs only itself."""
    found: dict[object, Series] = {}
    for index, export in enumerate(visit.exports.values()):
        converted = export.kind == "nifti"
        key = (export.number, export.description) if converted else index
        series = found.setdefault(key, Series(export.number, export.description))
        if not export.is_mr_image:
            series.outcome = "not an MR image"
            continue
        paths, fault = list(export.files.values()), None
        if not converted:
            paths, fault = _run_dcm2niix(export, scratch / str(index))
        try:
            series.images += [_open(path) for path in paths if sidecar_of(path).exists()]
        except (*UNREADABLE, BidsQsmError):
            fault = "one of its images is damaged"
        if fault:
            series.outcome, series.failed = fault, export.may_be_gradient_echo
    return sorted(found.values(), key=lambda series: series.order)
