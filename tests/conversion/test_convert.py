import gzip
import json
import shutil
from pathlib import Path

import dcm2niix
import nibabel as nib
import numpy as np
import pytest

from bids_qsm.conversion.pairing import find_acquisitions
from bids_qsm.conversion.series import Image, Series
from bids_qsm.dataset.text.phenotypes import Phenotypes
from tests.conversion_support import contents, convert, scans, write_scan, write_series
from tests.support import read_dataset, read_tsv, run_app, validator_errors


def test_an_unsorted_siemens_export_becomes_a_valid_anonymous_dataset(dicom, bids, capsys):
    once = {"times_ms": (5,)}
    write_series(dicom, 1, SeriesDescription="localizer", **once)
    write_series(
        dicom,
        2,
        slices=44,
        Rows=44,
        Columns=44,
        SeriesDescription="t1_mprage",
        ScanningSequence="IR",
        **once,
    )
    write_scan(dicom, 5)
    write_scan(dicom, 7, AcquisitionTime="102500")
    write_scan(dicom, 9, AcquisitionTime="103500", times_ms=(7, 14), ProtocolName="short")
    swi = {"ProtocolName": "swi", "AcquisitionTime": "104500", **once}
    for number, part, name in (
        (11, "M", "Mag"),
        (12, "P", "Pha"),
        (13, "M", "mIP"),
        (14, "M", "SWI"),
    ):
        write_series(dicom, number, part, SeriesDescription=f"{name}_Images", **swi)
    write_series(dicom, 15, times_ms=(4.92, 7.38), ProtocolName="b0", AcquisitionTime="105500")
    write_series(dicom, 16, "P", times_ms=(7.38,), ProtocolName="b0", AcquisitionTime="105500")
    (dicom / "notes.txt").write_text("no image")
    before = contents(dicom)

    assert convert(dicom, bids, "--dry-run") == 0
    assert list(bids.parent.iterdir()) == [dicom]
    assert convert(dicom, bids) == 0
    assert scans(bids) == {
        "sub-01_ses-01_acq-3echo1mm_run-01": (3, "mag", "phase"),
        "sub-01_ses-01_acq-3echo1mm_run-02": (3, "mag", "phase"),
        "sub-01_ses-01_acq-2echo1mm": (2, "mag", "phase"),
    }
    numbers = [
        json.loads(p.read_text())["SeriesNumber"]
        for p in sorted(bids.rglob("*run-02_echo-1*.json"))
    ]
    assert numbers == [7, 8]
    shown = capsys.readouterr().out
    for reason in ("localiser", "filtered phase", "minIP", "scanner's SWI", "difference", "_T1w"):
        assert reason in shown
    assert read_tsv(bids / "participants.tsv") == [
        {"participant_id": "sub-01", "age": "64", "sex": "F"}
    ]
    for path, content in contents(bids).items():
        text = str(path).encode() + (gzip.decompress(content) if path.suffix == ".gz" else content)
        assert not any(word in text for word in (b"Testname", b"47110815", b"1960-02", b"2024-05"))
    assert read_tsv(bids.with_name("bids_key.tsv"))[0]["patient_id"] == "0047110815"
    assert contents(dicom) == before
    assert validator_errors(bids) == []


def test_ges_real_and_imaginary_parts_in_a_zip_archive(dicom, bids, tmp_path):
    ge = {"Manufacturer": "GE MEDICAL SYSTEMS", "ScanningSequence": "RM"}
    write_series(tmp_path / "loose", 8, "MRI", **ge)
    write_series(tmp_path / "loose", 800, "P", SeriesDescription="FILT_PHA: qsm", **ge)
    shutil.make_archive(dicom / "export", "zip", tmp_path / "loose")
    assert convert(dicom, bids) == 0
    assert scans(bids) == {"sub-01_ses-01": (3, "imag", "real")}


def test_a_study_grows_and_nothing_changes_or_doubles(dicom, bids, tmp_path):
    write_scan(dicom / "b")
    assert convert(dicom, bids) == 0
    (bids / "participants.tsv").write_text("participant_id\tgroup\tage\nsub-01\t=control\t64\n")
    before = contents(bids / "sub-01" / "ses-01")
    write_scan(dicom / "a", PatientID="2", StudyDate="20200101", PatientAge="095Y")
    write_scan(dicom / "c", StudyDate="20260506", PatientAge="066Y")
    write_scan(dicom / "d", PatientID="3")
    write_scan(dicom / "b", 20, AcquisitionTime="110000")
    shutil.copytree(dicom / "b", dicom / "b again")
    (tmp_path / "labels.csv").write_text("patient_id,participant_id\n3,sub-Ctl1\n")
    for _ in range(2):
        assert convert(dicom, bids, "--participant-labels", tmp_path / "labels.csv") == 0
    visits = ("01_ses-01", "01_ses-01_run-02", "01_ses-02", "02_ses-01", "Ctl1_ses-01")
    assert set(scans(bids)) == {f"sub-{visit}" for visit in visits}
    assert before.items() <= contents(bids).items()
    rows = [tuple(row.values()) for row in read_tsv(bids / "participants.tsv")]
    assert rows == [
        ("sub-01", "=control", "64"),
        ("sub-02", "n/a", "89"),
        ("sub-Ctl1", "n/a", "64"),
    ]
    assert read_tsv(bids / "sub-01" / "sub-01_sessions.tsv")[1]["age_at_visit"] == "66"
    assert Phenotypes(bids, []).of("01", "02")["age"] == "66"
    bids.with_name("bids_key.tsv").unlink()
    assert convert(dicom, bids) == 66


