"""What earlier releases wrote still opens. The fixtures are their own, from simulated data."""

import json
import shutil

import numpy as np
import pytest
import torch
from scipy import fft

from bids_qsm.cli.tools import main
from bids_qsm.dataset.derivatives.outputs import ScanOutputs
from bids_qsm.dataset.derivatives.transforms import read_warp
from bids_qsm.dataset.text.verdicts import read_verdicts
from bids_qsm.methods.catalogue import prepare_method, run_method
from bids_qsm.methods.local_field import boundary_value_field
from bids_qsm.physics.grids import fourier
from bids_qsm.physics.phase.unwrapped_field import fit_unwrapped_field
from bids_qsm.release import __version__
from bids_qsm.reports.participant import write_participant_report
from bids_qsm.training.recipe import read_recipe
from bids_qsm.workflows.scan.anatomy import warp_path
from tests.conversion_support import contents, convert, write_scan
from tests.support import (
    ROOT,
    Stored,
    ball,
    clone_results,
    coordinates,
    echoes_of,
    only,
    read_tsv,
    region_rows,
    run_app,
    sidecar,
    sphere_field,
    write_maps,
)

FIXTURES = ROOT / "tests" / "fixtures"
RELEASE = FIXTURES / "release-0.1.0"


@pytest.mark.parametrize("name", ["0.1.0/iqsm", "0.1.0/xqsm", "0.2.0/xqsm"])
def test_its_weights_give_the_map_that_they_gave_then(name, monkeypatch):
    folder = FIXTURES / f"release-{name}"
    assert read_recipe(folder / "recipe.toml").network.method == folder.name
    monkeypatch.setenv("BIDS_QSM_FLOAT32", "1")
    shape = (32, 32, 32)
    field_ppm = sphere_field(shape, 4, 0.2, (3, 1, 0)) + 0.01 * coordinates(shape)[0]
    total = fit_unwrapped_field(echoes_of(field_ppm, (0.004, 0.009, 0.016)), ball(shape, 12))
    options = prepare_method(folder.name, None, folder)
    maps = run_method(total, boundary_value_field(total), options)
    for volume, then in np.load(folder / "sphere.npz").items():
        np.testing.assert_allclose(
            getattr(maps, volume)[:, 16], then, atol=2e-4 * np.abs(then).max()
        )


def test_its_weights_have_no_data_step_to_scale(tmp_path, capsys):
    options = ("--weights", RELEASE / "iqsm", "--regularisation", 2)
    assert run_app(Stored.tiny().write(tmp_path / "bids"), tmp_path / "out", *options) == 64
    assert "no data step" in capsys.readouterr().err


def test_its_recipe_resumes_from_its_checkpoint(tmp_path, monkeypatch):
    # The checkpoint knows its data to the last bit, and their field was computed by SciPy.
    monkeypatch.setattr(fourier, "to_kspace", lambda v: torch.from_numpy(fft.rfftn(v.numpy())))
    monkeypatch.setattr(
        fourier, "to_image", lambda v, n: torch.from_numpy(fft.irfftn(v.numpy(), n))
    )
    shutil.copy(RELEASE / "iqsm" / "checkpoint.safetensors", tmp_path)
    (tmp_path / "maps").mkdir()
    words = (RELEASE / "iqsm" / "recipe.toml", tmp_path, "--data", write_maps(tmp_path / "maps", 3))
    monkeypatch.undo()
    assert main(["train", *map(str, words), "--minutes", "0"]) == 0
    assert json.loads((tmp_path / "training.json").read_text())["step"] == 2


@pytest.fixture(params=["0.1.0", "0.2.0", "0.3.0"])
def release(request):
    return request.param


@pytest.fixture
def old_output(tmp_path, release):
    return shutil.copytree(FIXTURES / f"release-{release}" / "derivatives", tmp_path / "out")


def test_its_results_are_reported_but_not_pooled_with_new_ones(
    old_output, release, dataset, derivatives
):
    page = write_participant_report(old_output, "01").read_text()
    assert f"bids-qsm {release}" in page
    assert ("data-consistency" in page) == (release != "0.1.0")
    then = region_rows(only(old_output, "*stats.tsv"))["caudate", "both"]["mean_ppm"]
    clone_results(derivatives, old_output, "02", template_space=False)
    assert run_app(dataset, old_output, level="group") == 0
    rows = read_tsv(old_output / "group" / "atlas-DGM_desc-iqsm_summary.tsv")
    caudate = [row for row in rows if (row["region"], row["hemisphere"]) == ("caudate", "both")]
    assert {row["bids_qsm_version"]: row["n"] for row in caudate} == {
        release: "1",
        __version__: "1",
    }
    assert caudate[0]["mean_ppm"] == then
    assert "Mixed versions" in (old_output / "group.html").read_text()


def test_the_verdicts_and_the_key_of_0_3_0_are_read(tmp_path):
    folder = FIXTURES / "release-0.3.0"
    verdicts = read_verdicts(folder / "verdicts.tsv", [])
    assert [one.row.name for one in verdicts if one.is_rejected] == ["sub-02_ses-1"]
    bids = shutil.copytree(folder / "converted", tmp_path / "study") / "bids"
    before = contents(bids / "sub-01")
    write_scan(tmp_path / "dicom", times_ms=(5, 10))
    assert convert(tmp_path / "dicom", bids) == 0
    sessions = "session_id\tage_at_visit\tdays_since_first_visit\nses-01\tn/a\t0\n"
    gained = {bids / "sub-01" / "sub-01_sessions.tsv": sessions.encode()}
    assert contents(bids / "sub-01") == before | gained
    assert [path.name for path in bids.glob("sub-*")] == ["sub-01"]


def test_the_transforms_of_0_3_0_are_read():
    folder = FIXTURES / "release-0.3.0" / "derivatives"
    to_head = read_warp(warp_path(ScanOutputs(folder, {"sub": "01"}, "iqsm")))
    to_template = read_warp(only(folder, "*from-MNI*to-iqsm*xfm.nii.gz"))
    points = torch.tensor([[10.0, -20, 5]])
    assert (to_template(to_head(points)) - points).norm() < 0.2


def test_a_rerun_redoes_its_maps_and_says_so(old_output, release, tmp_path):
    assert run_app(Stored.tiny().write(tmp_path / "bids"), old_output, "--atlas", "none") == 0
    assert sidecar(old_output)["Software"]["Version"] == __version__
    description = json.loads((old_output / "dataset_description.json").read_text())
    assert [entry["Version"] for entry in description["GeneratedBy"]] == [__version__, release]
