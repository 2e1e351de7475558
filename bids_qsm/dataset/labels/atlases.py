"""Finding and reading the atlas that --atlas names."""

import contextlib
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy import lesions, template
from bids_qsm.anatomy.atlas import Atlas, default_atlas
from bids_qsm.anatomy.built_in import built_in
from bids_qsm.anatomy.credits import credit_for
from bids_qsm.anatomy.priors import load_priors
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.labels.label_files import (
    read_label_names,
    read_labels,
    require_named,
    stem_of,
)
from bids_qsm.dataset.labels.templateflow import find_atlas
from bids_qsm.dataset.names import BidsFile, list_files, loose_entities
from bids_qsm.errors import BidsQsmError, DataError, MissingInputError, UsageError
from bids_qsm.files import sha256_of
from bids_qsm.settings import DEFAULT_ATLAS

NO_ATLAS = "none"
MIN_SHARE_IN_BRAIN = 0.8
# Atlases agree on where these lie to within a few millimetres; a head in a scanner does not.
LANDMARKS, LANDMARK_TOLERANCE_MM = ("pallidum", "putamen", "thalamus"), 7.0
_USE_LABELS = (
    "Give labels of one person with --labels, as a folder; --atlas takes only labels in"
    f" {template.SPACE} space."
)
_NAME_AND_VARIANT = re.compile(r"([^\W_]+)(?::([^\W_]+))?")


def _read_atlas(
    name: str, image_path: Path, table: Path, names: dict[int, str] | None = None
) -> Atlas:
    image = open_image(image_path)
    names, labels = names or read_label_names(table), read_labels(image)
    require_named(set(np.unique(labels).tolist()), names, image_path, table)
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
            _USE_LABELS,
        )
    return atlas


def _stem_and_entities(path: Path) -> tuple[str, dict[str, str]]:
    parsed = BidsFile.parse(path)
    return stem_of(path), parsed.entities if parsed else {}


def is_atlas_file(choice: str) -> bool:
    """Whether an --atlas value is a path, and not a name."""
    return not _NAME_AND_VARIANT.fullmatch(choice)


def templateflow_name(choice: str) -> tuple[str, str | None] | None:
    """The atlas and its variant, where an --atlas value names one of TemplateFlow's."""
    match = _NAME_AND_VARIANT.fullmatch(choice)
    if match is None or choice.lower() == NO_ATLAS or built_in(choice):
        return None
    return match[1], match[2]


def atlas_label(choice: str) -> str | None:
    """The atlas entity of the outputs for an --atlas value; None for `none`."""
    if own := built_in(choice):
        return own.name
    if not is_atlas_file(choice):
        return None if choice.lower() == NO_ATLAS else choice.replace(":", "")
    stem, entities = _stem_and_entities(Path(choice))
    name = re.sub(r"[^A-Za-z0-9]", "", entities.get("atlas", stem.removesuffix("dseg"))) or "custom"
    return f"custom{name}" if built_in(name) or name == lesions.ATLAS_NAME else name


def _in_own_space(path: Path | str, why: str) -> DataError:
    return DataError(path, f"its labels are in one person's own space: {why}", _USE_LABELS)


def _require_template_name(path: Path) -> None:
    entities = loose_entities(path.name)
    if space := entities.get("space", entities.get("tpl")):
        if not space.upper().startswith("MNI"):
            raise DataError(path, f"its name says that it is in {space} space", _USE_LABELS)
    elif "sub" in entities and not entities["sub"].upper().startswith("MNI"):
        raise _in_own_space(path, "it is named for a subject, and for no template")
    elif path.suffix == ".mgz" and "mni" not in path.as_posix().lower():
        raise _in_own_space(path, "it is a FreeSurfer subject's file")


def _centre_mm(atlas: Atlas, name: str) -> Tensor | None:
    points, labels = atlas.label_samples
    region = atlas.find(name)
    if region is None or len(region.indices) < 2:
        return None
    return points[torch.isin(labels, torch.tensor(region.indices))].mean(0)


