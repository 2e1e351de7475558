"""Motion, mixed runs, lost tilts, hollow specimens and interpolated scans."""

import json
import shutil
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
import torch
from scipy import signal
from scipy.spatial.transform import Rotation

from bids_qsm.checks import pose
from bids_qsm.dataset.images import check_image
from bids_qsm.dataset.scans.discovery import find_scans
from bids_qsm.dataset.scans.orientation import from_slices, from_voxel_axes
from bids_qsm.dataset.scans.selection import Selection
from bids_qsm.physics.cone import angle_deg, directional_spectrum
from bids_qsm.physics.grids.filters import interior
from bids_qsm.physics.grids.poisson import laplacian
from bids_qsm.physics.grids.zero_filling import acquired_shape
from bids_qsm.physics.inversion.dipole import dipole_field
from bids_qsm.physics.phase.motion import mismatch_mm, ringing_percent
from bids_qsm.physics.phase.reliability import reliable_mask, without_phase
from bids_qsm.workflows.reconstruction.direction import StatedDirection, settle_direction
from bids_qsm.workflows.tools.demo import write_simulated_scan
from tests.support import Stored, ball, only, region_rows, run_app, sidecar, voxels

UP = (0.0, 0.0, 1.0)


def tilted(degrees):
    return tuple(Rotation.from_euler("x", degrees, degrees=True).apply(UP))


def complex_of(echoes):
    return torch.polar(echoes.magnitude, echoes.phase_rad)


def with_images(echoes, images):
    return replace(echoes, magnitude=images.abs(), phase_rad=images.angle())


def jolted(echoes, voxels_moved, share):
    """From that share of k-space on, the head lies that much higher."""
    spectrum = torch.fft.fftshift(torch.fft.fftn(complex_of(echoes), dim=(2, 3)), 2)
    ramp = torch.exp(-2j * torch.pi * voxels_moved * torch.fft.fftfreq(spectrum.shape[3]))
    spectrum[:, :, round(share * spectrum.shape[2]) :] *= ramp
    return with_images(echoes, torch.fft.ifftn(torch.fft.ifftshift(spectrum, 2), dim=(2, 3)))


