"""Small synthetic DICOM series, with just what dcm2niix and the sorting need."""

import uuid

import numpy as np
import pydicom
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

from bids_qsm.cli.tools import main
from bids_qsm.dataset.scans.discovery import find_scans
from bids_qsm.dataset.scans.selection import Selection

PERSON = {
    "PatientName": "Testname^Testgiven",
    "PatientID": "0047110815",
    "PatientBirthDate": "19600203",
    "PatientAge": "064Y",
    "PatientSex": "F",
    "StudyDate": "20240506",
}
SIEMENS = {
    "Manufacturer": "SIEMENS",
    "Modality": "MR",
    "MagneticFieldStrength": 3,
    "ImagingFrequency": 123.2,
    "MRAcquisitionType": "3D",
    "ScanningSequence": "GR",
    "SequenceVariant": "SP",
    "RepetitionTime": 30,
    "FlipAngle": 15,
    "PatientPosition": "HFS",
    "ProtocolName": "qsm",
    "SeriesDescription": "qsm",
    "ImageComments": "Testname, second visit",
    "AcquisitionTime": "101500",
    "StudyTime": "100000",
    "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
    "PixelSpacing": [1, 1],
    "SliceThickness": 2,
    "Rows": 12,
    "Columns": 12,
    "SamplesPerPixel": 1,
    "PhotometricInterpretation": "MONOCHROME2",
    "BitsAllocated": 16,
    "BitsStored": 16,
    "HighBit": 15,
    "PixelRepresentation": 1,
    "SOPClassUID": MRImageStorage,
}
GE_PARTS = {"M": 0, "P": 1, "R": 2, "I": 3}


def write_series(
    folder, number, parts="M", times_ms=(5, 10, 15), slices=8, kind="ND", salt="", **tags
):
    """Files with random names and no extension. Returns their paths. `salt` changes the UIDs."""
    tags, paths = SIEMENS | PERSON | tags, []
    seed = [tags["PatientID"], tags["StudyDate"], *[salt] * bool(salt)]
    series_uid = generate_uid(entropy_srcs=[*seed, str(number)])
    rng = np.random.default_rng(int(series_uid.rpartition(".")[2]))
    folder.mkdir(parents=True, exist_ok=True)
    for echo, time_ms in enumerate(times_ms, 1):
        for part in parts:
            for index in range(slices):
                image = Dataset()
                image.ImageType = ["ORIGINAL", "PRIMARY", part, kind]
                if tags["Manufacturer"].startswith("GE"):
                    image.ImageType = ["ORIGINAL", "PRIMARY", "OTHER"]
                    block = image.private_block(0x43, "GEMS_PARM_01", create=True)
                    block.add_new(0x2F, "SS", GE_PARTS[part])
                image.update(tags)
                image.StudyInstanceUID = generate_uid(entropy_srcs=seed)
                image.SeriesInstanceUID, image.SeriesNumber = series_uid, number
                image.SOPInstanceUID, image.InstanceNumber = generate_uid(), len(paths) + 1
                image.EchoNumbers, image.EchoTime = tags.get("EchoNumbers", echo), time_ms
                image.ImagePositionPatient = [-6, -6, 2 * index]
                image.PixelData = rng.integers(
                    1, 4000, (image.Rows, image.Columns), dtype="<i2"
                ).tobytes()
                image.file_meta = FileMetaDataset()
                image.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
                paths.append(folder / uuid.uuid4().hex)
                image.save_as(paths[-1], enforce_file_format=True)
    return paths


def write_scan(folder, number=5, **options):
    """Magnitude and phase as two series, as Siemens exports them."""
    return write_series(folder, number, "M", **options) + write_series(
        folder, number + 1, "P", **options
    )


def edit(paths, change):
    for path in paths:
        change(file := pydicom.dcmread(path))
        file.save_as(path, enforce_file_format=True)


def convert(*words):
    return main(["convert", *map(str, words)])


def scans(bids):
    findings = find_scans(bids, Selection())
    assert not findings.refusals
    return {s.name: (len(s.echoes), *sorted(s.echoes[0].parts)) for s in findings.scans}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
