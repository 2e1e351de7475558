"""From a method's name to its weights and its code."""

import math
from pathlib import Path

from bids_qsm.errors import UsageError
from bids_qsm.method_table import METHOD_TABLE, METHODS
from bids_qsm.methods import classical, iqsm, learned
from bids_qsm.methods.base import LocalField, Maps, MethodOptions
from bids_qsm.methods.local_field import local_field
from bids_qsm.networks.weights import load_weights
from bids_qsm.physics.phase.total_field import TotalField
from bids_qsm.settings import require_choice

_CLASSICAL = {"tv": classical.invert_tv, "tkd": classical.invert_tkd}


def prepare_method(
    name: str,
    background: str | None,
    weights: Path | None,
    memory_bytes: float = math.inf,
    regularisation: float = 1.0,
) -> MethodOptions:
    """Load what the method needs, once a run. LBV is the best background before xqsm."""
    require_choice("--method", name, METHODS)
    kind = METHOD_TABLE[name]
    if not kind.trunk and weights is not None:
        raise UsageError(
            "--weights",
            f"{name} has no network",
            "Leave the option out, or choose another --method.",
        )
    if kind.from_echoes and background is not None:
        raise UsageError(
            "--background",
            f"{name} removes the background itself",
            "Leave the option out, or choose another --method.",
        )
    options = MethodOptions(
        name,
        background or "lbv",
        load_weights(name, weights) if kind.trunk else None,
        load_weights("iqsm") if background == "iqfm" else None,
        memory_bytes,
        regularisation,
    )
    if regularisation != 1 and not options.is_regularised:
        raise UsageError(
            "--regularisation",
            "these weights have no data step" if kind.trunk else f"{name} has nothing to scale",
            "Leave the option out, or use tv, iqsm or xqsm with the shipped weights.",
        )
    return options


def invert_local_field(local: LocalField, options: MethodOptions) -> Maps:
    """Turn a local field into a map, both in ppm, by any method but iqsm."""
    if not options.kind.trunk:
        return _CLASSICAL[options.name](local, options)
    return learned.invert(local, options)


def run_method(total: TotalField, lbv: LocalField, options: MethodOptions) -> Maps:
    """Any method that builds on the shared preprocessing."""
    if options.kind.from_echoes:
        return iqsm.reconstruct(total, lbv, options.network_weights.chi, options)
    return invert_local_field(local_field(total, lbv, options), options)
