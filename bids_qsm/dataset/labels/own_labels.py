"""The user's labels of one person, in that person's own space."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from bids_qsm.anatomy import template
from bids_qsm.anatomy.atlas import Atlas
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.images import open_image
from bids_qsm.dataset.labels.freesurfer import are_freesurfer_numbers, freesurfer_names
from bids_qsm.dataset.labels.label_files import (
    read_label_names,
    read_labels,
    require_named,
    stem_of,
)
from bids_qsm.dataset.names import list_files, loose_entities
from bids_qsm.errors import DataError
from bids_qsm.settings import DEFAULT_ATLAS

_FREESURFER_KINDS = re.compile(r"synthseg|aparc[a-z0-9.+]*aseg|aseg", re.IGNORECASE)


@dataclass(frozen=True)
class LabelFile:
    """`name` is its atlas entity in the outputs. Without a `table` it has FreeSurfer's numbers."""

    name: str
    path: Path
    table: Path | None
    # An edited copy of our own labels, which lie on the scan's grid.
    is_ours: bool = False

    @classmethod
    def at(cls, path: Path, name: str | None = None) -> "LabelFile":
        """Its table lies beside it, or for a BIDS name in any folder up to its dataset's top."""
        stem, entities = stem_of(path), loose_entities(path.name)
        kind = _FREESURFER_KINDS.search(stem)
        tables = [path.with_name(f"{stem}.tsv")]
        if stem.endswith("_dseg") and not kind:
            own = (p.parent for p in path.parents if p.name.startswith("sub-"))
            top = next(own, path.parent)
            folders = [p for p in path.parents if p.is_relative_to(top)]
            files = [file for folder in folders for file in list_files(folder, (".tsv",))]
            tables += [f.path for f in files if f.suffix == "dseg" and f.applies_to(entities)]
        written = entities.get("atlas") or entities.get("seg") or (kind and kind[0])
        name = name or re.sub(r"[^A-Za-z0-9]", "", written or entities.get("desc", "")) or "own"
        is_ours = name.upper() == DEFAULT_ATLAS
        table = next(filter(Path.is_file, tables), None)
        return cls(f"edited{DEFAULT_ATLAS}" if is_ours else name, path, table, is_ours)

    @property
    def is_named(self) -> bool:
        """Whether anything says what its numbers mean."""
        return bool(self.table or self.is_ours or _FREESURFER_KINDS.search(self.path.name))

    def names(self) -> dict[int, str]:
        """Every label that it may hold."""
        if self.table:
            return read_label_names(self.table)
        return template.LABEL_NAMES if self.is_ours else freesurfer_names()

    def read(self) -> Atlas:
        """Read the labels as an atlas, in the world of their own header."""
        image, names = open_image(self.path), self.names()
        labels = read_labels(image)
        present = set(np.flatnonzero(np.bincount(labels.ravel())).tolist()) - {0}
        table = self.table or self.path.with_name(f"{stem_of(self.path)}.tsv")
        if not present:
            raise DataError(self.path, "it holds no label", "Check that this is the right file.")
        if not self.table and not self.is_ours:
            if not are_freesurfer_numbers(present):
                cause = "its numbers are not FreeSurfer's, and no table names them"
                raise DataError(self.path, cause, f"Write {table.name}, with index and name.")
            names = {index: names.get(index, f"label{index}") for index in sorted(present)}
        require_named(present, names, self.path, table)
        description = "The user's labels of each person, in that person's own space."
        volume = Volume(torch.from_numpy(labels), image.affine)
        return Atlas(self.name, volume, names, description, is_own=True)
