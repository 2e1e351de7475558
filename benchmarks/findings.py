"""Paramagnetic rims, lesions over time, and microbleeds."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from harness import Bench, anat, print_table, run_sections

from bids_qsm import run_participant

RIM_SCORES = ("rims_found", "others_cleared", "offset_mm", "identities_kept", "new_found")
FOCUS_SCORES = ("microbleeds_found", "calcifications_found", "false_rows")


def _run(bench: Bench, phantom: Path, **options: Any) -> Path:
    output = bench.work / "findings" / phantom.name
    for error in run_participant(phantom, output, **options).failed.values():
        raise error
    return output


def rims(bench: Bench) -> None:
    """Two visits with rough masks: as they are, in more noise and in thicker slices."""
    scorer, seed = bench.script("phantom/rims.py"), bench.arguments.seed
    protocols = {name: scorer.CASES[name] for name in ("3t", "oblique", "biobank")}
    plain = protocols["3t"]
    protocols |= {f"3t-noise{n}": replace(plain, snr=plain.snr / n) for n in (2, 4)}

    def rows() -> Iterator[list[object]]:
        for name, protocol in protocols.items():
            phantom = bench.work / "phantoms" / f"rims-{name}-seed{seed}"
            if not (phantom / "derivatives/lesions/sub-01/ses-2").is_dir():
                scorer.make_rims(phantom, protocol, seed)
            output = _run(bench, phantom, lesions=phantom / "derivatives/lesions")
            scores = scorer.score(phantom, output)
            yield [name, *(scores[key] for key in RIM_SCORES), scores["wrongly_new"]]

    print_table(["Scan", *RIM_SCORES, "wrongly_new"], rows())


def foci(bench: Bench) -> None:
    """Twenty microbleeds and four calcifications, in the phantom and in a real brain's field."""
    scorer, seed = bench.script("phantom/ageing.py"), bench.arguments.seed

    def row(case: str, protocol: str) -> list[object]:
        phantom = bench.work / "phantoms" / f"{case}-{protocol}-seed{seed}"
        if not scorer.patients.lesion_table(phantom).is_file():
            scorer.make(phantom, case, scorer.CASES[protocol], seed)
        masks = phantom / "derivatives/masks"
        output = _run(bench, phantom, microbleeds=True, masks=masks if masks.is_dir() else None)
        scores = scorer.score_foci(phantom, anat(output, "desc-iqsm_foci.tsv"))
        return [case, protocol, *(scores[key] for key in FOCUS_SCORES)]

    cases = (("small_vessels", "3t"), ("small_vessels", "biobank"), ("real_vessels", "3t"))
    print_table(["Case", "Protocol", *FOCUS_SCORES], (row(*case) for case in cases))


if __name__ == "__main__":
    run_sections(argparse.ArgumentParser(description=__doc__), {"rims": rims, "foci": foci})
