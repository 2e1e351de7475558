"""The group level with --model."""

import json

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from bids_qsm.anatomy import template
from tests.support import clone_results, only, read_tsv, run_app, save, set_means, voxels

pytestmark = pytest.mark.usefixtures("remembered_stages")

MEANS_PPM = (0.101, 0.123, 0.098, 0.119, 0.104, 0.126, 0.097, 0.118)


@pytest.fixture
def study(derivatives, tmp_path):
    """Eight people, of whom the even ones are patients."""
    bids, out = tmp_path / "bids", tmp_path / "out"
    bids.mkdir()
    rows = "".join(f"sub-0{n}\t{('PD', 'control')[n % 2]}\t{20 + n * n}\n" for n in range(1, 9))
    (bids / "participants.tsv").write_text(f"participant_id\tgroup\tage\n{rows}")
    for number, mean_ppm in enumerate(MEANS_PPM, 1):
        clone_results(derivatives, out, f"0{number}", template_space=False)
        set_means(out, f"0{number}", mean_ppm)
    return bids, out


def test_the_table_and_the_page_answer_the_question(study, derivatives):
    bids, out = study
    doubt = {"SeriousDoubts": ["pole"], "Warnings": ["A pole runs through the brain."]}
    clone_results(derivatives, out, "08", lambda r: r.update(doubt), template_space=False)
    assert run_app(bids, out, "--model", "group", level="group") == 0
    rows = read_tsv(out / "group" / "atlas-DGM_desc-iqsm_model.tsv")
    assert list(rows[0])[:10] == [
        *("region", "hemisphere", "term", "estimate_ppm", "ci_low_ppm", "ci_high_ppm"),
        *("t", "p", "q", "n"),
    ]
    test = stats.ttest_ind(MEANS_PPM[1:7:2], MEANS_PPM[::2])
    assert {(row["term"], row["n"]) for row in rows} == {("group[PD]", "7")}
    assert float(rows[0]["p"]) == pytest.approx(test.pvalue, rel=1e-4)
    page = (out / "group.html").read_text()
    for text in ("sub-08 (pole)", "Effects with 95% intervals", "ordinary least squares"):
        assert text in page


def test_a_wrong_model_stops_before_anything_is_written(study, derivatives, capsys):
    bids, out = study
    assert run_app(bids, out, "--model", "group + sex", level="group") == 64
    assert "There are: group, age" in capsys.readouterr().err
    older = {"Version": "0.1.0"}
    clone_results(derivatives, out, "08", lambda r: r["Software"].update(older), False)
    assert run_app(bids, out, "--model", "group", level="group") == 65
    assert "differ in bids_qsm_version" in capsys.readouterr().err
    assert not (out / "group").exists()


def test_a_planted_spot_is_found_voxel_by_voxel(study, derivatives):
    bids, out = study
    x, y, z = template.coordinates_mm()
    spot, rng = (x + 20) ** 2 + y**2 + z**2 < 8**2, np.random.default_rng(0)
    in_map = (abs(x) < 40) & (abs(y) < 16) & (abs(z) < 16)
    for number in range(1, 9):
        chi = np.zeros(template.SHAPE, "f4")
        chi[in_map] = rng.normal(0, 0.01, in_map.sum()) + 0.03 * spot[in_map] * (1 - number % 2)
        name = f"sub-0{number}/anat/sub-0{number}_space-{template.SPACE}_desc-iqsm_Chimap.nii.gz"
        save(out / name, chi, template.AFFINE)
    assert run_app(bids, out, "--model", "group", "--permutations", 500, level="group") == 0
    path = only(out / "group", "*contrast-groupPD_stat-pfwe_statmap.nii.gz")
    found = np.argwhere(voxels(path) < 0.05)
    found_mm = nib.affines.apply_affine(nib.load(path).affine, found)
    assert found_mm.mean(0) == pytest.approx((-20, 0, 0), abs=2)
    assert np.linalg.norm(found_mm - (-20, 0, 0), axis=1).max() < 12
    effect = voxels(only(out / "group", "*stat-effect_statmap.nii.gz"))
    assert effect.max() == pytest.approx(0.03, rel=0.1)
    assert json.loads(only(out / "group", "*pfwe_statmap.json").read_text())["Permutations"] == 500
