"""What the benchmarks share: their options, the data that they make once, and tables."""

import argparse
import contextlib
import json
import logging
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import bids_qsm
from benchmarks.files import load, voxels
from benchmarks.phantom.cases import CASES
from benchmarks.phantom.protocols import PROTOCOLS
from benchmarks.real import challenge, outlines

ROOT = Path(__file__).parents[1]
# By the option that says where each is.
DOWNLOADS = {
    "challenge": f"the archive {challenge.URL}",
    "outlines": f"a clone of {outlines.URL}",
    "anatomy": "the folder data/training_label_maps of https://github.com/BBillot/SynthSeg",
}


class MissingDownloadError(Exception):
    """A section needs public data that it was not given."""


class Bench:
    """The command's options, and a work folder that keeps what has been made."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.work: Path = arguments.work.absolute()
        self.seed: int = arguments.seed

    def download(self, name: str) -> Path:
        """Where one of `DOWNLOADS` is."""
        if (path := getattr(self.arguments, name)) is None:
            raise MissingDownloadError(f"This needs --{name}, with {DOWNLOADS[name]}.")
        if not path.exists():
            sys.exit(f"{path}: no such file or folder. --{name} takes {DOWNLOADS[name]}.")
        return path

    def label_maps(self) -> list[Path]:
        """Those of real heads."""
        if not (paths := sorted(self.download("anatomy").glob("*.nii.gz"))):
            sys.exit(f"--anatomy has no label maps. It takes {DOWNLOADS['anatomy']}.")
        return paths

    def made(self, name: str, make: Callable[[Path], object]) -> Path:
        """A dataset, made on first use. One that was cut short is made anew."""
        dataset = self.work / "data" / f"{name}-seed{self.seed}"
        if not dataset.is_dir():
            unfinished = dataset.with_name(f"{dataset.name}-unfinished")
            shutil.rmtree(unfinished, ignore_errors=True)
            make(unfinished)
            unfinished.rename(dataset)
        return dataset

    def phantom(self, protocol: str = "3t", case: str = "healthy") -> Path:
        """The phantom as a BIDS dataset, with its truth."""
        return self.made(
            f"{case}-{protocol}", lambda path: CASES[case](path, PROTOCOLS[protocol], self.seed)
        )

    def without(self, dataset: Path, suffix: str) -> Path:
        """A copy of a dataset that lacks the files with this suffix."""
        name = f"{dataset.name.removesuffix(f'-seed{self.seed}')}-no{suffix}"
        ignored = shutil.ignore_patterns(f"*_{suffix}.*")
        return self.made(name, lambda path: shutil.copytree(dataset, path, ignore=ignored))

    def run(self, dataset: Path, **options: Any) -> Path:
        """The participant level's output folder. Results that are up to date are not made again."""
        output = self.work / "results" / dataset.name
        for error in bids_qsm.run_participant(dataset, output, **options).failed.values():
            raise error
        return output


@contextlib.contextmanager
def _without_progress() -> Iterator[None]:
    """The app's commands would print it between a table's rows."""
    logging.disable(logging.INFO)
    try:
        yield
    finally:
        logging.disable(logging.NOTSET)


def run_sections(
    parser: argparse.ArgumentParser, sections: Sequence[Callable[[Bench], None]]
) -> None:
    """Add the common options, and run the chosen sections."""
    by_name: Mapping[str, Callable[[Bench], None]] = {
        section.__name__.replace("_", "-"): section for section in sections
    }
    add = parser.add_argument
    add("--only", nargs="+", choices=list(by_name), help="the sections to run; by default all")
    add("--work", type=Path, default=ROOT / "build" / "benchmarks", help="for data and results")
    add("--seed", type=int, default=1, help="which simulated person")
    for name, what in DOWNLOADS.items():
        add(f"--{name}", type=Path, help=what)
    bench = Bench(parser.parse_args())
    for name in bench.arguments.only or by_name:
        print(f"\n## {name}\n", flush=True)
        try:
            with _without_progress():
                by_name[name](bench)
        except bids_qsm.BidsQsmError as error:
            sys.exit(str(error))
        except MissingDownloadError as error:
            if bench.arguments.only:
                sys.exit(str(error))
            print(f"Skipped. {error}")


class StoredEchoes:
    """A phantom's complex images, for a benchmark to change before reconstructing them."""

    def __init__(self, phantom: Path) -> None:
        paths = sorted(phantom.glob("sub-01/anat/*_part-phase_MEGRE.nii.gz"))
        self.sidecars = [
            json.loads(p.with_suffix("").with_suffix(".json").read_text()) for p in paths
        ]
        self.affine = load(paths[0]).affine
        self.times_s = [sidecar["EchoTime"] for sidecar in self.sidecars]
        self.frequency_mhz = self.sidecars[0]["ImagingFrequency"]
        self.signals = [
            voxels(p.with_name(p.name.replace("part-phase", "part-mag")))
            * np.exp(1j * np.pi / 4096 * voxels(p))
            for p in paths
        ]


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Markdown, a row at a time as the results come."""
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def formatted(scores: Mapping[str, float], formats: Mapping[str, str]) -> list[str]:
    """Some of the scores as a table's cells."""
    return [f"{scores[name]:{form}}" for name, form in formats.items()]
