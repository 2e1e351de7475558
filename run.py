#!/usr/bin/env python3
"""The BIDS Apps entry point; the same program as `bids-qsm`."""

import sys

from bids_qsm.cli.app import main

if __name__ == "__main__":
    sys.exit(main())
