import errno
import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from bids_qsm import run_participant
from bids_qsm.release import bundled
from bids_qsm.workflows.reconstruction import field, inversion
from tests.support import QUICK, Stored, edit_sidecars, only, run_app, sidecar, voxels

pytestmark = pytest.mark.usefixtures("remembered_stages")

QUICK_OPTIONS = {"method": "tkd", "atlas": "none"}


@pytest.fixture
def bids(tmp_path):
    return Stored.tiny().write(tmp_path / "bids")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def assert_nothing_is_half_written(out):
    for path in out.rglob("sub-*"):
        if path.suffix == ".json":
            listed = json.loads(path.read_text()).get("Outputs", [])
            assert all((out / name).is_file() for name in listed)
        elif path.suffix == ".gz":
            assert voxels(path).shape == (33, 36, 31)


def test_one_bad_scan_does_not_stop_the_others(bids, out, capsys):
    for subject in ("02", "03"):
        Stored.tiny().write(bids, subject)
    damaged = only(bids / "sub-02", "*echo-2_part-phase*.nii.gz")
    whole = damaged.read_bytes()
    damaged.write_bytes(whole[:2000])
    assert run_app(bids, out, *QUICK) == 65
    shown = capsys.readouterr()
    assert "2 processed, 0 up to date, 1 failed" in shown.out
    assert damaged.name in shown.err
    assert "Traceback" not in shown.err
    assert sorted(path.name[:6] for path in out.rglob("*Chimap.nii.gz")) == ["sub-01", "sub-03"]
    assert damaged.name in (out / "sub-02.html").read_text()

    damaged.write_bytes(whole)
    assert run_participant(bids, out, **QUICK_OPTIONS).processed == ["sub-02"]
    assert damaged.name not in (out / "sub-02.html").read_text()


def test_an_unforeseen_error_is_one_scans_failure(bids, out, monkeypatch, capsys):
    monkeypatch.setattr(field, "reliable_mask", lambda *_: 1 / 0)
    assert run_app(bids, out, *QUICK) == 65
    assert "sub-01: processing stopped (ZeroDivisionError" in capsys.readouterr().err


def test_a_rerun_redoes_only_what_changed(bids, out, tmp_path):
    weights = Path(shutil.copy(bundled("models") / "deepqsm.safetensors", tmp_path))
    options = {"method": "deepqsm", "atlas": "none", "weights": weights}

    def redone(**changes):
        options.update(changes)
        summary = run_participant(bids, out, **options)
        assert not summary.failed
        return bool(summary.processed)

    assert redone()
    assert not redone(nprocs=torch.get_num_threads())
    os.utime(only(bids, "*echo-1_part-mag*.nii.gz"))
    assert not redone()
    assert redone(reference="none")
    edit_sidecars(bids, lambda content: content.update(MagneticFieldStrength=7))
    assert redone()
    stored = Stored.tiny()
    stored.common["MagneticFieldStrength"] = 7
    stored.magnitude[0, 0, 0, 0] += 0.01
    stored.write(bids)
    assert redone()
    weights.write_bytes(weights.read_bytes().replace(b'seed\\": 0', b'seed\\": 1'))
    assert redone()
    only(out, "*localfield.nii.gz").unlink()
    assert redone()
    assert not redone()
    assert redone(overwrite=True)


def _killed_at_rename(count, bids, out):
    rename, done = Path.replace, iter(range(1, 1000))

    def dying(self, target):
        if next(done) == count:
            os.kill(os.getpid(), signal.SIGKILL)
        return rename(self, target)

    Path.replace = dying
    sys.exit(run_app(bids, out, *QUICK, "--reference", "none", "--overwrite"))


@pytest.fixture(scope="module")
def processes():
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["bids_qsm.api", "tests.support", "pytest"])
    return context


