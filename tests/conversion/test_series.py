"""Repeats, twins and partial exports, and what dcm2niix makes of vendors' files."""

import json
import shutil

import dcm2niix
import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom import uid

from tests.conversion_support import contents, convert, edit, scans, write_scan, write_series
from tests.support import Stored, read_dataset, run_app, sidecar

WHOLE = {"sub-01_ses-01": (3, "mag", "phase")}
PHILIPS = {"Manufacturer": "Philips Medical Systems"}


def numbers(bids, pattern="*echo-1*.json"):
    return [json.loads(path.read_text())["SeriesNumber"] for path in sorted(bids.rglob(pattern))]


@pytest.mark.parametrize("clock", ["000000", "120000", ""])
def test_repeats_are_kept_whatever_became_of_their_times(dicom, bids, clock):
    write_series(dicom, 4, "P", AcquisitionTime=clock)
    for number in (5, 7):
        write_scan(dicom, number, AcquisitionTime=clock)
    assert convert(dicom, bids) == 0
    assert numbers(bids) == [5, 6, 7, 8]


@pytest.mark.parametrize("clock", ["101500", ""])
def test_echoes_in_series_of_their_own_are_one_scan(dicom, bids, clock):
    for echo in (1, 2, 3):
        write_scan(
            dicom, 3 + 2 * echo, times_ms=(5 * echo,), EchoNumbers=echo, AcquisitionTime=clock
        )
    assert convert(dicom, bids) == 0
    assert scans(bids) == WHOLE


def test_a_magnitude_has_its_phases_distortion_correction(dicom, bids, capsys):
    write_series(dicom, 5, "M")
    write_series(dicom, 7, "P", kind="DIS2D")
    assert convert(dicom, bids) == 18
    assert "distortion correction" in capsys.readouterr().out
    write_series(dicom, 6, "M", kind="DIS2D")
    assert convert(dicom, bids) == 0
    assert numbers(bids) == [6, 7]


@pytest.mark.parametrize(
    "is_late", [lambda f: f.ImagePositionPatient[2] > 11, lambda f: f.EchoNumbers == 3]
)
def test_a_fuller_export_repairs_a_partial_one_and_not_the_reverse(dicom, bids, tmp_path, is_late):
    paths = write_scan(tmp_path / "whole")
    dicom.mkdir()
    for path in (path for path in paths if not is_late(pydicom.dcmread(path))):
        shutil.copy(path, dicom)
    for source in (dicom, tmp_path / "whole", dicom):
        assert convert(source, bids) == 0
    assert scans(bids) == WHOLE
    assert {nib.load(path).shape for path in bids.rglob("*.nii.gz")} == {(12, 12, 8)}


def test_other_images_under_a_known_series_are_refused(dicom, bids, capsys):
    paths = write_scan(dicom)
    assert convert(dicom, bids) == 0
    before = contents(bids)
    edit(paths, lambda file: file.update({"PixelData": (file.pixel_array // 2).tobytes()}))
    assert convert(dicom, bids) == 65
    assert "differs from sub-01_ses-01" in capsys.readouterr().out
    assert contents(bids) == before


def test_ges_missing_slices_fail_their_series(dicom, bids):
    paths = write_series(dicom, 8, "RI", times_ms=(20,), Manufacturer="GE MEDICAL SYSTEMS")

    def expect_more(file):
        file.private_block(0x21, "GEMS_RELA_01", create=True).add_new(0x4F, "SS", 12)

    edit(paths, expect_more)
    assert convert(dicom, bids) == 65


def test_a_damaged_series_that_is_no_scan_is_no_failure(dicom, bids):
    write_scan(dicom / "qsm")
    for number, tags in enumerate(
        (
            {"ScanningSequence": ["GR", "EP"], "MRAcquisitionType": "2D"},
            {"SeriesDescription": "localizer"},
        ),
        1,
    ):
        paths = write_series(dicom / str(number), number, **tags)
        paths[3].write_bytes(paths[3].read_bytes()[:300])
    assert convert(dicom, bids) == 0


def test_philips_one_echo_is_a_scan_and_swip_is_not(dicom, bids):
    for number, part in enumerate("MP", 302):
        kind = ["ORIGINAL", "PRIMARY", f"SW_{part}_FFE", f"SW_{part}", "FFE"]
        write_series(dicom, number, times_ms=(20,), ImageType=kind, **PHILIPS)
    assert convert(dicom, bids) == 18
    write_series(dicom, 401, "MP", times_ms=(20,), **PHILIPS)
    assert convert(dicom, bids) == 0
    assert numbers(bids) == [401, 401]


@pytest.mark.parametrize("pattern", ["%f_%p_%t_%s", "%s_%p"])
def test_only_the_end_of_a_name_says_the_part(dicom, bids, tmp_path, pattern):
    write_scan(dicom, ProtocolName="gre_ph_mag_real", SeriesDescription="gre_ph_mag_real")
    (converted := tmp_path / "converted").mkdir()
    dcm2niix.main(
        ["-f", pattern, "-o", str(converted), str(dicom)], capture_output=True, check=True
    )
    assert convert(converted, bids) == 0
    assert scans(bids) == WHOLE


def _stretch(stored, holders):
    gain = 4095 / max(stored.max(), 100)
    holders[-1][0x2005100E].value *= gain
    for holder in holders:
        holder.RescaleSlope = f"{holder.RescaleSlope / gain:.8g}"
    return np.rint(stored * gain).astype("<u2").tobytes()


def _own_slopes(file):
    if groups := file.get("PerFrameFunctionalGroupsSequence"):
        file.PixelData = b"".join(
            _stretch(stored, [g.PixelValueTransformationSequence[0], g[0x2005140F][0]])
            if "M" in g.MRImageFrameTypeSequence[0].FrameType
            else stored.tobytes()
            for g, stored in zip(groups, file.pixel_array, strict=True)
        )
    elif "M" in file.get("ImageType", ()):
        file.PixelData = _stretch(file.pixel_array, [file])


@pytest.mark.parametrize("export", ["philips-classic", "philips-enhanced"])
def test_philips_slopes_that_differ_by_slice(shared, dicom, bids, export):
    shutil.copytree(shared / "dicom" / export, dicom, copy_function=shutil.copyfile)
    edit((path for path in dicom.rglob("*") if path.is_file()), _own_slopes)
    assert convert(dicom, bids) == 0
    ours, known = read_dataset(bids), read_dataset(shared / "real" / "philips-head")
    np.testing.assert_allclose(ours.phase_rad, known.phase_rad, atol=2e-3)
    np.testing.assert_allclose(ours.magnitude, known.magnitude, atol=1e-3 * known.magnitude.max())


def test_deflated_files_are_unpacked_and_lossy_ones_marked(dicom, bids):
    def squeeze(file):
        file.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian
        file.LossyImageCompression = "01"

    edit(write_scan(dicom), squeeze)
    assert convert(dicom, bids) == 0
    assert scans(bids) == WHOLE
    assert all(json.loads(p.read_text())["LossyImageCompression"] for p in bids.rglob("*GRE.json"))


def test_lossy_compression_is_a_serious_doubt(bids, tmp_path):
    Stored.tiny().write(bids)
    (bids / "MEGRE.json").write_text('{"LossyImageCompression": true}')
    assert run_app(bids, tmp_path / "out", "--method", "tkd", "--atlas", "none") == 0
    assert sidecar(tmp_path / "out")["SeriousDoubts"] == ["lossy-compression"]
