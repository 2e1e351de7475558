"""The maps as DICOM series, back in their patients' studies."""

import io
import json
import os
import shutil
import subprocess

import dcm2niix
import nibabel as nib
import numpy as np
import pydicom
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from bids_qsm.cli.tools import main
from bids_qsm.conversion.derived_series import Derived, encode_series
from tests.conversion_support import contents, convert, edit, write_scan
from tests.support import ball, only, run_app

AXIAL, SAGITTAL = np.eye(3), np.array([[0, 1, 0], [0, 0, -1], [-1, 0, 0]]).T
TILTED = Rotation.from_euler("xz", (20, 7), degrees=True).as_matrix()
FRAME = "1.2.3.4"
SHAPE = (28, 32, 24)


def make_study(folder, axes):
    """A ball with a small field in it, through convert and the participant level."""
    inside = ball(SHAPE, 10).numpy()
    field_hz = 4 * ball(SHAPE, 3, (2, -3, 1)).numpy()

    def fill(file):
        index = round(file.ImagePositionPatient[2] / 2)
        phase_rad = 2 * np.pi * field_hz * file.EchoTime / 1000
        volume = 1000 * inside if "M" in file.ImageType else (2048 + 652 * phase_rad) * inside
        noise = (
            file.pixel_array % 20
            if "M" in file.ImageType
            else file.pixel_array * 7 % 4096 * ~inside[..., index].T
        )
        file.PixelData = (volume[..., index].T + noise).astype("<i2").tobytes()
        file.ImageOrientationPatient = axes[:, :2].T.round(7).ravel().tolist()
        file.ImagePositionPatient = (axes @ (-20, -25, 2 * index - 24)).round(5).tolist()
        if "P" in file.ImageType:
            file.RescaleSlope, file.RescaleIntercept = 2, -4096

    tags = {"Rows": 32, "Columns": 28, "PixelSpacing": [1.5, 1.75], "FrameOfReferenceUID": FRAME}
    tags |= {"SpecificCharacterSet": "ISO_IR 100", "PatientName": "Müller^Eva"}
    edit(write_scan(folder / "dicom", slices=SHAPE[2], **tags), fill)
    assert convert(folder / "dicom", folder / "bids") == 0
    assert (
        run_app(folder / "bids", folder / "out", "--method", "tkd", "--atlas", "none", "--swi") == 0
    )
    set_doubts(folder, [])


