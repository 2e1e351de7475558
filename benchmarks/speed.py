"""Time and memory, as ratios from one run. Run it on a machine that is otherwise idle.

With --device cuda the app runs on the GPU; the yardstick always runs on the CPU.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import scipy.fft
from harness import Bench, StoredEchoes, anat, print_table, run_sections, voxels

# From echoes in memory to the map, as in the yardstick; the method's own stage is added.
RECONSTRUCTION_STAGES = ("total field", "background and sign")
FINE_VOXEL_RATIO = 10
LARGE_COHORT = 1000
# Peak memory is inherited through fork, so a small process starts the app and reports on it.
_MEASURE = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


@dataclass(frozen=True)
class Cost:
    """Of one whole command."""

    seconds: float
    peak_gb: float


def _run(*arguments: object, **environment: str) -> Cost:
    command = [
        sys.executable,
        "-c",
        _MEASURE,
        sys.executable,
        "-m",
        "bids_qsm",
        *map(str, arguments),
    ]
    started = time.perf_counter()
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return Cost(time.perf_counter() - started, int(done.stdout) * 1024 / 1e9)


def _participant(bench: Bench, bids: Path, *options: object, **environment: str) -> Cost:
    output = bench.work / "speed"
    shutil.rmtree(output, ignore_errors=True)
    device = ("--device", bench.arguments.device)
    return _run(bids, output, "participant", *device, *options, **environment)


def yardstick(bench: Bench) -> None:
    """The app on `3t` against the published iQSM and iQFM, run plainly."""
    phantom = bench.phantom("3t")
    plain_s = bench.script("published-networks/time_plain.py").seconds()
    ratios, stages = [], {}
    for method in bench.arguments.methods:
        for precision, flag in (("default", "0"), ("float32", "1")):
            cost = _participant(bench, phantom, "--method", method, BIDS_QSM_FLOAT32=flag)
            record = anat(bench.work / "speed", f"desc-{method}_Chimap.json")
            seconds = json.loads(record.read_text())["SecondsPerStage"]
            own_s = sum(seconds[stage] for stage in (*RECONSTRUCTION_STAGES, method))
            scores = bench.score(phantom, voxels(record.with_suffix(".nii.gz")))
            name = f"`{method}`, {precision}"
            stages[name] = {"method" if k == method else k: v for k, v in seconds.items()}
            stages[name]["start-up and report"] = cost.seconds - sum(seconds.values())
            speeds = [f"{s:.1f} s, {plain_s / s:.1f}×" for s in (own_s, cost.seconds)]
            errors = [f"{scores[key]:.2f}" for key in ("nrmse", "dgm_error")]
            ratios.append([name, *speeds, f"{cost.peak_gb:.2f} GB", *errors])
    print(f"The yardstick took {plain_s:.0f} s.\n")
    header = ["Run", "Reconstruction", "Whole command", "Peak memory", "NRMSE %", "DGM error %"]
    print_table(header, ratios)
    names = next(iter(stages.values()))
    rows = ([name, *[f"{run[name]:.1f}" for run in stages.values()]] for name in names)
    print_table(["Seconds", *stages], rows)


def side_by_side(bench: Bench) -> None:
    """Two runs that share the same cores, against one that has them to itself."""
    phantom, device = bench.phantom("3t"), ("--device", bench.arguments.device)

    def seconds(name: str) -> float:
        output = bench.work / "side-by-side" / name
        return _run(phantom, output, "participant", "--overwrite", *device).seconds

    alone_s = seconds("alone")
    with ThreadPoolExecutor(2) as pool:
        together_s = max(pool.map(seconds, ("first", "second")))
    ratio = f"{together_s:.0f} s, {together_s / alone_s:.2f}×"
    print_table(["One run", "Two at once"], [[f"{alone_s:.0f} s", ratio]])


def _interpolated(bench: Bench) -> Path:
    """`3t` with its k-space zero-filled, as a scanner interpolates."""
    source, folder = bench.phantom("3t"), bench.work / "phantoms" / "fine"
    if (folder / "dataset_description.json").is_file():
        return folder
    echoes = StoredEchoes(source)
    old = np.array(echoes.signals[0].shape)
    new = 16 * np.round(old * FINE_VOXEL_RATIO ** (1 / 3) / 16).astype(int)
    affine = echoes.affine @ np.diag([*(old / new), 1])
    anat(folder, "any").parent.mkdir(parents=True, exist_ok=True)
    for echo, (signal, sidecar) in enumerate(zip(echoes.signals, echoes.sidecars, strict=True), 1):
        spectrum = np.zeros(new, np.complex64)
        kept = np.ix_(*[np.fft.fftfreq(n, 1 / n).round().astype(int) for n in old])
        spectrum[kept] = scipy.fft.fftn(signal, norm="forward", workers=-1)
        fine = scipy.fft.ifftn(spectrum, norm="forward", overwrite_x=True, workers=-1)
        parts = {"mag": np.abs(fine), "phase": np.angle(fine) * (4096 / np.pi)}
        for part, volume in parts.items():
            stem = anat(folder, f"echo-{echo}_part-{part}_MEGRE")
            nib.save(nib.Nifti1Image(volume.round().astype(np.int16), affine), f"{stem}.nii.gz")
            stem.with_suffix(".json").write_text(json.dumps(sidecar))
    shutil.copy(source / "dataset_description.json", folder)
    return folder


def voxel_growth(bench: Bench) -> None:
    """Ten times the voxels, under --mem-gb 12."""
    datasets, rows = (bench.phantom("3t"), _interpolated(bench)), []
    counts = [
        np.prod(nib.Nifti1Image.from_filename(anat(d, "echo-1_part-mag_MEGRE.nii.gz")).shape)
        for d in datasets
    ]
    for method in bench.arguments.methods:
        usual, fine = (_participant(bench, d, "--method", method, "--mem-gb", 12) for d in datasets)
        times = f"{fine.seconds:.0f} s, {fine.seconds / usual.seconds:.1f}×"
        rows.append(
            [f"`{method}`", f"{counts[1] / counts[0]:.1f}×", times, f"{fine.peak_gb:.1f} GB"]
        )
    print_table(["Method", "Voxels", "Whole command", "Peak memory"], rows)


def _copy_subject(source: Path, folder: Path, count: int) -> Path:
    """A dataset, raw or derived, with sub-01 many times over; images are links."""
    shutil.rmtree(folder, ignore_errors=True)
    for subject in (f"sub-{number:02d}" for number in range(1, count + 1)):
        for path in (source / "sub-01").rglob("*.*"):
            copy = folder / str(path.relative_to(source)).replace("sub-01", subject)
            copy.parent.mkdir(parents=True, exist_ok=True)
            if path.suffix == ".json":
                copy.write_text(path.read_text().replace("sub-01", subject))
            else:
                copy.symlink_to(path)
    for path in source.glob("*.json"):
        shutil.copy(path, folder)
    return folder


def subject_growth(bench: Bench) -> None:
    """Memory over a run of several subjects, start-up in a large dataset, and the group level."""
    small = bench.phantom("small")
    datasets = {
        n: _copy_subject(small, bench.work / f"cohort-{n}", n) for n in (1, 2, 6, LARGE_COHORT)
    }
    peaks = [f"{_participant(bench, datasets[n]).peak_gb:.2f}" for n in (1, 2, 6)]
    derived = _copy_subject(bench.work / "speed", bench.work / "cohort-derived", LARGE_COHORT)
    group = _run(datasets[LARGE_COHORT], derived, "group")
    one_s, many_s = (
        min(
            _participant(bench, datasets[n], "--participant-label", "01", "--dry-run").seconds
            for _ in range(3)
        )
        for n in (1, LARGE_COHORT)
    )
    help_s = statistics.median(_run("--help").seconds for _ in range(5))
    rows = [
        ["Peak memory over 1, 2 and 6 subjects of `small`", f"{', '.join(peaks)} GB"],
        [
            f"Starting on one subject of 1, and of {LARGE_COHORT:,}",
            f"{one_s:.2f} s, {many_s:.2f} s",
        ],
        [
            f"Group level of {LARGE_COHORT:,} subjects",
            f"{group.seconds:.1f} s, {group.peak_gb:.2f} GB",
        ],
        ["`--help`", f"{help_s:.2f} s"],
    ]
    print_table(["Measure", "Result"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="for the app: cpu (default) or cuda")
    parser.add_argument("--methods", nargs="+", default=("iqsm", "xqsm"))
    sections = (yardstick, side_by_side, voxel_growth, subject_growth)
    run_sections(parser, {section.__name__.replace("_", "-"): section for section in sections})
