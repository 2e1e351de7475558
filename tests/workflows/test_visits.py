"""The group level on scans that are no repeats, and on visits that are not evenly spaced."""

import json

import numpy as np
import pytest

from bids_qsm.cli.tools import main
from bids_qsm.dataset.text.visit_days import odd_intervals
from tests.support import clone_results, only, read_tsv, run_app, save, set_means

pytestmark = pytest.mark.usefixtures("remembered_stages")


@pytest.fixture
def folders(tmp_path):
    (bids := tmp_path / "bids").mkdir()
    rows = "".join(f"sub-0{n}\t{('PD', 'control')[n % 2]}\n" for n in range(1, 9))
    (bids / "participants.tsv").write_text(f"participant_id\tgroup\n{rows}")
    return bids, tmp_path / "out"


def add_scan(derivatives, out, subject, entities, mean_ppm):
    clone_results(derivatives, out, subject, template_space=False, entities=entities)
    set_means(out, subject, mean_ppm, pattern=f"sub-{subject}{entities}_atlas-*stats.tsv")


def effects_ppb(bids, out, model):
    assert run_app(bids, out, "--model", model, "--regions", "putamen_L", level="group") == 0
    rows = read_tsv(out / "group" / "atlas-DGM_desc-iqsm_model.tsv")
    return {row["term"]: 1000 * float(row["estimate"]) for row in rows}


@pytest.mark.parametrize("entity", ["ce", "acq", "rec"])
def test_only_repeats_are_averaged_and_the_entity_can_be_a_term(derivatives, folders, entity):
    bids, out = folders
    for number in range(1, 9):
        mean_ppm = 0.1 + (0.001, -0.001)[number > 4]
        add_scan(derivatives, out, f"0{number}", "", mean_ppm)
        if number % 2 == 0:
            add_scan(derivatives, out, f"0{number}", f"_{entity}-x", mean_ppm + 0.04 + number / 1e5)
    assert effects_ppb(bids, out, "group")["group[PD]"] == pytest.approx(0, abs=0.01)
    assert "kept apart" in (out / "group.html").read_text()
    summary = read_tsv(out / "group" / "atlas-DGM_desc-iqsm_summary.tsv")
    assert {(row["variant"], row["n"]) for row in summary} == {
        (f"{entity} none", "8"),
        (f"{entity} x", "4"),
    }
    assert effects_ppb(bids, out, entity)[f"{entity}[x]"] == pytest.approx(40, abs=0.2)


def test_sessions_that_are_dates_are_numbered_and_give_the_days(derivatives, folders):
    bids, out = folders
    for number in range(1, 7):
        add_scan(derivatives, out, f"0{number}", f"_ses-2024010{number}", 0.1 + number / 100)
        later_ppm = 0.1305 + number / 100 + (-1) ** number / 1e4
        add_scan(derivatives, out, f"0{number}", f"_ses-2024020{number}", later_ppm)
    assert effects_ppb(bids, out, "session") == {"session[ses-2]": pytest.approx(30.5, abs=0.01)}
    slope = effects_ppb(bids, out, "days_since_first_visit")["days_since_first_visit"]
    assert slope == pytest.approx(30.5 / 31, abs=0.01)


def test_a_trial_is_told_once_plotted_from_baseline_and_has_a_reliability(
    derivatives, folders, capsys
):
    bids, out = folders
    values = 0.1 + np.random.default_rng(0).normal(0, 0.001, (8, 2)) + np.arange(8)[:, None] / 200
    values[:, 1] += 0.02
    for (number, visit), mean_ppm in np.ndenumerate(values):
        add_scan(derivatives, out, f"0{number + 1}", f"_ses-{('pre', 'post')[visit]}", mean_ppm)
    effects_ppb(bids, out, "group * session")
    lines = [line for line in capsys.readouterr().out.splitlines() if "putamen (L)" in line]
    assert "×" in lines[0]
    assert len(lines) == 3
    assert only(out / "group" / "figures", "*changesession.svg")
    assert set(effects_ppb(bids, out, "group + baseline(mean_ppm)")) == {
        "group[PD]",
        "baseline(mean_ppm)",
    }
    assert only(out / "group" / "figures", "*change.svg")
    assert not list(out.rglob("*reliability*"))

    assert run_app(bids, out, "--rescans", "pre", "ses-post", level="group") == 0
    row = read_tsv(out / "group" / "atlas-DGM_desc-iqsm_reliability.tsv")[0]
    assert float(row["within_sd"]) == pytest.approx(values.var(1, ddof=1).mean() ** 0.5, rel=1e-4)
    assert run_app(bids, out, "--rescans", "pre", "later", level="group") == 64


def test_an_interval_unlike_the_others_is_pointed_out():
    days = {f"sub-{n}": {"ses-1": 0, "ses-2": 85 + 3 * n, "ses-3": 180 + n} for n in range(5)}
    assert odd_intervals(days) == []
    (warning,) = odd_intervals(days | {"sub-late": {"ses-1": 0, "ses-2": 182}})
    assert warning.startswith("sub-late's ses-2 came 182 days")
    dated = {f"sub-{n}": {"ses-20240101": 0, f"ses-2024060{n}": 150 + n} for n in range(1, 5)}
    assert len(odd_intervals(dated | {"sub-soon": {"ses-20240101": 0, "ses-20240201": 31}})) == 1


@pytest.mark.parametrize(
    ("name", "metadata", "variant"),
    [
        ("acq-b", {"ContrastBolusAgent": "Dotarem"}, "ce gadolinium"),
        ("run-2", {"MTState": True}, "mt on"),
        ("flip-2", {}, "flip 2"),
    ],
)
def test_imported_maps_are_kept_apart_too(scan, folders, tmp_path, name, metadata, variant):
    for stem, content in (("sub-01_run-1", {}), (f"sub-01_{name}", metadata)):
        save(tmp_path / f"maps/{stem}_Chimap.nii", scan.chi_ppm * scan.brain, scan.affine)
        (tmp_path / f"maps/{stem}_Chimap.json").write_text(json.dumps(content))
    assert main(["import", str(tmp_path / "maps"), str(folders[1]), "--name", "other"]) == 0
    assert run_app(*folders, level="group") == 0
    rows = read_tsv(folders[1] / "group" / "atlas-DGM_desc-other_summary.tsv")
    assert {row["n"] for row in rows if variant in row["variant"]} == {"1"}
