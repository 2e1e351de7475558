"""Alternating a network with the physics: each pass corrects what the last left unexplained."""

import math
from collections.abc import Callable

from torch import Tensor

from bids_qsm.networks.inference import predict
from bids_qsm.networks.model import Inputs, Network
from bids_qsm.physics.inversion.consistency import Estimate, Steps


def refine(
    network: Network,
    steps: Steps,
    *,
    first_pass: Callable[[], Tensor] | None = None,
    memory_bytes: float = math.inf,
) -> Tensor:
    """The network's outputs after all its passes; `first_pass` makes that one in another way."""

    def inputs_of(estimate: Estimate) -> Inputs:
        return Inputs.from_estimate(estimate, steps.unit_ppm)

    def one_pass(inputs: Inputs) -> Tensor:
        return predict(network, inputs, memory_bytes=memory_bytes)

    maps = first_pass() if first_pass else one_pass(inputs_of(steps.first()))
    for number in range(1, network.spec.passes):
        inputs = inputs_of(steps.after(maps[0]))
        del maps
        # A network's errors are not symmetric, so a pass in the mirror does not repeat the last
        # one's. Only the network sees the mirror; the physics keeps the main field's direction.
        if network.spec.data_step and number % 2:
            inputs = inputs.mirrored()
            maps = one_pass(inputs).flip(1)
        else:
            maps = one_pass(inputs)
        del inputs
    maps[0] = steps.finish(maps[0])
    return maps.mul_(steps.mask)
