"""The image that a user's mask or labels were drawn on, and in whose world they lie."""

import contextlib
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.inputs.folders import SCAN_KEYS, agreement
from bids_qsm.dataset.inputs.layouts import Layout
from bids_qsm.dataset.labels.freesurfer import SUBJECT_T1WS
from bids_qsm.dataset.names import NIFTI_EXTENSIONS, list_files, loose_entities
from bids_qsm.dataset.scans.scan import OtherImages
from bids_qsm.errors import BidsQsmError, DataError

_GRE_WORDS = ("megre", "_gre", "t2starw", "_swi", "echo-", "part-mag")
_CONTRASTS = {
    "FLAIR": re.compile("flair", re.IGNORECASE),
    "T2w": re.compile(r"(?<![a-z0-9])t2w?(?![a-z0-9*])", re.IGNORECASE),
    "T1w": re.compile(r"(?<![a-z0-9])(t1w?|mprage)(?![a-z0-9])", re.IGNORECASE),
}
_TEMPLATE_SPACE = re.compile(
    r"(space|tpl)-(mni|icbm|talairach|fsaverage|fslr|oasis|nki|unc|ixi)"
    r"|(^|[_.-]|to_?|in_?|2)(mni|icbm)(\d|[_.-])|(to_?|2|_)(standard|std)[_.]",
    re.IGNORECASE,
)
# The grids of FSL's MNI152, of SPM's normalised images, and of ICBM 2009.
_TEMPLATE_SHAPES = (
    *((91 * n, 109 * n, 91 * n) for n in (1, 2, 4)),
    *((79, 95, n) for n in (68, 69, 79)),
    *((157, 189, n) for n in (136, 156)),
    *((53, 63, n) for n in (46, 52)),
    *((61, 73, 61), (113, 137, 113), (121, 145, 121)),
    *((193, 229, 193), (97, 115, 97), (197, 233, 189), (99, 117, 95)),
)
NEARLY_VOXELS = 2


@dataclass(frozen=True)
class Placed:
    """A user's image, which lies on the scan's grid, in an `anchor`'s world, or by its header.

    A `rival` is an image of another contrast that it may as well have been drawn on.
    """

    path: Path
    on_grid: bool
    anchor: Path | None = None
    rival: Path | None = None


def is_in_template_space(path: Path) -> bool:
    """Whether its name says that it is not in the person's own space."""
    unlabelled = re.sub(r"(sub|ses|acq|atlas|seg|from)-[A-Za-z0-9+]+", "", path.name)
    return bool(_TEMPLATE_SPACE.search(unlabelled))


def has_template_grid(image: Image) -> bool:
    """Whether its matrix and its upright axes are those of a common template."""
    turned = image.affine[:3, :3] - np.diag(np.diag(image.affine)[:3])
    return image.shape in _TEMPLATE_SHAPES and np.allclose(turned, 0, atol=1e-4)


def _is_nearly_grid_of(image: Image, scan: Image) -> bool:
    """Such an image was meant for the scan's grid, and its header or its size went wrong."""
    sides = zip(image.shape, scan.shape, image.voxel_mm, scan.voxel_mm, strict=True)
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
    """The anatomical images in its folder."""
    own = loose_entities(path.name)
    images = [
        file.path
        for file in list_files(path.parent, NIFTI_EXTENSIONS)
        if any(word.fullmatch(file.suffix) for word in _CONTRASTS.values())
        and file.path != path
        and not is_in_template_space(file.path)
        and all(file.entities.get(key) in (None, own.get(key)) for key in ("sub", "ses"))
    ]
    return [*images, *filter(Path.is_file, map(path.with_name, SUBJECT_T1WS))]


def has_grid(path: Path, image: Image) -> bool:
    """Whether a file, if it can be opened, has an image's grid."""
    with contextlib.suppress(BidsQsmError):
        return open_image(path, volume=0).same_grid(image)
    return False


