"""The atlas wholebrain: on the phantom, and on simulated heads with real folds."""

import argparse
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from harness import Bench, anat, print_table, run_sections, voxels

from bids_qsm import run_participant
from bids_qsm.simulation.head import Person, make_head
from bids_qsm.simulation.scanner import Protocol, scan_head
from bids_qsm.simulation.sources import with_sources
from bids_qsm.workflows.tools.demo import write_simulated_scan

SCORES = (
    *("cortex_dice", "cortex_purity", "cortex_coverage", "white_purity", "contrast_share"),
    *("motor_share", "hippocampus_dice", "amygdala_dice"),
)
REAL_HEADS = 6


def _labelled(bids: Path, output: Path) -> Path:
    for error in run_participant(bids, output, atlas="wholebrain").failed.values():
        raise error
    return anat(output, "atlas-wholebrain_desc-iqsm_dseg.nii.gz")


def cortex(bench: Bench) -> None:
    """The phantom with iron in its motor cortex, without its T1w and with it."""
    scorer, seed = bench.script("phantom/cortex.py"), bench.arguments.seed
    phantom, alone = (bench.work / "phantoms" / f"cortex{n}-seed{seed}" for n in ("", "-alone"))
    if not (phantom / "dataset_description.json").is_file():
        scorer.make_cortex(phantom, seed=seed)
    shutil.copytree(phantom, alone, ignore=shutil.ignore_patterns("*T1w*"), dirs_exist_ok=True)

    def row(name: str, bids: Path) -> list[object]:
        labels = _labelled(bids, output := bench.work / "whole-brain" / bids.name)
        scores = scorer.score(phantom, voxels(anat(output, "desc-iqsm_Chimap.nii.gz")), labels)
        return [name, *(f"{scores[key]:.2f}" for key in SCORES)]

    print_table(["", *SCORES], (row(*pair) for pair in (("Alone", alone), ("With a T1w", phantom))))


def anatomy(bench: Bench) -> None:
    """Heads with real people's folds and the simulator's uneven contrast, without a T1w."""

    def rows() -> Iterator[list[object]]:
        for number, path in enumerate(
            sorted(bench.arguments.shared.glob("anatomy/*.nii.gz"))[:REAL_HEADS]
        ):
            rng, folder = (
                np.random.default_rng([9, bench.arguments.seed, number]),
                bench.work / "whole-brain" / f"head-{number}",
            )
            head = with_sources(make_head(rng, Person(label_map=path)))
            scan = scan_head(rng, head, Protocol(model_error=1.0))
            write_simulated_scan(folder / "bids", "01", scan)
            labels, is_white = (
                voxels(_labelled(folder / "bids", folder / "out")),
                scan.white.numpy() > 0.5,
            )
            grey, white = (labels >= 1000) & (labels < 3000), labels >= 3000
            shares = (~is_white[grey], is_white[white]) if grey.any() else ()
            yield [number + 1, *([f"{share.mean():.2f}" for share in shares] or ["n/a"] * 2)]

    print_table(["Head", "Cortex that is not white matter", "White matter that is"], rows())


if __name__ == "__main__":
    sections = (cortex, anatomy)
    run_sections(argparse.ArgumentParser(description=__doc__), {s.__name__: s for s in sections})
