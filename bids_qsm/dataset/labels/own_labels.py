"""The user's labels of one person, in that person's own space: finding them, and reading them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from bids_qsm.anatomy import template
from bids_qsm.anatomy.atlas import Atlas
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.images import open_image
from bids_qsm.dataset.inputs.anchors import is_template_space
from bids_qsm.dataset.inputs.visits import remoteness, subject_folders, visit_of
from bids_qsm.dataset.labels.freesurfer import SUBJECT_FILES, freesurfer_names
from bids_qsm.dataset.labels.label_files import (
    read_label_names,
    read_labels,
    require_named,
    stem_of,
)
from bids_qsm.dataset.names import list_files, loose_entities, same_label
from bids_qsm.errors import DataError
from bids_qsm.settings import DEFAULT_ATLAS

IMAGE_ENDINGS = (".nii.gz", ".nii", ".mgz")
_FREESURFER_KINDS = re.compile(r"synthseg|aparc[a-z0-9.+]*aseg|aseg", re.IGNORECASE)
# FreeSurfer's white matter or deep nuclei, on both sides: other numberings do not reach so far.
_FREESURFER_PAIRS = ((2, 41), (10, 49), (11, 50), (12, 51), (13, 52), (17, 53))
# An edited copy of our own labels belongs to one scan, and must agree with it in these too.
_SCAN_ENTITIES = ("acq", "run", "rec")


@dataclass(frozen=True)
class LabelFile:
    """`name` is its atlas entity in the outputs. Without a `table` it has FreeSurfer's numbers."""

    name: str
    path: Path
    table: Path | None
    # An edited copy of our own labels, which lie on the scan's grid.
    is_ours: bool = False

    @classmethod
    def at(cls, path: Path, top: Path | None = None, name: str | None = None) -> "LabelFile":
        """Its table lies beside it, or for a BIDS name in any folder up to `top`."""
        stem, entities = stem_of(path), loose_entities(path.name)
        kind = _FREESURFER_KINDS.search(stem)
        tables = [path.with_name(f"{stem}.tsv")]
        if stem.endswith("_dseg") and not kind:
            folders = [p for p in path.parents if p.is_relative_to(top or path.parent)]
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
            if not any(present >= set(pair) for pair in _FREESURFER_PAIRS):
                cause = "its numbers are not FreeSurfer's, and no table names them"
                raise DataError(self.path, cause, f"Write {table.name}, with index and name.")
            names = {index: names.get(index, f"label{index}") for index in sorted(present)}
        require_named(present, names, self.path, table)
        description = "The user's labels of each person, in that person's own space."
        volume = Volume(torch.from_numpy(labels), image.affine)
        return Atlas(self.name, volume, names, description, is_own=True)


def _candidates(top: Path, subject: str) -> Iterator[LabelFile]:
    paths = [*top.glob(f"sub-{subject}[_.]*")]
    for folder in subject_folders(top, subject):
        visits = [folder, *sorted(folder.glob("ses-*"))]
        for visit in visits:
            for name, files in SUBJECT_FILES.items():
                if path := next(filter(Path.exists, (visit / "mri" / f for f in files)), None):
                    yield LabelFile.at(path, name=name)
            paths += [*visit.glob("*"), *visit.glob("anat/*"), *visit.glob("mri/synthseg*")]
    for path in sorted(paths):
        is_image = path.name.endswith(IMAGE_ENDINGS) and not path.name.startswith(".")
        is_labels = re.search(r"(dseg|[_.]seg|aseg|synthseg(_robust|_parc)*)$", stem_of(path), re.I)
        if is_image and is_labels and not is_template_space(loose_entities(path.name)):
            yield LabelFile.at(path, top)


def find_labels(top: Path, entities: dict[str, str], method: str) -> list[LabelFile]:
    """The best file of each kind for a scan: of its own session, else of none, else of another."""
    found = []
    for file in _candidates(top, entities["sub"]):
        own = loose_entities(file.path.relative_to(top).as_posix())
        same = [
            same_label(k, own.get(k, ""), entities.get(k, "")) for k in ("ses", *_SCAN_ENTITIES)
        ]
        if all(same) or not file.is_ours:
            away = remoteness(visit_of(file.path, top), entities.get("ses"))
            rank = (away, not all(same[1:]), own.get("desc", method) != method)
            found.append((rank, file))
    # fMRIPrep's three tissue classes come without a table, beside its aseg.
    named = [pair for pair in found if pair[1].is_named] or found
    best: dict[str, LabelFile] = {}
    for _, file in sorted(named, key=lambda pair: pair[0]):
        best.setdefault(file.name, file)
    return [best[name] for name in sorted(best)]
