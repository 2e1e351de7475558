"""How time and memory grow with a cohort. Run it on a machine that is otherwise idle."""

import argparse
import math
import shutil
import statistics
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from benchmarks.commands import LAST_VERSION, in_turns, last_release, run_app, run_participant
from benchmarks.harness import ROOT, Bench, print_table, run_sections
from bids_qsm.anatomy.template import SPACE

SCANS, ESTIMATED_SCANS, MODELLED_PEOPLE, LARGE_COHORT = 6, 256, 1000, 2000
TURNS = 3
# Further people share these maps, which take longer to write than to test.
DISTINCT_MAPS = 50
BETWEEN_PEOPLE_PPM = 0.01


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


def growth(bench: Bench) -> None:
    """Memory over a run of several subjects, start-up in a large dataset, and the group level."""
    small = bench.phantom("small")
    datasets = {
        n: _copy_subject(small, bench.work / f"cohort-{n}", n) for n in (1, 2, 6, LARGE_COHORT)
    }
    peaks = [f"{run_participant(bench, datasets[n]).peak_gb:.2f}" for n in (1, 2, 6)]
    derived = _copy_subject(bench.work / "speed", bench.work / "cohort-derived", LARGE_COHORT)
    _vary_people(derived, np.random.default_rng(bench.seed))
    for person in list(derived.glob("sub-*")):
        person.with_suffix(".html").touch()
    group = run_app(datasets[LARGE_COHORT], derived, "group")
    one_s, many_s = (
        min(
            run_participant(bench, datasets[n], "--participant-label", "01", "--dry-run").seconds
            for _ in range(3)
        )
        for n in (1, LARGE_COHORT)
    )
    help_s = statistics.median(run_app("--help").seconds for _ in range(5))
    rows = [
        ["Peak memory over 1, 2 and 6 subjects of `small`", f"{', '.join(peaks)} GB"],
        [
            f"Starting on one subject of 1, and of {LARGE_COHORT:,}",
            f"{one_s:.2f} s, {many_s:.2f} s",
        ],
        [
            f"Group level of {LARGE_COHORT:,} subjects",
            f"{group.seconds:.0f} s, {group.peak_gb:.2f} GB",
        ],
        ["Its page", f"{(derived / 'group.html').stat().st_size / 1e6:.1f} MB"],
        ["`--help`", f"{help_s:.2f} s"],
    ]
    print_table(["Measure", "Result"], rows)


def side_by_side(bench: Bench) -> None:
    """Six scans of `3t` against the last release, which took one at a time; and an estimate."""
    phantom, old = bench.phantom("3t"), last_release(bench)
    cohort = _copy_subject(phantom, bench.work / "cohort-3t", SCANS)
    runs = [
        partial(run_participant, bench, bids, "--nprocs", cores, source=source)
        for bids, cores, source in ((cohort, 2, old), (cohort, 2, ROOT), (phantom, 1, old))
    ]
    before, now, one_thread = in_turns(runs, TURNS)
    rows = [
        [f"Release {LAST_VERSION}", f"{before.seconds:.0f} s", f"{before.peak_gb:.2f} GB"],
        [
            "Now",
            f"{now.seconds:.0f} s, {before.seconds / now.seconds:.2f} times as quick",
            f"{now.peak_gb:.2f} GB",
        ],
    ]
    print_table([f"{SCANS} scans on two cores", "Time", "Peak memory of a process"], rows)

    # Amdahl's law for the threads of one scan, and for the workers of a run.
    start_s = run_participant(bench, cohort, "--dry-run").seconds
    one_thread_s = one_thread.seconds - start_s
    parallel_s = 2 * (one_thread_s - (before.seconds - start_s) / SCANS)
    worker_s = (now.seconds - start_s) * 2 / SCANS

    def estimate(cores: int) -> list[object]:
        old_s = start_s + ESTIMATED_SCANS * (one_thread_s - parallel_s + parallel_s / cores)
        new_s = start_s + math.ceil(ESTIMATED_SCANS / cores) * worker_s
        return [cores, f"{new_s / 60:.1f} min", f"{old_s / new_s:.0f}"]

    print(f"Threads shared {parallel_s / one_thread_s:.0%} of a scan's work in that release.\n")
    header = [f"Estimated for {ESTIMATED_SCANS} scans: cores", "Time", "Times as quick"]
    print_table(header, map(estimate, (16, 64)))


def _vary_people(derived: Path, rng: np.random.Generator) -> None:
    """Add noise to the copies' tables and maps, since a model needs people who differ."""
    for path in sorted(derived.glob("sub-*/anat/*_stats.tsv")):
        table = pd.read_csv(path, sep="\t")
        table["mean_ppm"] += rng.normal(0, BETWEEN_PEOPLE_PPM, len(table))
        path.unlink()
        table.to_csv(path, sep="\t", na_rep="n/a", index=False)
    maps = sorted(derived.glob("sub-*/anat/*space-*_Chimap.nii.gz"))
    for index, path in enumerate(maps[DISTINCT_MAPS:]):
        path.unlink()
        path.symlink_to(maps[index % DISTINCT_MAPS])
    for path in maps[:DISTINCT_MAPS]:
        image = nib.Nifti1Image.from_filename(path)
        chi_ppm = image.get_fdata(dtype=np.float32)
        chi_ppm[chi_ppm != 0] += rng.normal(0, BETWEEN_PEOPLE_PPM, np.count_nonzero(chi_ppm))
        path.unlink()
        nib.save(nib.Nifti1Image(chi_ppm, image.affine, image.header), path)


def model(bench: Bench) -> None:
    """`group + age + sex` for 1,000 people: in the regions alone, and voxel by voxel too."""
    small, rng = bench.phantom("small"), np.random.default_rng(bench.seed)
    scan = run_participant(bench, small, "--output-spaces", SPACE)
    bids = _copy_subject(small, bench.work / "model", MODELLED_PEOPLE)
    derived = _copy_subject(bench.work / "speed", bench.work / "model-derived", MODELLED_PEOPLE)
    _vary_people(derived, rng)
    people = {
        "participant_id": sorted(path.name for path in bids.glob("sub-*")),
        "group": rng.choice(["control", "patient"], MODELLED_PEOPLE),
        "age": rng.integers(20, 80, MODELLED_PEOPLE),
        "sex": rng.choice(["F", "M"], MODELLED_PEOPLE),
    }
    pd.DataFrame(people).to_csv(bids / "participants.tsv", sep="\t", index=False)

    def row(name: str, *options: object) -> list[str]:
        cost = run_app(bids, derived, "group", "--model", "group + age + sex", *options)
        seconds = f"{cost.seconds:.0f} s, {cost.seconds / scan.seconds:.1f}×"
        return [name, seconds, f"{cost.peak_gb:.2f} GB"]

    rows = [row("With `--permutations 0`", "--permutations", 0), row("With the voxel-wise test")]
    print_table(["Group level", "Time, and against one scan of `small`", "Peak memory"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu", help="for the app: cpu (default) or cuda")
    run_sections(parser, (side_by_side, growth, model))
