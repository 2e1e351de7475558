"""FSL's template, MNI152NLin6Asym: its grids, and the way from it to ours."""

import functools
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_qsm.anatomy.warp import Warp
from bids_qsm.dataset.derivatives.transforms import read_warp

# As TemplateFlow has it. FSL's own files hold the same voxels, with x reversed.
COARSE_GRID = (91, 109, 91), nib.affines.from_matvec(2 * np.eye(3), (-90, -126, -72))
GRID = (182, 218, 182), nib.affines.from_matvec(np.eye(3), (-91, -126, -72))
# containers/make_fsl_transform.py writes it.
TRANSFORM = Path(__file__).with_name("fsl_to_template.nii.gz")


@functools.cache
def fsl_to_template() -> Warp:
    """From a registration of the two templates' T1w images."""
    return read_warp(TRANSFORM)
