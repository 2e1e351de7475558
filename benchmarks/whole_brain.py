"""The atlas wholebrain: on the phantom, and on simulated heads with real folds."""

import argparse
import itertools
from pathlib import Path

import numpy as np

from benchmarks.files import anat, voxels
from benchmarks.harness import Bench, formatted, print_table, run_sections
from benchmarks.phantom.cortex import OUR_CORTEX, score_parcels
from bids_qsm.simulation.head import Person, make_head
from bids_qsm.simulation.scanner import Protocol, scan_head
from bids_qsm.simulation.sources import with_sources
from bids_qsm.workflows.tools.demo import write_simulated_scan

REAL_HEADS = 6


def cortex(bench: Bench) -> None:
    """The phantom with iron in its motor cortex, without its T1w and with it."""
    phantom = bench.phantom(case="motor_iron")
    datasets = {"Alone": bench.without(phantom, "T1w"), "With a T1w": phantom}
    scores = {
        title: score_parcels(phantom, bench.run(dataset, atlas="wholebrain"))
        for title, dataset in datasets.items()
    }
    formats = dict.fromkeys(scores["Alone"], ".2f")
    print_table(["", *formats], ([title, *formatted(scores[title], formats)] for title in scores))


def anatomy(bench: Bench) -> None:
    """Heads with real people's folds and the simulator's uneven contrast, without a T1w."""

    def row(number: int, label_map: Path) -> list[object]:
        rng = np.random.default_rng([9, bench.seed, number])
        head = with_sources(make_head(rng, Person(label_map=label_map)))
        scan = scan_head(rng, head, Protocol(model_error=1.0))
        dataset = bench.made(f"folds{number}", lambda path: write_simulated_scan(path, "01", scan))
        output = bench.run(dataset, atlas="wholebrain")
        labels = voxels(anat(output, "atlas-wholebrain_desc-iqsm_dseg.nii.gz"))
        grey, white = np.isin(labels, OUR_CORTEX), labels >= OUR_CORTEX.stop
        if not grey.any():
            return [number + 1, "n/a", "n/a"]
        is_white = scan.white.numpy() > 0.5
        return [number + 1, f"{1 - is_white[grey].mean():.2f}", f"{is_white[white].mean():.2f}"]

    rows = itertools.starmap(row, enumerate(bench.label_maps()[:REAL_HEADS]))
    print_table(["Head", "Cortex that is not white matter", "White matter that is"], rows)


if __name__ == "__main__":
    run_sections(argparse.ArgumentParser(description=__doc__), (cortex, anatomy))
