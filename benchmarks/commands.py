"""The time and the peak memory of whole commands."""

import compileall
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness import ROOT, Bench

LAST_RELEASE, LAST_VERSION = "16f21ef", "0.3.0"
# Peak memory is inherited through fork, so a small process starts the app and reports on it.
_MEASURE = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


@dataclass(frozen=True)
class Cost:
    """Of one whole command. The peak is that of its largest process."""

    seconds: float
    peak_gb: float


def in_turns(runs: Sequence[Callable[[], Cost]], turns: int) -> list[Cost]:
    """Each run's median time and highest peak. They take turns, as a machine's speed drifts."""
    rounds = [[run() for run in runs] for _ in range(turns)]
    return [
        Cost(statistics.median(c.seconds for c in costs), max(c.peak_gb for c in costs))
        for costs in zip(*rounds, strict=True)
    ]


def last_release(bench: Bench) -> Path:
    """A checkout of it, from the git history."""
    checkout = bench.work / LAST_RELEASE
    if not checkout.is_dir():
        bench.work.mkdir(parents=True, exist_ok=True)
        archive = checkout.with_suffix(".tar")
        subprocess.run(["git", "archive", "--output", archive, LAST_RELEASE], cwd=ROOT, check=True)
        shutil.unpack_archive(archive, checkout)
    # Python would otherwise compile each within its first timed run.
    for source in (checkout, ROOT):
        compileall.compile_dir(source / "bids_qsm", quiet=1)
    return checkout


def run_app(*arguments: object, source: Path = ROOT, **environment: str) -> Cost:
    """Run bids-qsm from the checkout in `source`."""
    app = [sys.executable, "-m", "bids_qsm", *map(str, arguments)]
    started = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", _MEASURE, *app],
        cwd=source,
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        sys.exit(done.stderr)
    return Cost(time.perf_counter() - started, int(done.stdout) * 1024 / 1e9)


def run_participant(
    bench: Bench, bids: Path, *options: object, source: Path = ROOT, **environment: str
) -> Cost:
    """The participant level, into the emptied folder `speed`."""
    output = bench.work / "speed"
    shutil.rmtree(output, ignore_errors=True)
    device = ("--device", bench.arguments.device)
    return run_app(bids, output, "participant", *device, *options, source=source, **environment)
