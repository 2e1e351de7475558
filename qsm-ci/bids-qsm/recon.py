"""QSM-CI's end-to-end stage: recon.py INPUT OUTPUT"""

import json
import sys
from pathlib import Path

import nibabel as nib

import bids_qsm

given, output = map(Path, sys.argv[1:])
parameters = json.loads((given / "params.json").read_text())
result = bids_qsm.reconstruct(
    given / "phase.nii.gz",
    given / "magnitude.nii.gz",
    echo_times_s=parameters["TE"],
    field_strength_t=parameters["B0"],
    b0_direction=parameters["B0_dir"],
    mask=given / "mask.nii.gz",
    atlas="none",
)
nib.save(result.chi, output / "chimap.nii.gz")
