#!/usr/bin/env python3
"""The BIDS Apps entry point; the same program as `bids-qsm`."""

from bids_qsm.cli.launch import launch

if __name__ == "__main__":
    launch()
