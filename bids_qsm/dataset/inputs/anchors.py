"""The image that a user's mask or labels were drawn on, and in whose world they lie."""

import contextlib
import re
from pathlib import Path

import torch

from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.labels.freesurfer import SUBJECT_T1WS
from bids_qsm.dataset.names import NIFTI_EXTENSIONS, list_files, loose_entities
from bids_qsm.errors import BidsQsmError

_GRE_WORDS = ("megre", "_gre", "t2starw", "_swi", "echo-", "part-mag")
_CONTRASTS = {
    "FLAIR": re.compile("flair", re.IGNORECASE),
    "T2w": re.compile(r"(?<![a-z0-9])t2w?(?![a-z0-9*])", re.IGNORECASE),
    "T1w": re.compile(r"(?<![a-z0-9])(t1w?|mprage)(?![a-z0-9])", re.IGNORECASE),
}
ANATOMICAL_SUFFIXES = tuple(_CONTRASTS)
_TEMPLATES = ("mni", "icbm", "talairach", "fsaverage", "fslr", "oasis", "nki", "unc", "ixi")
NEARLY_VOXELS = 2


def is_template_space(entities: dict[str, str]) -> bool:
    """Whether a name's space is one of the usual templates', and so not the person's own."""
    return entities.get("space", entities.get("tpl", "")).lower().startswith(_TEMPLATES)


def is_nearly_grid_of(image: Image, scan: Image) -> bool:
    """Such an image was meant for the scan's grid, and its header or its size went wrong."""
    voxels_mm = (Volume(torch.empty(0), one.affine).voxel_mm for one in (image, scan))
    sides = zip(image.shape, scan.shape, *voxels_mm, strict=True)
    return all(abs(a - b) <= NEARLY_VOXELS and abs(mm / own - 1) < 0.01 for a, b, mm, own in sides)


def contrast_of(path: Path) -> str | None:
    """FLAIR, T2w or T1w, if its space entity or the rest of its name says so."""
    texts = (
        loose_entities(path.name).get("space", ""),
        path.name.partition("_")[2] if path.name[:4] == "sub-" else path.name,
    )
    found = (kind for text in texts for kind, word in _CONTRASTS.items() if word.search(text))
    return "T1w" if path.name in SUBJECT_T1WS else next(found, None)


def _beside(path: Path) -> list[Path]:
    own = loose_entities(path.name)
    images = [
        file.path
        for file in list_files(path.parent, NIFTI_EXTENSIONS)
        if any(word.fullmatch(file.suffix) for word in _CONTRASTS.values())
        and not is_template_space(file.entities)
        and all(file.entities.get(key) in (None, own.get(key)) for key in ("sub", "ses"))
    ]
    return [*images, *filter(Path.is_file, map(path.with_name, SUBJECT_T1WS))]


def _on_grid(anchor: Path, image: Image) -> bool:
    with contextlib.suppress(BidsQsmError):
        return open_image(anchor).same_grid(image)
    return False


def find_anchors(image: Image, anatomicals: tuple[Path, ...], likeliest: str) -> list[Path]:
    """What it may have been drawn on, the likeliest first; only images on its grid, if any are.

    Its name may say the contrast. Its own folder comes before the dataset's `anatomicals`, and its
    own session before others. An image that is named after the gradient echo has none.
    """
    path = Path(image.source)
    if not (named := contrast_of(path)) and any(word in path.name.lower() for word in _GRE_WORDS):
        return []
    session = loose_entities(path.as_posix()).get("ses")
    raw = sorted(anatomicals, key=lambda one: loose_entities(one.name).get("ses") != session)
    raw = raw if session else list(anatomicals)
    found = [one for one in (*_beside(path), *raw) if named in (None, contrast_of(one) or "T1w")]
    found.sort(key=lambda one: (contrast_of(one) or "T1w") != likeliest)
    on_grid = [one for one in found if _on_grid(one, image)]
    return (
        on_grid or [one for one in found if (contrast_of(one) or "T1w") == (named or likeliest)][:1]
    )


def read_anatomical(path: Path) -> Volume:
    """Read a T1w or another anatomical image, with zeros where it is undefined."""
    image = open_image(path)
    return Volume(torch.from_numpy(image.read()).nan_to_num_(0, 0, 0), image.affine)
