"""What one file of an export says of its person, visit and series, under DICOM's keywords."""

import warnings
from pathlib import Path

import pydicom
from pydicom import uid

from bids_qsm.conversion.walking import Found
from bids_qsm.dataset.text.tables import read_json

PAR_HEADER_BYTES = 4096
TAGS = (
    *("PatientID", "PatientName", "PatientBirthDate", "PatientAge", "PatientSex"),
    *("StudyInstanceUID", "StudyDate", "StudyTime", "Modality", "Rows", "Manufacturer"),
    *("SeriesInstanceUID", "SeriesNumber", "SeriesDescription", "SOPInstanceUID", "SOPClassUID"),
    *("ScanningSequence", "MRAcquisitionType", "ImageType", "ProtocolName"),
    *("EchoPlanarPulseSequence", "EchoPulseSequence", "LossyImageCompression"),
    *("ContrastBolusAgent", "ContrastBolusIngredient", "ContrastBolusAgentSequence"),
)
_ALWAYS_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit)
_LOSSY_UNLESS_DENIED = (uid.JPEGLSNearLossless, uid.JPEG2000, uid.HTJ2K)
Facts = dict[str, str]


def dicom_facts(found: Found) -> Facts | None:
    """None for another kind of file, and an index. Raises ValueError for a damaged header."""
    has_preamble = found.start[128:132] == b"DICM"
    is_surely = has_preamble or found.path.suffix.lower() in (".dcm", ".ima")
    # Old scanners leave out the preamble, and start with a tag of group 2 or 8.
    if not is_surely and found.start[:2] not in (b"\x02\x00", b"\x08\x00"):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            header = pydicom.dcmread(
                found.path, stop_before_pixels=True, force=True, specific_tags=list(TAGS)
            )
            facts = {tag: str(header.get(tag) or "").strip() for tag in TAGS}
            syntax = header.file_meta.get("TransferSyntaxUID", "")
            kind = header.file_meta.get("MediaStorageSOPClassUID", uid.MRImageStorage)
    except Exception as error:  # A damaged header can raise nearly anything.
        if is_surely:
            raise ValueError(found.shown) from error
        return None
    if not facts["SeriesInstanceUID"]:
        if is_surely and kind in (uid.MRImageStorage, uid.EnhancedMRImageStorage):
            raise ValueError(found.shown)
        return None
    denied = facts["LossyImageCompression"] == "00"
    if syntax in _ALWAYS_LOSSY or (syntax in _LOSSY_UNLESS_DENIED and not denied):
        facts["LossyImageCompression"] = "01"
    return facts | {"TransferSyntaxUID": str(syntax)}


def par_facts(path: Path) -> Facts:
    """Read who was scanned, and how, from the header of a Philips PAR file."""
    with path.open("rb") as file:
        lines = file.read(PAR_HEADER_BYTES).decode("latin-1").splitlines()
    pairs = (line[1:].partition(":") for line in lines if line.startswith("."))
    header = {key.strip(): value.strip() for key, _, value in pairs}
    return dict.fromkeys(TAGS, "") | {
        "PatientName": header.get("Patient name", ""),
        "StudyDate": header.get("Examination date/time", "")[:10].replace(".", ""),
        "SeriesNumber": header.get("Acquisition nr", ""),
        "SeriesDescription": header.get("Protocol name", ""),
    }


def sidecar_of(image: Path) -> Path:
    """The JSON file that dcm2niix writes beside an image."""
    return image.with_name(image.name.removesuffix(".gz").removesuffix(".nii") + ".json")


def nifti_facts(path: Path) -> Facts:
    """Read the same facts of a NIfTI image, from its sidecar."""
    metadata = read_json(sidecar_of(path))
    facts = {tag: str(metadata.get(tag, "")) for tag in TAGS}
    date = str(metadata.get("AcquisitionDateTime", ""))[:10].replace("-", "")
    return facts | {
        "StudyDate": date,
        "PatientBirthDate": facts["PatientBirthDate"].replace("-", ""),
    }
