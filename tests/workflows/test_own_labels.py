"""--labels and --masks from other tools, and `bids-qsm-tools regions`."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_qsm.anatomy.atlas import default_atlas
from bids_qsm.cli import tools
from tests.support import QUICK, dice, only, read_tsv, region_rows, run_app, save, sidecar, voxels

pytestmark = pytest.mark.usefixtures("remembered_stages")

FREESURFER = {"pallidum_L": 13, "pallidum_R": 52, "putamen_L": 12, "putamen_R": 51}
MOTION = nib.affines.from_matvec(
    Rotation.from_euler("xz", (6, -4), degrees=True).as_matrix(), (3, -6, 5)
)


@pytest.fixture(scope="module")
def aseg(scan):
    parts = (
        n * np.isin(scan.labels, default_atlas().find(k).indices) for k, n in FREESURFER.items()
    )
    return sum(parts).astype("i2")


@pytest.fixture
def t1w(scan):
    return (scan.echoes.magnitude[0] ** 2 * (1 - 4 * scan.chi_ppm.clamp(-0.05, 0.03))).numpy()


def test_fmripreps_labels_and_mask_follow_the_t1w_to_the_group(scan, dataset, aseg, t1w, tmp_path):
    bids, out, other = shutil.copytree(dataset, tmp_path / "bids"), tmp_path / "out", tmp_path / "f"
    moved = MOTION @ scan.affine
    save(bids / "sub-01/anat/sub-01_T1w.nii", t1w, moved)
    save(other / "sub-01/anat/sub-01_desc-aseg_dseg.nii", aseg, moved)
    save(other / "sub-01/anat/sub-01_desc-brain_mask.nii", scan.brain.byte(), moved)
    options = ("--labels", other, "--masks", other, "--reference", "putamen_R")
    assert run_app(bids, out, *QUICK, *options) == 0
    assert sidecar(out)["Warnings"] == []
    assert dice(voxels(only(out, "*desc-brain_mask.nii.gz")) > 0, scan.brain.numpy()) > 0.98
    assert dice(voxels(only(out, "*aseg*dseg.nii.gz")) == 13, aseg == 13) > 0.9
    rows, chi = region_rows(only(out, "*aseg*stats.tsv")), voxels(only(out, "*Chimap.nii.gz"))
    assert float(rows["putamen", "R"]["mean_ppm"]) == 0
    both = chi[np.isin(aseg, (13, 52))].mean()
    assert float(rows["pallidum", "both"]["mean_ppm"]) == pytest.approx(both, rel=0.05)
    assert run_app(bids, out, level="group") == 0
    assert ("pallidum", "L") in region_rows(out / "group" / "atlas-aseg_desc-tkd_summary.tsv")


def test_a_freesurfer_folder_without_a_t1w_is_placed_by_its_header(scan, dataset, aseg, tmp_path):
    padded = scan.affine @ nib.affines.from_matvec(np.eye(3), (-5, -5, -5))
    save(tmp_path / "fs/01/mri/aseg.mgz", np.pad(aseg, 5), padded)
    assert run_app(dataset, tmp_path / "out", *QUICK, "--labels", tmp_path / "fs") == 0
    assert "its header was trusted" in " ".join(sidecar(tmp_path / "out")["Warnings"])
    np.testing.assert_array_equal(voxels(only(tmp_path / "out", "*dseg.nii.gz")), aseg)


def test_an_edited_copy_of_our_labels_is_measured_as_it_is(dataset, derivatives, tmp_path):
    ours = only(derivatives, "sub-01_atlas-DGM*dseg.nii.gz")
    labels = voxels(ours).astype("i2")
    labels[labels == 3] = 0
    save(tmp_path / "edits/sub-01/anat" / ours.name, labels, nib.load(ours).affine)
    assert run_app(dataset, tmp_path / "out", *QUICK, "--labels", tmp_path / "edits") == 0
    rows = region_rows(only(tmp_path / "out", "*atlas-editedDGM*stats.tsv"))
    assert rows["putamen", "L"]["mean_ppm"] == "n/a"
    assert int(rows["putamen", "R"]["n_voxels"]) == (labels == 4).sum()


def test_a_subjects_own_file_is_no_atlas(scan, dataset, aseg, tmp_path, capsys):
    rows = "".join(f"{number}\t{name}\n" for name, number in FREESURFER.items())
    for stem in ("sub-01_desc-aseg_dseg", "mine_dseg"):
        (tmp_path / f"{stem}.tsv").write_text(f"index\tname\n{rows}")
        path = save(tmp_path / f"{stem}.nii.gz", aseg, scan.affine)
        assert run_app(dataset, tmp_path / "out", "--method", "tkd", "--atlas", path) in (64, 65)
        assert "--labels" in capsys.readouterr().err
    assert not list(tmp_path.rglob("*Chimap*"))


def test_another_tools_map_in_ppb_gets_labels_a_table_and_a_figure(scan, tmp_path, capsys):
    order = np.array([[0, -1], [2, 1], [1, 1]])
    image = nib.Nifti1Image(1000 * scan.chi_ppm.numpy(), scan.affine).as_reoriented(order)
    nib.save(image, tmp_path / "qsm.nii")
    out = tmp_path / "out"
    assert tools.main(["regions", str(tmp_path / "qsm.nii"), str(out), "--reference", "none"]) == 0
    assert "is in ppb" in capsys.readouterr().err
    labels = nib.load(only(out, "*_dseg.nii.gz"))
    np.testing.assert_allclose(labels.affine, image.affine)
    indices = {row["name"]: int(row["index"]) for row in read_tsv(only(out, "*_dseg.tsv"))}
    true = scan.labels.numpy() == indices["putamen_L"]
    assert dice(nib.as_closest_canonical(labels).get_fdata() == indices["putamen_L"], true) > 0.8
    mean_ppm = float(region_rows(only(out, "*_stats.tsv"))["putamen", "L"]["mean_ppm"])
    assert mean_ppm == pytest.approx(float(scan.chi_ppm[true].mean()), abs=0.008)
    assert only(out, "*.jpg").stat().st_size > 10_000


@pytest.mark.parametrize(
    ("change", "cause"), [(lambda chi: 0 * chi, "empty"), (lambda chi: 1e6 * chi, "no brain's")]
)
def test_what_is_no_map_is_refused(scan, tmp_path, capsys, change, cause):
    path = save(tmp_path / "qsm.nii", change(scan.chi_ppm), scan.affine)
    assert tools.main(["regions", str(path), str(tmp_path / "out")]) == 65
    assert cause in capsys.readouterr().err
