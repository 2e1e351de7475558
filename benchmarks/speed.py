"""One scan's time and memory, as ratios from one run. Run it on a machine that is otherwise idle.

With --device cuda the app runs on the GPU; the yardstick always runs on the CPU.
"""

import argparse
import json
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np
import scipy.fft
from commands import run_app, run_participant, typical
from harness import ROOT, Bench, StoredEchoes, anat, print_table, run_sections, voxels

# From echoes in memory to the map, as in the yardstick; the method's own stage is added.
RECONSTRUCTION_STAGES = ("checking the echoes", "total field", "background and sign")
FINE_VOXEL_RATIO = 10
FIRST_RELEASE = "b8fcc2b"
# The two take turns, because a machine's speed drifts.
TURNS = 3


def release(bench: Bench) -> None:
    """The whole default command on `3t`, against release 0.1.0's. It needs the git history."""
    phantom, old = bench.phantom("3t"), bench.work / FIRST_RELEASE
    archive = old.with_suffix(".tar")
    subprocess.run(["git", "archive", "--output", archive, FIRST_RELEASE], cwd=ROOT, check=True)
    shutil.unpack_archive(archive, old)
    # Python compiles each checkout on its first run.
    for source in (old, ROOT):
        run_participant(bench, phantom, "--dry-run", source=source)

    def row(method: str) -> list[str]:
        turns = [
            [run_participant(bench, phantom, "--method", method, source=s) for s in (old, ROOT)]
            for _ in range(TURNS)
        ]
        then, now = map(typical, zip(*turns, strict=True))
        costs = [f"{cost.seconds:.0f} s, {cost.peak_gb:.2f} GB" for cost in (then, now)]
        return [f"`{method}`", *costs, f"{then.seconds / now.seconds:.2f}×"]

    print_table(["Method", "Release 0.1.0", "Now", "Faster by"], map(row, bench.arguments.methods))


def yardstick(bench: Bench) -> None:
    """The app on `3t` against the published iQSM and iQFM, run plainly."""
    phantom = bench.phantom("3t")
    plain_s = bench.script("published-networks/time_plain.py").seconds()
    ratios, stages = [], {}
    for method in bench.arguments.methods:
        for precision, flag in (("default", "0"), ("float32", "1")):
            cost = run_participant(bench, phantom, "--method", method, BIDS_QSM_FLOAT32=flag)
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


def reruns(bench: Bench) -> None:
    """`3t` again with other options, against its first run."""
    phantom = bench.phantom("3t")
    first_s = run_participant(bench, phantom).seconds

    def row(option: str) -> list[str]:
        cost = run_app(phantom, bench.work / "speed", "participant", *option.split())
        return [f"`{option}`", f"{cost.seconds:.1f} s, {cost.seconds / first_s:.0%}"]

    options = ("--reference csf", "--output-spaces MNI152NLin2009cAsym", "--atlas none")
    print_table(["Option", f"Time, and against the first run's {first_s:.0f} s"], map(row, options))


def side_by_side(bench: Bench) -> None:
    """Two runs that share the same cores, against one that has them to itself."""
    phantom, device = bench.phantom("3t"), ("--device", bench.arguments.device)

    def seconds(name: str) -> float:
        output = bench.work / "side-by-side" / name
        return run_app(phantom, output, "participant", "--overwrite", *device).seconds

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
        usual, fine = (
            run_participant(bench, d, "--method", method, "--mem-gb", 12) for d in datasets
        )
        times = f"{fine.seconds:.0f} s, {fine.seconds / usual.seconds:.1f}×"
        rows.append(
            [f"`{method}`", f"{counts[1] / counts[0]:.1f}×", times, f"{fine.peak_gb:.1f} GB"]
        )
    print_table(["Method", "Voxels", "Whole command", "Peak memory"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="for the app: cpu (default) or cuda")
    parser.add_argument("--methods", nargs="+", default=("iqsm", "xqsm"))
    sections = (release, yardstick, reruns, side_by_side, voxel_growth)
    run_sections(parser, {section.__name__.replace("_", "-"): section for section in sections})
