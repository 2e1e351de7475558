"""Whether the large nuclei read the same in other voxels as in those of 1 mm."""

import argparse
import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.files import anat, rows_of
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
    rows = rows_of(anat(bench.run(dataset, method=method), f"atlas-DGM_desc-{method}_stats.tsv"))
    means = {row["region"]: row["mean_ppm"] for row in rows if row["hemisphere"] == "both"}
    return 1000 * np.array([float(means[name].replace("n/a", "nan")) for name in NUCLEI])


def _rows(bench: Bench, head: str, scanned: Callable[[str], Path]) -> Iterator[list[str]]:
    """The tables' means, less those of the same head at 1 mm."""
    for method in bench.arguments.methods:
        usual_ppb = _means_ppb(bench, scanned("3t"), method)
        for name in OTHERS:
            changes_ppb = _means_ppb(bench, scanned(name), method) - usual_ppb
            yield [head, f"`{method}`", f"`{name}`", *(f"{ppb:+.1f}" for ppb in changes_ppb)]


def phantom(bench: Bench) -> None:
    """The phantom. Its finest protocol is in the benchmark of speed."""
    print_table(HEADER, _rows(bench, "Phantom", bench.phantom))


def anatomy(bench: Bench) -> None:
    """Simulated heads with real people's folds, ventricles and nuclei."""

    def rows(number: int, label_map: Path) -> Iterator[list[str]]:
        def scan(dataset: Path, protocol: Protocol) -> None:
            rng = np.random.default_rng([10, bench.seed, number])
            head = make_head(rng, Person(label_map=label_map))
            write_simulated_scan(dataset, "01", scan_head(rng, head, protocol))

        def scanned(name: str) -> Path:
            return bench.made(f"head{number}-{name}", lambda to: scan(to, OTHERS.get(name, USUAL)))

        return _rows(bench, label_map.name.split(".")[0], scanned)

    some = list(enumerate(bench.label_maps()))[3::4]
    print_table(HEADER, itertools.chain.from_iterable(itertools.starmap(rows, some)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=("iqsm", "xqsm"))
    run_sections(parser, (phantom, anatomy))
