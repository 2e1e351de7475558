"""The T1w in whose world a user's mask or labels lie."""

import contextlib
from pathlib import Path

import torch

from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.labels.freesurfer import SUBJECT_T1WS
from bids_qsm.dataset.names import NIFTI_EXTENSIONS, list_files, loose_entities
from bids_qsm.errors import BidsQsmError

_GRE_WORDS = ("megre", "_gre", "t2starw", "_swi", "echo-", "part-mag")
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


def _beside(path: Path) -> list[Path]:
    own = loose_entities(path.name)
    bids = [
        file.path
        for file in list_files(path.parent, NIFTI_EXTENSIONS)
        if file.suffix == "T1w"
        and not is_template_space(file.entities)
        and all(file.entities.get(key) == own.get(key) for key in ("sub", "ses"))
    ]
    return [*bids, *filter(Path.is_file, map(path.with_name, SUBJECT_T1WS))]


def find_anchor(image: Image, t1ws: tuple[Path, ...]) -> Path | None:
    """The T1w in the image's own folder, else the dataset's on its grid, else that of its session.

    An image that is named after the gradient echo has none.
    """
    path = Path(image.source)
    if any(word in path.name.lower() for word in _GRE_WORDS):
        return None
    session = loose_entities(path.as_posix()).get("ses")
    raw = sorted(t1ws, key=lambda t1w: loose_entities(t1w.name).get("ses") != session)
    beside = _beside(path)
    for t1w in (*beside, *raw):
        with contextlib.suppress(BidsQsmError):
            if open_image(t1w).same_grid(image):
                return t1w
    return next(iter((*beside, *raw)), None)


def read_t1w(path: Path) -> Volume:
    """With zeros where it is undefined."""
    image = open_image(path)
    return Volume(torch.from_numpy(image.read()).nan_to_num_(0, 0, 0), image.affine)
