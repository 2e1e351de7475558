"""Write the phantom as a BIDS dataset, with its truth in derivatives/truth."""

import argparse
from pathlib import Path

from benchmarks.phantom.cases import CASES
from benchmarks.phantom.protocols import PROTOCOLS

parser = argparse.ArgumentParser("python -m benchmarks.phantom", description=__doc__)
parser.add_argument("dataset", type=Path, help="a new folder")
parser.add_argument("--case", choices=CASES, default="healthy")
parser.add_argument("--protocol", choices=PROTOCOLS, default="3t")
parser.add_argument("--seed", type=int, default=1, help="which simulated person")
arguments = parser.parse_args()
if arguments.dataset.exists():
    parser.error(f"{arguments.dataset} exists already. Name a new folder.")
CASES[arguments.case](arguments.dataset, PROTOCOLS[arguments.protocol], arguments.seed)
