"""A volume as a derived MR series, in the study and the frame of reference of its source."""

import copy
import hashlib
import io
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pydicom
from nibabel import orientations
from pydicom import config, uid
from pydicom.datadict import dictionary_VR
from pydicom.dataelem import DataElement
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR, format_number_as_ds

from bids_qsm.dataset.derivatives.record import APP_NAME

RESEARCH_ONLY = "RESEARCH ONLY"
# The standard wants these even where they are empty.
_REQUIRED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "PatientPosition"),
    *("StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "AccessionNumber"),
    *("ReferringPhysicianName", "FrameOfReferenceUID", "PositionReferenceIndicator"),
)
_OPTIONAL = (
    *("SpecificCharacterSet", "IssuerOfPatientID", "OtherPatientIDsSequence", "PatientAge"),
    *("StudyDescription", "InstitutionName", "SeriesDate", "SeriesTime", "TimezoneOffsetFromUTC"),
    "MagneticFieldStrength",
)
_EMPTY = ("ScanOptions", "RepetitionTime", "EchoTime", "EchoTrainLength")
_TO_LPS = np.diag([-1.0, -1, 1, 1])
LARGEST_STORED = 2**15 - 1


@dataclass(frozen=True)
class Derived:
    """`values` are in the rescale tags' `unit`, and `affine` takes them to the RAS world.

    `offset` tells apart the numbers of the series that are made from one source.
    """

    values: np.ndarray
    affine: np.ndarray
    title: str
    comment: str
    unit: str
    window: tuple[float, float]
    offset: int
    release: str


def _as_acquired(volume: Derived, in_plane: list[float]) -> tuple[np.ndarray, np.ndarray]:
    """The values and their LPS affine, with the axes of the source's columns, rows and slices."""
    along, down = np.reshape(in_plane, (2, 3))
    wanted, lps = np.eye(4), _TO_LPS @ volume.affine
    wanted[:3, :3] = along, down, np.cross(along, down)
    turn = orientations.io_orientation(wanted @ lps)
    affine = lps @ orientations.inv_ornt_aff(turn, volume.values.shape)
    return orientations.apply_orientation(volume.values, turn), affine


def _decimals(numbers: Any) -> list[str]:
    return [format_number_as_ds(round(float(number), 8)) for number in numbers]


def _copied(source: Dataset, keyword: str) -> DataElement:
    """Text keeps its very bytes, which need not be of the character set that the file declares."""
    stored: Any = source.get_item(keyword)
    if stored.is_raw and (kind := dictionary_VR(keyword)) in CUSTOMIZABLE_CHARSET_VR:
        return DataElement(stored.tag, kind, stored.value, validation_mode=config.IGNORE)
    return copy.deepcopy(source[keyword])


def _in_study(source: Dataset, volume: Derived) -> Dataset:
    """The source's patient and study, and the names of a new series in it."""
    file: Any = Dataset()
    file.update(dict.fromkeys(_REQUIRED))
    for keyword in (keyword for keyword in (*_REQUIRED, *_OPTIONAL) if keyword in source):
        file.add(_copied(source, keyword))
    for keyword in ("StudyInstanceUID", "FrameOfReferenceUID"):
        made = uid.generate_uid(entropy_srcs=[keyword, source.SeriesInstanceUID])
        file[keyword].value = file[keyword].value or made
    file.update(
        {
            "Modality": "MR",
            "ImageType": ["DERIVED", "SECONDARY", "OTHER"],
            "Manufacturer": APP_NAME,
            "SoftwareVersions": volume.release,
            "SeriesNumber": int(source.get("SeriesNumber") or 0) % 10**6 * 1000 + volume.offset,
            "SeriesDescription": f"{volume.title} {RESEARCH_ONLY}"[-64:],
            "ProtocolName": volume.title[:64],
            "DerivationDescription": volume.comment[:1024],
            "ImageComments": volume.comment[:1024],
            "BodyPartExamined": "BRAIN",
        }
    )
    content = hashlib.sha256(volume.values.tobytes()).hexdigest()
    seeds = [source.SeriesInstanceUID, volume.title, volume.comment, content]
    file.SeriesInstanceUID = uid.generate_uid(entropy_srcs=seeds)
    file.file_meta = FileMetaDataset()
    file.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    return file


def _instance(file: Dataset, index: int, pixels: np.ndarray, colours: str) -> bytes:
    file.InstanceNumber = index + 1
    file.SOPInstanceUID = uid.generate_uid(entropy_srcs=[file.SeriesInstanceUID, f" {index}"])
    file.file_meta.MediaStorageSOPInstanceUID = file.SOPInstanceUID
    file.set_pixel_data(pixels, colours, 8 * pixels.itemsize, generate_instance_uid=False)
    pydicom.dcmwrite(buffer := io.BytesIO(), file, enforce_file_format=True)
    return buffer.getvalue()


def encode_picture(source: Dataset, picture: Derived) -> Iterator[bytes]:
    """A chart as a secondary capture. Its `values` are (row, column, colour), as bytes."""
    file: Any = _in_study(source, picture)
    for keyword in ("FrameOfReferenceUID", "PositionReferenceIndicator", "MagneticFieldStrength"):
        file.pop(keyword, None)
    file.update({"SOPClassUID": uid.SecondaryCaptureImageStorage, "ConversionType": "WSD"})
    file.PatientOrientation = None
    yield _instance(file, 0, picture.values, "RGB")


def _common(source: Dataset, volume: Derived, acquisition_type: str) -> Dataset:
    """All that is the same in every slice, but for the geometry."""
    file: Any = _in_study(source, volume)
    low, high = volume.window
    file.update(
        {
            **dict.fromkeys(_EMPTY),
            "SOPClassUID": uid.MRImageStorage,
            "ScanningSequence": "GR",
            "SequenceVariant": "NONE",
            "MRAcquisitionType": acquisition_type,
            "RescaleSlope": 1,
            "RescaleIntercept": 0,
            "RescaleType": volume.unit,
            "WindowCenter": f"{(low + high) / 2:g}",
            "WindowWidth": f"{high - low:g}",
        }
    )
    return file


def encode_series(source: Dataset, metadata: dict[str, Any], volume: Derived) -> Iterator[bytes]:
    """A file for each slice. `metadata` are dcm2niix's of the source.

    The same values give the same UIDs, and other values other ones, since a PACS keeps the first.
    """
    in_plane = metadata.get("ImageOrientationPatientDICOM") or [1, 0, 0, 0, 1, 0]
    values, lps = _as_acquired(volume, in_plane)
    stored = np.rint(values).clip(-LARGEST_STORED, LARGEST_STORED).astype("<i2")
    file = _common(source, replace(volume, values=stored), metadata.get("MRAcquisitionType", ""))
    voxel_mm = np.linalg.norm(lps[:3, :3], axis=0)
    file.ImageOrientationPatient = _decimals((lps[:3, :2] / voxel_mm[:2]).T.ravel())
    file.PixelSpacing = _decimals(voxel_mm[1::-1])
    file.SliceThickness = file.SpacingBetweenSlices = _decimals(voxel_mm)[2]
    for index in range(stored.shape[2]):
        file.ImagePositionPatient = _decimals((lps @ [0, 0, index, 1])[:3])
        yield _instance(file, index, stored[..., index].T.copy(), "MONOCHROME2")
