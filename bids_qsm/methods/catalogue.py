"""From a method's name to its weights and its code."""

import math
from pathlib import Path

from bids_qsm.errors import UsageError
from bids_qsm.methods import classical, iqsm, learned
from bids_qsm.methods.base import LocalField, Maps, MethodOptions
from bids_qsm.methods.local_field import local_field
from bids_qsm.networks.weights import load_weights
from bids_qsm.physics.phase.total_field import TotalField

_CLASSICAL = {"tv": classical.invert_tv, "tkd": classical.invert_tkd}


def prepare_method(
    name: str,
    background: str | None,
    weights: Path | None,
    memory_bytes: float = math.inf,
    regularisation: float = 1.0,
) -> MethodOptions:
    """Load what the method needs, once a run. LBV is the best background before xqsm."""
    if name in _CLASSICAL and weights is not None:
        raise UsageError(
            "--weights",
            f"{name} has no network",
            "Leave the option out, or choose another --method.",
        )
    if name == "iqsm" and background is not None:
        raise UsageError(
            "--background",
            "iqsm removes the background itself",
            "Leave the option out, or choose another --method.",
        )
    options = MethodOptions(
        name,
        background or "lbv",
        None if name in _CLASSICAL else load_weights(name, weights),
        load_weights("iqsm") if background == "iqfm" else None,
        memory_bytes,
        regularisation,
    )
    if regularisation != 1 and not options.is_regularised:
        raise UsageError(
            "--regularisation",
            "tkd has nothing to scale" if name == "tkd" else "these weights have no data step",
            "Leave the option out, or use tv, iqsm or xqsm with the shipped weights.",
        )
    return options


def invert_local_field(local: LocalField, options: MethodOptions) -> Maps:
    """Any method but iqsm."""
    if options.name in _CLASSICAL:
        return _CLASSICAL[options.name](local, options)
    return learned.invert(local, options)


def run_method(total: TotalField, lbv: LocalField, options: MethodOptions) -> Maps:
    """Any method that builds on the shared preprocessing."""
    if options.name == "iqsm":
        return iqsm.reconstruct(total, lbv, options.network_weights.chi, options)
    return invert_local_field(local_field(total, lbv, options), options)
