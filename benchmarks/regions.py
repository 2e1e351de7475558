"""The brain mask and the labels against the truth: the tables of docs/benchmarks.md."""

import argparse
import itertools
import sys
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.wrapstruct import WrapStructError

from benchmarks.files import anat, rows_of, save, truth, voxels
from benchmarks.harness import Bench, print_table, run_sections
from benchmarks.phantom.head import NUCLEI
from benchmarks.phantom.scores import dice
from benchmarks.real import outlines
from bids_qsm.anatomy import template
from bids_qsm.anatomy.atlas import default_atlas
from bids_qsm.cli import tools
from bids_qsm.simulation.head import Person, make_head
from bids_qsm.simulation.scanner import Protocol, scan_head
from bids_qsm.workflows.tools.demo import write_simulated_scan

HEADER = ["Scan", "Brain mask", *[name.replace("_", " ").capitalize() for name in NUCLEI]]


def _is_region(labels: np.ndarray, name: str) -> np.ndarray:
    region = default_atlas().find(name)
    assert region is not None
    return np.isin(labels, region.indices)


def _error_ppb(chi_ppm: np.ndarray, found: np.ndarray, true: np.ndarray) -> float:
    return 1000 * (chi_ppm[found].mean() - chi_ppm[true].mean()) if found.any() else np.nan


def _print_scores(names: Sequence[str], scores: np.ndarray) -> None:
    """`scores` is (person, region, Dice or error in ppb); a withheld region has a Dice of 0."""

    def row(name: str, overlaps: np.ndarray, errors_ppb: np.ndarray) -> list[str]:
        found = overlaps > 0
        return [
            name.replace("_", " ").capitalize(),
            *[f"{value:.2f}" for value in (overlaps[found].mean(), overlaps[found].min())],
            f"{np.abs(errors_ppb[found]).mean():.1f}",
            f"{errors_ppb[found].mean():+.1f}",
            f"{np.sum(~found)} of {len(found)}",
        ]

    header = ["Region", "Mean Dice", "Worst", "Error, ppb", "Bias, ppb", "Withheld"]
    print_table(header, map(row, names, *scores.T))


def _cells(output: Path, brain: np.ndarray, true: dict[str, np.ndarray]) -> list[str]:
    """Dice, and the table's mean less the same map's mean over the true label, in ppb."""
    chi_ppm, labels, mask = (
        voxels(anat(output, f"{name}.nii.gz"))
        for name in ("desc-iqsm_Chimap", "atlas-DGM_desc-iqsm_dseg", "desc-brain_mask")
    )
    rows = rows_of(anat(output, "atlas-DGM_desc-iqsm_stats.tsv"))
    means = {row["region"]: row["mean_ppm"] for row in rows if row["hemisphere"] == "both"}
    cells = [f"{dice(mask > 0, brain):.3f}"]
    for name, whole in true.items():
        inside = whole & (chi_ppm != 0)
        if means[name] == "n/a" or not inside.any():
            cells.append("n/a")
            continue
        error_ppb = 1000 * (float(means[name]) - chi_ppm[inside].mean())
        cells.append(f"{dice(_is_region(labels, name), inside):.2f} ({error_ppb:+.0f})")
    return cells


def phantoms(bench: Bench) -> None:
    """The phantom's nuclei have the atlas's own size."""

    def rows() -> Iterator[list[str]]:
        for name, t1w in (("3t", False), ("3t", True), ("oblique", False), ("slab", False)):
            phantom = bench.phantom(name, "healthy_t1w" if t1w else "healthy")
            labels, brain = truth(phantom, "dseg"), truth(phantom, "mask") > 0
            true = {region: labels == label for region, label in NUCLEI.items()}
            yield [f"`{name}`{' with a T1w' * t1w}", *_cells(bench.run(phantom), brain, true)]

    print_table(HEADER, rows())


def shrunken(bench: Bench) -> None:
    """Simulated heads whose nuclei are a third smaller than the atlas's, and off their place."""

    def row(number: int, shift_mm: float) -> list[str]:
        rng = np.random.default_rng([7, bench.seed, number])
        person = Person(nuclei_volume_ratio=2 / 3, nuclei_shift_mm=shift_mm)
        scan = scan_head(rng, make_head(rng, person), Protocol())
        dataset = bench.made(f"shrunken{number}", lambda to: write_simulated_scan(to, "01", scan))
        true = {name: _is_region(scan.labels.numpy(), name) for name in NUCLEI}
        cells = _cells(bench.run(dataset), scan.brain.numpy(), true)
        return [f"A third smaller, {shift_mm:g} mm off", *cells]

    print_table(HEADER, itertools.starmap(row, enumerate((1.0, 1.5, 2.0))))


def _labels_of_bare_map(bench: Bench, chi_ppm: np.ndarray, affine: np.ndarray) -> np.ndarray:
    folder = bench.work / "bare-map"
    save(folder / "map.nii.gz", chi_ppm, affine)
    if tools.main(["regions", str(folder / "map.nii.gz"), str(folder), "--overwrite"]):
        raise SystemExit(1)
    return voxels(next(folder.glob("*_dseg.nii.gz")))


def anatomy(bench: Bench) -> None:
    """The true χ of heads with real people's folds, ventricles and large nuclei, as a bare map."""
    names, scores = ("caudate", "putamen", "pallidum", "thalamus"), []
    for number, path in enumerate(bench.label_maps()):
        head = make_head(np.random.default_rng([8, bench.seed, number]), Person(label_map=path))
        chi_ppm = (head.tissue_ppm * head.brain).numpy()
        labels = _labels_of_bare_map(bench, chi_ppm, template.AFFINE)
        pairs = [
            (_is_region(labels, name), _is_region(head.labels.numpy(), name)) for name in names
        ]
        scores.append([(dice(*pair), _error_ppb(chi_ppm, *pair)) for pair in pairs])
    _print_scores(names, np.array(scores))


def _outline_scores(bench: Bench, person: outlines.Outlined) -> Iterator[tuple[float, float]]:
    labels = _labels_of_bare_map(bench, person.chi_ppm, outlines.AFFINE)
    for number, name in enumerate(outlines.NUCLEI, 1):
        outline = person.outlines == number
        # The outlines leave out each nucleus's ends, so only their slices count.
        found = _is_region(labels, name) & outline.any(axis=(0, 1))
        yield dice(found, outline), _error_ppb(person.chi_ppm, found, outline)


def in_vivo(bench: Bench) -> None:
    """Real people's maps, against their outlines."""
    clone = bench.download("outlines")
    try:
        people = outlines.read_people(clone)
    except (ImageFileError, WrapStructError, OSError, EOFError, zlib.error) as error:
        cause = str(error).partition("\n")[0]
        sys.exit(f"{clone}: an image cannot be read ({cause}). Clone {outlines.URL} again.")
    for guided, title in ((True, "who guided the settings"), (False, "who did not guide them")):
        if some := [person for person in people if person.guided_settings == guided]:
            scores = np.array([list(_outline_scores(bench, person)) for person in some])
            print(f"The {len(some)} people {title}:\n")
            _print_scores(outlines.NUCLEI, scores)


if __name__ == "__main__":
    sections = (in_vivo, anatomy, phantoms, shrunken)
    run_sections(argparse.ArgumentParser(description=__doc__), sections)
