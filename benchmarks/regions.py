"""The brain mask and the labels against the truth: the tables of docs/benchmarks.md."""

import argparse
import csv
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import TRUE_LABELS, Bench, anat, print_table, run_sections, truth, voxels

import bids_qsm
from bids_qsm.anatomy import template
from bids_qsm.anatomy.atlas import default_atlas
from bids_qsm.cli import tools
from bids_qsm.simulation.head import Person, make_head
from bids_qsm.simulation.scanner import Protocol, scan_head
from bids_qsm.workflows.tools.demo import write_simulated_scan

LABELS = TRUE_LABELS | {"dentate": 5}
HEADER = ["Scan", "Brain mask", *[name.replace("_", " ").capitalize() for name in LABELS]]


def _dice(first: np.ndarray, second: np.ndarray) -> float:
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def _error_ppb(chi_ppm: np.ndarray, found: np.ndarray, true: np.ndarray) -> float:
    return 1000 * (chi_ppm[found].mean() - chi_ppm[true].mean()) if found.any() else np.nan


def _print_scores(names: Sequence[str], scores: np.ndarray) -> None:
    """`scores` is (person, region, Dice or error in ppb); a withheld region has a Dice of 0."""
    rows = (
        [
            name.replace("_", " ").capitalize(),
            *[f"{value:.2f}" for value in (dice[dice > 0].mean(), dice[dice > 0].min())],
            f"{np.abs(error[dice > 0]).mean():.1f}",
            f"{error[dice > 0].mean():+.1f}",
            f"{np.sum(dice == 0)} of {len(dice)}",
        ]
        for name, (dice, error) in zip(names, scores.transpose(1, 2, 0), strict=True)
    )
    print_table(["Region", "Mean Dice", "Worst", "Error, ppb", "Bias, ppb", "Withheld"], rows)


def _cells(bids: Path, output: Path, brain: np.ndarray, true: dict[str, np.ndarray]) -> list[str]:
    """Dice, and the table's mean less the same map's mean over the true label, in ppb."""
    for error in bids_qsm.run_participant(bids, output, overwrite=True).failed.values():
        raise error
    chi, labels, mask = (
        voxels(anat(output, f"{name}.nii.gz"))
        for name in ("desc-iqsm_Chimap", "atlas-DGM_desc-iqsm_dseg", "desc-brain_mask")
    )
    with anat(output, "atlas-DGM_desc-iqsm_stats.tsv").open() as file:
        rows = csv.DictReader(file, delimiter="\t")
        means = {row["region"]: row["mean_ppm"] for row in rows if row["hemisphere"] == "both"}
    cells = [f"{_dice(mask > 0, brain):.3f}"]
    for name, inside in true.items():
        region, inside = default_atlas().find(name), inside & (chi != 0)
        if region is None or means[name] == "n/a" or not inside.any():
            cells.append("n/a")
            continue
        error_ppb = 1000 * (float(means[name]) - chi[inside].mean())
        cells.append(f"{_dice(np.isin(labels, region.indices), inside):.2f} ({error_ppb:+.0f})")
    return cells


def phantoms(bench: Bench) -> None:
    """The phantom's nuclei have the atlas's own size."""

    def rows() -> Iterator[list[str]]:
        for case, t1w in (("3t", False), ("3t", True), ("oblique", False), ("slab", False)):
            phantom = bench.phantom(case, t1w=t1w)
            labels = truth(phantom, "dseg")
            true = {name: labels == value for name, value in LABELS.items()}
            output, brain = bench.work / "regions" / phantom.name, truth(phantom, "mask") > 0
            yield [f"`{case}`{' with a T1w' * t1w}", *_cells(phantom, output, brain, true)]

    print_table(HEADER, rows())


def _simulated_cells(bench: Bench, name: str, number: int, person: Person) -> list[str]:
    rng = np.random.default_rng([7, bench.arguments.seed, number])
    scan = scan_head(rng, make_head(rng, person), Protocol())
    folder = bench.work / "regions" / f"{name}-{number}"
    write_simulated_scan(folder / "bids", "01", scan)
    regions = filter(None, map(default_atlas().find, LABELS))
    true = {region.name: np.isin(scan.labels, region.indices) for region in regions}
    return _cells(folder / "bids", folder / "out", scan.brain.numpy(), true)


def shrunken(bench: Bench) -> None:
    """Simulated heads whose nuclei are a third smaller than the atlas's, and off their place."""

    def row(number: int, shift_mm: float) -> list[str]:
        person = Person(nuclei_volume_ratio=2 / 3, nuclei_shift_mm=shift_mm)
        cells = _simulated_cells(bench, "shrunken", number, person)
        return [f"A third smaller, {shift_mm:g} mm off", *cells]

    print_table(HEADER, itertools.starmap(row, enumerate((1.0, 1.5, 2.0))))


def anatomy(bench: Bench) -> None:
    """The true χ of heads with real people's folds, ventricles and large nuclei, as a bare map."""
    names = ("caudate", "putamen", "pallidum", "thalamus")
    regions = list(filter(None, map(default_atlas().find, names)))
    folder, scores = bench.work / "regions" / "anatomy", []
    folder.mkdir(parents=True, exist_ok=True)
    for number, path in enumerate(sorted(bench.arguments.shared.glob("anatomy/*.nii.gz"))):
        rng = np.random.default_rng([8, bench.arguments.seed, number])
        head = make_head(rng, Person(label_map=path))
        chi_ppm = (head.tissue_ppm * head.brain).numpy()
        nib.save(nib.Nifti1Image(chi_ppm, template.AFFINE), folder / "map.nii")
        if tools.main(["regions", str(folder / "map.nii"), str(folder), "--overwrite"]):
            raise SystemExit(1)
        labels = voxels(next(folder.glob("*_dseg.nii.gz")))
        pairs = [[np.isin(v, region.indices) for v in (labels, head.labels)] for region in regions]
        scores.append([(_dice(*pair), _error_ppb(chi_ppm, *pair)) for pair in pairs])
    _print_scores(names, np.array(scores))


def in_vivo(bench: Bench) -> None:
    """Seven real people's maps, against their outlines."""
    scorer, folder = bench.script("in-vivo/in_vivo.py"), bench.arguments.shared / "in-vivo"
    files = (sorted(folder.glob(f"labelled/*_{kind}.nii.gz")) for kind in ("Chimap", "dseg"))
    _print_scores(scorer.NUCLEI, np.array(list(map(scorer.score_labelled_map, *files))))


if __name__ == "__main__":
    sections = (in_vivo, anatomy, phantoms, shrunken)
    run_sections(
        argparse.ArgumentParser(description=__doc__),
        {section.__name__: section for section in sections},
    )
