"""Paramagnetic rims, lesions over time, and microbleeds."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks.files import anat
from benchmarks.harness import Bench, formatted, print_table, run_sections
from benchmarks.phantom.foci import plant_foci, score_foci
from benchmarks.phantom.protocols import PROTOCOLS
from benchmarks.phantom.rims import MASKS, make_rims, score_rims
from benchmarks.real import challenge

RIM_SCORES = dict.fromkeys(
    ("rims_found", "others_cleared", "offset_mm", "identities_kept", "new_found"), ".2f"
) | {"wrongly_new": "d"}
FOCUS_SCORES = {"microbleeds_found": ".2f", "calcifications_found": ".2f", "false_rows": "d"}


def rims(bench: Bench) -> None:
    """Two visits with rough masks: as they are, in more noise and in thicker slices."""
    protocols = {name: PROTOCOLS[name] for name in ("3t", "oblique", "biobank")}
    plain = protocols["3t"]
    protocols |= {f"3t-noise{n}": replace(plain, snr=plain.snr / n) for n in (2, 4)}

    def row(name: str) -> list[str]:
        person = bench.made(f"rims-{name}", lambda to: make_rims(to, protocols[name], bench.seed))
        scores = score_rims(person, bench.run(person, lesions=person / MASKS))
        return [name, *formatted(scores, RIM_SCORES)]

    print_table(["Scan", *RIM_SCORES], map(row, protocols))


def _foci_cells(bench: Bench, dataset: Path, **options: Any) -> list[str]:
    table = anat(bench.run(dataset, microbleeds=True, **options), "desc-iqsm_foci.tsv")
    return formatted(score_foci(dataset, table), FOCUS_SCORES)


def foci(bench: Bench) -> None:
    """Twenty microbleeds and four calcifications in the phantom."""
    rows = (
        [f"`{name}`", *_foci_cells(bench, bench.phantom(name, "small_vessels"))]
        for name in ("3t", "biobank")
    )
    print_table(["Planted in", *FOCUS_SCORES], rows)


def foci_in_vivo(bench: Bench) -> None:
    """The same in a real brain's field, whose own veins must not be listed."""
    brain = challenge.Challenge.read(bench.download("challenge"))

    def plant(path: Path) -> None:
        field_ppm, magnitude = plant_foci(
            path, brain.field_ppm, brain.magnitude, challenge.AFFINE, bench.seed
        )
        replace(brain, field_ppm=field_ppm, magnitude=magnitude).write_echoes(path)

    dataset = bench.made("challenge-foci", plant)
    cells = _foci_cells(bench, dataset, masks=dataset / challenge.MASKS)
    print_table(["Planted in", *FOCUS_SCORES], [["The 2016 challenge", *cells]])


if __name__ == "__main__":
    run_sections(argparse.ArgumentParser(description=__doc__), (rims, foci, foci_in_vivo))
