"""Reruns that start from files, the output spaces, and the saved transforms."""

import shutil

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as itk  # noqa: N813
from scipy.spatial.transform import Rotation

from bids_qsm import run_participant
from bids_qsm.anatomy.atlas import default_atlas
from bids_qsm.dataset.inputs.anchors import read_anatomical
from bids_qsm.spaces import FSL_MNI, MNI
from tests.support import (
    dice,
    only,
    read_tsv,
    run_app,
    save,
    sidecar,
    validator_errors,
    voxels,
    write_atlas,
)

SPACES = ("--output-spaces", MNI, f"{MNI}:res-2", "T1w", "T1w:res-2", f"{FSL_MNI}:res-2")
MOTION = nib.affines.from_matvec(
    Rotation.from_euler("xz", (6, -4), degrees=True).as_matrix(), (3, -6, 5)
)


@pytest.fixture(scope="module")
def with_t1w(scan, dataset, once, tmp_path_factory):
    """With a T1w that has moved and is stored sagittally; and the results in all spaces."""

    def make():
        folder = tmp_path_factory.mktemp("spaces")
        bids = shutil.copytree(dataset, folder / "bids")
        t1w = scan.echoes.magnitude[0] ** 2 * (1 - 4 * scan.chi_ppm.clamp(-0.05, 0.03))
        image = nib.Nifti1Image(t1w.numpy(), MOTION @ scan.affine)
        nib.save(
            image.as_reoriented(np.array([[2, -1], [0, -1], [1, 1]])),
            bids / "sub-01/anat/sub-01_T1w.nii",
        )
        assert run_app(bids, folder / "out", "--method", "tkd", "--reference", "csf", *SPACES) == 0
        return bids, folder / "out"

    return once("with_t1w", make)


def anat(out, name):
    return out / "sub-01" / "anat" / f"sub-01_{name}"


def transform(path):
    if path.suffix == ".txt":
        return itk.ReadTransform(path)
    return itk.DisplacementFieldTransform(itk.ReadImage(path, itk.sitkVectorFloat64))


def moved(source, like, xfm, interpolator=itk.sitkLinear):
    images = (itk.ReadImage(path, itk.sitkFloat32) for path in (source, like))
    return itk.GetArrayFromImage(itk.Resample(*images, transform(xfm), interpolator)).T


@pytest.mark.parametrize("space", [MNI, f"{MNI}_res-2", "T1w", "T1w_res-2"])
def test_itk_applies_the_transforms_and_gets_our_maps(with_t1w, space):
    out, name = with_t1w[1], space.partition("_")[0]
    xfm = only(out, f"*_from-tkd_to-{name}_mode-image_xfm.*")
    mask = anat(out, f"space-{space}_desc-tkd_mask.nii.gz")
    inside = moved(anat(out, "desc-tkd_mask.nii.gz"), mask, xfm)
    assert dice(inside > 0.5, voxels(mask) > 0) > 0.999
    for native, suffix, tolerance in (("tkd", "Chimap", 1e-4), ("fit", "R2starmap", 0.05)):
        theirs = moved(anat(out, f"desc-{native}_{suffix}.nii.gz"), mask, xfm)
        ours = voxels(anat(out, f"space-{space}_desc-tkd_{suffix}.nii.gz"))
        np.testing.assert_allclose(theirs[inside == 1], ours[inside == 1], atol=tolerance)


@pytest.mark.parametrize("space", [MNI, "T1w"])
def test_the_way_back_is_the_inverse(with_t1w, space):
    out = with_t1w[1]
    there, back = (
        transform(only(out, f"*_from-{a}_to-{b}_mode-image_xfm.*"))
        for a, b in (("tkd", space), (space, "tkd"))
    )
    points = np.random.default_rng(0).uniform(-40, 40, (50, 3))
    returned = [back.TransformPoint(there.TransformPoint(point)) for point in points.tolist()]
    assert np.abs(returned - points).max() < 0.2


def test_fsls_space_has_its_grid_and_nearly_the_same_map(with_t1w):
    theirs, ours = (
        read_anatomical(anat(with_t1w[1], f"space-{name}_res-2_desc-tkd_Chimap.nii.gz"))
        for name in (FSL_MNI, MNI)
    )
    assert (*theirs.data.shape, *theirs.affine[:3, 3]) == (91, 109, 91, -90, -126, -72)
    both = [one.blurred(3.0).sample(theirs.points()).flatten() for one in (theirs, ours)]
    assert np.corrcoef(both)[0, 1] > 0.85


