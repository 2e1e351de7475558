"""Finding and reading the atlas that --atlas names."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from bids_qsm.anatomy import template
from bids_qsm.anatomy.atlas import Atlas, default_atlas
from bids_qsm.anatomy.credits import credit_for
from bids_qsm.anatomy.priors import load_priors
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.images import open_image
from bids_qsm.dataset.names import BidsFile, list_files
from bids_qsm.dataset.templateflow import find_atlas
from bids_qsm.dataset.text import NOT_AVAILABLE, parse_number, read_table
from bids_qsm.errors import DataError, MissingInputError
from bids_qsm.files import sha256_of
from bids_qsm.settings import DEFAULT_ATLAS

MAX_LABEL = 2**20
MIN_SHARE_IN_BRAIN = 0.8
_NAME_AND_VARIANT = re.compile(r"([^\W_]+)(?::([^\W_]+))?")


def _label_names(table: Path) -> dict[int, str]:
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


def _read_atlas(
    name: str, image_path: Path, table: Path, names: dict[int, str] | None = None
) -> Atlas:
    image = open_image(image_path)
    names, values = names or _label_names(table), image.read()
    labels = np.rint(np.nan_to_num(values).clip(-1, MAX_LABEL + 1)).astype(np.int32)
    if np.nanmax(np.abs(values - labels)) > 0.01:
        raise DataError(
            image_path,
            "its values are not whole label numbers",
            "Give a dseg, resampled by nearest neighbour.",
        )
    if unnamed := sorted(set(np.unique(labels).tolist()) - {0, *names}):
        raise DataError(
            table,
            f"it has no row for label {unnamed[0]} of {image_path.name}",
            "Add a row for each label.",
        )
    checksum = sha256_of(image_path) + sha256_of(table)
    atlas = Atlas(
        name,
        Volume(torch.from_numpy(labels), image.affine),
        names,
        f"Labels from {image_path.name}.",
        checksum,
    )
    points = atlas.label_samples[0]
    if (
        not len(points)
        or (load_priors().height_mm.sample(points) < 5).float().mean() < MIN_SHARE_IN_BRAIN
    ):
        raise DataError(
            image_path,
            "its labels do not lie in the template's brain",
            f"Give an atlas in {template.SPACE} space.",
        )
    return atlas


def _stem_and_entities(path: Path) -> tuple[str, dict[str, str]]:
    parsed = BidsFile.parse(path)
    return path.name.removesuffix(".gz").removesuffix(".nii"), parsed.entities if parsed else {}


def is_atlas_file(choice: str) -> bool:
    """Whether an --atlas value is a path, and not a name."""
    return not _NAME_AND_VARIANT.fullmatch(choice)


def templateflow_name(choice: str | None) -> tuple[str, str | None] | None:
    """The atlas and its variant, where an --atlas value names one of TemplateFlow's."""
    match = _NAME_AND_VARIANT.fullmatch(choice or DEFAULT_ATLAS)
    if match is None or match[0].lower() in ("none", DEFAULT_ATLAS.lower()):
        return None
    return match[1], match[2]


def atlas_label(choice: str) -> str | None:
    """The atlas entity of the outputs for an --atlas value; None for `none`."""
    if not is_atlas_file(choice):
        own = {"none": None, DEFAULT_ATLAS.lower(): DEFAULT_ATLAS}
        return own.get(choice.lower(), choice.replace(":", ""))
    stem, entities = _stem_and_entities(Path(choice))
    name = re.sub(r"[^A-Za-z0-9]", "", entities.get("atlas", stem.removesuffix("dseg"))) or "custom"
    return f"custom{name}" if name.upper() == DEFAULT_ATLAS else name


def _own_atlas(name: str, path: Path) -> Atlas:
    stem, entities = _stem_and_entities(path)
    space = entities.get("space", entities.get("tpl", template.SPACE))
    if not space.upper().startswith("MNI"):
        raise DataError(
            path,
            f"its name says that it is in {space} space",
            f"Give an atlas in {template.SPACE} space.",
        )
    tables = [path.with_name(stem + extension) for extension in (".tsv", ".csv")]
    tables += [
        f.path
        for f in list_files(path.parent, (".tsv",))
        if f.suffix == "dseg" and f.applies_to(entities)
    ][::-1]
    table = next((table for table in tables if table.exists()), None)
    if path.is_file() and table is None:
        raise MissingInputError(
            tables[0], "the atlas's table is missing", "Write one with the columns index and name."
        )
    return _read_atlas(name, path, table or tables[0])


def _require_sides_in_place(atlas: Atlas, table: Path) -> None:
    """A table that counts from another number than its image would swap left and right."""
    points, labels = atlas.label_samples
    left = torch.tensor([i for r in atlas.regions if r.hemisphere == "L" for i in r.indices])
    if len(left) and (points[torch.isin(labels, left), 0] > 0).float().mean() > 0.25:
        remedy = "Give the image with a table of your own, as docs/regions.md describes."
        raise DataError(table, "the labels that it calls left lie on the right", remedy)


def _templateflow_atlas(label: str, name: str, variant: str | None) -> Atlas:
    files = find_atlas(name, variant)
    names = _label_names(files.table)
    if name == "HOCPAL":
        sides = ((1, "Left"), (0, "Right"))
        names = {2 * n - odd: f"{side} {text}" for n, text in names.items() for odd, side in sides}
    # One side of HOSPA's ventricle is misspelt, which would part it from the other.
    names = {index: text.replace("Ventrical", "Ventricle") for index, text in names.items()}
    atlas = _read_atlas(label, files.image.path, files.table, names)
    _require_sides_in_place(atlas, files.table)
    credit = credit_for(name)
    return replace(atlas, licence=credit.licence) if credit else atlas


def load_atlas(choice: str | None) -> Atlas | None:
    """The default atlas, none, a TemplateFlow atlas by name, or the user's own dseg."""
    label = atlas_label(choice or DEFAULT_ATLAS)
    if label is None:
        return None
    if label == DEFAULT_ATLAS:
        return default_atlas()
    named = templateflow_name(choice)
    return _templateflow_atlas(label, *named) if named else _own_atlas(label, Path(str(choice)))
