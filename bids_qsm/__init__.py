"""Quantitative susceptibility mapping for BIDS data. The names in `__all__` are the public API."""

import importlib
from typing import TYPE_CHECKING, Any

from bids_qsm.errors import BidsQsmError
from bids_qsm.release import __version__

if TYPE_CHECKING:
    from bids_qsm.api import GroupReport, QsmImages, reconstruct, run_group, run_participant

__all__ = [
    "BidsQsmError",
    "GroupReport",
    "QsmImages",
    "__version__",
    "reconstruct",
    "run_group",
    "run_participant",
]


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that --help does not wait for torch.
    if name in __all__:
        return getattr(importlib.import_module("bids_qsm.api"), name)
    raise AttributeError(f"module 'bids_qsm' has no attribute {name!r}")
