"""QSM-CI's end-to-end stage: recon.py INPUT OUTPUT"""

import json
import sys
from pathlib import Path

import nibabel as nib

import bids_qsm

given, output = map(Path, sys.argv[1:])
parameters = json.loads((given / "params.json").read_text())
images = {name: nib.load(given / f"{name}.nii.gz") for name in ("phase", "magnitude", "mask")}
affine = images["mask"].affine
# The voxel size of params.json overrules the header's, as --voxel-size does in the runner.
stretch = [*(parameters["voxel_size"] / nib.affines.voxel_sizes(affine)), 1]
try:
    result = bids_qsm.reconstruct(
        **{
            name: nib.Nifti1Image(image.dataobj, image.affine * stretch, image.header)
            for name, image in images.items()
        },
        echo_times_s=parameters["TE"],
        field_strength_t=parameters["B0"],
        b0_direction=parameters["B0_dir"],
        # QSM-CI has no parameter for the sign, and in its simulator phase rises with the field.
        phase_sign="positive",
        atlas="none",
    )
except bids_qsm.BidsQsmError as error:
    print(f"Error: {error}", file=sys.stderr)
    sys.exit(error.exit_code)
nib.save(nib.Nifti1Image(result.chi.dataobj, affine, result.chi.header), output / "chimap.nii.gz")
