"""One scan's time and memory, as ratios from one run. Run it on a machine that is otherwise idle.

With --device cuda the app runs on the GPU; the yardstick always runs on the CPU.
"""

import argparse
import json
import shutil
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.fft

from benchmarks.commands import LAST_VERSION, Cost, in_turns, last_release, run_app, run_participant
from benchmarks.files import anat, describe, save, voxels
from benchmarks.harness import ROOT, Bench, StoredEchoes, print_table, run_sections
from benchmarks.phantom.head import NUCLEI
from benchmarks.phantom.protocols import PROTOCOLS
from benchmarks.phantom.scores import score_map
from benchmarks.yardstick import published_seconds

# From echoes in memory to the map, as in the yardstick; the method's own stage is added.
RECONSTRUCTION_STAGES = ("checking the echoes", "total field", "background and sign")
FINE_VOXEL_RATIO = 10
EVERYTHING = "--atlas DGM --atlas wholebrain --separate-sources"
TURNS = 5


def release(bench: Bench) -> None:
    """The whole command on `3t`, against the last release's default."""
    phantom, old = bench.phantom("3t"), last_release(bench)
    runs = {
        f"Release {LAST_VERSION}": (old, ""),
        "The default": (ROOT, ""),
        **{
            f"`{o}`": (ROOT, o)
            for o in ("--separate-sources", "--atlas DGM --atlas wholebrain", EVERYTHING)
        },
    }
    run = partial(run_participant, bench, phantom)
    costs = in_turns([partial(run, *own.split(), source=s) for s, own in runs.values()], TURNS)
    rows = (
        [
            name,
            f"{cost.seconds:.1f} s, {cost.seconds / costs[0].seconds:.2f}×",
            f"{cost.peak_gb:.2f} GB",
        ]
        for name, cost in zip(runs, costs, strict=True)
    )
    print_table(["Run", "Time", "Peak memory"], rows)


def yardstick(bench: Bench) -> None:
    """The app on `3t` against the published iQSM and iQFM, run plainly."""
    phantom = bench.phantom("3t")
    plain_s = published_seconds(PROTOCOLS["3t"].shape, len(PROTOCOLS["3t"].echo_times_ms))
    ratios, stages = [], {}
    for method in bench.arguments.methods:
        for precision, flag in (("default", "0"), ("float32", "1")):
            cost = run_participant(bench, phantom, "--method", method, BIDS_QSM_FLOAT32=flag)
            record = anat(bench.work / "speed", f"desc-{method}_Chimap.json")
            seconds = json.loads(record.read_text())["SecondsPerStage"]
            own_s = sum(seconds[stage] for stage in (*RECONSTRUCTION_STAGES, method))
            scores = score_map(phantom, voxels(record.with_suffix(".nii.gz")))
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


def reruns(bench: Bench) -> None:
    """`3t` again with other options, against its first run."""
    phantom = bench.phantom("3t")
    first_s = run_participant(bench, phantom).seconds

    def row(option: str) -> list[str]:
        cost = run_app(phantom, bench.work / "speed", "participant", *option.split())
        return [f"`{option}`", f"{cost.seconds:.1f} s, {cost.seconds / first_s:.0%}"]

    options = ("--reference csf", "--output-spaces MNI152NLin2009cAsym", "--atlas none")
    print_table(["Option", f"Time, and against the first run's {first_s:.0f} s"], map(row, options))


def winograd(bench: Bench) -> None:
    """The whole command in float32, with that shortcut in the convolutions and without it."""
    phantom, without = bench.phantom("3t"), bench.work / "without-winograd"
    for name in ("bids_qsm", "models"):
        shutil.copytree(ROOT / name, without / name, dirs_exist_ok=True)
    shutil.copy(ROOT / "version", without)
    with (without / "bids_qsm" / "networks" / "convolution.py").open("a") as module:
        module.write("_winograd = _direct\n")
    run = partial(run_participant, bench, phantom, BIDS_QSM_FLOAT32="1")
    ours_s, plain_s = (c.seconds for c in in_turns([run, partial(run, source=without)], TURNS))
    print_table(
        ["With", "Without"], [[f"{ours_s:.1f} s", f"{plain_s:.1f} s, {plain_s / ours_s:.2f}×"]]
    )


def _interpolate(bench: Bench, dataset: Path) -> None:
    """`3t` with its k-space zero-filled."""
    echoes = StoredEchoes(bench.phantom("3t"))
    old = np.array(echoes.signals[0].shape)
    new = 16 * np.round(old * FINE_VOXEL_RATIO ** (1 / 3) / 16).astype(int)
    affine = echoes.affine @ np.diag([*(old / new), 1])
    for echo, (signal, sidecar) in enumerate(zip(echoes.signals, echoes.sidecars, strict=True), 1):
        spectrum = np.zeros(new, np.complex64)
        kept = np.ix_(*[np.fft.fftfreq(n, 1 / n).round().astype(int) for n in old])
        spectrum[kept] = scipy.fft.fftn(signal, norm="forward", workers=-1)
        fine = scipy.fft.ifftn(spectrum, norm="forward", overwrite_x=True, workers=-1)
        parts = {"mag": np.abs(fine), "phase": np.angle(fine) * (4096 / np.pi)}
        for part, volume in parts.items():
            path = anat(dataset, f"echo-{echo}_part-{part}_MEGRE.nii.gz")
            save(path, volume.round().astype(np.int16), affine, sidecar)
    describe(dataset, "Simulated head phantom")


def voxel_growth(bench: Bench) -> None:
    """Ten times the voxels."""

    def run(bids: Path) -> tuple[Cost, pd.Series]:
        cost = run_participant(bench, bids)
        table = pd.read_csv(anat(bench.work / "speed", "atlas-DGM_desc-iqsm_stats.tsv"), sep="\t")
        means_ppm = table[table["hemisphere"] == "both"].set_index("region")["mean_ppm"]
        return cost, means_ppm[list(NUCLEI)]

    usual, usual_ppm = run(bench.phantom("3t"))

    def row(name: str, dataset: Path) -> list[str]:
        cost, means_ppm = run(dataset)
        time = f"{cost.seconds:.0f} s, {cost.seconds / usual.seconds:.1f}×"
        change_ppb = 1000 * (means_ppm - usual_ppm).abs().max()
        return [name, time, f"{cost.peak_gb:.1f} GB", f"{change_ppb:.1f} ppb"]

    filled = bench.made("filled", lambda path: _interpolate(bench, path))
    rows = map(row, ("Interpolated", "Acquired so (`fine`)"), (filled, bench.phantom("fine")))
    print_table(["Scan", "Whole command", "Peak memory", "Largest change of a nucleus"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="for the app: cpu (default) or cuda")
    parser.add_argument("--methods", nargs="+", default=("iqsm", "xqsm"))
    sections = (release, yardstick, reruns, winograd, voxel_growth)
    run_sections(parser, sections)
