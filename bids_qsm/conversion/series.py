"""A visit's images as dcm2niix gives them, gathered by series."""

import re
import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import dcm2niix
import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError
from pydicom.uid import UID

from bids_qsm.conversion.exports import Export, Visit
from bids_qsm.conversion.headers import sidecar_of
from bids_qsm.conversion.repacking import lay_out
from bids_qsm.conversion.scratch import FULL, require_room
from bids_qsm.conversion.stacks import ELEMENT_NAME, Stack, stacks_of
from bids_qsm.dataset.text.tables import parse_number, read_json
from bids_qsm.errors import BidsQsmError

UNREADABLE = (OSError, EOFError, ValueError, zlib.error, ImageFileError, HeaderDataError)
# dcm2niix goes on after these, and writes an image with a slice missing or out of place.
_INCOMPLETE = re.compile(
    r"Missing (images|DICOMs)|images may be missing|Interslice distance varies"
    r"|Slice positions repeated",
    re.I,
)
# A BIDS name says the part. dcm2niix ends a name with it, and then perhaps with a further mark.
_PART_BY_NAME = re.compile(
    r"_part-(mag|phase|real|imag)_"
    r"|_(ph|real|imaginary|fieldmaphz)[a-z]?(?:_(?:[ti]\d+|Eq_1|Tilt_1))*\.nii(?:\.gz)?$"
)
_PARTS = {"ph": "phase", "imaginary": "imag", "magnitude": "mag"}
# Its own defaults file is ignored, and identifiers stay until the dataset is written.
_OPTIONS = ("-g", "i", "-b", "y", "-ba", "n", "-z", "n", "-f", "%s")


@dataclass(frozen=True, eq=False)
class Image:
    """One NIfTI file with its sidecar's content. It may be one `coil`'s, or a repeat's."""

    path: Path
    metadata: dict[str, Any]
    shape: tuple[int, ...]
    affine: np.ndarray
    coil: str | None = None
    measurement: int = 0

    def text(self, *keys: str) -> str:
        """These keys' values, joined, for searching."""
        return " ".join(str(self.metadata.get(key, "")) for key in keys)

    def number(self, key: str) -> float | None:
        """A key's value, if it is a number."""
        return parse_number(self.metadata.get(key))

    @property
    def types(self) -> set[str]:
        """The words of ImageType."""
        return set(self._type_words)

    @property
    def _type_words(self) -> list[str]:
        lists = (self.metadata.get(key, []) for key in ("ImageType", "ImageTypeText"))
        text = " ".join(str(word) for words in lists if isinstance(words, list) for word in words)
        return text.upper().replace("_", " ").split()

    def has_type(self, *phrases: str) -> bool:
        """Whether any is in ImageType, whose values dcm2niix splits at their underscores."""
        return any(f" {phrase} " in f" {' '.join(self._type_words)} " for phrase in phrases)

    @property
    def part(self) -> str:
        """mag, phase, real, imag or fieldmaphz. dcm2niix's name for the file is the surest sign."""
        name = self.path.name
        for own in filter(None, map(self.text, ("SeriesDescription", "ProtocolName"))):
            name = name if "_part-" in name else name.replace(f"{own}.nii", ".nii")
        named = _PART_BY_NAME.search(name)
        words = [*filter(None, named.groups() if named else ())] + [
            word.lower()
            for word in ("FIELDMAPHZ", "MAGNITUDE", "REAL", "IMAGINARY", "PHASE")
            if word in self.types
        ]
        return _PARTS.get(words[0], words[0]) if words else "mag"

    @property
    def distortion_correction(self) -> str | None:
        """Siemens' word for it, if the image has one."""
        return next((word for word in ("DIS3D", "DIS2D", "ND") if word in self.types), None)

    @property
    def echo_time_s(self) -> float | None:
        """To a hundredth of a millisecond, so that the parts of one echo agree."""
        seconds = self.number("EchoTime")
        return round(seconds, 5) if seconds else None

    @property
    def clock_s(self) -> float | None:
        """When it was acquired, in seconds since midnight. Midnight itself is an anonymiser's."""
        parts = [parse_number(part) for part in self.text("AcquisitionTime").split(":")]
        numbers = [part for part in parts if part is not None]
        is_time = len(numbers) == 3 and any(numbers)
        return 3600 * numbers[0] + 60 * numbers[1] + numbers[2] if is_time else None

    def stored(self) -> np.ndarray:
        """The voxels' stored values, before any scaling."""
        nifti: Any = nib.load(self.path)
        return np.asarray(nifti.dataobj.get_unscaled()).reshape(self.shape)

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
    export: Export | None = None

    @property
    def order(self) -> float:
        """The series' number, for sorting."""
        return parse_number(self.number) or 0


