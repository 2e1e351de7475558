"""Finding what a folder of exports holds, and sorting it by person, visit and series."""

import hashlib
import logging
import os
import shutil
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import pydicom

from bids_qsm.dataset.names import NIFTI_EXTENSIONS
from bids_qsm.dataset.text.tables import read_json
from bids_qsm.errors import BidsQsmError, OutputError

logger = logging.getLogger(__name__)

MAX_ARCHIVE_DEPTH = 3
PAR_HEADER_BYTES = 4096
_TAGS = (
    *("PatientID", "PatientName", "PatientBirthDate", "PatientAge", "PatientSex"),
    *("StudyInstanceUID", "StudyDate", "StudyTime", "Modality", "Rows", "ScanningSequence"),
    *("SeriesInstanceUID", "SeriesNumber", "SeriesDescription", "SOPInstanceUID", "SOPClassUID"),
)


def digest(*parts: object) -> str:
    """A short fingerprint. Its letter keeps a spreadsheet from taking it for a number."""
    return "x" + hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


@dataclass
class Export:
    """Files that dcm2niix takes in one go: a DICOM series or a PAR file; or one of its results."""

    kind: Literal["dicom", "par", "nifti"]
    number: str
    description: str
    files: dict[str, Path] = field(default_factory=dict)
    is_mr_image: bool = True
    may_be_gradient_echo: bool = True


@dataclass
class Visit:
    """One person's study. `person` and `study` are fingerprints; `facts` have DICOM's keywords."""

    person: str
    study: str
    facts: dict[str, str]
    exports: dict[str, Export] = field(default_factory=dict)


def _unpack(archive: Path, folder: Path) -> None:
    with zipfile.ZipFile(archive) as zipped:
        needed = sum(member.file_size for member in zipped.infolist())
        if needed > shutil.disk_usage(folder).free:
            cause = f"it unpacks to {needed / 2**30:.1f} GB, more than {folder.parent} has free"
            raise OutputError(archive, cause, "Set TMPDIR to a larger folder, or unpack it first.")
        for member in zipped.infolist():
            try:
                zipped.extract(member, folder)
            except (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError):
                logger.warning("%s: %r is damaged, and is left out.", archive, member.filename)


def _walk(root: Path, shown: Path, scratch: Path, depth: int = 0) -> Iterator[tuple[Path, Path]]:
    """Every file, those in archives too, and the path that the user knows it by."""
    seen = set()
    for parent, folders, names in os.walk(root, followlinks=True):
        seen.add(Path(parent).resolve())
        folders[:] = sorted(f for f in folders if Path(parent, f).resolve() not in seen)
        for path in (Path(parent, name) for name in sorted(names) if not name.startswith("._")):
            yield from _files_of(path, shown / path.relative_to(root), scratch, depth)


def _files_of(path: Path, shown: Path, scratch: Path, depth: int) -> Iterator[tuple[Path, Path]]:
    if not path.is_file():
        return
    if path.suffix.lower() != ".zip" or depth >= MAX_ARCHIVE_DEPTH:
        yield path, shown
        return
    folder = scratch / digest(str(path))
    folder.mkdir()
    try:
        _unpack(path, folder)
    except (zipfile.BadZipFile, RuntimeError) as error:
        logger.warning(
            "%s cannot be unpacked (%s). Copy it again, or unpack it first.", shown, error
        )
    yield from _walk(folder, shown, scratch, depth + 1)


def _dicom_facts(path: Path) -> dict[str, str]:
    try:
        with warnings.catch_warnings(), path.open("rb") as file:
            warnings.simplefilter("ignore")
            start = file.read(132)
            # Old scanners leave out the preamble, and start with a tag of group 2 or 8.
            if start[128:] != b"DICM" and start[:2] not in (b"\x02\x00", b"\x08\x00"):
                return {}
            file.seek(0)
            header = pydicom.dcmread(
                file, stop_before_pixels=True, force=True, specific_tags=list(_TAGS)
            )
            return {tag: str(header.get(tag) or "").strip() for tag in _TAGS}
    except Exception as error:  # A damaged header can raise nearly anything.
        logger.warning("%s cannot be read (%s), and is left out.", path, type(error).__name__)
        return {}


