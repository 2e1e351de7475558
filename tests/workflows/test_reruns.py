"""No result may be stale: a rerun gives what a fresh run does, and a group only what holds."""

import json
import shutil

import numpy as np
import pytest

from bids_qsm.settings import PARTICIPANT_OPTIONS, flag
from tests.support import (
    NAME,
    QUICK,
    ROOT,
    Stored,
    ball,
    edit_sidecars,
    only,
    read_tsv,
    run_app,
    save,
    sidecar,
    voxels,
    write_atlas,
)

pytestmark = pytest.mark.usefixtures("remembered_stages")

STORED = Stored.tiny()
SHAPE = STORED.magnitude.shape[1:]


def body(radius_mm, centre=(0, 0, 0)):
    return ball(SHAPE, radius_mm, centre).numpy().astype("u1")


def files_of(out):
    files = {str(p.relative_to(out)): p.read_bytes() for p in (out / "sub-01").rglob("*.*")}
    records = [name for name in files if name.endswith("tkd_Chimap.json") and "space" not in name]
    return files | {n: json.loads(files[n]) | {"SecondsPerStage": None} for n in records}


def changes(top):
    """Each step changes files, and yields the options that it sets; None takes one away."""
    anat, other = top / "bids/sub-01/anat", top / "other/sub-01/anat"

    def write(path, volume, shift_mm=0):
        return save(path, volume, STORED.affine + shift_mm * np.eye(4, k=3))

    yield {}
    write(anat / "sub-01_echo-2_part-mag_MEGRE.nii.gz", 0.98 * STORED.magnitude[1])
    yield {}
    edit_sidecars(top / "bids", lambda c: c.update(EchoTime=1.02 * c["EchoTime"]))
    yield {"swi": True, "field_strength": 1.5}
    yield {"regularisation": None, "background": "vsharp", "phase_sign": "negative"}
    yield {"b0_direction": (0, 0.2, 1), "swi": None}
    (top / "filter.json").write_text('{"echo": [1, 3]}')
    yield {"bids_filter_file": top / "filter.json"}
    (top / "filter.json").write_text('{"echo": 3}')
    yield {}
    write(other / "sub-01_desc-brain_mask.nii", body(13))
    yield {"bids_filter_file": None, "masks": top / "other"}
    write(other / "sub-01_desc-brain_mask.nii", body(12))
    yield {"separate_sources": True}
    yield {"relaxivity": 100}
    write(other / "sub-01_R2map.nii", np.full(SHAPE, 13, "f4"))
    yield {"r2_maps": top / "other"}
    write(other / "sub-01_R2map.nii", np.full(SHAPE, 12, "f4"))
    yield {}
    labels = write(other / "sub-01_desc-one_dseg.nii", np.pad(body(4, (3, 1, 0)), 2), shift_mm=-2)
    labels.with_suffix(".tsv").write_text("index\tname\n1\tcore\n")
    yield {"labels": top / "other", "separate_sources": None, "relaxivity": None, "r2_maps": None}
    labels.with_suffix(".tsv").write_text("index\tname\n1\tmiddle\n")
    yield {"reference": "middle"}
    for path in other.glob("*desc-one*"):
        path.rename(path.with_name(path.name.replace("desc-one", "space-FLAIR_desc-one")))
    yield {}
    write(other / "sub-01_FLAIR.nii", np.pad(STORED.magnitude[0], 2), shift_mm=-2)
    yield {}
    write(other / "sub-01_label-lesion_mask.nii", body(2, (-6, 0, 0)) + 2 * body(2, (0, 7, 0)))
    yield {"lesions": top / "other", "labels": None, "reference": "none"}
    yield {"lesion_label": (2,)}
    yield {"microbleeds": True}
    write(top / "drawn.nii", 2 * body(3, (0, -6, 0)))
    (top / "inputs.tsv").write_text("participant_id\tlesions\tmask\nsub-01\tdrawn.nii\tnone\n")
    yield {"inputs": top / "inputs.tsv"}
    write(anat / "sub-01_T1w.nii", STORED.magnitude[0])
    yield {"atlas": write_atlas(top / "atlas-mine_dseg"), "output_spaces": ("T1w",)}
    write_atlas(top / "atlas-mine_dseg", "index\tname\n7\tone\n40000\ttwo\n")
    yield {"output_spaces": None}
    write(anat / "sub-01_T1w.nii", STORED.magnitude[1])
    yield {}


def test_after_a_change_of_any_input_or_option_a_rerun_equals_a_fresh_run(tmp_path, capsys):
    bids, out = STORED.write(tmp_path / "bids"), tmp_path / "out"
    options, tried, before = {"method": "tkd", "atlas": "none"}, {"weights"}, None
    for step, changed in enumerate(changes(tmp_path)):
        options, tried = options | changed, tried | set(changed)
        words = []
        for name, value in options.items():
            values = value if isinstance(value, tuple) else () if value is True else (value,)
            words += [] if value is None else [flag(name), *values]
        fresh = tmp_path / f"fresh-{step}"
        assert [run_app(bids, folder, *words) for folder in (out, fresh)] == [0, 0]
        assert files_of(out) == files_of(fresh) != before, (step, changed)
        before, _ = files_of(out), capsys.readouterr()
        assert run_app(bids, out, *words) == 0
        assert "1 up to date" in capsys.readouterr().out
    assert set(PARTICIPANT_OPTIONS) - tried <= {"omp_nthreads"}