def open_converted(path: Path, metadata: dict[str, Any]) -> Image:
    """Open an image that dcm2niix wrote. Only its header is read."""
    nifti: Any = nib.load(path)
    shape = (*nifti.shape, 1)[:3] + tuple(n for n in nifti.shape[3:] if n > 1)
    return Image(path, metadata, shape, nifti.affine)


def _link_par(export: Export, folder: Path) -> Path:
    (par,) = export.files.values()
    for path in par.parent.iterdir():
        if path.stem == par.stem and path.suffix.upper() in (".PAR", ".REC"):
            (folder / f"scan{path.suffix.upper()}").symlink_to(path.absolute())
    return folder / "scan.PAR"


def _run_dcm2niix(export: Export, folder: Path) -> tuple[list[Path], str | None]:
    """The images, and what went wrong, if anything. It reads links, and writes only to `folder`."""
    source, results = folder / "files", folder / "results"
    for made in (source, results):
        made.mkdir(parents=True)
    try:
        if export.kind == "par":
            source = _link_par(export, source)
        else:
            lay_out(export, source)
    except Exception as error:  # A damaged file can raise nearly anything.
        if getattr(error, "errno", None) in FULL:
            raise
        return [], f"its files, deflated or with slopes by slice, cannot be read ({error!s:.80})"
    words = [*_OPTIONS, "-o", str(results), str(source)]
    done = dcm2niix.main(words, capture_output=True, text=True, errors="replace")
    # It does not say when the disk fills up.
    require_room(folder, 2**16)
    images, said = sorted(results.glob("*.nii")), done.stdout + done.stderr
    if _INCOMPLETE.search(said):
        return images, "some of its slices are missing or damaged"
    if done.returncode or not images:
        packed = [
            UID(s).name
            for s in export.syntaxes
            if UID(s).is_transfer_syntax and UID(s).is_compressed
        ]
        hint = f"; export it without its compression, {packed[0]}" if packed else ""
        return images, f"dcm2niix could not convert it (exit code {done.returncode}){hint}"
    return images, None


def _add_images(series: Series, stack: Stack, folder: Path) -> str | None:
    """Returns what went wrong, if anything."""
    export = stack.export
    paths, fault = list(export.files.values()), None
    if export.kind != "nifti":
        paths, fault = _run_dcm2niix(export, folder)
    lossy = {"LossyImageCompression": True} if export.is_lossy else {}
    try:
        for path in (path for path in paths if sidecar_of(path).exists()):
            image = open_converted(path, read_json(sidecar_of(path)) | lossy)
            series.images.append(replace(image, coil=stack.coil, measurement=stack.measurement))
    except (*UNREADABLE, BidsQsmError):
        return "one of its images is damaged"
    return fault


def _name_coils(series: Series, elements: set[str]) -> None:
    """Where dcm2niix itself has told single coils apart, as in a folder that it has converted.

    `elements` are the names of single coils in all of that folder's visit.
    """
    labels = [
        re.sub("[^A-Za-z0-9]", "", one.text("CoilNumber").strip() or one.text("CoilString"))
        for one in series.images
    ]
    places = {(one.part, one.echo_time_s, one.coil, one.measurement) for one in series.images}
    is_apart = len(elements) > 1 and all(i.text("CoilString") in elements for i in series.images)
    if is_apart or (len(places) < len(series.images) and len(set(labels)) > 1):
        pairs = zip(series.images, labels, strict=True)
        series.images = [
            replace(image, coil=label.zfill(2) if label else None) for image, label in pairs
        ]


def convert_visit(visit: Visit, scratch: Path) -> list[Series]:
    """Each export is converted apart, so that a damaged one costs only itself."""
    found: dict[object, Series] = {}
    for index, export in enumerate(visit.exports.values()):
        converted = export.kind == "nifti"
        number, description = export.facts["SeriesNumber"], export.facts["SeriesDescription"]
        key = (number, description) if converted else index
        series = found.setdefault(key, Series(number, description, export=export))
        if not export.is_mr_image or export.is_planar:
            series.outcome = "echo-planar slices" if export.is_mr_image else "not an MR image"
            continue
        for place, stack in enumerate(stacks_of(export, scratch / f"{index}-parts")):
            if fault := _add_images(series, stack, scratch / f"{index}-{place}"):
                series.outcome, series.failed = fault, export.could_be_scan
    converted_series = (s for s in found.values() if s.export and s.export.kind == "nifti")
    names = {image.text("CoilString") for series in converted_series for image in series.images}
    for series in found.values():
        _name_coils(series, set(filter(ELEMENT_NAME.fullmatch, names)))
    return sorted(found.values(), key=lambda series: series.order)
