"""--lesions, from the mask to the group."""

import shutil

import nibabel as nib
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from bids_qsm.anatomy.lesions import Lesions, lesion_rows
from bids_qsm.anatomy.scan_images import ScanImages
from tests.support import (
    QUICK,
    Stored,
    ball,
    dice,
    only,
    read_tsv,
    region_rows,
    run_app,
    save,
    sidecar,
    validator_errors,
    voxels,
)

SHAPE = (40, 30, 30)
FIRST, SECOND = (ball(SHAPE, radius, (x, 0, 0)).numpy() for radius, x in ((5, -9), (4, 9)))


def moved(degrees, mm):
    return nib.affines.from_matvec(Rotation.from_euler("x", degrees, degrees=True).as_matrix(), mm)


def test_a_flairs_lesions_follow_the_flair_to_the_group(scan, dataset, derivatives, tmp_path):
    bids, out = (
        shutil.copytree(f, tmp_path / n) for f, n in ((dataset, "bids"), (derivatives, "out"))
    )
    image = scan.echoes.magnitude[0] ** 2 * (1 + 4 * scan.chi_ppm.clamp(-0.05, 0.03))
    affine = moved(-5, (-3, 5, 4)) @ scan.affine
    save(bids / "sub-01/anat/sub-01_FLAIR.nii", image, affine)
    drawn = (
        ball(scan.brain.shape, 3, (13, 0, 12)) | ball(scan.brain.shape, 2, (-12, 8, 0))
    ).numpy()
    save(tmp_path / "masks/sub-01_space-FLAIR_label-lesion_mask.nii", drawn.astype("u1"), affine)
    assert run_app(bids, out, "--lesions", tmp_path / "masks") == 0
    record = sidecar(out / "sub-01")
    assert "iqsm" not in record["SecondsPerStage"]
    assert not any("trusted" in warning for warning in record["Warnings"])
    assert any("for a rim in 2 × 2 × 2 mm voxels" in warning for warning in record["Warnings"])
    numbers, chi = (
        voxels(only(out / "sub-01", f"*01_desc-iqsm_{n}.nii.gz")) for n in ("lesions", "Chimap")
    )
    assert dice(numbers > 0, drawn) > 0.9
    rows = read_tsv(only(out, "*_lesions.tsv"))
    assert [row["hemisphere"] for row in rows] == ["R", "L"]
    assert float(rows[0]["mean_ppm"]) == pytest.approx(chi[numbers == 1].mean(), abs=1e-5)
    assert not voxels(only(out, "*atlas-DGM*dseg.nii.gz"))[numbers > 0].any()
    for caption in ("The largest lesions", "that the lesions (gold) were drawn on"):
        assert caption in (out / "sub-01.html").read_text()
    assert validator_errors(out) == []

    assert run_app(bids, out, level="group") == 0
    summary = region_rows(out / "group" / "atlas-lesions_desc-iqsm_stats.tsv")
    assert summary["lesions", "both"]["n_lesions"] == "2"
    assert float(summary["lesions", "both"]["volume_mm3"]) == pytest.approx(8 * drawn.sum())
    assert float(summary["normal_appearing_white_matter", "both"]["mean_ppm"]) < 0
    assert run_app(bids, out) == 0
    assert not list((out / "sub-01").rglob("*lesions*"))
    assert run_app(bids, out, "--lesions", bids) == 66


