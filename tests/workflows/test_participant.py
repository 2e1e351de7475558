import json
import math
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_qsm.anatomy import template
from bids_qsm.anatomy.atlas import default_atlas
from tests.support import (
    QUICK,
    Stored,
    dice,
    nrmse,
    only,
    read_tsv,
    run_app,
    sidecar,
    validator_errors,
    voxels,
)

REGIONS = {
    *("caudate", "putamen", "pallidum", "pallidum_external", "pallidum_internal", "thalamus"),
    *("substantia_nigra", "red_nucleus", "subthalamic_nucleus", "accumbens", "dentate"),
    *("csf", "brain"),
}
NATIVE_IMAGES = (
    *("desc-iqsm_Chimap", "desc-iqsm_localfield", "desc-iqsm_mask", "desc-brain_mask"),
    *("desc-fit_R2starmap", "atlas-DGM_desc-iqsm_dseg"),
)


def output(derivatives, name):
    return derivatives / "sub-01" / "anat" / f"sub-01_{name}"


def test_images_are_on_the_inputs_grid_and_have_sidecars(dataset, derivatives):
    source = nib.load(only(dataset, "*echo-1_part-phase*.nii.gz"))
    for name in NATIVE_IMAGES:
        image = nib.load(output(derivatives, f"{name}.nii.gz"))
        assert image.shape == source.shape
        np.testing.assert_array_equal(image.affine, source.affine)
        integer = name.endswith(("mask", "dseg"))
        assert image.get_data_dtype().kind in "iu" if integer else image.get_data_dtype() == "f4"
        assert json.loads(output(derivatives, f"{name}.json").read_text())["SkullStripped"]


def test_the_maps_are_close_to_the_truth_and_zero_outside_the_mask(scan, derivatives):
    chi, local, mask, brain = (
        voxels(output(derivatives, f"{name}.nii.gz")) for name in NATIVE_IMAGES[:4]
    )
    assert dice(brain > 0, scan.brain.numpy()) > 0.95
    assert nrmse(chi, scan.chi_ppm, mask > 0) < 60
    assert nrmse(local, scan.local_ppm, mask > 0) < 60
    assert not chi[mask == 0].any()
    assert not local[mask == 0].any()
    assert chi[mask > 0].mean() == pytest.approx(0, abs=1e-6)


def test_the_table_is_the_map_over_the_labels(derivatives):
    stem = output(derivatives, "atlas-DGM_desc-iqsm")
    rows = {(r["region"], r["hemisphere"]): r for r in read_tsv(f"{stem}_stats.tsv")}
    assert set(rows) == {(name, side) for name in REGIONS for side in ("L", "R", "both")}
    assert list(rows["brain", "both"]) == [
        *("region", "hemisphere", "n_voxels", "volume_mm3", "coverage", "mean_ppm"),
        *("median_ppm", "sd_ppm", "r2star_per_s", "reference", "trimmed_ppm", "corrected_ppm"),
    ]
    chi, labels = (
        voxels(output(derivatives, "desc-iqsm_Chimap.nii.gz")),
        voxels(f"{stem}_dseg.nii.gz"),
    )
    for label in read_tsv(f"{stem}_dseg.tsv"):
        row, values = rows[tuple(label["name"].rsplit("_", 1))], chi[labels == int(label["index"])]
        assert float(row["volume_mm3"]) == 8 * int(row["n_voxels"]) == 8 * len(values)
        assert float(row["mean_ppm"]) == pytest.approx(values.mean(), abs=1e-6)
    assert float(rows["pallidum", "both"]["r2star_per_s"]) > float(
        rows["brain", "both"]["r2star_per_s"]
    )


def test_the_sidecar_says_what_ran(derivatives):
    record = sidecar(derivatives / "sub-01")
    assert (record["Units"], record["Reference"]["Region"]) == ("ppm", "brain")
    assert record["PhaseRadPerStoredUnit"] == pytest.approx(np.pi / 4096)
    assert len(record["Sources"]) == 6
    assert len(record["Weights"]["SHA256"]["iqsm.safetensors"]) == 64
    assert [step["Name"] for step in record["Steps"]] == [
        *("brain-mask", "phase-offset", "wrapped-steps", "echo-fit", "lbv", "iqsm"),
        "registration",
    ]
    assert record["SecondsPerStage"]["iqsm"] > 0
    assert record["Warnings"] == []
    assert "\x1b" not in only(derivatives / "logs", "*participant*.log").read_text()


def test_the_map_in_template_space_has_its_pallidum_in_place(derivatives):
    image = nib.load(output(derivatives, f"space-{template.SPACE}_desc-iqsm_Chimap.nii.gz"))
    np.testing.assert_array_equal(image.affine, template.AFFINE)
    chi = image.get_fdata()
    for name in ("pallidum_L", "pallidum_R"):
        pallidum = np.isin(template.load_template().labels, default_atlas().find(name).indices)
        bright = ndimage.binary_dilation(pallidum, iterations=5) & (chi > 0.12)
        assert dice(bright, pallidum) > 0.75
        assert math.dist(*map(ndimage.center_of_mass, (bright, pallidum))) < 1.5


