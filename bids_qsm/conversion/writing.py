"""Writing images and tables into the dataset, with nothing in them that names a person."""

import gzip
import hashlib
import logging
import re
import shutil
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from bids_qsm.conversion.exports import Visit, digest
from bids_qsm.conversion.series import Image
from bids_qsm.dataset.derivatives.outputs import APP_NAME, BIDS_VERSION, to_json
from bids_qsm.dataset.text.tables import format_table, read_json, read_table
from bids_qsm.files import write_atomically
from bids_qsm.release import __version__

logger = logging.getLogger(__name__)

MAKER = f"{APP_NAME}-tools convert"
STAGING = ".staging"
# BIDS asks that greater ages be capped, since they identify.
OLDEST_AGE = 89
# Only these are copied. Descriptions and comments are typed at the scanner, and may hold a name.
TECHNICAL_KEYS = (
    *("Modality", "Manufacturer", "ManufacturersModelName", "SoftwareVersions"),
    *("MagneticFieldStrength", "ImagingFrequency", "ReceiveCoilName", "CoilCombinationMethod"),
    *("MRAcquisitionType", "ScanningSequence", "SequenceVariant", "SequenceName", "ScanOptions"),
    *("PulseSequenceType", "ImageType", "SeriesNumber", "NonlinearGradientCorrection"),
    *("EchoTime", "RepetitionTime", "InversionTime", "FlipAngle", "EchoTrainLength"),
    *("SliceThickness", "PixelBandwidth", "DwellTime", "PartialFourier", "PhaseEncodingDirection"),
    *("ParallelReductionFactorInPlane", "ParallelReductionFactorOutOfPlane"),
    *("ConversionSoftware", "ConversionSoftwareVersion"),
)
_FREE_TEXT_FIELDS = ("descrip", "aux_file", "db_name", "intent_name", "data_type")
_YEARS_PER_UNIT = {"Y": 1, "": 1, "M": 1 / 12, "W": 1 / 52.18, "D": 1 / 365.25}


def fingerprints(image: Image) -> tuple[str, str]:
    """Of its series, and of its voxels for when it comes again without identifiers."""
    nifti: Any = nib.load(image.path)
    content = hashlib.sha256(np.asarray(nifti.dataobj.get_unscaled()).tobytes()).hexdigest()
    return digest(image.metadata.get("SeriesInstanceUID") or content), digest(content)


def encode(image: Image, stem: str) -> dict[str, bytes | str]:
    """The image with its stored values and scaling unchanged, and its sidecar."""
    source: Any = nib.load(image.path)
    header = source.header.copy()
    header.extensions.clear()
    for name in _FREE_TEXT_FIELDS:
        if name in header:
            header[name] = b""
    stored = np.asarray(source.dataobj.get_unscaled()).reshape(image.shape)
    clean = type(source)(stored, None, header)
    clean.header.set_slope_inter(source.dataobj.slope, source.dataobj.inter)
    sidecar = {key: image.metadata[key] for key in TECHNICAL_KEYS if key in image.metadata}
    sidecar |= {"Units": "arbitrary"} if image.part == "phase" else {}
    content = gzip.compress(clean.to_bytes(), compresslevel=1, mtime=0)
    return {f"{stem}.nii.gz": content, f"{stem}.json": to_json(sidecar)}


def publish(bids_dir: Path, folder: Path, files: dict[str, bytes | str]) -> None:
    """Add the files that are not there to `folder`, which is relative to the dataset.

    A new folder appears whole, by one rename. In an old one the sidecars come last, and a scan
    that lacks any is refused.
    """
    staging = bids_dir / STAGING
    shutil.rmtree(staging, ignore_errors=True)
    try:
        new = [name for name in files if not (bids_dir / folder / name).exists()]
        for name in new:
            write_atomically(staging / folder / name, files[name])
        absent = [p for p in (*folder.parents[::-1], folder) if not (bids_dir / p).exists()]
        names = sorted(new, key=lambda name: name.endswith(".json"))
        for path in absent[:1] or [folder / name for name in names]:
            (staging / path).rename(bids_dir / path)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def describe_dataset(bids_dir: Path) -> None:
    """Write dataset_description.json, unless there is one."""
    description = {
        "Name": "Gradient-echo scans for QSM",
        "BIDSVersion": BIDS_VERSION,
        "DatasetType": "raw",
        "GeneratedBy": [{"Name": MAKER, "Version": __version__}],
    }
    if not (bids_dir / "dataset_description.json").exists():
        write_atomically(bids_dir / "dataset_description.json", to_json(description))


def holds_converted_people(bids_dir: Path) -> bool:
    """Whether an earlier conversion made this dataset, and put anyone in it."""
    path = bids_dir / "dataset_description.json"
    ours = path.is_file() and MAKER in str(read_json(path).get("GeneratedBy"))
    return ours and any(bids_dir.glob("sub-*"))


def _age_years(facts: dict[str, str]) -> float | None:
    """The stated age, since anonymisers change birth dates and leave that."""
    if stated := re.fullmatch(r"(\d+(?:\.\d+)?)([YMWD]?)", facts.get("PatientAge", "")):
        years = round(float(stated[1]) * _YEARS_PER_UNIT[stated[2]], 2)
    else:
        try:
            born, seen = (date.fromisoformat(facts[k]) for k in ("PatientBirthDate", "StudyDate"))
        except (KeyError, ValueError):
            return None
        years = (seen - born).days // 365.25
    return min(years, OLDEST_AGE) if years > 0 else None


def _add_row(path: Path, row: Mapping[str, object]) -> None:
    """Append to a table that lacks this row, and leave the user's own lines as they are."""
    column, label = next(iter(row.items()))
    if not path.exists():
        write_atomically(path, format_table(list(row), [row]))
    elif label not in [known[column] for known in read_table(path, (column,), notes=[])]:
        content = path.read_bytes()
        header = content.splitlines()[0].decode("utf-8-sig", "replace").split("\t")
        if column not in header:
            logger.warning("%s is not plain tab-separated text; add %s to it.", path, label)
            return
        ending = b"\r\n" if b"\r\n" in content else b"\n"
        line = format_table(header, [row]).splitlines()[1].encode()
        write_atomically(path, content.rstrip(b"\r\n") + ending + line + ending)


def list_visit(bids_dir: Path, subject: str, session: str, visit: Visit) -> None:
    """Age and sex in participants.tsv, and the age at each visit in the sessions table."""
    age, sex = _age_years(visit.facts), visit.facts.get("PatientSex", "").upper()
    person = {"participant_id": subject, "age": age, "sex": sex if sex in ("F", "M", "O") else None}
    _add_row(bids_dir / "participants.tsv", person)
    # The first visit's age is the participant's, so that a correction there holds.
    own_age = None if session == "ses-01" else age
    _add_row(
        bids_dir / subject / f"{subject}_sessions.tsv", {"session_id": session, "age": own_age}
    )