@pytest.mark.parametrize("count", [1, 7, 14, 15, 16])
def test_after_sigkill_no_result_is_a_mixture_and_a_rerun_completes(bids, out, processes, count):
    assert run_app(bids, out, *QUICK) == 0
    earlier = voxels(only(out, "*Chimap.nii.gz"))
    process = processes.Process(target=_killed_at_rename, args=(count, bids, out))
    process.start()
    process.join()
    assert process.exitcode == -signal.SIGKILL
    assert_nothing_is_half_written(out)
    if list(out.rglob("*Chimap.json")):
        unchanged = (voxels(only(out, "*Chimap.nii.gz")) == earlier).all()
        assert unchanged == (sidecar(out)["Reference"]["Region"] == "brain")
    assert run_app(bids, out, *QUICK, "--reference", "none") == 0
    assert sidecar(out)["Reference"]["Region"] == "none"
    assert "are not referenced" in (out / "sub-01.html").read_text()
    assert not list((out / "sub-01").rglob("*.partial"))


@pytest.mark.parametrize("room", [0, 9, 15])
def test_a_full_disk_is_an_error_and_a_rerun_completes(bids, out, monkeypatch, capsys, room):
    written = iter(range(1000))

    def flush(_):
        if next(written) >= room:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", flush)
        assert run_app(bids, out, *QUICK) == 73
    assert "No space left on device" in capsys.readouterr().err
    assert not list(out.rglob("*Chimap.json")) + list(out.rglob("*.partial"))
    assert_nothing_is_half_written(out)
    assert run_participant(bids, out, **QUICK_OPTIONS).processed == ["sub-01"]


def _one_task(bids, out, subject, method):
    options = ("--participant-label", subject, "--method", method, "--nprocs", 1)
    sys.exit(run_app(bids, out, *options, "--atlas", "none"))


def test_many_processes_share_one_output_folder(bids, out, processes):
    Stored.tiny().write(bids, "02")
    tasks = [("01", "tkd"), ("01", "tkd"), ("01", "tv"), ("02", "tkd")]
    running = [processes.Process(target=_one_task, args=(bids, out, *task)) for task in tasks]
    for process in running:
        process.start()
    for process in running:
        process.join()
    assert [process.exitcode for process in running] == [0] * 4
    assert_nothing_is_half_written(out)
    assert len(list(out.rglob("*Chimap.json"))) == 3
    assert (out / "sub-01.html").read_text().count('class="scan"') == 2


def test_neither_the_input_nor_home_is_written_to(bids, out, tmp_path):
    def state():
        return {path: path.stat().st_mtime_ns for path in (bids, *bids.rglob("*"))}

    before = state()
    # Not even root can make a folder inside a file.
    home = bids / "dataset_description.json" / "home"
    command = [sys.executable, "-m", "bids_qsm", bids, out, "participant", *QUICK]
    done = subprocess.run(command, env={"HOME": str(home)}, capture_output=True, text=True)
    assert done.returncode == 0
    assert all(line.startswith("Warning: sub-01") for line in done.stderr.splitlines())
    assert state() == before


def test_an_unknown_user_without_a_home_can_filter_scans(bids, out, tmp_path):
    (tmp_path / "filter.json").write_text('{"gre": {"acquisition": null}}')
    unknown = (
        "import os, runpy; os.getuid = lambda: 54321; runpy.run_module('bids_qsm', {}, '__main__')"
    )
    options = ("--dry-run", "--bids-filter-file", tmp_path / "filter.json", *QUICK)
    command = [sys.executable, "-c", unknown, bids, out, "participant", *options]
    assert "Would process sub-01" in subprocess.check_output(command, env={}, text=True)


def test_a_gpu_without_enough_memory_hands_over_to_the_cpu(bids, out, monkeypatch):
    real, calls = inversion.run_method, []

    def first_runs_out(*arguments):
        calls.append(arguments)
        if len(calls) == 1:
            raise torch.OutOfMemoryError
        return real(*arguments)

    monkeypatch.setattr(inversion, "run_method", first_runs_out)
    assert run_app(bids, out, *QUICK) == 0
    assert "made on the CPU" in " ".join(sidecar(out)["Warnings"])


def test_weights_load_once_a_run(bids, out, monkeypatch):
    from bids_qsm.networks import weights

    real, loaded = weights.load_network, []
    monkeypatch.setattr(weights, "load_network", lambda path: loaded.append(path) or real(path))
    Stored.tiny().write(bids, "02")
    assert len(run_participant(bids, out, atlas="none").processed) == 2
    assert len(loaded) == 1
