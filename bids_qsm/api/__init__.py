"""The public Python API; docs/python.md describes it."""

from bids_qsm.api.levels import GroupReport, run_group, run_participant
from bids_qsm.api.scan import QsmImages, reconstruct

__all__ = ["GroupReport", "QsmImages", "reconstruct", "run_group", "run_participant"]
