"""The user's masks of lesions: finding a scan's, and telling its lesions apart."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from skimage.measure import label

from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.images import Image
from bids_qsm.dataset.inputs.anchors import is_template_space
from bids_qsm.dataset.inputs.visits import remoteness, subject_folders, visit_of
from bids_qsm.dataset.labels.label_files import stem_of
from bids_qsm.dataset.labels.own_labels import IMAGE_ENDINGS
from bids_qsm.dataset.names import loose_entities, same_label
from bids_qsm.errors import DataError

_LESION = re.compile(
    r"lesion|plaque|wmh|infarct|stroke|tumou?r|bleed|(^|_)(b?ples|label-L|seg-lst)(_|$)", re.I
)
_MASK = re.compile(r"(^|[_.])(mask|dseg|probseg|seg|roi)$", re.IGNORECASE)
_OTHER = re.compile(r"brain|aseg|synthseg|atlas-|label-(wm|gm|csf)(_|$)|ribbon", re.IGNORECASE)
# A numbered lesion has one value; a probability has many.
MOST_VALUES_IN_A_LESION = 5
LARGEST_SHARE = 0.5


def _images(top: Path, subject: str) -> Iterator[Path]:
    paths = [*top.glob(f"sub-{subject}[_.]*")]
    paths += (path for folder in subject_folders(top, subject) for path in folder.rglob("*"))
    return (p for p in sorted(paths) if p.name.endswith(IMAGE_ENDINGS) and p.name[0] != ".")


def find_lesion_masks(top: Path, entities: dict[str, str]) -> list[Path]:
    """The best for a scan, which should be one: its own visit's, and no probability if possible."""

    def rank(path: Path) -> tuple[int, ...]:
        own, stem = loose_entities(path.name), stem_of(path)
        differs = any(
            not same_label(k, own[k], entities[k])
            for k in ("run", "acq")
            if k in own and k in entities
        )
        away = remoteness(visit_of(path, top), entities.get("ses"))
        return (
            is_template_space(own),
            away,
            not _LESION.search(stem),
            differs,
            "prob" in stem.lower(),
        )

    stems = {path: stem_of(path) for path in _images(top, entities["sub"])}
    masks = [
        p
        for p, s in stems.items()
        if _LESION.search(s) or (_MASK.search(s) and not _OTHER.search(s))
    ]
    return [path for path in masks if rank(path) == min(map(rank, masks))]


def only_mask(masks: list[Path]) -> Path:
    """Refuses a choice of several, and one in a template's space."""
    if masks[1:]:
        cause = f"it and {', '.join(path.name for path in masks[1:])} could be the mask of lesions"
        raise DataError(masks[0], cause, "Keep one for each visit in the folder of --lesions.")
    if is_template_space(loose_entities(masks[0].name)):
        remedy = "Give the mask in the space of the FLAIR, T2w or T1w that it was drawn on."
        raise DataError(masks[0], "it is in a template's space", remedy)
    return masks[0]


def _values(image: Image) -> np.ndarray:
    """Whole numbers; a probability counts as 1 from one half, on a scale of 1, 100 or 255."""
    values = np.nan_to_num(image.read(), posinf=0, neginf=0).clip(min=0)
    marked, largest = values > 0, float(values.max())
    pairs = np.unique(np.stack([label(marked)[marked], values[marked]]), axis=1)
    varied = pairs.shape[1] > MOST_VALUES_IN_A_LESION * len(np.unique(pairs[0]))
    is_whole = np.abs(pairs[1] - np.rint(pairs[1])).max(initial=0) < 1e-3
    if is_whole and not (varied and largest <= 255 and largest != pairs.shape[1]):
        return np.rint(values).astype(np.int32)
    scale = next((top for top in (1, 100, 255) if largest <= 1.1 * top), None)
    if scale is None:
        raise DataError(
            image.source, "it is no mask", "Give a binary, numbered or probabilistic one."
        )
    return (values >= scale / 2).astype(np.int32)


def read_lesions(image: Image) -> tuple[Volume, list[int]]:
    """Connected lesions, numbered from the largest on, and the value that each has in the mask."""
    values = _values(image)
    if (values > 0).mean() > LARGEST_SHARE:
        cause = "most of the image is marked, so it is no mask of lesions"
        raise DataError(image.source, cause, "Give one that is 0 outside the lesions.")
    parts = label(values, connectivity=3)
    marked = parts > 0
    _, firsts, sizes = np.unique(parts[marked], return_index=True, return_counts=True)
    order, numbers = np.argsort(-sizes, kind="stable"), np.zeros(len(sizes) + 1, np.int32)
    numbers[1 + order] = 1 + np.arange(len(order))
    return Volume(torch.from_numpy(numbers[parts]), image.affine), values[marked][
        firsts[order]
    ].tolist()