def _require_template_place(atlas: Atlas, path: Path) -> None:
    axes = atlas.labels.affine[:3, :3] / atlas.labels.voxel_mm
    if np.abs(axes).max(0).min() < math.cos(math.radians(1)):
        raise _in_own_space(path, "its grid is tilted, as no template's is")
    for name in LANDMARKS:
        theirs, ours = _centre_mm(atlas, name), _centre_mm(default_atlas(), name)
        if theirs is not None and ours is not None:
            off_mm = float((theirs - ours).norm())
            if off_mm > LANDMARK_TOLERANCE_MM:
                raise _in_own_space(path, f"its {name} lies {off_mm:.0f} mm from the template's")


def require_other_grid(atlas: Atlas, scan: Image, t1ws: Iterable[Path]) -> None:
    """Refuse a file on the very grid of one of a person's images, unless its name says MNI."""
    if atlas.file is None or "mni" in atlas.file.name.lower():
        return
    grid, images = atlas.labels, [scan]
    for t1w in t1ws:
        with contextlib.suppress(BidsQsmError):
            images.append(open_image(t1w))
    for image in images:
        same = image.shape == tuple(grid.data.shape) and np.allclose(
            image.affine, grid.affine, atol=0.01
        )
        if same:
            raise _in_own_space(atlas.file, f"it has the grid of {Path(image.source).name}")


def _own_atlas(name: str, path: Path) -> Atlas:
    _require_template_name(path)
    stem, entities = _stem_and_entities(path)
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
    atlas = _read_atlas(name, path, table or tables[0])
    _require_template_place(atlas, path)
    return replace(atlas, file=path)


def _require_sides_in_place(atlas: Atlas, table: Path) -> None:
    """A table that counts from another number than its image would swap left and right."""
    points, labels = atlas.label_samples
    left = torch.tensor([i for r in atlas.regions if r.hemisphere == "L" for i in r.indices])
    if len(left) and (points[torch.isin(labels, left), 0] > 0).float().mean() > 0.25:
        remedy = "Give the image with a table of your own, as docs/regions.md describes."
        raise DataError(table, "the labels that it calls left lie on the right", remedy)


def _templateflow_atlas(label: str, name: str, variant: str | None) -> Atlas:
    files = find_atlas(name, variant)
    names = read_label_names(files.table)
    if name == "HOCPAL":
        sides = ((1, "Left"), (0, "Right"))
        names = {2 * n - odd: f"{side} {text}" for n, text in names.items() for odd, side in sides}
    # One side of HOSPA's ventricle is misspelt, which would part it from the other.
    names = {index: text.replace("Ventrical", "Ventricle") for index, text in names.items()}
    atlas = _read_atlas(label, files.image.path, files.table, names)
    _require_sides_in_place(atlas, files.table)
    credit = credit_for(name)
    return replace(atlas, licence=credit.licence) if credit else atlas


def load_atlas(choice: str) -> Atlas | None:
    """A built-in atlas, none, a TemplateFlow atlas by name, or the user's own dseg."""
    if (label := atlas_label(choice)) is None:
        return None
    if own := built_in(choice):
        return own.load()
    named = templateflow_name(choice)
    return _templateflow_atlas(label, *named) if named else _own_atlas(label, Path(choice))


def load_atlases(choices: Sequence[str]) -> tuple[Atlas, ...]:
    """Load the atlases that --atlas names, each once, or else the default one."""
    loaded: dict[str, Atlas] = {}
    for choice in choices or [DEFAULT_ATLAS]:
        if (atlas := load_atlas(choice)) is None:
            # As the first, it only takes the default away, as a wrapper script may do.
            if loaded:
                raise UsageError("--atlas none", "other atlases come before it", "Leave it out.")
        elif loaded.setdefault(atlas.name, atlas).checksum != atlas.checksum:
            remedy = "Rename one, as atlas-NAME_dseg.nii.gz with its table."
            raise UsageError(f"--atlas {choice}", f"two atlases are called {atlas.name}", remedy)
    return tuple(loaded.values())
