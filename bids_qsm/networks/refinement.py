"""Alternating a network with the physics: each pass corrects what the last left unexplained."""

import math

from torch import Tensor

from bids_qsm.networks.inference import predict
from bids_qsm.networks.model import Inputs, Network
from bids_qsm.physics.consistency import Steps


def refine(
    network: Network,
    steps: Steps,
    *,
    first_pass: Tensor | None = None,
    memory_bytes: float = math.inf,
) -> Tensor:
    """The network's outputs after all its passes; `first_pass` is that pass's, if already made."""
    maps = first_pass
    for _ in range(network.spec.passes - (first_pass is not None)):
        estimate = steps.first() if maps is None else steps.after(maps[0])
        inputs = Inputs.from_estimate(estimate, steps.unit_ppm)
        maps = predict(network, inputs, memory_bytes=memory_bytes)
    assert maps is not None
    maps[0] = steps.finish(maps[0])
    return maps * steps.mask
