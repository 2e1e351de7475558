"""QSM-CI's dipole stage: recon.py INPUT OUTPUT"""

import json
import subprocess
import sys
from pathlib import Path

given, output = map(Path, sys.argv[1:])
direction = json.loads((given / "params.json").read_text())["B0_dir"]
files = given / "localfield.nii.gz", given / "mask.nii.gz", output / "chimap.nii.gz"
words = (f"{part:f}" for part in direction)
subprocess.run(["bids-qsm-tools", "invert", *files, "--b0-direction", *words], check=True)
