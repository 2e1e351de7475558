"""Scores on whole volumes that training never sees."""

import statistics

import numpy as np
import torch

from bids_qsm.networks.inference import predict
from bids_qsm.networks.model import Inputs, Network
from bids_qsm.networks.refinement import refine
from bids_qsm.physics.grids.filters import centred
from bids_qsm.training.examples import Example
from bids_qsm.training.measurement import measure
from bids_qsm.training.pool import first_inputs
from bids_qsm.training.recipe import Recipe


def _nrmse_percent(
    network: Network, example: Example, recipe: Recipe, seed: int, device: torch.device
) -> float:
    if network.spec.physics:
        example, local = measure(np.random.default_rng([seed, 3]), example, recipe, device)
        steps = local.steps_for(network.spec)
        first = first_inputs(example, steps.first(), steps)
        result = refine(network, steps, first_pass=lambda: predict(network, first))
    else:
        field, weight, phase = (
            example.volumes[name].to(device).float() for name in ("true_field", "mask", "phase_rad")
        )
        inputs = Inputs(field[None, None], weight[None, None])
        result = predict(network, inputs.with_echo(phase, example.rad_per_ppm))
    name = "chi" if network.spec.outputs[0] == "chi" else "true_field"
    truth, mask = (example.volumes[key].to(device).float() for key in (name, "mask"))
    return float(100 * centred(result[0] - truth, mask).norm() / truth.norm())


def validation_nrmse(
    network: Network, examples: list[Example], recipe: Recipe, device: torch.device
) -> float:
    """Mean NRMSE in percent over the whole mask, with the same errors in the fields each time."""
    network.eval()
    score = statistics.fmean(
        _nrmse_percent(network, example, recipe, seed, device)
        for seed, example in enumerate(examples)
    )
    network.train()
    return round(score, 2)
