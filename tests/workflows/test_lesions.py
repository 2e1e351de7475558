"""--lesions, and which visit's labels and masks a scan gets."""

import shutil

import nibabel as nib
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from bids_qsm.anatomy.lesions import Lesions, lesion_rows
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.dataset.images import open_image
from bids_qsm.dataset.inputs.anchors import find_anchors
from bids_qsm.dataset.inputs.visits import visit_warning
from bids_qsm.dataset.labels.lesion_masks import find_lesion_masks, read_lesions
from bids_qsm.dataset.labels.own_labels import find_labels
from tests.support import (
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
    numbers, chi = (
        voxels(only(out / "sub-01", f"*01_desc-iqsm_{n}.nii.gz")) for n in ("lesions", "Chimap")
    )
    assert dice(numbers > 0, drawn) > 0.9
    rows = read_tsv(only(out, "*_lesions.tsv"))
    assert [row["hemisphere"] for row in rows] == ["R", "L"]
    assert float(rows[0]["mean_ppm"]) == pytest.approx(chi[numbers == 1].mean(), abs=1e-5)
    assert not voxels(only(out, "*atlas-DGM*dseg.nii.gz"))[numbers > 0].any()
    assert "The largest lesions" in (out / "sub-01.html").read_text()
    assert validator_errors(out) == []

    assert run_app(bids, out, level="group") == 0
    summary = region_rows(out / "group" / "atlas-lesions_desc-iqsm_stats.tsv")
    assert summary["lesions", "both"]["n_lesions"] == "2"
    assert float(summary["lesions", "both"]["volume_mm3"]) == pytest.approx(8 * drawn.sum())
    assert float(summary["normal_appearing_white_matter", "both"]["mean_ppm"]) < 0
    assert run_app(bids, out) == 0
    assert not list((out / "sub-01").rglob("*lesions*"))
    assert run_app(bids, out, "--lesions", bids) == 66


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


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        (1.0 * (FIRST | SECOND), [1, 1]),
        (7.0 * FIRST + 2 * SECOND, [7, 2]),
        (0.9 * (FIRST | SECOND) + 0.1 * np.random.default_rng(0).random(SHAPE), [1, 1]),
        (np.rint((FIRST | SECOND) * np.random.default_rng(0).uniform(130, 255, SHAPE)), [1, 1]),
    ],
)
def test_masks_are_binary_numbered_or_probabilities(tmp_path, values, labels):
    numbers, found = read_lesions(
        open_image(save(tmp_path / "mask.nii", values.astype("f4"), np.eye(4)))
    )
    assert found == labels
    np.testing.assert_array_equal(numbers.data, FIRST + 2 * SECOND)


def test_a_rim_is_told_from_its_core_and_a_lesion_from_its_surround():
    chi = torch.tensor(-0.03 + 0.04 * (FIRST | SECOND)).float()
    chi[FIRST & ~ball(SHAPE, 3.7, (-9, 0, 0)).numpy()] = 0.05
    images = ScanImages(np.eye(4), *[torch.ones(SHAPE, dtype=torch.bool)] * 2, chi)
    lesions = Lesions.on(images, images.placed(torch.tensor(FIRST + 2 * SECOND)), [1, 1])
    rimmed, plain = lesion_rows(images, lesions, None, "none")
    assert rimmed["rim_minus_core_ppm"] > 0.03
    assert (plain["rim_minus_core_ppm"], plain["contrast_ppm"]) == (0, 0.04)


@pytest.mark.parametrize(
    ("folders", "session", "chosen", "said"),
    [
        (("sub-01_tp1", "sub-01_tp2"), "tp2", "sub-01_tp2", None),
        (("sub-01_tp1", "sub-01_tp2"), "02", "sub-01_tp2", "by its number"),
        (("sub-01_tp1",), "late", "sub-01_tp1", "of the visit tp1"),
        (("sub-01_ses-1",), "2", "sub-01_ses-1", "of the visit 1"),
        (("sub-01", "sub-01_ses-1"), "2", "sub-01", "names no visit"),
    ],
)
def test_another_visits_files_are_never_used_in_silence(tmp_path, folders, session, chosen, said):
    for folder in folders:
        (tmp_path / folder / "mri").mkdir(parents=True)
        for name in ("aseg.mgz", "lesion_mask.nii"):
            (tmp_path / folder / "mri" / name).touch()
    entities = {"sub": "01", "ses": session}
    for path in (
        find_labels(tmp_path, entities, "iqsm")[0].path,
        *find_lesion_masks(tmp_path, entities),
    ):
        assert path.parents[1].name == chosen
        warning = visit_warning(path, tmp_path, session, has_others=True)
        assert said in warning if said else warning is None


@pytest.mark.parametrize(
    ("name", "anchor"),
    [
        ("sub-01_part-mag_T1w_synthseg", "T1w"),
        ("sub-01_space-T2w_mask", "T2w"),
        ("sub-01_part-mag_MEGRE_mask", None),
        ("sub-01_flair_mask", None),
    ],
)
def test_a_name_says_what_was_drawn_on(tmp_path, name, anchor):
    raw = tuple(
        save(tmp_path / f"raw/sub-01_{s}.nii", FIRST.astype("u1"), np.eye(4))
        for s in ("T1w", "T2w")
    )
    image = open_image(save(tmp_path / f"{name}.nii", FIRST.astype("u1"), np.eye(4)))
    assert [path.stem[7:] for path in find_anchors(image, raw, "T1w")] == [anchor] * bool(anchor)
