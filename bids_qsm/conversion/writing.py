"""Writing images into the dataset, with nothing in them that names a person."""

import gzip
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import nibabel as nib

from bids_qsm.conversion.series import Image
from bids_qsm.dataset.derivatives.outputs import APP_NAME, BIDS_VERSION, to_json
from bids_qsm.dataset.text.tables import read_json
from bids_qsm.files import PARTIAL_SUFFIX, write_atomically
from bids_qsm.release import __version__

MAKER = f"{APP_NAME}-tools convert"
STAGING = ".staging"
# Only these are copied. Descriptions and comments are typed at the scanner, and may hold a name.
TECHNICAL_KEYS = (
    *("Modality", "Manufacturer", "ManufacturersModelName", "SoftwareVersions"),
    *("MagneticFieldStrength", "ImagingFrequency", "ReceiveCoilName", "CoilCombinationMethod"),
    *("MRAcquisitionType", "ScanningSequence", "SequenceVariant", "SequenceName", "ScanOptions"),
    *("PulseSequenceType", "ImageType", "SeriesNumber", "NonlinearGradientCorrection"),
    *("EchoTime", "RepetitionTime", "InversionTime", "FlipAngle", "EchoTrainLength"),
    *("SliceThickness", "PixelBandwidth", "DwellTime", "PartialFourier", "PhaseEncodingDirection"),
    *("ParallelReductionFactorInPlane", "ParallelReductionFactorOutOfPlane"),
    *("ImageOrientationPatientDICOM", "LossyImageCompression"),
    *("TotalReadoutTime", "EffectiveEchoSpacing", "ReconMatrixPE", "MTState"),
    *("ContrastBolusIngredient", "ConversionSoftware", "ConversionSoftwareVersion"),
)
_FREE_TEXT_FIELDS = ("descrip", "aux_file", "db_name", "intent_name", "data_type")


def agent_keys(agent: str | None) -> dict[str, str]:
    """What a sidecar says of a contrast agent. Of MRI's, BIDS names only gadolinium."""
    ingredient = "GADOLINIUM" if agent == "gadolinium" else "UNKNOWN"
    return {"ContrastBolusIngredient": ingredient} if agent else {}


def encode(image: Image, stem: str) -> dict[str, bytes | str]:
    """The image with its stored values and scaling unchanged, and its sidecar."""
    source: Any = nib.load(image.path)
    header = source.header.copy()
    header.extensions.clear()
    for name in _FREE_TEXT_FIELDS:
        if name in header:
            header[name] = b""
    clean = type(source)(image.stored(), None, header)
    clean.header.set_slope_inter(source.dataobj.slope, source.dataobj.inter)
    sidecar = {key: image.metadata[key] for key in TECHNICAL_KEYS if key in image.metadata}
    if sidecar.get("ContrastBolusIngredient") not in ("GADOLINIUM", "UNKNOWN"):
        sidecar.pop("ContrastBolusIngredient", None)
    sidecar |= {"Units": "arbitrary"} if image.part == "phase" else {}
    content = gzip.compress(clean.to_bytes(), compresslevel=1, mtime=0)
    return {f"{stem}.nii.gz": content, f"{stem}.json": to_json(sidecar)}


def clear_leftovers(bids_dir: Path) -> None:
    """What a killed run left."""
    shutil.rmtree(bids_dir / STAGING, ignore_errors=True)
    for pattern in (f".*{PARTIAL_SUFFIX}", f"sub-*/.*{PARTIAL_SUFFIX}"):
        for path in bids_dir.glob(pattern):
            path.unlink()


def publish(
    bids_dir: Path, folder: Path, files: dict[str, bytes | str], obsolete: Iterable[Path]
) -> None:
    """Put files into `folder`, which is relative to the dataset, in place of the `obsolete` ones.

    A new folder appears whole, by one rename. In an old one the sidecars go first and come last,
    and a scan that lacks any is refused.
    """
    staging = bids_dir / STAGING
    try:
        for name, content in files.items():
            write_atomically(staging / folder / name, content)
        for path in sorted(obsolete, key=lambda path: path.suffix != ".json"):
            path.unlink(missing_ok=True)
        absent = [p for p in (*folder.parents[::-1], folder) if not (bids_dir / p).exists()]
        names = sorted(files, key=lambda name: name.endswith(".json"))
        for path in absent[: bool(files)] or [folder / name for name in names]:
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


def allow_single_coils(bids_dir: Path) -> None:
    """BIDS has no coil entity, so its validator is told to pass such files over."""
    path, line = bids_dir / ".bidsignore", b"*_coil-*"
    if line not in (lines := path.read_bytes().splitlines() if path.exists() else []):
        write_atomically(path, b"\n".join([*lines, line, b""]))


def holds_converted_people(bids_dir: Path) -> bool:
    """Whether an earlier conversion made this dataset, and put anyone in it."""
    path = bids_dir / "dataset_description.json"
    ours = path.is_file() and MAKER in str(read_json(path).get("GeneratedBy"))
    return ours and any(bids_dir.glob("sub-*"))
