"""Several scans at once, in worker processes and within the memory."""

import functools
import os
import platform
import re
import signal
import subprocess
import sys
import time

import nibabel as nib
import numpy as np
import pytest

from bids_qsm import limits
from bids_qsm.workflows.running import resources
from bids_qsm.workflows.running.processes import Pool, WorkerDiedError, taking_turns
from bids_qsm.workflows.running.resources import GIB, Machine, Sharing, share_out
from tests.support import Stored, run_app

QUICK = ("--method", "tkd", "--atlas", "none")


@pytest.mark.parametrize(
    ("machine", "peaks_gb", "has_gpu", "expected"),
    [
        (Machine(16, None, 64), [2] * 100, False, (16, 1)),
        (Machine(16, 4, 64), [2] * 100, False, (4, 4)),
        (Machine(16, None, 9), [2] * 100, False, (4, 4)),
        (Machine(16, None, 9), [7, 1, 1, 1], False, (2, 8)),
        (Machine(16, None, 64), [2], False, (1, 16)),
        (Machine(16, None, 64), [2] * 100, True, (4, 4)),
        (Machine(256, None, 500), [2] * 100, False, (63, 4)),
        (Machine(2, 8, 1), [2] * 100, False, (1, 2)),
    ],
)
def test_the_cores_and_the_memory_decide_the_workers(
    machine, peaks_gb, has_gpu, expected, monkeypatch
):
    monkeypatch.setattr(resources, "available_memory_bytes", lambda: 128 * GIB)
    assert share_out(machine, [GIB * gb for gb in peaks_gb], has_gpu=has_gpu) == Sharing(*expected)


@pytest.mark.parametrize(("mem_gb", "spare_gb"), [(64, 3), (11.5, 3), (11, 0)])
def test_workers_keep_freed_memory_only_within_the_cap(mem_gb, spare_gb, monkeypatch):
    monkeypatch.setattr(resources, "available_memory_bytes", lambda: 128 * GIB)
    sharing = share_out(Machine(2, None, mem_gb), [3 * GIB, 2 * GIB, GIB])
    assert (sharing.workers, sharing.spare_bytes) == (2, spare_gb * GIB)


THRESHOLDS = ("MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_")


@pytest.mark.parametrize("name", THRESHOLDS)
def test_a_users_own_threshold_reaches_the_workers(name, monkeypatch):
    monkeypatch.setenv(name, "1000000")
    with Pool(os.getenv, 2, 1, spare_bytes=GIB).results([name]) as results:
        assert dict(results) == {name: "1000000"}


def kept_mib(freed_mib):
    before = limits._resident_bytes()
    np.ones(freed_mib * limits.MIB, np.uint8)
    limits.return_free_memory()
    return (limits._resident_bytes() - before) / limits.MIB


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="Others have no such settings.")
def test_a_worker_gives_back_what_passes_its_spare_memory(monkeypatch):
    for name in THRESHOLDS:
        monkeypatch.delenv(name, raising=False)
    with Pool(kept_mib, 2, 1, spare_bytes=GIB).results([100, 1000]) as results:
        kept = dict(results)
    assert kept[100] > 80
    assert kept[1000] < 20


def risky(task):
    if task == "die":
        os.kill(os.getpid(), signal.SIGKILL)
    with taking_turns():
        started = time.time()
        time.sleep(0.2)
        return started, time.time(), 1 / task


def test_a_killed_worker_costs_only_its_task_and_workers_take_turns():
    with Pool(risky, 2, 1).results([1, "die", 2, 0, 4]) as results:
        found = dict(results)
    assert isinstance(found.pop(0), ZeroDivisionError)
    assert isinstance(death := found.pop("die"), WorkerDiedError)
    assert str(death) == "signal SIGKILL"
    assert {task: result[2] for task, result in found.items()} == {1: 1, 2: 0.5, 4: 0.25}
    times = [moment for result in sorted(found.values()) for moment in result[:2]]
    assert times == sorted(times)


@pytest.fixture
def bids(tmp_path):
    for subject in ("01", "02", "03"):
        Stored.tiny().write(tmp_path / "bids", subject)
    return tmp_path / "bids"


