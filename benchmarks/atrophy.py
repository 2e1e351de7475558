"""Whether the tables tell atrophy and coarse voxels from iron."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.files import anat
from benchmarks.harness import Bench, formatted, print_table, run_sections
from benchmarks.phantom.cortex import score_atrophy
from benchmarks.phantom.head import NUCLEI
from benchmarks.phantom.protocols import PROTOCOLS
from benchmarks.phantom.scan import make_phantom

COLUMNS = ["mean_ppm", "corrected_ppm"]
RESCANS = 4
ATROPHY_SCORES = {
    "hippocampus_volume_share": ".2f",
    "hippocampus_drift_ppb": ".1f",
    "cerebral_cortex_volume_share": ".2f",
    "cerebral_cortex_drift_ppb": ".1f",
}


def _nuclei_ppb(bench: Bench, phantom: Path) -> pd.DataFrame:
    table = pd.read_csv(anat(bench.run(phantom), "atlas-DGM_desc-iqsm_stats.tsv"), sep="\t")
    both = table[table["hemisphere"] == "both"].set_index("region")
    return 1000 * both.loc[list(NUCLEI), COLUMNS]


def atrophy(bench: Bench) -> None:
    """A third of the hippocampus and a tenth of the cortex turn to fluid."""
    whole = [bench.phantom(case=case) for case in ("intact", "atrophy")]
    visits = {"With a T1w": whole, "Alone": [bench.without(one, "T1w") for one in whole]}

    def row(title: str) -> list[str]:
        pairs = [(one, bench.run(one, atlas="wholebrain")) for one in visits[title]]
        return [title, *formatted(score_atrophy(*pairs), ATROPHY_SCORES)]

    header = ["", "Hippocampus: volume", "Drift, ppb", "Cortex: volume", "Drift, ppb"]
    print_table(header, map(row, visits))


def resolution(bench: Bench) -> None:
    """One head in three protocols."""
    tables = [_nuclei_ppb(bench, bench.phantom(name)) for name in ("3t", "small", "biobank")]
    rows = (
        [name, *(" / ".join(f"{one.loc[name, c]:.1f}" for one in tables) for c in COLUMNS)]
        for name in NUCLEI
    )
    print_table(["3t / small / biobank, ppb", *COLUMNS], rows)


def rescans(bench: Bench) -> None:
    """One head with other coils, noise and tilts."""

    def rescan(name: str, visit: int) -> Path:
        tilted = replace(PROTOCOLS[name], tilt_deg=(3.0 * visit - 7, 0, visit))
        return bench.made(
            f"visit{visit}-{name}", lambda path: make_phantom(path, tilted, bench.seed, visit=visit)
        )

    def row(name: str) -> list[str]:
        tables = [_nuclei_ppb(bench, rescan(name, visit)) for visit in range(1, RESCANS + 1)]
        sds = np.std(tables, axis=0, ddof=1)
        return [name, *(f"{a:.1f} / {b:.1f}" for a, b in (*sds, np.sqrt((sds**2).mean(0))))]

    print_table(["SD in ppb: mean / corrected", *NUCLEI, "Pooled"], map(row, ("3t", "small")))


if __name__ == "__main__":
    run_sections(argparse.ArgumentParser(description=__doc__), (atrophy, resolution, rescans))