def _par_facts(path: Path) -> dict[str, str]:
    with path.open("rb") as file:
        lines = file.read(PAR_HEADER_BYTES).decode("latin-1").splitlines()
    pairs = (line[1:].partition(":") for line in lines if line.startswith("."))
    header = {key.strip(): value.strip() for key, _, value in pairs}
    return {
        "PatientName": header.get("Patient name", ""),
        "StudyDate": header.get("Examination date/time", "")[:10].replace(".", ""),
        "SeriesNumber": header.get("Acquisition nr", ""),
        "SeriesDescription": header.get("Protocol name", ""),
    }


def sidecar_of(image: Path) -> Path:
    """The JSON file that dcm2niix writes beside an image."""
    return image.with_name(image.name.removesuffix(".gz").removesuffix(".nii") + ".json")


def _nifti_facts(path: Path) -> dict[str, str]:
    try:
        metadata: dict[str, Any] = read_json(sidecar_of(path))
    except BidsQsmError as error:
        logger.warning("%s is left out for want of its sidecar. %s", path.name, error.args[1])
        return {}
    date = str(metadata.get("AcquisitionDateTime", ""))[:10].replace("-", "")
    return {tag: str(metadata.get(tag, "")) for tag in _TAGS} | {"StudyDate": date}


def _add(visits: dict[tuple[str, str], Visit], path: Path, shown: Path) -> None:
    kind: Literal["dicom", "par", "nifti"]
    if path.name.endswith(NIFTI_EXTENSIONS):
        kind, facts = "nifti", _nifti_facts(path)
    elif path.suffix.lower() == ".par":
        kind, facts = "par", _par_facts(path)
    else:
        kind, facts = "dicom", _dicom_facts(path)
    if not facts or (kind == "dicom" and not facts["SeriesInstanceUID"]):
        return
    facts["Folder"] = str(shown.parent)
    study = facts.get("StudyInstanceUID") or facts["StudyDate"]
    # Anonymisers often give everyone the same ID or name, so all three must agree. Where there is
    # none, only the study or the folder tells people apart.
    who = [facts.get(tag, "") for tag in ("PatientID", "PatientName", "PatientBirthDate")]
    who = [who[0], who[1].rstrip("^ ").casefold(), who[2].replace("-", "")]
    person = (
        digest(*who) if any(who[:2]) else digest(facts.get("StudyInstanceUID") or facts["Folder"])
    )
    visit = visits.setdefault((person, study), Visit(person, digest(study), facts))
    export = Export(kind, facts["SeriesNumber"], facts["SeriesDescription"])
    name = str(path)
    if kind == "dicom":
        sequence = facts["ScanningSequence"]
        export.is_mr_image = facts["Modality"] == "MR" and bool(facts["Rows"])
        export.may_be_gradient_echo = not sequence or "GR" in sequence or "RM" in sequence
        name = f"{facts['SeriesInstanceUID']} {facts['SOPClassUID']}"
    # A file that was exported twice counts once.
    visit.exports.setdefault(name, export).files.setdefault(
        facts.get("SOPInstanceUID") or str(path), path
    )


def find_visits(root: Path, scratch: Path) -> list[Visit]:
    """In the order of their dates, with DICOM first. Archives are unpacked into `scratch`."""
    visits: dict[tuple[str, str], Visit] = {}
    shown = root.resolve()
    for path, name in (
        _walk(root, shown, scratch) if root.is_dir() else _files_of(root, shown, scratch, 0)
    ):
        _add(visits, path, name)

    def order(visit: Visit) -> tuple[bool, str, str]:
        converted = all(export.kind == "nifti" for export in visit.exports.values())
        return converted, visit.facts["StudyDate"], visit.facts.get("StudyTime", "")

    return sorted(visits.values(), key=order)