def test_the_grids_the_sizes_and_the_report(with_t1w):
    bids, out = with_t1w
    t1w, ours = (
        nib.load(p) for p in (anat(bids, "T1w.nii"), anat(out, "space-T1w_desc-tkd_Chimap.nii.gz"))
    )
    np.testing.assert_array_equal(ours.affine, t1w.affine)
    coarse = nib.load(anat(out, f"space-{MNI}_res-2_desc-tkd_Chimap.nii.gz"))
    assert (coarse.shape, coarse.affine[:3, 3].tolist()) == ((97, 115, 97), [-96.5, -132.5, -78.5])
    assert sum(path.stat().st_size for path in out.rglob("*_xfm.*")) < 3e6
    page = (out / "sub-01.html").read_text()
    assert "Alignment with the template" in page
    assert "Alignment with the T1w" in page
    assert validator_errors(out) == []


def test_a_rerun_starts_from_files_and_gives_what_a_fresh_run_does(
    with_t1w, tmp_path, monkeypatch, capsys
):
    (bids, fresh), out = with_t1w, tmp_path / "out"

    def stages(*options):
        capsys.readouterr()
        assert run_app(bids, out, "--method", "tkd", "--dry-run", *options) == 0
        foreseen = capsys.readouterr().out
        assert run_app(bids, out, "--method", "tkd", *options) == 0
        return foreseen.partition("stages: ")[2].partition(".")[0]

    assert stages("--atlas", "none") == "reconstruction, measurement"
    monkeypatch.setattr("bids_qsm.workflows.reconstruction.job.fit_head_field", None)
    assert stages("--reference", "putamen_L") == "anatomy, measurement"
    monkeypatch.setattr("bids_qsm.workflows.scan.anatomy.register", None)
    assert stages("--reference", "csf", *SPACES) == "measurement"
    assert stages("--reference", "csf", *SPACES) == ""

    ours, theirs = (sidecar(folder) | {"SecondsPerStage": None} for folder in (out, fresh))
    assert ours == theirs
    for name in (name for name in ours["Outputs"] if name.endswith((".nii.gz", ".tsv"))):
        read = read_tsv if name.endswith(".tsv") else voxels
        np.testing.assert_array_equal(read(out / name), read(fresh / name), name)


def test_a_shared_file_that_has_changed_is_not_started_from(dataset, derivatives, tmp_path):
    out = shutil.copytree(derivatives, tmp_path / "out")
    path = anat(out, "desc-fit_R2starmap.nii.gz")
    save(path, 2 * voxels(path), nib.load(path).affine)
    assert run_participant(dataset, out, reference="none").processed == ["sub-01"]
    np.testing.assert_array_equal(
        voxels(path), voxels(anat(derivatives, "desc-fit_R2starmap.nii.gz"))
    )


def test_only_the_present_options_tables_are_pooled(scan, dataset, derivatives, tmp_path, capsys):
    out, labels = shutil.copytree(derivatives, tmp_path / "out"), tmp_path / "labels"
    pallida = [np.isin(scan.labels, default_atlas().find(f"pallidum_{s}").indices) for s in "LR"]
    save(
        labels / "sub-01_synthseg.nii",
        (13 * pallida[0] + 52 * pallida[1]).astype("i2"),
        scan.affine,
    )
    atlas = write_atlas(tmp_path / "atlas-mine_dseg")

    def pooled(*options):
        assert run_app(dataset, out, *options, level="group") == 0
        return {path.name.split("_")[0][6:] for path in (out / "group").glob("*stats.tsv")}

    assert run_app(dataset, out, "--atlas", "DGM", "--atlas", atlas, "--labels", labels) == 0
    assert pooled() == {"DGM", "mine", "synthseg"}
    assert run_app(dataset, out) == 0
    assert not list((out / "sub-01").rglob("*synthseg*"))
    assert pooled() == {"DGM"}
    assert "mine is left from an earlier run" in capsys.readouterr().err
    assert pooled("--atlas", "mine") == {"mine"}
    assert run_app(dataset, out, "--reference", "csf") == 0
    assert not list((out / "sub-01").rglob("*mine*")) + list((out / "sub-01").rglob("*space-*"))
    assert run_app(dataset, out, "--atlas", "DGM", "--atlas", "none") == 64
    assert run_app(dataset, out, "--atlas", "none", "--atlas", "DGM", "--dry-run") == 0


def test_a_space_that_cannot_be_had_is_said(dataset, derivatives, tmp_path):
    out = shutil.copytree(derivatives, tmp_path / "out")
    assert run_app(dataset, out, "--output-spaces", "T1w") == 0
    assert "has no T1w image" in " ".join(sidecar(out / "sub-01")["Warnings"])
    assert run_app(dataset, out, "--output-spaces", "fsaverage") == 64
