"""What the benchmarks share: their options, the phantoms with their truth, and tables."""

import argparse
import importlib.util
import json
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import nibabel as nib
import numpy as np

ROOT = Path(__file__).parents[1]
# The phantom's own label values.
TRUE_LABELS = {"caudate": 1, "pallidum": 2, "putamen": 3, "red_nucleus": 4, "substantia_nigra": 6}


class Bench:
    """The evaluation folder's scripts, and a work folder that keeps what they made."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments = arguments
        self.work: Path = arguments.work.absolute()

    def script(self, relative: str) -> ModuleType:
        """One of the evaluation folder's scripts, as a module."""
        path = self.arguments.shared / relative
        spec = importlib.util.spec_from_file_location(path.stem, path)
        if not path.is_file() or spec is None or spec.loader is None:
            sys.exit(f"{path}: no such file. Give the evaluation folder with --shared.")
        # The scripts import their neighbours.
        sys.path.append(str(path.parent))
        module = sys.modules[path.stem] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)
        return module

    def phantom(self, case: str, *, t1w: bool = False) -> Path:
        """A BIDS dataset with its truth, made on first use."""
        folder = self.work / "phantoms" / f"{case}-seed{self.arguments.seed}{'-t1w' * t1w}"
        if not (folder / "dataset_description.json").is_file():
            maker = self.script("phantom/make_phantom.py")
            maker.make_phantom(folder, maker.CASES[case], self.arguments.seed, with_t1w=t1w)
        return folder

    def patient(self, case: str) -> Path:
        """The same for the phantom with a disease."""
        folder = self.work / "phantoms" / f"{case}-seed{self.arguments.seed}"
        maker = self.script("phantom/patients.py")
        if not maker.lesion_table(folder).is_file():
            maker.make_patient(folder, case, seed=self.arguments.seed)
        return folder

    def score(self, phantom: Path, chi_ppm: np.ndarray) -> dict[str, float]:
        """QSM-CI's metrics, and each nucleus's error in percent."""
        return self.script("phantom/score.py").score(phantom, chi_ppm)


def run_sections(
    parser: argparse.ArgumentParser, sections: Mapping[str, Callable[[Bench], None]]
) -> None:
    """Add the common options, and run the chosen sections."""
    add = parser.add_argument
    add("--shared", type=Path, default=ROOT.parent / "shared", help="the evaluation folder")
    add("--work", type=Path, default=ROOT / "build" / "benchmarks", help="for data and results")
    add("--seed", type=int, default=1, help="which simulated person")
    add("--only", nargs="+", choices=list(sections), default=list(sections))
    bench = Bench(parser.parse_args())
    for name in bench.arguments.only:
        print(f"\n## {name}\n", flush=True)
        sections[name](bench)


def anat(folder: Path, ending: str) -> Path:
    """A file of sub-01."""
    return folder / "sub-01" / "anat" / f"sub-01_{ending}"


def voxels(path: Path) -> np.ndarray:
    """An image's values."""
    return nib.Nifti1Image.from_filename(path).get_fdata(dtype=np.float32)


def truth(phantom: Path, suffix: str) -> np.ndarray:
    """One of a phantom's true volumes."""
    return voxels(anat(phantom / "derivatives" / "truth", f"{suffix}.nii.gz"))


class StoredEchoes:
    """A phantom's complex images, for a benchmark to change before reconstructing them."""

    def __init__(self, phantom: Path) -> None:
        paths = sorted(phantom.glob("sub-01/anat/*_part-phase_MEGRE.nii.gz"))
        self.sidecars = [
            json.loads(p.with_suffix("").with_suffix(".json").read_text()) for p in paths
        ]
        self.affine = nib.Nifti1Image.from_filename(paths[0]).affine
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
