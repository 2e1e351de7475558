"""`python -m bids_qsm` is `bids-qsm`."""

from bids_qsm.cli.launch import launch

launch()
