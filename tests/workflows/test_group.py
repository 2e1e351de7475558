import shutil

import nibabel as nib
import numpy as np
import pytest

from bids_qsm.anatomy import template
from tests.support import clone_results, only, page_text, read_tsv, run_app, set_means, voxels

pytestmark = pytest.mark.usefixtures("remembered_stages")

SUBJECTS = ("01", "02", "03", "04", "05", "06")


@pytest.fixture
def cohort(derivatives, tmp_path):
    """Six copies of one result without their maps in template space, and no raw image."""
    bids, out = tmp_path / "bids", tmp_path / "out"
    bids.mkdir()
    (bids / "participants.tsv").write_text(
        "participant_id\tage\n" + "".join(f"sub-{s}\t{20 + int(s)}\n" for s in SUBJECTS)
    )
    for subject in SUBJECTS:
        clone_results(derivatives, out, subject, template_space=False)
    return bids, out


def pallidum(out, table):
    rows = read_tsv(out / "group" / f"atlas-DGM_desc-iqsm_{table}.tsv")
    return [row for row in rows if (row["region"], row["hemisphere"]) == ("pallidum", "both")]


def quality(out):
    return {row["participant_id"]: row for row in read_tsv(out / "group" / "desc-iqsm_qc.tsv")}


def test_the_long_table_and_its_summary(cohort):
    bids, out = cohort
    for subject, mean_ppm in zip(SUBJECTS, (0.1, 0.2, 0.3, 0.4, 1.0, "n/a"), strict=True):
        set_means(out, subject, mean_ppm)
    assert run_app(bids, out, level="group") == 0
    assert [(row["participant_id"], row["age"]) for row in pallidum(out, "stats")] == [
        (f"sub-{s}", str(20 + int(s))) for s in SUBJECTS
    ]
    (summary,) = pallidum(out, "summary")
    expected = {"n": 5, "mean_ppm": 0.4, "sd_ppm": 0.125**0.5, "median_ppm": 0.3}
    expected |= {"q1_ppm": 0.2, "q3_ppm": 0.4}
    assert {key: float(summary[key]) for key in expected} == pytest.approx(expected, rel=1e-5)
    assert {row["outlier"] for row in quality(out).values()} == {"no"}


def test_outliers_failures_and_missing_participants_are_named(cohort, derivatives, capsys):
    bids, out = cohort
    clone_results(
        derivatives, out, "02", lambda r: r["Quality"].update(SNR=5), template_space=False
    )
    only(out / "sub-03", "*desc-iqsm_Chimap.nii.gz").unlink()
    shutil.rmtree(out / "sub-04")
    clone_results(derivatives, out, "07", template_space=False)
    assert run_app(bids, out, level="group") == 0
    rows, shown = quality(out), capsys.readouterr().err
    assert (rows["sub-02"]["outlier"], rows["sub-02"]["reason"][:7]) == ("yes", "low snr")
    assert (rows["sub-03"]["status"], rows["sub-04"]["status"]) == ("failed", "missing")
    for text in ("Failed: sub-03", "Missing: sub-04", "Not in participants.tsv: sub-07"):
        assert text in shown
    assert pallidum(out, "summary")[0]["n"] == "5"


@pytest.mark.parametrize(
    ("change", "warning", "counts"),
    [
        (lambda r: r["Reference"].update(Region="csf"), "references", ["5", "1"]),
        (lambda r: r["Weights"].update(SHA256={"own": "ab" * 32}), "weights", ["5", "1"]),
        (lambda r: r.update(Regularisation=2.0), "regularisations", ["5", "1"]),
        (lambda r: r["Acquisition"].update(FieldStrengthT=7), "protocols", ["6"]),
        (lambda r: r["PhaseSign"].update(Sign="negative"), "phase signs", ["6"]),
    ],
)
def test_differences_are_never_pooled_silently(cohort, derivatives, change, warning, counts):
    bids, out = cohort
    clone_results(derivatives, out, "06", change, template_space=False)
    assert run_app(bids, out, level="group") == 0
    assert [row["n"] for row in pallidum(out, "summary")] == counts
    assert f"Mixed {warning}" in (out / "group.html").read_text()


def test_a_scan_in_serious_doubt_is_named_and_left_out_unless_asked_for(cohort, derivatives):
    bids, out = cohort
    doubt = {"SeriousDoubts": ["pole"], "Warnings": ["A pole runs through the brain."]}
    clone_results(derivatives, out, "03", lambda r: r.update(doubt), template_space=False)
    for options, count in (((), "5"), (("--include-doubtful",), "6")):
        assert run_app(bids, out, *options, level="group") == 0
        assert pallidum(out, "summary")[0]["n"] == count
        assert "sub-03 (pole)" in page_text(out / "group.html")
    expected = ["no", "no", "pole", "no", "no", "no"]
    assert [row["serious_doubt"] for row in pallidum(out, "stats")] == expected
    assert [row["serious_doubt"] for row in quality(out).values()] == expected


def test_labels_select_and_an_empty_selection_is_an_error(cohort):
    bids, out = cohort
    assert run_app(bids, out, "--participant-label", "01", "sub-02", level="group") == 0
    assert list(quality(out)) == ["sub-01", "sub-02"]
    assert run_app(bids, out, "--method", "xqsm", level="group") == 18


def test_the_mean_and_sd_maps(cohort, derivatives):
    bids, out = cohort
    for subject, factor in (("01", 1), ("02", 3)):
        clone_results(derivatives, out, subject)
        path = only(out / f"sub-{subject}", "*space-*Chimap.nii.gz")
        chi = voxels(path)
        nib.save(nib.Nifti1Image(factor * chi, template.AFFINE), path)
    # A zero within the mask is a value.
    zeroed = np.unravel_index(chi.argmax(), chi.shape)
    (tripled := 3 * chi)[zeroed] = 0
    nib.save(nib.Nifti1Image(tripled, template.AFFINE), path)
    assert run_app(bids, out, level="group") == 0
    assert voxels(only(out / "group", "*stat-count_Chimap.nii.gz"))[zeroed] == 2
    assert voxels(only(out / "group", "*stat-mean_R2starmap.nii.gz"))[zeroed] > 20
    mean, sd = (
        voxels(only(out / "group", f"*stat-{name}_Chimap.nii.gz")) for name in ("mean", "sd")
    )
    np.testing.assert_allclose(mean, (chi + tripled) / 2, atol=1e-6)
    np.testing.assert_allclose(sd, np.abs(tripled - chi) / 2**0.5, atol=1e-6)
    assert "Not in the mean map" in (out / "group.html").read_text()
