"""What a series holds beyond one image of each echo, and the facts that must not be lost."""

import json

import pydicom
import pytest

from tests.conversion_support import contents, convert, edit, scans, write_scan, write_series
from tests.support import only, read_tsv, the_scan, validator_errors, voxels


def level(value):
    """Give a file one value, by which its images can be told later."""
    return value.to_bytes(2, "little") * 144


def write_coils(dicom, names, **options):
    """Magnitude and phase list their coils in opposite orders."""
    for number, part, order in ((5, "M", names), (6, "P", names[::-1])):
        for name in order:

            def mark(file, name=name):
                file.private_block(0x51, "SIEMENS MR HEADER", create=True).add_new(0xF, "LO", name)
                file.PixelData = level(100 * int(name[1:]))

            edit(write_series(dicom, number, part, **options), mark)


def test_each_coils_magnitude_is_paired_with_its_own_phase(dicom, bids):
    write_coils(dicom, ["H1", "H2", "H10"])
    assert convert(dicom, bids) == 0
    assert len(the_scan(bids).further_coils) == 2
    for path in bids.rglob("*coil-*.nii.gz"):
        assert voxels(path).mean() == 100 * int(path.name.split("_coil-H")[1].partition("_")[0])
    before = contents(bids)
    assert convert(dicom, bids) == 0
    assert contents(bids) == before


def test_single_coils_of_one_echo_are_passed_over_with_the_reason(dicom, bids, capsys):
    write_coils(dicom, ["H1", "H2"], times_ms=(20,))
    assert convert(dicom, bids) == 18
    assert "single coils of one echo" in capsys.readouterr().out


def test_measurements_within_one_series_become_runs(dicom, bids):
    for number in (1, 2):
        paths = write_scan(dicom, times_ms=(20,), AcquisitionNumber=number)
        edit(paths, lambda file, n=number: setattr(file, "PixelData", level(100 * n)))
    assert convert(dicom, bids) == 0
    assert list(scans(bids)) == ["sub-01_ses-01_run-01", "sub-01_ses-01_run-02"]
    assert {voxels(path).mean() for path in bids.rglob("*run-02*.nii.gz")} == {200}


@pytest.mark.parametrize(
    ("tags", "label"),
    [
        ({"ContrastBolusAgent": "Dotarem, given by Testname"}, "gadolinium"),
        ({"SeriesDescription": "qsm post ferumoxytol"}, "ferumoxytol"),
        ({"ContrastBolusAgent": "15 ml"}, "agent"),
    ],
)
def test_an_agent_is_kept_for_the_rest_of_the_visit(dicom, bids, tags, label):
    write_scan(dicom, 5, ContrastBolusAgent="None")
    write_scan(dicom, 7, AcquisitionTime="103000", **tags)
    write_scan(dicom, 9, AcquisitionTime="104000")
    assert convert(dicom, bids) == 0
    after = {f"sub-01_ses-01_ce-{label}_run-0{run}" for run in (1, 2)}
    assert set(scans(bids)) == {"sub-01_ses-01", *after}
    assert not any(b"Testname" in content for content in contents(bids).values())


def test_the_days_since_the_first_visit_are_written_and_kept(dicom, bids):
    def days():
        rows = read_tsv(bids / "sub-01" / "sub-01_sessions.tsv")
        return [row["days_since_first_visit"] for row in rows]

    write_scan(dicom / "a")
    write_scan(dicom / "b", StudyDate="20240804")
    assert convert(dicom, bids) == 0
    assert days() == ["0", "90"]
    write_scan(dicom / "c", StudyDate="20250506", PatientAge="065Y")
    assert convert(dicom, bids) == 0
    assert days() == ["0", "90", "365"]


def test_the_flair_the_t2w_and_the_spin_echoes_come_along(dicom, bids):
    write_scan(dicom)
    spin = {"ScanningSequence": "SE", "MRAcquisitionType": "2D", "RepetitionTime": 5000}
    for number, name, times_ms, tags in (
        (10, "t2_tirm_dark-fluid", (90,), {"InversionTime": 2500}),
        (11, "t2_tse", (100,), {}),
        (12, "se_mc", (10, 20, 30), {}),
    ):
        names = {"SeriesDescription": name, "ProtocolName": name}
        write_series(dicom, number, times_ms=times_ms, **spin | names | tags)
    assert convert(dicom, bids) == 0
    for pattern, number in (("*_FLAIR", 10), ("*_T2w", 11), ("*echo-3_MESE", 12)):
        assert json.loads(only(bids, f"{pattern}.json").read_text())["SeriesNumber"] == number
    assert the_scan(bids).others.r2.echo_times_s == (0.01, 0.02, 0.03)
    assert validator_errors(bids) == []


def frame_of(file):
    """The functional groups of a classic file's one frame."""

    def item(**tags):
        (dataset := pydicom.Dataset()).update(tags)
        return [dataset]

    component = {"M": "MAGNITUDE", "P": "PHASE"}[file.ImageType[2]]
    kind = ["ORIGINAL", "PRIMARY", file.ImageType[2], "NONE"]
    place = 1 + int(file.ImagePositionPatient[2]) // 2
    return item(
        MRImageFrameTypeSequence=item(FrameType=kind, ComplexImageComponent=component),
        MREchoSequence=item(EffectiveEchoTime=float(file.EchoTime)),
        PlanePositionSequence=item(ImagePositionPatient=file.ImagePositionPatient),
        PlaneOrientationSequence=item(ImageOrientationPatient=file.ImageOrientationPatient),
        PixelMeasuresSequence=item(PixelSpacing=[1, 1], SliceThickness=2),
        FrameContentSequence=item(InStackPositionNumber=place, DimensionIndexValues=[1, place, 1]),
    )[0]


def test_magnitude_and_phase_frames_of_one_file_are_told_apart(dicom, bids, tmp_path):
    files = list(map(pydicom.dcmread, write_series(tmp_path / "classic", 5, "PM", times_ms=(20,))))
    whole, frames = files[0], list(map(frame_of, files))
    whole.PixelData = b"".join(level({"M": 700, "P": 30}[file.ImageType[2]]) for file in files)
    whole.PerFrameFunctionalGroupsSequence, whole.NumberOfFrames = frames, len(frames)
    whole.SOPClassUID = whole.file_meta.MediaStorageSOPClassUID = pydicom.uid.EnhancedMRImageStorage
    whole.ImageType, whole.ComplexImageComponent = ["ORIGINAL", "PRIMARY", "MIXED"], "MIXED"
    del whole.ImagePositionPatient
    dicom.mkdir()
    whole.save_as(dicom / "both.dcm")
    assert convert(dicom, bids) == 0
    means = [voxels(only(bids, f"*{part}_MEGRE.nii.gz")).mean() for part in ("mag", "phase")]
    assert means == [700, 30]