def _anchors(
    image: Image, named: str | None, anatomicals: list[Path], likeliest: tuple[str, ...]
) -> list[Path]:
    """What it may have been drawn on, the likeliest first. The grid counts before the name."""
    path = Path(image.source)
    if not named and any(word in path.name.lower() for word in _GRE_WORDS):
        return []
    if session := loose_entities(path.as_posix()).get("ses"):
        anatomicals.sort(key=lambda one: loose_entities(one.name).get("ses") != session)
    kinds = {one: contrast_of(one) or "T1w" for one in (*_beside(path), *anatomicals)}
    wanted = named or next((kind for kind in likeliest if kind in kinds.values()), None)
    on_grid = [one for one in kinds if has_grid(one, image)]
    of_kind = [one for one in on_grid or kinds if kinds[one] == wanted]
    if not on_grid:
        return of_kind[:1]
    return of_kind if named and of_kind else list(dict.fromkeys([*of_kind, *on_grid]))


def _other_scan(
    image: Image, scan: dict[str, str], magnitudes: tuple[Path, ...], *, is_on_grid: bool
) -> Path | None:
    """The magnitude or map of another scan of the person's, whose grid and name the image fits."""
    own, keys = loose_entities(image.source), ("ses", *SCAN_KEYS)
    if all(agreement(own, scan, keys)) and is_on_grid:
        return None
    named = (one for one in magnitudes if all(agreement(own, loose_entities(str(one)), keys)))
    return next((one for one in named if has_grid(one, image)), None)


def place(
    path: Path,
    scan: Image,
    others: OtherImages,
    layout: Layout | None = None,
    *,
    is_of_lesions: bool = False,
) -> Placed:
    """Decide where a user's image lies. One that just misses the scan's grid is refused."""
    image, named = open_image(path), (layout and layout.contrast) or contrast_of(path)
    if layout and layout.is_of_the_scan:
        image.require_grid_of(scan)
        return Placed(path, on_grid=True)
    anatomicals = [] if layout and layout.has_own_world else [*others.t1ws, *others.flairs_and_t2ws]
    anchors = _anchors(image, named, anatomicals, tuple(_CONTRASTS) if is_of_lesions else ("T1w",))
    is_drawn_on = bool(anchors) and has_grid(anchors[0], image)
    # Two images may have one grid, though the head moved in between.
    if not (is_drawn_on and named):
        entities, is_on_grid = loose_entities(scan.source), image.same_grid(scan)
        if other := _other_scan(image, entities, others.magnitudes, is_on_grid=is_on_grid):
            return Placed(path, False, other)
        if is_on_grid:
            return Placed(path, on_grid=True)
    if _is_nearly_grid_of(image, scan) and not is_drawn_on:
        image.require_grid_of(scan)
    if has_template_grid(image) and not is_drawn_on:
        cause = "it has a template's grid, and that of none of this person's images"
        raise DataError(path, cause, "Give it in the person's own space.")
    rivals = (one for one in anchors if contrast_of(one) != contrast_of(anchors[0]))
    return Placed(path, False, next(iter(anchors), None), next(rivals, None))


def require_drawn_on(path: Path, anchor: Path, scan: Image, others: OtherImages) -> None:
    """Refuse an anchor that the file's own grid speaks against."""
    image = open_image(path)
    if open_image(anchor, volume=0).same_grid(image):
        return
    for other in (Path(scan.source), *others.t1ws, *others.flairs_and_t2ws):
        if has_grid(other, image):
            cause = (
                f"--inputs says that it was drawn on {anchor.name}, but it has the grid of"
                f" {other.name}"
            )
            raise DataError(path, cause, "Correct that cell, or empty it.")


def read_anatomical(path: Path) -> Volume:
    """Read a T1w or another anatomical image, with zeros where it is undefined."""
    image = open_image(path, volume=0)
    return Volume(torch.from_numpy(image.read()).nan_to_num_(0, 0, 0), image.affine)
