"""Reading and writing the benchmarks' datasets, each of which has the one subject sub-01."""

import csv
import json
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

TRUTH = Path("derivatives", "truth")


def anat(folder: Path, ending: str, session: int | None = None) -> Path:
    """A file of sub-01."""
    if session is None:
        return folder / "sub-01" / "anat" / f"sub-01_{ending}"
    return folder / "sub-01" / f"ses-{session}" / "anat" / f"sub-01_ses-{session}_{ending}"


def load(path: Path) -> nib.Nifti1Image:
    """An image with its header."""
    return nib.Nifti1Image.from_filename(path)


def voxels(path: Path) -> np.ndarray:
    """An image's values."""
    return load(path).get_fdata(dtype=np.float32)


def truth_path(dataset: Path, suffix: str, session: int | None = None) -> Path:
    """Where one of a dataset's true volumes is."""
    return anat(dataset / TRUTH, f"{suffix}.nii.gz", session)


def truth(dataset: Path, suffix: str, session: int | None = None) -> np.ndarray:
    """One of a dataset's true volumes. Labels stay integers."""
    return np.asarray(load(truth_path(dataset, suffix, session)).dataobj)


def rows_of(table: Path) -> list[dict[str, str]]:
    """The rows of a TSV file."""
    with table.open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def save(
    path: Path, volume: np.ndarray, affine: np.ndarray, sidecar: dict[str, Any] | None = None
) -> None:
    """Write a .nii.gz file in scanner coordinates, and any sidecar."""
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(volume, affine)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    nib.save(image, path)
    if sidecar:
        path.with_suffix("").with_suffix(".json").write_text(json.dumps(sidecar, indent=2))


def describe(dataset: Path, name: str) -> None:
    """Write dataset_description.json."""
    description = {"Name": name, "BIDSVersion": "1.10.0"}
    (dataset / "dataset_description.json").write_text(json.dumps(description, indent=2))
