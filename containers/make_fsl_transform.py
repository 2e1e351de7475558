"""Remake the transform from FSL's template to ours, which the package holds.

FSL's template is not for commercial use, so it is read here alone, and is in no image.
"""

from typing import Any

import nibabel as nib
import numpy as np
import torch
from skimage.exposure import match_histograms

from bids_qsm.anatomy import template
from bids_qsm.anatomy.volume import Volume
from bids_qsm.anatomy.warp import Warp
from bids_qsm.anatomy.whole_brain.folds import register_to_tissues
from bids_qsm.dataset.derivatives.transforms import encode_warp
from bids_qsm.dataset.fsl_space import GRID, TRANSFORM


def register_templates() -> Warp:
    """The two T1w images, nonlinearly."""
    path = template.data_path("t1w").with_name("MNI152_T1_1mm_brain.nii.gz")
    image: Any = nib.as_closest_canonical(nib.load(path))
    theirs, ours = image.get_fdata(dtype=np.float32), template.load_template().t1w.astype("f4")
    ours /= np.median(ours[ours > 0])
    theirs[theirs > 0] = match_histograms(theirs[theirs > 0], ours[ours > 0])
    fixed = Volume(torch.from_numpy(np.ascontiguousarray(theirs)), image.affine)
    moving = Volume(torch.from_numpy(ours), template.AFFINE).coarse(2.0)
    inside = fixed.with_data(fixed.data > 0).blurred(2.0)
    return Warp.of(register_to_tissues([fixed], inside, [moving], torch.clone), *GRID)


if __name__ == "__main__":
    TRANSFORM.write_bytes(encode_warp(register_templates()))
