"""Whether the large nuclei read the same in other voxels as in those of 1 mm."""

import argparse
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.files import anat, rows_of, save, truth, truth_path, voxels
from benchmarks.harness import Bench, print_table, run_sections
from bids_qsm.simulation.head import Person, make_head
from bids_qsm.simulation.scanner import Protocol, scan_head
from bids_qsm.workflows.tools.demo import write_simulated_scan

NUCLEI = ("caudate", "putamen", "pallidum", "thalamus")
USUAL = Protocol()
# The phantom has protocols of the same names.
OTHERS = {
    "small": replace(USUAL, voxel_mm=(2.0, 2.0, 2.0), snr=100),
    "biobank": replace(USUAL, voxel_mm=(0.8, 0.8, 3.0), echo_times_s=(0.00942, 0.0197), snr=70),
}
HEADER = ["Head", "Method", "Protocol", *(f"{name.capitalize()}, ppb" for name in NUCLEI)]


def _means_ppb(bench: Bench, dataset: Path, method: str) -> np.ndarray:
    """(2, nucleus): the means of our map and of the true one, in our labels and reference."""
    output = bench.run(dataset, method=method)
    names = rows_of(anat(output, f"atlas-DGM_desc-{method}_dseg.tsv"))
    labels = voxels(anat(output, f"atlas-DGM_desc-{method}_dseg.nii.gz"))
    valid = voxels(anat(output, f"desc-{method}_mask.nii.gz")) > 0
    maps = (voxels(anat(output, f"desc-{method}_Chimap.nii.gz")), truth(dataset, "Chimap"))
    # The true map has bone and air outside the brain.
    valid &= truth(dataset, "mask") > 0
    regions = [
        valid & np.isin(labels, [int(row["index"]) for row in names if row["name"].startswith(one)])
        for one in NUCLEI
    ]
    return 1000 * np.array([[chi[r].mean() - chi[valid].mean() for r in regions] for chi in maps])


def _rows(bench: Bench, head: str, scanned: Callable[[str], Path]) -> Iterator[list[str]]:
    """The change from 1 mm, and in brackets what is left of it beyond the true map's own."""
    for method in bench.arguments.methods:
        usual_ppb = _means_ppb(bench, scanned("3t"), method)
        for name in OTHERS:
            changes_ppb = _means_ppb(bench, scanned(name), method) - usual_ppb
            cells = (f"{ours:+.1f} ({ours - true:+.1f})" for ours, true in changes_ppb.T)
            yield [head, f"`{method}`", f"`{name}`", *cells]


def phantom(bench: Bench) -> None:
    """The phantom. Its finest protocol is in the benchmark of speed."""
    print_table(HEADER, _rows(bench, "Phantom", bench.phantom))


def anatomy(bench: Bench) -> None:
    """Simulated heads with real people's folds, ventricles and nuclei."""

    def rows(number: int, label_map: Path) -> Iterator[list[str]]:
        def scan(dataset: Path, protocol: Protocol) -> None:
            rng = np.random.default_rng([10, bench.seed, number])
            head = make_head(rng, Person(label_map=label_map))
            made = scan_head(rng, head, protocol)
            write_simulated_scan(dataset, "01", made)
            for suffix, volume in (("Chimap", made.chi_ppm), ("mask", made.brain.byte())):
                save(truth_path(dataset, suffix), volume.numpy(), made.affine)

        def scanned(name: str) -> Path:
            return bench.made(f"head{number}-{name}", lambda to: scan(to, OTHERS.get(name, USUAL)))

        return _rows(bench, label_map.name.split(".")[0], scanned)

    some = list(enumerate(bench.label_maps()))[3::4]
    print_table(HEADER, itertools.chain.from_iterable(itertools.starmap(rows, some)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=("iqsm", "xqsm"))
    run_sections(parser, (phantom, anatomy))