def test_other_weights_or_another_regularisation_redo_the_map(tmp_path, capsys):
    bids, out = STORED.write(tmp_path / "bids"), tmp_path / "out"
    common = ("--method", "xqsm", "--atlas", "none")
    assert run_app(bids, out, *common) == 0
    for option in (
        ("--weights", ROOT / "tests/fixtures/release-0.2.0/xqsm"),
        ("--regularisation", 2),
    ):
        capsys.readouterr()
        assert run_app(bids, out, *common, *option, "--dry-run") == 0
        assert "stages: reconstruction" in capsys.readouterr().out


def test_an_earlier_atlas_goes_once_its_values_would_differ(tmp_path):
    bids, out = STORED.write(tmp_path / "bids"), tmp_path / "out"
    assert run_app(bids, out, "--method", "tkd", "--separate-sources") == 0
    assert run_app(bids, out, *QUICK, "--separate-sources") == 0
    assert "para_ppm" in only(out, "*DGM*stats.tsv").read_text()
    assert run_app(bids, out, *QUICK, "--separate-sources", "--relaxivity", 100) == 0
    assert not list((out / "sub-01").rglob("*DGM*"))


def test_a_second_method_with_another_mask_leaves_the_first_ones_files(tmp_path, capsys):
    bids, out = STORED.write(tmp_path / "bids"), tmp_path / "out"
    save(tmp_path / "masks/sub-01_mask.nii", body(11), STORED.affine)
    second = ("--method", "tv", "--atlas", "none", "--masks", tmp_path / "masks")
    assert run_app(bids, out, *QUICK) == 0
    first = files_of(out)
    assert run_app(bids, out, *second) == run_app(bids, out, *second, "--reference", "none") == 0
    assert first.items() <= files_of(out).items()
    np.testing.assert_array_equal(voxels(only(out, "*desc-tvBrain_mask.nii.gz")), body(11))
    assert only(out, "*desc-tv_R2starmap.nii.gz").name in " ".join(
        sidecar(out, "*tv_Ch*.json")["Warnings"]
    )
    capsys.readouterr()
    assert run_app(bids, out, *QUICK) == 0
    assert "1 up to date" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["*01_desc-iqsm_Chimap.nii.gz", "*stats.tsv"])
def test_a_truncated_file_is_not_summarised_and_is_made_again(
    dataset, derivatives, tmp_path, capsys, name
):
    out = shutil.copytree(derivatives, tmp_path / "out")
    whole = (path := only(out / "sub-01", name)).read_bytes()
    path.write_bytes(whole[: whole.index(b"\n", len(whole) // 2) + 1])
    assert run_app(dataset, out, level="group") == 18
    assert run_app(dataset, out) == 0
    assert f"{path.name} is missing, damaged or changed" in capsys.readouterr().err
    assert path.read_bytes() == whole


@pytest.fixture
def two_runs(tmp_path):
    for run in (1, 2):
        bids = STORED.write(tmp_path / "bids", name=NAME.replace("_echo", f"_run-{run}_echo"))
    assert run_app(bids, tmp_path / "out", "--method", "tkd") == 0
    return bids, tmp_path / "out"


def summarised(bids, out):
    assert run_app(bids, out, level="group") == 0
    rows = read_tsv(only(out / "group", "*stats.tsv"))
    return sorted({row["scan"][7:] for row in rows if row["left_out"] in ("no", "n/a")})


def test_a_deleted_or_changed_scan_is_left_out_unless_all_images_are_gone(two_runs, capsys):
    bids, out = two_runs
    assert summarised(bids, out) == ["run-1", "run-2"]
    edit_sidecars(bids, lambda c: c.update(EchoTime=0.02), "sub-01/anat/*run-1_echo-3*.json")
    assert summarised(bids, out) == ["run-2"]
    assert "echoes have changed" in capsys.readouterr().err
    for path in bids.rglob("*run-1*"):
        path.unlink()
    assert summarised(bids, out) == ["run-2"]
    assert "no longer in the dataset: sub-01_run-1" in capsys.readouterr().err
    shutil.rmtree(bids / "sub-01")
    assert summarised(bids, out) == ["run-1", "run-2"]


@pytest.mark.parametrize("change", ["cut short", "replaced", "field strength", "touched"])
def test_a_result_whose_input_has_changed_is_left_out(two_runs, change):
    bids, out = two_runs
    path = only(bids, "*run-1_echo-3*phase*.nii.gz")
    whole = path.read_bytes()
    if change == "field strength":
        edit_sidecars(bids, lambda c: c.update(MagneticFieldStrength=7), "sub-01/*/*run-1*.json")
    else:
        path.write_bytes({"cut short": whole[:999], "replaced": whole[::-1]}.get(change, whole))
    assert ("run-1" in summarised(bids, out)) == (change == "touched")


def test_a_result_whose_rerun_was_interrupted_is_left_out(two_runs, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    bids, out = two_runs
    edit_sidecars(bids, lambda c: c.update(MagneticFieldStrength=7), "sub-01/anat/*run-1*.json")
    monkeypatch.setattr("bids_qsm.workflows.reconstruction.job.fit_head_field", interrupt)
    assert run_app(bids, out, "--method", "tkd") == 130
    assert summarised(bids, out) == ["run-2"]
