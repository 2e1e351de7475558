"""Several scans at once, in worker processes and within the memory."""

import functools
import os
import signal
import subprocess
import sys
import time

import pytest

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
        (Machine(2, 8, 1), [2] * 100, False, (1, 2)),
    ],
)
def test_the_cores_and_the_memory_decide_the_workers(machine, peaks_gb, has_gpu, expected):
    assert share_out(machine, [GIB * gb for gb in peaks_gb], has_gpu=has_gpu) == Sharing(*expected)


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
    assert "MEGRE.nii.gz: it needs about" in said
    assert "The group level: it needs about" in said