def test_a_folder_that_dcm2niix_converted(dicom, bids, tmp_path):
    write_scan(dicom)
    (converted := tmp_path / "converted").mkdir()
    dcm2niix.main(["-z", "y", "-o", str(converted), str(dicom)], capture_output=True, check=True)
    assert convert(converted, bids) == 0
    assert convert(dicom, bids) == 0
    assert scans(bids) == {"sub-01_ses-01": (3, "mag", "phase")}


@pytest.mark.parametrize(("file", "keep_bytes"), [(3, 0), (7, 0), (3, 900)])
def test_a_damaged_series_costs_only_itself(dicom, bids, capsys, file, keep_bytes):
    path = write_scan(dicom)[file]
    path.write_bytes(path.read_bytes()[:keep_bytes])
    write_scan(dicom, 7, AcquisitionTime="102500")
    assert convert(dicom, bids) == 65
    assert "FAILED" in capsys.readouterr().out
    assert list(scans(bids)) == ["sub-01_ses-01"]
    assert {json.loads(p.read_text())["SeriesNumber"] for p in bids.rglob("*MEGRE.json")} == {7, 8}


def test_an_interrupted_run_leaves_no_part_of_a_scan(dicom, bids, monkeypatch):
    def interrupt(path, target):
        raise KeyboardInterrupt

    write_scan(dicom)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "rename", interrupt)
        assert convert(dicom, bids) == 130
    assert [path.name for path in bids.iterdir()] == ["dataset_description.json"]
    assert convert(dicom, bids) == 0
    assert list(scans(bids)) == ["sub-01_ses-01"]


def test_wrong_folders_and_useless_exports_name_their_remedy(dicom, bids, capsys):
    write_series(dicom, 5)
    for code, words, remedy in (
        (18, (dicom, bids), "Ask the radiographer"),
        (64, (dicom, dicom / "bids"), "lies in the DICOM folder"),
        (64, (dicom, bids, "--key", bids / "key.tsv"), "outside both folders"),
    ):
        assert convert(*words) == code
        assert remedy in capsys.readouterr().err
    assert run_app(dicom, bids) == 16
    assert "bids-qsm-tools convert" in capsys.readouterr().err


@pytest.mark.parametrize("export", ["philips-classic", "philips-enhanced"])
def test_real_philips_exports_give_the_known_echoes(shared, bids, export):
    assert convert(shared / "dicom" / export, bids) == 0
    ours, known = read_dataset(bids), read_dataset(shared / "real" / "philips-head")
    assert (ours.times_s, ours.grid.voxel_mm) == (known.times_s, known.grid.voxel_mm)
    np.testing.assert_allclose(ours.phase_rad, known.phase_rad, atol=2e-3)
    np.testing.assert_allclose(ours.magnitude, known.magnitude, rtol=1e-3)


def test_a_real_siemens_export_gives_three_paired_echoes(shared, bids):
    assert convert(shared / "dicom" / "siemens-one-slice", bids) == 0
    for part in ("mag", "phase"):
        paths = sorted(bids.rglob(f"*part-{part}_MEGRE.nii.gz"))
        assert [nib.load(path).shape for path in paths] == [(54, 64, 1)] * 3


@pytest.mark.parametrize(
    ("set_up", "expected"),
    [
        ("GE-DISCOVERYMR750-DV24-NOT3GEM", []),
        ("GE-SIGNAPremier-RX29-NOT4GEP", [("40008", "real", "40008", 4)]),
        ("Philips-Achieva-5.3.0-NOT1ACH", [("1101", "phase", "1101", 2)]),
        ("Philips-Ingenia-5.6.1-NOT2ING", [("1201", "phase", "1201", 2)]),
        ("Siemens-Prisma-E11-OXF1PRI", [("19", "phase", "16", 2)]),
        ("Siemens-Prisma-E11-PAFIN", [("27", "phase", "26", 4)]),
        ("Siemens-TrioTim-B17-OXF3TRI", [("17", "phase", "14", 2)]),
    ],
)
def test_real_set_ups_are_paired_by_their_metadata(shared, set_up, expected):
    series = {}
    for path in (shared / "real" / "sidecars" / set_up).rglob("sub-*GRE.json"):
        metadata = json.loads(path.read_text())
        number, name = str(metadata["SeriesNumber"]), metadata["SeriesDescription"]
        image = Image(Path("image.nii"), metadata, (64, 64, 48), np.eye(4))
        series.setdefault(number, Series(number, name)).images.append(image)
    found, _ = find_acquisitions(list(series.values()))
    assert [
        (a.lead.series.number, a.lead.part, a.partner.series.number, len(a.lead.echoes))
        for a in found
    ] == expected


def test_philips_par_rec(dicom, bids, capsys):
    """nibabel ships the header of a gradient echo with magnitude and phase, but no image data."""
    text = (Path(nib.__file__).parent / "tests" / "data" / "fieldmap.PAR").read_text()
    rows = [line.split() for line in text.splitlines() if line.strip()[:1].isdigit()]
    dicom.mkdir()
    (dicom / "scan.par").write_text(text)
    size = len(rows) * int(rows[0][9]) * int(rows[0][10])
    np.random.default_rng(0).integers(0, 4096, size, dtype="<u2").tofile(dicom / "scan.rec")
    assert convert(dicom, bids) == 0
    assert len(list(bids.rglob("*_part-phase_MEGRE.nii.gz"))) == 1
    assert "--field-strength" in capsys.readouterr().out