def set_doubts(folder, doubts):
    path = only(folder / "out", "*Chimap.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"SeriousDoubts": doubts}))


def export(folder, *options, to="pacs"):
    return main(
        ["export", *(str(folder / name) for name in ("dicom", "bids", "out", to)), *options]
    )


@pytest.mark.parametrize("axes", [AXIAL, TILTED, TILTED @ SAGITTAL])
def test_dcm2niix_gives_back_the_map_in_its_place(tmp_path, axes):
    make_study(tmp_path, axes)
    assert export(tmp_path) == 0
    series = only(tmp_path / "pacs", "*Chimap")
    dcm2niix.main(["-o", str(tmp_path), "-f", "back", str(series)], capture_output=True, check=True)
    back, ours = (
        nib.as_closest_canonical(nib.load(path))
        for path in (tmp_path / "back.nii", only(tmp_path / "out", "*Chimap.nii.gz"))
    )
    assert np.abs(ours.get_fdata()).max() > 0.01
    np.testing.assert_allclose(back.affine, ours.affine, atol=1e-3)
    np.testing.assert_allclose(back.get_fdata(), 1000 * ours.get_fdata(), atol=0.501)
    plane = pydicom.dcmread(series / "0001.dcm").ImageOrientationPatient
    np.testing.assert_allclose(plane, axes[:, :2].T.ravel(), atol=1e-4)


def test_the_series_are_the_patients_valid_and_the_same_on_a_rerun(tmp_path, capsys):
    make_study(tmp_path, TILTED)
    assert export(tmp_path, "--participant-label", "01") == 0
    assert "identities" in capsys.readouterr().err
    before, source = (
        contents(tmp_path / "pacs"),
        pydicom.dcmread(next((tmp_path / "dicom").iterdir())),
    )
    files = list(map(pydicom.dcmread, before))
    assert len({file.SeriesInstanceUID for file in files}) == 3
    assert len({file.SOPInstanceUID for file in files}) == 3 * SHAPE[2]
    for keyword in ("PatientName", "PatientID", "StudyInstanceUID", "FrameOfReferenceUID"):
        assert {str(file.get(keyword)) for file in files} == {str(source.get(keyword))}
    assert all("RESEARCH ONLY" in file.SeriesDescription for file in files)
    assert export(tmp_path) == 0
    assert contents(tmp_path / "pacs") == before
    if not shutil.which("dciodvfy"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("dciodvfy is not on the PATH")
    for path in (tmp_path / "pacs").glob("*/0001.dcm"):
        said = subprocess.run(["dciodvfy", path], capture_output=True, check=False).stderr
        assert b"MRImage" in said
        assert b"Error" not in said


def test_the_chart_of_the_norms_goes_along(tmp_path):
    make_study(tmp_path, AXIAL)
    chart = tmp_path / "out/sub-01/figures/sub-01_ses-01_atlas-DGM_desc-tkd_norms.png"
    Image.new("RGB", (60, 40), "red").save(chart)
    record = json.loads((path := only(tmp_path / "out", "*Chimap.json")).read_text())
    outputs = [*record["Outputs"], chart.relative_to(tmp_path / "out").as_posix()]
    path.write_text(json.dumps(record | {"Atlases": ["DGM"], "Outputs": outputs}))
    assert export(tmp_path) == 0
    file = pydicom.dcmread(path := only(tmp_path / "pacs", "*_norms") / "0001.dcm")
    assert (file.PatientName, *file.pixel_array[39, 59]) == ("Müller^Eva", 255, 0, 0)
    if shutil.which("dciodvfy"):
        said = subprocess.run(["dciodvfy", path], capture_output=True, check=False).stderr
        assert b"SCImage" in said
        assert b"Error" not in said


def test_doubtful_maps_need_asking_and_wrong_ones_are_refused(tmp_path, capsys):
    make_study(tmp_path, AXIAL)
    assert export(tmp_path, to="out/pacs") == export(tmp_path, to="bids/pacs") == 64
    assert export(tmp_path, "--participant-label", "02") == 18
    set_doubts(tmp_path, ["pole"])
    assert export(tmp_path) == 0
    assert not (tmp_path / "pacs").exists()
    assert export(tmp_path, "--include-doubtful") == 0
    assert "IN DOUBT" in pydicom.dcmread(next((tmp_path / "pacs").rglob("*.dcm"))).SeriesDescription

    set_doubts(tmp_path, [])
    first = only(tmp_path / "bids", "*echo-1_part-phase*.nii.gz")
    nib.save(nib.Nifti1Image((image := nib.load(first)).get_fdata() / 2, image.affine), first)
    assert export(tmp_path, to="second") == 65
    assert "not made from the dataset's present scan" in capsys.readouterr().err
    edit((tmp_path / "dicom").iterdir(), lambda file: file.update({"PatientID": "another"}))
    assert export(tmp_path, to="second") == 65
    assert "no DICOM series of the key's patient" in capsys.readouterr().err
    assert not (tmp_path / "second").exists()


def test_a_map_is_not_sent_once_its_scan_has_changed_or_its_rerun_has_failed(tmp_path, capsys):
    make_study(tmp_path, AXIAL)
    bids, out, options = tmp_path / "bids", tmp_path / "out", ("--method", "tkd", "--atlas", "none")
    late = {path: path.read_bytes() for path in bids.rglob("*echo-3*")}
    for path in late:
        path.unlink()
    assert run_app(bids, out, *options) == 0
    for path, content in late.items():
        path.write_bytes(content)
    assert export(tmp_path, "--include-doubtful") == 65
    assert "present scan" in capsys.readouterr().err
    assert run_app(bids, out, *options) == 0
    assert run_app(bids, out, *options, "--masks", tmp_path / "dicom") == 65
    assert export(tmp_path, "--include-doubtful") == 65
    assert "last attempt" in capsys.readouterr().err
    assert not (tmp_path / "pacs").exists()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("character_set", ["ISO_IR 192", "ISO_IR 100", None])
def test_a_patients_id_keeps_its_bytes_whatever_set_is_declared(character_set):
    source, stored = pydicom.Dataset(), b"M\xfcller-\x81\xe907"
    source.update({"SeriesInstanceUID": FRAME, "PatientID": "X" * 12, "PatientName": "X" * 12})
    if character_set:
        source.SpecificCharacterSet = character_set
    source.save_as(buffer := io.BytesIO(), implicit_vr=True)
    content = buffer.getvalue().replace(b"X" * 12, stored.ljust(12))
    volume = Derived(np.zeros((2, 2, 1)), np.eye(4), "QSM", "", "ppb", (0, 1), 1, "0")
    (file,) = encode_series(pydicom.dcmread(io.BytesIO(content), force=True), {}, volume)
    assert file.count(stored) == 2
