"""Whether the tables tell atrophy and coarse voxels from iron."""

import argparse
import shutil
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from harness import TRUE_LABELS, Bench, anat, print_table, run_sections

from bids_qsm import run_participant

NUCLEI = [*TRUE_LABELS, "dentate"]
COLUMNS = ("mean_ppm", "corrected_ppm")
RESCANS = 4


def _run(bench: Bench, phantom: Path, atlas: str = "DGM") -> Path:
    output = bench.work / "atrophy" / phantom.name
    for error in run_participant(phantom, output, atlas=atlas).failed.values():
        raise error
    return output


def _nuclei_ppb(output: Path) -> pd.DataFrame:
    table = pd.read_csv(anat(output, "atlas-DGM_desc-iqsm_stats.tsv"), sep="\t")
    return 1000 * table[table["hemisphere"] == "both"].set_index("region").loc[NUCLEI, COLUMNS]


def atrophy(bench: Bench) -> None:
    """A third of the hippocampus and a tenth of the cortex turn to fluid."""
    scorer, seed = bench.script("phantom/ageing.py"), bench.arguments.seed

    def row(title: str, ending: str) -> list[object]:
        paths = []
        for case in ("intact", "atrophy"):
            whole, own = (bench.work / "phantoms" / f"{case}{e}-seed{seed}" for e in ("", ending))
            if not (whole / "dataset_description.json").is_file():
                scorer.make(whole, case, seed=seed)
            if not own.exists():
                shutil.copytree(whole, own, ignore=shutil.ignore_patterns("*T1w*"))
            paths += [whole, _run(bench, own, "wholebrain")]
        return [title, *scorer.score_atrophy(*paths).values()]

    header = ["", "Hippocampus: volume", "Drift, ppb", "Cortex: volume", "Drift, ppb"]
    print_table(header, (row(*pair) for pair in (("With a T1w", ""), ("Alone", "-alone"))))


def resolution(bench: Bench) -> None:
    """One head in three protocols."""
    tables = [_nuclei_ppb(_run(bench, bench.phantom(case))) for case in ("3t", "small", "biobank")]
    rows = (
        [name, *(" / ".join(f"{one.loc[name, c]:.1f}" for one in tables) for c in COLUMNS)]
        for name in NUCLEI
    )
    print_table(["3t / small / biobank, ppb", *COLUMNS], rows)


def rescans(bench: Bench) -> None:
    """One head with other coils, noise and tilts."""
    maker, seed = bench.script("phantom/make_phantom.py"), bench.arguments.seed

    def rows() -> Iterator[list[object]]:
        for case in ("3t", "small"):
            tables = []
            for visit in range(1, RESCANS + 1):
                phantom = bench.work / "phantoms" / f"{case}-seed{seed}-visit{visit}"
                if not (phantom / "dataset_description.json").is_file():
                    tilted = replace(maker.CASES[case], tilt_deg=(3.0 * visit - 7, 0, visit))
                    maker.make_phantom(phantom, tilted, seed, visit=visit)
                tables.append(_nuclei_ppb(_run(bench, phantom)))
            sds = np.std(tables, axis=0, ddof=1)
            pooled = np.sqrt((sds**2).mean(0))
            yield [case, *(f"{a:.1f} / {b:.1f}" for a, b in (*sds, pooled))]

    print_table(["SD in ppb: mean / corrected", *NUCLEI, "Pooled"], rows())


if __name__ == "__main__":
    sections = (atrophy, resolution, rescans)
    run_sections(argparse.ArgumentParser(description=__doc__), {s.__name__: s for s in sections})