def test_workers_give_the_files_of_one_scan_at_a_time(bids, tmp_path, capsys):
    next(bids.glob("sub-03/anat/*echo-2*mag*.nii.gz")).write_bytes(b"cut short")
    for cores in (1, 2):
        options = ("--nprocs", cores, "--omp-nthreads", 1)
        assert run_app(bids, tmp_path / str(cores), *QUICK, *options) == 65
    assert "2 workers of 1 thread" in (shown := capsys.readouterr().out)
    assert shown.count("Starting sub-02") == 2
    paths = [p for p in (tmp_path / "1").glob("sub-*/**/*.*") if "Chimap.json" not in p.name]
    assert len(paths) > 20
    for path in paths:
        assert (tmp_path / "2" / path.relative_to(tmp_path / "1")).read_bytes() == path.read_bytes()


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_ends_every_worker(bids, tmp_path, number, code):
    words = [sys.executable, "-u", "-m", "bids_qsm", bids, tmp_path / "out", "participant", *QUICK]
    # A shell's background job ignores Ctrl-C, and passes that on.
    heeding = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        [*words, "--nprocs", "2"], stdout=subprocess.PIPE, text=True, preexec_fn=heeding
    ) as app:
        next(line for line in app.stdout if line.startswith("Starting"))
        app.send_signal(number)
        # The workers share its output, which ends only when the last of them has.
        assert "Scans: " not in app.stdout.read()
    assert app.returncode == code


def test_a_cap_that_cannot_be_kept_is_refused_with_the_need(bids, derivatives, tmp_path, capsys):
    assert run_app(bids, tmp_path / "out", *QUICK, "--mem-gb", 0.4) == 65
    assert run_app(bids, derivatives, "--mem-gb", 0.8, "--dry-run", level="group") == 65
    said = capsys.readouterr().err
    assert said.count("The largest scan, sub-01: it needs about") == 1
    assert not (tmp_path / "out").exists()
    assert "The group level: it needs about" in said


def test_a_refusal_for_memory_leaves_finished_results_as_they_are(bids, tmp_path):
    options, out = (*QUICK, "--participant-label", "01"), tmp_path / "out"
    assert run_app(bids, out, *options) == 0
    before = sorted(out.rglob("*"))
    assert run_app(bids, out, *options, "--reference", "none", "--mem-gb", 0.4) == 65
    assert sorted(out.rglob("*")) == before
    assert run_app(bids, out, *options, "--mem-gb", 0.4) == 0


def test_the_need_counts_a_large_t1w_and_the_maps_in_its_space(bids, tmp_path, capsys):
    header = nib.Nifti1Image(np.zeros((1, 1, 1), np.uint8), np.diag([0.4, 0.4, 0.4, 1])).header
    header.set_data_shape((500, 500, 400))
    header["vox_offset"] = 352
    with (bids / "sub-02" / "anat" / "sub-02_T1w.nii").open("wb") as file:
        file.write(header.binaryblock)
        file.truncate(352 + 500 * 500 * 400)

    def need_gb(*options):
        assert run_app(bids, tmp_path / "out", "--dry-run", "--mem-gb", 2, *options) == 65
        return float(re.search(r"sub-02: it needs about (\S+) GB", capsys.readouterr().err)[1])

    assert 2.5 < need_gb() < need_gb("--output-spaces", "T1w", "--separate-sources")


def test_what_is_said_of_the_machine_is_in_the_log(bids, tmp_path):
    assert run_app(bids, tmp_path / "out", *QUICK, "--mem-gb", 1e5) == 0
    [log] = (tmp_path / "out" / "logs").glob("*.log")
    assert "--mem-gb is lowered" in log.read_text()


def test_options_that_ask_for_more_than_there_is_are_pointed_out():
    notes = Machine(5000, 6000, 1e5).notes
    assert [note.split()[0] for note in notes] == ["--nprocs", "--omp-nthreads", "--mem-gb"]
    assert not Machine(1, 1, 0.1).notes


def test_a_reader_that_leaves_does_not_disturb_the_run(bids, tmp_path):
    words = [sys.executable, "-m", "bids_qsm", bids, tmp_path / "out", "participant", *QUICK]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*words, "--dry-run"], text=True, **pipes) as app:
        app.stdout.close()
        assert "BrokenPipe" not in app.stderr.read()
    assert app.returncode == 0