def test_a_mask_of_another_visit_follows_the_head(scan, tmp_path):
    bids, stored, shift = tmp_path / "bids", Stored.of(scan), (3, -4, 2)
    name = "sub-01/ses-N/anat/sub-01_ses-N_echo-{echo}_part-{part}_MEGRE"
    stored.write(bids, name=name.replace("-N", "-1"))
    parts = {"phase": stored.phase, "mag": stored.magnitude}
    parts = {part: np.roll(volumes, shift, (1, 2, 3)) for part, volumes in parts.items()}
    stored.write(bids, name=name.replace("-N", "-2"), parts=parts)
    drawn = ball(scan.brain.shape, 3, (13, 0, 12)).byte().numpy()
    save(tmp_path / "masks/sub-01_ses-1_lesions.nii", drawn, scan.affine)
    options = (*QUICK, "--lesions", tmp_path / "masks", "--session-label", "2")
    assert run_app(bids, tmp_path / "out", *options) == 0
    numbers = voxels(only(tmp_path / "out", "*_lesions.nii.gz"))
    assert dice(numbers > 0, np.roll(drawn, shift, (0, 1, 2)) > 0) > 0.95


def test_no_lesion_is_a_count_of_zero_and_white_matter_a_reference(
    scan, dataset, derivatives, tmp_path
):
    out = shutil.copytree(derivatives, tmp_path / "out")
    save(tmp_path / "masks/sub-01/lesions.nii", np.zeros(scan.brain.shape, "u1"), scan.affine)
    options = ("--lesions", tmp_path / "masks", "--atlas", "wholebrain")
    assert run_app(dataset, out, *options) == 0
    assert (
        region_rows(only(out / "sub-01", "*lesions*stats.tsv"))["lesions", "both"]["n_lesions"]
        == "0"
    )
    assert run_app(dataset, out, *options, "--reference", "white_matter") == 0
    assert "wholebrain" not in sidecar(out / "sub-01")["SecondsPerStage"]
    rows = region_rows(only(out / "sub-01", "*wholebrain*stats.tsv"))
    assert float(rows["white_matter", "both"]["mean_ppm"]) == 0
    assert float(rows["frontal_lobe", "L"]["mean_ppm"]) > 0.005


def test_a_rim_is_told_from_its_core_and_a_lesion_from_its_surround():
    chi = torch.tensor(-0.03 + 0.04 * (FIRST | SECOND)).float()
    chi[FIRST & ~ball(SHAPE, 3.7, (-9, 0, 0)).numpy()] = 0.05
    images = ScanImages(np.eye(4), *[torch.ones(SHAPE, dtype=torch.bool)] * 2, chi)
    lesions = Lesions.on(images, images.placed(torch.tensor(FIRST + 2 * SECOND)), [1, 1])
    rimmed, plain = lesion_rows(images, lesions, None, "none")
    assert rimmed["rim_minus_core_ppm"] > 0.03
    assert (plain["rim_minus_core_ppm"], plain["contrast_ppm"]) == (0, 0.04)


def test_a_dry_run_lists_the_files_and_writes_a_table_to_correct(tmp_path, capsys):
    stored, table = Stored.tiny(), tmp_path / "inputs.tsv"
    bids, out = stored.write(tmp_path / "bids"), tmp_path / "out"
    for name, x in (("left", -5), ("right", 5)):
        drawn = ball(stored.phase.shape[1:], 2, (x, 0, 0)).byte()
        path = save(tmp_path / "drawn" / f"sub-01_{name}.nii", drawn, stored.affine)
    options = (*QUICK, "--lesions", tmp_path / "drawn", "--inputs", table)
    assert run_app(bids, out, *options) == 66
    assert run_app(bids, out, *options, "--dry-run") == 65
    assert not out.exists()
    assert run_app(bids, out, *options, "--dry-run") == 65
    assert "2 files in the column lesions" in capsys.readouterr().err
    table.write_text(table.read_text().replace(f"{path.with_name('sub-01_left.nii')}; ", ""))
    assert run_app(bids, out, *options, "--dry-run") == 0
    assert f"lesions: {path}" in capsys.readouterr().out
    assert run_app(bids, out, *options) == 0
    assert {one["Role"]: one["Path"] for one in sidecar(out)["Inputs"]}["lesions"] == path.as_uri()
    assert f'<th>lesions</th><td class="text">{path}</td>' in (out / "sub-01.html").read_text()
