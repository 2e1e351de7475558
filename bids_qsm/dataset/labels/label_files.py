"""Images of labels, and the tables that name them."""

import re
from pathlib import Path

import numpy as np

from bids_qsm.dataset.images import Image
from bids_qsm.dataset.text.tables import NOT_AVAILABLE, parse_number, read_table
from bids_qsm.errors import DataError

MAX_LABEL = 2**20


def stem_of(path: Path) -> str:
    """An image's name without its extension."""
    return re.sub(r"\.(nii|nii\.gz|mgz)$", "", path.name)


def read_label_names(table: Path) -> dict[int, str]:
    """Read each label's name from a table of index and name; a hemisphere column joins the name."""
    names: dict[int, str] = {}
    for row in read_table(table, ("index", "name"), optional=("hemisphere",)):
        index = parse_number(row["index"])
        if (
            index is None
            or index % 1
            or not 0 <= index <= MAX_LABEL
            or index in names
            or row["name"] == NOT_AVAILABLE
        ):
            cause = f"the row with index {row['index']!r} and name {row['name']!r} cannot be used"
            raise DataError(
                table, cause, "Give each label one row, with its whole number and a name."
            )
        side = row.get("hemisphere", "")[:1].upper()
        named = side not in ("L", "R") or re.search(
            r"(^|[ _.-])(left|right|lh|rh|l|r)($|[ _.-])", row["name"], re.IGNORECASE
        )
        names[int(index)] = row["name"] if named else f"{row['name']}_{side}"
    names.pop(0, None)
    if not names:
        raise DataError(table, "it names no label", "Add a row for each label.")
    return names


def read_labels(image: Image) -> np.ndarray:
    """The voxels as whole numbers."""
    values = np.nan_to_num(image.read())
    labels = np.rint(values.clip(0, MAX_LABEL)).astype(np.int32)
    if np.abs(values - labels).max() > 0.01:
        remedy = "Give a dseg, resampled by nearest neighbour."
        raise DataError(image.source, "its values are not whole label numbers", remedy)
    return labels


def require_named(present: set[int], names: dict[int, str], path: Path, table: Path) -> None:
    """Refuse labels that their table lacks."""
    if unnamed := sorted(present - {0, *names}):
        cause = f"it has no row for label {unnamed[0]} of {path.name}"
        raise DataError(table, cause, "Add a row for each label.")