def test_ripples_rank_motion_and_ignore_a_scanners_ghosts(scan):
    # The simulator's head fills its view, so air is put around it.
    images = torch.nn.functional.pad(complex_of(scan.echoes), (0, 0, 16, 16))
    images += 0.008 * torch.randn(
        images.shape, dtype=images.dtype, generator=torch.Generator().manual_seed(0)
    )
    still = with_images(scan.echoes, images)
    ghosted = with_images(still, images + 0.04 * images.roll(images.shape[2] // 2, 2))
    assert max(map(ringing_percent, (still, ghosted))) < pose.MOTION_PERCENT / 2
    slight, large = (ringing_percent(jolted(still, n, 0.62)) for n in (0.3, 1.5))
    assert ringing_percent(still) < slight < large
    assert min(large, ringing_percent(jolted(still, 1.5, 0.53))) > pose.MOTION_PERCENT


def test_another_runs_magnitude_lies_elsewhere(scan):
    assert mismatch_mm(scan.echoes, scan.brain) < 1
    other = replace(scan.echoes, magnitude=scan.echoes.magnitude.roll(3, 3))
    assert pose.LARGEST_MISMATCH_MM < mismatch_mm(other, scan.brain) < 7


@pytest.fixture(scope="module")
def spectrum(scan):
    grid = scan.echoes.grid
    return directional_spectrum(
        laplacian(scan.local_ppm, grid.voxel_mm), interior(scan.brain).float(), grid
    )


@pytest.mark.parametrize(
    ("header", "stated", "source", "is_serious"),
    [
        (UP, StatedDirection(), None, None),
        (UP, StatedDirection(by_sidecar=tilted(20)), None, None),
        (tilted(12), StatedDirection(), "data", False),
        (tilted(25), StatedDirection(by_sidecar=UP), "sidecar", False),
        (tilted(25), StatedDirection(by_user=UP), "user", None),
    ],
)
def test_the_cone_settles_the_direction(spectrum, header, stated, source, is_serious):
    settled = settle_direction(header, stated, spectrum)
    assert angle_deg(settled.direction, UP) < 2
    assert [step.source for step in settled.steps] == [source] * bool(source)
    assert [finding.serious for finding in settled.findings] == [is_serious] * (
        is_serious is not None
    )


def test_a_direction_that_nothing_bears_out_is_a_serious_doubt(spectrum):
    for stated, own in (
        (StatedDirection(by_user=tilted(20)), spectrum),
        (StatedDirection(by_sidecar=tilted(20)), None),
    ):
        assert settle_direction(UP, stated, own).findings[0].serious


def test_stated_directions_follow_the_files_axes():
    turn = Rotation.from_euler("xy", (20, 8), degrees=True).as_matrix()
    sagittal = np.array([[0, 0, -1], [-1, 0, 0], [0, 1, 0.0]])
    straight = check_image(
        nib.Nifti1Image(np.zeros((8, 9, 10), "f4"), nib.affines.from_matvec(sagittal)), ""
    )
    stored = turn @ sagittal
    cosines = (np.diag([-1, -1, 1]) @ stored[:, :2] * [1, -1]).T.ravel().tolist()
    assert from_slices({"ImageOrientationPatientDICOM": cosines}, straight) == pytest.approx(
        turn[2]
    )
    assert from_voxel_axes(stored[2].tolist(), straight) == pytest.approx(turn[2])


def test_hollows_holes_and_blank_phase_are_no_data_but_a_black_clot_stays(scan):
    hole, images = ball(scan.brain.shape, 7, (10, 0, 8)), complex_of(scan.echoes)
    noise = 0.008 * torch.randn(
        images.shape, dtype=images.dtype, generator=torch.Generator().manual_seed(0)
    )
    hollow = with_images(scan.echoes, torch.where(hole, noise, images))
    assert not reliable_mask(hollow, scan.brain)[hole].any()
    clot = hollow.less_field(dipole_field(0.8 * hole, scan.echoes.grid))
    assert reliable_mask(clot, scan.brain)[hole].all()
    assert not reliable_mask(scan.echoes, scan.brain & ~hole)[hole].any()
    blanked = replace(scan.echoes, phase_rad=scan.echoes.phase_rad * ~hole)
    assert without_phase(blanked, scan.brain).equal(hole)


def test_an_interpolated_scan_gives_the_acquired_ones_table_on_its_own_grid(
    scan, derivatives, tmp_path
):
    shape, images = scan.brain.shape, complex_of(scan.echoes).numpy()
    assert acquired_shape(scan.echoes.magnitude[0], scan.echoes.phase_rad[0]) == shape
    for axis, size in ((1, 128), (2, 160)):
        images = signal.resample(images, size, axis=axis)
    affine = scan.affine @ np.diag([shape[0] / 128, shape[1] / 160, 1, 1])
    bids, out = tmp_path / "bids", tmp_path / "out"
    write_simulated_scan(
        bids,
        "01",
        replace(scan, echoes=with_images(scan.echoes, torch.tensor(images)), affine=affine),
    )
    assert run_app(bids, out, "--reference", "none") == 0
    assert run_app(bids, out) == 0
    record = sidecar(out)
    assert record["Steps"][0] == {"Name": "acquired-grid", "VoxelSizeMM": [2, 2, 2]}
    assert "iqsm" not in record["SecondsPerStage"]
    ours, wanted = (
        region_rows(only(f / "sub-01", "*stats.tsv"))["pallidum", "both"]
        for f in (out, derivatives)
    )
    assert float(ours["mean_ppm"]) == pytest.approx(float(wanted["mean_ppm"]), rel=0.02)
    chi, labels = (voxels(only(out, f"*{suffix}.nii.gz")) for suffix in ("Chimap", "dseg"))
    assert chi.shape == (128, 160, shape[2])
    acquired = signal.resample(signal.resample(chi, shape[0]), shape[1], axis=1)
    pallidum = np.isin(labels, (5, 6, 7, 8))
    assert pallidum.sum() * abs(np.linalg.det(affine)) == pytest.approx(
        float(ours["volume_mm3"]), rel=0.05
    )
    plain = voxels(only(derivatives / "sub-01", "sub-01_desc-iqsm_Chimap.nii.gz"))
    assert np.corrcoef(acquired.ravel(), plain.ravel())[0, 1] > 0.97


def test_a_first_inversion_is_passed_over(tmp_path):
    bids = Stored.tiny().write(tmp_path)
    for path in list(bids.glob("sub-01/anat/*")):
        for inversion in (1, 2):
            shutil.copy(path, path.with_name(path.name.replace("_part", f"_inv-{inversion}_part")))
        path.unlink()
    findings = find_scans(bids, Selection())
    assert [scan.name for scan in findings.scans] == ["sub-01_inv-2"]
    assert "first inversion" in findings.notes[0]


def test_the_user_can_give_the_direction(tmp_path):
    bids, options = Stored.tiny().write(tmp_path / "bids"), ("--method", "tkd", "--atlas", "none")
    assert run_app(bids, tmp_path / "out", *options, "--b0-direction", 0, -0.1, 1) == 0
    assert sidecar(tmp_path / "out")["Quality"]["TiltDeg"] == pytest.approx(5.7, abs=0.1)
    (bids / "MEGRE.json").write_text(json.dumps({"B0_dir": [0.05, 0, 1]}))
    assert run_app(bids, tmp_path / "out", *options) == 0
    assert sidecar(tmp_path / "out")["Quality"]["TiltDeg"] == pytest.approx(2.9, abs=0.1)
    assert run_app(bids, tmp_path / "out", "--b0-direction", 0, 0, 0) == 64
