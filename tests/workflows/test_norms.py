"""--norms, from a cohort's controls to a new patient's report."""

import json
import shutil

import numpy as np
import pytest

from tests.support import (
    clone_results,
    only,
    read_tsv,
    run_app,
    set_means,
    sidecar,
    validator_errors,
)

pytestmark = pytest.mark.usefixtures("remembered_stages")

AGES = range(30, 78, 4)


@pytest.fixture(scope="module")
def cohort(derivatives, once, tmp_path_factory):
    """Twelve controls whose iron rises with age, and a patient who has 30 ppb more."""

    def make():
        top, rng = tmp_path_factory.mktemp("norms"), np.random.default_rng(0)
        rows = ["participant_id\tgroup\tage\tsex"]
        for number, age in enumerate((*AGES, 50), 10):
            is_patient = number == 10 + len(AGES)
            clone_results(derivatives, top / "out", number, template_space=False)
            set_means(top / "out", number, age / 1000 + 0.03 * is_patient + rng.normal(0, 0.002))
            rows.append(
                f"sub-{number}\t{'PD' if is_patient else 'control'}\t{age}\t{'FM'[number % 2]}"
            )
        (top / "bids").mkdir()
        (top / "bids/participants.tsv").write_text("\n".join(rows))
        options = ("--norms", "group=control", "--model", "age + sex")
        assert run_app(top / "bids", top / "out", *options, level="group") == 0
        return top

    return once("norms", make)


def test_everyone_gets_z_scores_and_the_norms_hold_no_one(cohort):
    rows = read_tsv(cohort / "out/group/atlas-DGM_desc-iqsm_zscores.tsv")
    rows = {
        r["participant_id"]: r for r in rows if (r["region"], r["hemisphere"]) == ("putamen", "L")
    }
    patient = rows.pop("sub-22")
    assert float(patient["expected"]) == pytest.approx(0.05, abs=0.002)
    assert (float(patient["z"]) > 10, patient["n_controls"]) == (True, "12")
    assert {(abs(float(r["z"])) < 5, r["n_controls"]) for r in rows.values()} == {(True, "11")}
    assert "sub-" not in (cohort / "out/group/desc-iqsm_norms.json").read_text()
    assert "Furthest outside the norms" in (cohort / "out/group.html").read_text()


def test_a_new_patient_is_shown_on_the_curves(cohort, dataset, derivatives, tmp_path):
    bids, out = (shutil.copytree(one, tmp_path / one.name) for one in (dataset, derivatives))
    norms = cohort / "out/group/desc-iqsm_norms.json"

    def warnings(cells):
        (bids / "participants.tsv").write_text(f"participant_id\tAge\tsex\nsub-01\t{cells}\n")
        assert run_app(bids, out, "--norms", norms) == 0
        return " ".join(sidecar(out, "sub-01_desc-iqsm_Chimap.json")["Warnings"])

    assert "norms" not in warnings("60\tmale")
    row = read_tsv(only(out, "*zscores.tsv"))[0]
    assert float(row["expected"]) == pytest.approx(0.06, abs=0.003)
    assert "Against your controls" in (out / "sub-01.html").read_text()
    assert validator_errors(out) == []
    assert "age of 85 lies outside the controls' 30 to 74" in warnings("85\tF")
    assert "no value of sex" in warnings("60\tn/a")
    assert not list(out.rglob("*zscores*"))

    content = json.loads(norms.read_text())
    for setting in content["settings"]:
        setting["values"] = ["7 T"] if setting["name"] == "protocol" else setting["values"]
    (norms := tmp_path / "other.json").write_text(json.dumps(content))
    assert "the controls' is 7 T" in warnings("60\tM")
    for options in (("--reference", "csf"), ("--method", "tkd")):
        assert run_app(bids, out, "--norms", norms, *options) == 64
    assert run_app(bids, out, "--norms", bids / "dataset_description.json") == 65


@pytest.mark.parametrize(
    ("choice", "model", "code"),
    [("group", "age", 64), ("group=PD", "1", 65), ("group=control", "age + volume_mm3", 64)],
)
def test_norms_that_cannot_be_made_are_refused(cohort, choice, model, code):
    options = ("--norms", choice, "--model", model, "--dry-run")
    assert run_app(cohort / "bids", cohort / "out", *options, level="group") == code
