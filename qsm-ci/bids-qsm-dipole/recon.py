"""QSM-CI's dipole stage: recon.py INPUT OUTPUT"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib

given, output = map(Path, sys.argv[1:])
parameters = json.loads((given / "params.json").read_text())
affine = nib.load(given / "mask.nii.gz").affine
# The voxel size of params.json overrules the header's, as --voxel-size does in the runner.
stretch = [*(parameters["voxel_size"] / nib.affines.voxel_sizes(affine)), 1]
with tempfile.TemporaryDirectory() as folder:
    files = [Path(folder, f"{name}.nii") for name in ("localfield", "mask", "chimap")]
    for path in files[:2]:
        image = nib.load(given / f"{path.name}.gz")
        resized = nib.Nifti1Image(image.dataobj, image.affine * stretch, image.header, dtype="f4")
        nib.save(resized, path)
    words = (f"{part:f}" for part in parameters["B0_dir"])
    # Its warnings and errors go straight to the runner's terminal.
    if code := subprocess.call(["bids-qsm-tools", "invert", *files, "--b0-direction", *words]):
        sys.exit(code)
    chi = nib.load(files[2])
    nib.save(nib.Nifti1Image(chi.dataobj, affine, chi.header), output / "chimap.nii.gz")