def test_the_output_passes_the_bids_validator(derivatives):
    assert validator_errors(derivatives) == []


def test_the_same_input_gives_the_same_files_twice(dataset, derivatives, tmp_path):
    assert run_app(dataset, tmp_path) == 0
    for name in ("atlas-DGM_desc-iqsm_stats.tsv", "desc-iqsm_Chimap.nii.gz"):
        assert output(tmp_path, name).read_bytes() == output(derivatives, name).read_bytes()


def test_a_failed_registration_costs_the_table_and_not_the_map(tmp_path):
    bids, out = Stored.tiny().write(tmp_path / "bids"), tmp_path / "out"
    assert run_app(bids, out, "--method", "tkd", "--reference", "csf") == 0
    rows = read_tsv(only(out, "*stats.tsv"))
    assert {row["mean_ppm"] for row in rows if row["region"] != "brain"} == {"n/a"}
    assert {row["reference"] for row in rows} == {"brain"}
    assert voxels(only(out, "*Chimap.nii.gz")).any()
    warnings = " ".join(sidecar(out)["Warnings"])
    assert "Registration to the template failed" in warnings
    assert "reference region csf was not found" in warnings


def test_methods_live_side_by_side_and_one_echo_has_no_r2star(tmp_path):
    stored = Stored.tiny()
    stored.phase, stored.magnitude, stored.times_s = (
        stored.phase[2:],
        stored.magnitude[2:],
        (0.016,),
    )
    bids, out = stored.write(tmp_path / "bids"), tmp_path / "out"
    for method in ("tkd", "tv"):
        assert run_app(bids, out, "--method", method, "--atlas", "none") == 0
    assert len(list(out.rglob("*Chimap.nii.gz"))) == 2
    assert not list(out.rglob("*R2starmap*"))
    assert "One echo" in " ".join(sidecar(out, "*tv_Chimap.json")["Warnings"])
    page = (out / "sub-01.html").read_text()
    assert "sub-01, tkd" in page
    assert "sub-01, tv" in page


@pytest.mark.parametrize("name", ["desc-brain_mask.nii.gz", "mask.nii", "space-orig_mask.nii.gz"])
@pytest.mark.usefixtures("remembered_stages")
def test_a_users_mask_in_another_storage_order_is_used(tmp_path, name):
    stored = Stored.tiny()
    mask = stored.magnitude[0] > 0.5
    mask[:12] = False
    path = tmp_path / "masks" / "sub-01" / "anat" / f"sub-01_{name}"
    path.parent.mkdir(parents=True)
    image = nib.Nifti1Image(255 * mask.astype("u1"), stored.affine)
    nib.save(image.as_reoriented(np.array([[1, -1], [0, 1], [2, -1]])), path)
    bids, out = stored.write(tmp_path / "bids"), tmp_path / "out"
    assert run_app(bids, out, *QUICK, "--masks", tmp_path / "masks") == 0
    np.testing.assert_array_equal(voxels(only(out, "*desc-brain_mask.nii.gz")), mask)


@pytest.mark.parametrize(
    ("name", "mask", "cause"),
    [
        ("sub-02_mask.nii", np.ones((33, 36, 31)), "holds no mask for sub-01"),
        ("sub-01_mask.nii", np.zeros((33, 36, 31)), "sub-01_mask.nii: the mask is empty"),
        ("sub-01_mask.nii", np.ones((33, 36, 30)), "sub-01_mask.nii: its grid is not"),
    ],
)
def test_unusable_masks_are_refused(tmp_path, capsys, name, mask, cause):
    stored = Stored.tiny()
    nib.save(nib.Nifti1Image(mask.astype("u1"), stored.affine), tmp_path / name)
    bids = stored.write(tmp_path / "bids")
    assert run_app(bids, tmp_path / "out", *QUICK, "--masks", tmp_path) == 65
    assert cause in capsys.readouterr().err


def test_a_thin_slab_gets_a_warning(scan, tmp_path):
    stored = Stored.of(scan)
    stored.phase, stored.magnitude = stored.phase[..., 32:50], stored.magnitude[..., 32:50]
    assert run_app(stored.write(tmp_path / "bids"), tmp_path / "out", *QUICK) == 0
    assert "The slab is 36 mm thick" in " ".join(sidecar(tmp_path / "out")["Warnings"])


def test_a_scan_does_not_wait_for_the_group_levels_libraries():
    code = "import sys, bids_qsm.workflows.participant; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert {"torch", "pandas", "scipy.stats", "matplotlib"} & set(loaded.split()) == {"torch"}
