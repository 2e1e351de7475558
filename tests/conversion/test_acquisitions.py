"""What a series holds beyond one image of each echo, and the facts that must not be lost."""

import json

import pydicom
import pytest

from bids_qsm.dataset.scans.preparation import stated_agent
from tests.conversion_support import contents, convert, edit, scans, write_scan, write_series
from tests.support import only, read_tsv, the_scan, validator_errors, voxels


def level(value):
    """Give a file one value, by which its images can be told later."""
    return value.to_bytes(2, "little") * 144


def write_coils(dicom, names, step=0, **options):
    """Magnitude and phase list their coils in opposite orders, each `step` series further."""
    for first, part, order in ((5, "M", names), (16, "P", names[::-1])):
        for place, name in enumerate(order):
            number = first + step * place

            def mark(file, name=name):
                file.private_block(0x51, "SIEMENS MR HEADER", create=True).add_new(0xF, "LO", name)
                file.PixelData = level(100 * int(name[1:]))

            edit(write_series(dicom, number, part, **options), mark)


@pytest.mark.parametrize("step", [0, 1])
def test_each_coils_magnitude_is_paired_with_its_own_phase(dicom, bids, step):
    write_coils(dicom, ["H1", "H2", "H10"], step)
    assert convert(dicom, bids) == 0
    assert len(the_scan(bids).further_coils) == 2
    for path in bids.rglob("*coil-*.nii.gz"):
        assert voxels(path).mean() == 100 * int(path.name.split("_coil-H")[1].partition("_")[0])
    before = contents(bids)
    assert convert(dicom, bids) == 0
    assert contents(bids) == before


@pytest.mark.parametrize(
    ("names", "times_ms", "reason"),
    [(["H1", "H2"], (20,), "single coils of one echo"), (["H7"], (9, 20), "a lone single coil")],
)
def test_coils_that_cannot_be_combined_are_passed_over(
    dicom, bids, capsys, names, times_ms, reason
):
    write_coils(dicom, names, times_ms=times_ms)
    assert convert(dicom, bids) == 18
    assert reason in capsys.readouterr().out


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


@pytest.mark.parametrize(
    ("metadata", "label"),
    [
        ({"SeriesDescription": "qsm_Gadovist_NORM"}, "gadolinium"),
        ({"SeriesDescription": "qsm nach KM"}, "agent"),
        ({"SeriesDescription": "qsm_preGad"}, None),
        ({"SeriesDescription": "qsm iron gadgetron"}, None),
        ({"ContrastBolusAgent": "20 ml saline"}, None),
        ({"ContrastBolusAgent": "Dotarem and saline"}, "gadolinium"),
    ],
)
def test_the_words_for_an_agent(metadata, label):
    assert stated_agent(metadata) == label


def test_an_agent_lasts_past_midnight_and_into_the_days_next_study(dicom, bids):
    write_series(dicom, 2, AcquisitionTime="235500", ContrastBolusAgent="Gadovist")
    write_scan(dicom, AcquisitionTime="000500")
    write_scan(dicom, salt="second", StudyTime="140000")
    assert convert(dicom, bids) == 0
    assert set(scans(bids)) == {f"sub-01_ses-0{n}_ce-gadolinium" for n in (1, 2)}


@pytest.mark.parametrize("numbers", [(5, 7, 9), (9, 7, 5)])
def test_protocols_are_named_by_their_settings_in_any_order(dicom, bids, numbers):
    settings = {"fa15": {}, "fa6": {"FlipAngle": 6}, "fa15mt": {"SequenceVariant": ["SP", "MTC"]}}
    for number, tags in zip(numbers, settings.values(), strict=True):
        write_scan(dicom, number, AcquisitionTime=f"100{number}00", **tags)
    assert convert(dicom, bids) == 0
    for number, label in zip(numbers, settings, strict=True):
        path = only(bids, f"*acq-3echo1mm{label}_echo-1_part-mag_MEGRE.json")
        assert json.loads(path.read_text())["SeriesNumber"] == number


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
        (13, "t2_space_dir", (300,), {"InversionTime": 3000}),
        (12, "se_mc", (10, 20, 30), {}),
    ):
        names = {"SeriesDescription": name, "ProtocolName": name}
        write_series(dicom, number, times_ms=times_ms, **spin | names | tags)
    assert convert(dicom, bids) == 0
    for pattern, number in (("*_FLAIR", 10), ("*_T2w", 11), ("*echo-3_MESE", 12)):
        assert json.loads(only(bids, f"{pattern}.json").read_text())["SeriesNumber"] == number
    assert the_scan(bids).others.r2.echo_times_s == (0.01, 0.02, 0.03)
    assert validator_errors(bids) == []


def test_the_late_one_of_two_spin_echoes_is_the_t2w(dicom, bids):
    write_scan(dicom)
    write_series(dicom, 10, times_ms=(12, 95), ScanningSequence="SE", ProtocolName="pd+t2")
    assert convert(dicom, bids) == 0
    assert json.loads(only(bids, "*_T2w.json").read_text())["EchoTime"] == 0.095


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
