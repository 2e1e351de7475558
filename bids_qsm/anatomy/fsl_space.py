"""The way from FSL's template, MNI152NLin6Asym, to ours. No package has that transform."""

import functools
from typing import Any

import nibabel as nib
import numpy as np
import torch
from skimage.exposure import match_histograms

from bids_qsm.anatomy import template
from bids_qsm.anatomy.volume import Volume
from bids_qsm.anatomy.warp import Warp
from bids_qsm.anatomy.whole_brain.folds import register_to_tissues

# As TemplateFlow has it. FSL's own files hold the same voxels, with x reversed.
COARSE_GRID = (91, 109, 91), nib.affines.from_matvec(2 * np.eye(3), (-90, -126, -72))
GRID = (182, 218, 182), nib.affines.from_matvec(np.eye(3), (-91, -126, -72))


@functools.cache
def fsl_to_template() -> Warp:
    """Register the two templates' T1w images nonlinearly, once in a process."""
    image: Any = nib.as_closest_canonical(nib.load(template.data_path("fsl_t1w")))
    theirs, ours = image.get_fdata(dtype=np.float32), template.load_template().t1w.astype("f4")
    ours /= np.median(ours[ours > 0])
    theirs[theirs > 0] = match_histograms(theirs[theirs > 0], ours[ours > 0])
    fixed = Volume(torch.from_numpy(np.ascontiguousarray(theirs)), image.affine)
    moving = Volume(torch.from_numpy(ours), template.AFFINE).coarse(2.0)
    inside = fixed.with_data(fixed.data > 0).blurred(2.0)
    return Warp.of(register_to_tissues([fixed], inside, [moving], torch.clone), *GRID)
