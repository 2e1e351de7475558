"""The user's own brain masks."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from bids_qsm.dataset.images import Image
from bids_qsm.dataset.inputs.anchors import is_template_space
from bids_qsm.dataset.names import (
    NIFTI_EXTENSIONS,
    BidsFile,
    list_files,
    same_label,
    subject_images,
)
from bids_qsm.dataset.scans.scan import Scan
from bids_qsm.errors import DataError, MissingInputError

# These describe the mask or the image that it was drawn on, and need not be the scan's.
_OWN_ENTITIES = ("desc", "label", "space", "res", "echo", "part")
_NOT_BRAIN = ("lesion", "tumor", "tumour", "wm", "gm", "csf", "l", "roi", "head")


def _fits(mask: BidsFile, scan: Scan) -> bool:
    entities = mask.entities
    if mask.suffix != "mask" or is_template_space(entities):
        return False
    if any(entities.get(key, "").lower() in _NOT_BRAIN for key in ("desc", "label")):
        return False
    shared = {key: value for key, value in entities.items() if key not in _OWN_ENTITIES}
    return "sub" in shared and all(
        same_label(k, v, scan.entities.get(k, "")) for k, v in shared.items()
    )


def find_mask(folder: Path, scan: Scan) -> Path:
    """The mask whose name shares most with the scan's, and among those the desc-brain one."""
    subject = folder / f"sub-{scan.entities['sub']}"
    files = subject_images(subject, ("anat", "swi", "")) or list_files(folder, NIFTI_EXTENSIONS)

    def rank(mask: BidsFile) -> tuple[int, bool, bool, bool]:
        shared = sum(key not in _OWN_ENTITIES for key in mask.entities)
        return (
            shared,
            mask.entities.get("desc") == "brain",
            "desc" not in mask.entities,
            mask.extension == ".nii.gz",
        )

    masks = sorted((file for file in files if _fits(file, scan)), key=rank, reverse=True)
    if not masks:
        raise MissingInputError(
            subject,
            f"it holds no mask for {scan.name}",
            f"Add anat/{scan.name}_desc-brain_mask.nii.gz, or leave --masks out.",
        )
    if len(masks) > 1 and rank(masks[0]) == rank(masks[1]):
        cause = f"both it and {masks[1].path.name} could be the brain mask of {scan.name}"
        raise DataError(masks[0].path, cause, "Name the right one desc-brain.")
    return masks[0].path


def read_mask(mask: Image, reference: Image | None = None) -> Tensor:
    """Any positive label counts; probabilities count from one half."""
    mask.require_grid_of(reference or mask)
    values = np.nan_to_num(mask.read(), posinf=0, neginf=0)
    inside = values > (0.5 * values.max() if values.max() <= 1.001 else 0.5)
    if not inside.any():
        raise DataError(
            mask.source, "the mask is empty", "Give a mask that is 1 in the brain and 0 outside."
        )
    return torch.from_numpy(inside)
