"""The group level with --model."""

import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy import stats

from bids_qsm.anatomy import template
from tests.support import (
    clone_results,
    only,
    page_text,
    read_tsv,
    region_rows,
    run_app,
    save,
    set_means,
    voxels,
)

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
    test = stats.ttest_ind(MEANS_PPM[1:7:2], MEANS_PPM[::2], equal_var=False)
    assert {(row["term"], row["n"]) for row in rows} == {("group[PD]", "7")}
    assert float(rows[0]["t"]) == pytest.approx(test.statistic, rel=1e-4)
    page = page_text(out / "group.html")
    for text in ("sub-08 (pole)", "Effects with 95% intervals", "ordinary least squares"):
        assert text in page


def test_an_effect_of_few_people_is_qualified_and_an_unmeasured_one_explained(study, capsys):
    bids, out = study
    assert run_app(bids, out, "--model", "group", level="group") == 0
    assert "group[PD] in DGM rests on few people" in page_text(out / "group.html")
    for number in range(1, 9):
        set_means(out, f"0{number}", "n/a", "r2star_per_s")
    assert run_app(bids, out, "--model", "r2star_per_s ~ group", level="group") == 65
    assert "reports say why it was not measured" in capsys.readouterr().err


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
        save(out / name.replace("Chimap", "mask"), in_map.astype("u1"), template.AFFINE)
    assert run_app(bids, out, "--model", "group", "--permutations", 500, level="group") == 0
    path = only(out / "group", "*contrast-groupPD_stat-pfwe_statmap.nii.gz")
    found = np.argwhere(voxels(path) < 0.05)
    found_mm = nib.affines.apply_affine(nib.load(path).affine, found)
    assert found_mm.mean(0) == pytest.approx((-20, 0, 0), abs=2)
    # A cluster takes in the noise that touches it, so a few of its voxels may lie anywhere.
    assert np.quantile(np.linalg.norm(found_mm - (-20, 0, 0), axis=1), 0.99) < 12
    effect = voxels(only(out / "group", "*stat-effect_statmap.nii.gz"))
    assert effect.max() == pytest.approx(0.03, rel=0.1)
    assert json.loads(only(out / "group", "*pfwe_statmap.json").read_text())["Permutations"] == 500

    for number in (2, 4, 6, 8):
        name = f"sub-0{number}/anat/sub-0{number}_space-{template.SPACE}_desc-iqsm_lesions.nii.gz"
        save(out / name, ((x + 20) ** 2 + y**2 + z**2 < 9**2).astype("u1"), template.AFFINE)
    assert run_app(bids, out, "--model", "group", "--permutations", 100, level="group") == 0
    assert voxels(only(out / "group", "*stat-effect_statmap.nii.gz")).max() < 0.015

    options = ("--model", "group", "--permutations", 100, "--regions", "putamen_R")
    assert run_app(bids, out, *options, level="group") == 0
    searched = np.argwhere(voxels(only(out / "group", "*stat-t_statmap.nii.gz")))
    assert nib.affines.apply_affine(nib.load(path).affine, searched)[:, 0].min() > 10


def model_rows(folder):
    return read_tsv(folder / "atlas-DGM_desc-iqsm_model.tsv")


def test_another_outcome_and_chosen_regions_stand_beside_the_first_model(study, capsys):
    bids, out = study
    for number in range(1, 9):
        set_means(out, f"0{number}", 30 + 5 * (1 - number % 2) + number / 10, "r2star_per_s")
    assert run_app(bids, out, "--model", "group + age", level="group") == 0
    options = ("--model", "r2star_per_s ~ group", "--regions", "pallidum", "caudate_L")
    assert run_app(bids, out, *options, "--model-name", "iron", level="group") == 0
    rows, folder = model_rows(out / "group" / "model-iron"), out / "group" / "model-iron"
    assert [row["hemisphere"] for row in rows] == ["L", "L", "R", "both"]
    cells = [rows[0][column] for column in ("outcome", "estimate", "unit", "estimate_ppm")]
    assert cells == ["r2star_per_s", "5.1", "1/s", "n/a"]
    assert "pallidum (both), PD − control: +5.1 1/s" in capsys.readouterr().out
    assert "PD − control" in only(folder, "*figure-effects.svg").read_text()
    assert "ppb a year" in only(out / "group" / "figures", "*figure-effects.svg").read_text()
    assert 'href="../../sub-01.html' not in (out / "group.html").read_text()
    assert {row["outcome"] for row in model_rows(out / "group")} == {"mean_ppm"}
    cells = [
        r for r in read_tsv(only(folder, "*descriptives.tsv")) if r["outcome"] == "r2star_per_s"
    ]
    assert [(r["level"], r["n"], r["mean"]) for r in cells[:2]] == [
        ("control", "4", "30.4"),
        ("PD", "4", "35.5"),
    ]
    assert run_app(bids, out, "--model", "group", "--regions", "palidum", level="group") == 64

    assert run_app(bids, out, level="group") == 0
    assert [path.parent for path in out.rglob("*model.tsv")] == [folder]
    assert not list((out / "group" / "figures").glob("*effects*"))


def test_one_outcome_is_one_row_and_a_score_can_be_the_outcome(study, capsys):
    bids, out = study
    options = ("--model", "age ~ mean_ppm + snr", "--regions", "substantia_nigra_both")
    for number in range(1, 9):
        path = only(out / f"sub-0{number}", "*Chimap.json")
        record = json.loads(path.read_text())
        path.write_text(json.dumps(record | {"Quality": record["Quality"] | {"SNR": 40 + number}}))
    assert run_app(bids, out, *options, level="group") == 0
    rows = model_rows(out / "group")
    assert [(r["hemisphere"], r["term"], r["q"] == r["p"]) for r in rows] == [
        ("both", "mean_ppm", True),
        ("both", "snr", True),
    ]
    shown = capsys.readouterr().out
    assert shown.index("change with mean_ppm") < shown.index("change with snr: +9")
    assert " per ppb" in shown
    assert run_app(bids, out, "--model", "snr ~ group", level="group") == 0
    assert [(r["region"], r["estimate"]) for r in model_rows(out / "group")] == [("brain", "1")]


def test_an_interrupted_run_does_not_look_finished(study, monkeypatch):
    bids, out = study
    assert run_app(bids, out, "--model", "group", level="group") == 0

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("bids_qsm.workflows.group.level.with_maps", interrupt)
    assert run_app(bids, out, "--model", "age", level="group") == 130
    assert "interrupted" in (out / "group.html").read_text()
    assert not list((out / "group").glob("*.tsv"))


def test_the_reference_is_applied_from_the_tables(derivatives, study, capsys):
    bids, out = study
    clone_results(derivatives, out, "01", template_space=False)
    set_means(out, "02", "n/a")
    own = region_rows(only(out / "sub-01", "*stats.tsv"))
    assert (
        run_app(bids, out, "--reference", "CSF", "--participant-label", "01", "02", level="group")
        == 0
    )
    row = region_rows(out / "group" / "atlas-DGM_desc-iqsm_summary.tsv")["pallidum", "both"]
    expected = float(own["pallidum", "both"]["mean_ppm"]) - float(own["csf", "both"]["mean_ppm"])
    assert (float(row["mean_ppm"]), row["reference"], row["n"]) == (
        pytest.approx(expected),
        "csf",
        "1",
    )
    assert "n/a in them: sub-02" in capsys.readouterr().err
    assert run_app(bids, out, "--reference", "liver", level="group") == 64


def test_who_fell_back_left_or_was_rejected_is_named_and_left_out(study, derivatives, capsys):
    bids, out = study
    for number, mean_ppm in enumerate(MEANS_PPM[1:], 2):
        (bids / f"sub-0{number}").mkdir()
        clone_results(
            derivatives, out, f"0{number}", lambda r: r["Reference"].update(Region="csf"), False
        )
        set_means(out, f"0{number}", mean_ppm)
    shutil.move(bids / "sub-08", bids / "sub-01")
    (bids / "participants.tsv").write_text(
        (bids / "participants.tsv").read_text().rpartition("sub-08")[0]
    )
    (bids / "verdicts.tsv").write_text(
        "scan\tverdict\nsub-02\taccept\nsub-03\treject\nsub-99\treject\n"
    )
    assert (
        run_app(bids, out, "--model", "group", "--exclude", bids / "verdicts.tsv", level="group")
        == 0
    )
    shown = capsys.readouterr().err
    for text in (
        "to brain: sub-01",
        "the dataset: sub-08",
        "inspection: sub-03",
        "results: sub-99",
    ):
        assert text in shown
    assert model_rows(out / "group")[0]["n"] == "5"
    assert "rejected on inspection (1)" in (out / "group.html").read_text()
