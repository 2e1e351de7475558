"""The one training loop: seeded, time-boxed and resumable."""

import functools
import json
import logging
import math
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from bids_qsm.errors import DataError, UsageError
from bids_qsm.files import write_atomically
from bids_qsm.networks.checkpoints import load_network, load_tensors, save_network, save_tensors
from bids_qsm.networks.device import true_float32
from bids_qsm.networks.model import Network
from bids_qsm.records import from_table
from bids_qsm.training.patches import draw_batch
from bids_qsm.training.pool import Pool
from bids_qsm.training.recipe import Recipe
from bids_qsm.training.sources import Volumes
from bids_qsm.training.trainer import Trainer, initialise
from bids_qsm.training.validation import validation_nrmse

logger = logging.getLogger(__name__)

CHECKPOINT_SECONDS = 180
LOG_EVERY = 100
DATA_KEYS = ("own_data", "anatomy")
FREE_IN_FINE_TUNING = ("passes", "dropout", "data_step", "step_damping", "trend_gains", "bowl_gain")


def _starting_network(recipe: Recipe, start_from: Path | None) -> Network:
    network = Network(recipe.network)
    initialise(network)
    if start_from is not None:
        trained = load_network(start_from)
        free = {name: getattr(network.spec, name) for name in FREE_IN_FINE_TUNING}
        if replace(trained.spec, **free) != network.spec:
            remedy = "Copy the [network] table from the configuration that made them."
            raise UsageError(start_from, "these weights are of another architecture", remedy)
        # Weights without a data step have no conditioning, which then starts as no change.
        network.load_state_dict(trained.state_dict(), strict=False)
    return network


def _is_same_training(earlier: dict[str, Any], record: dict[str, Any]) -> bool:
    # Read as a recipe, an earlier release's gets the defaults of the keys that it lacks.
    recipes = {from_table(Recipe, one["recipe"]) for one in (earlier, record)}
    return len(recipes) == 1 and all(earlier.get(k) == record.get(k) for k in DATA_KEYS)


def _resume(
    trainer: Trainer, checkpoint: Path, weights: Path, record: dict[str, Any]
) -> dict[str, Any]:
    """The record to go on with: the checkpoint's, that of unfinished weights, or this new one."""
    if checkpoint.exists():
        tensors, facts = load_tensors(checkpoint)
        if not _is_same_training(facts["training"], record):
            remedy = "Resume with the same configuration and data, or train into another folder."
            raise UsageError(
                checkpoint, "another configuration or other data made this checkpoint", remedy
            )
        trainer.restore(tensors)
    elif weights.exists() and _is_same_training(
        (facts := load_tensors(weights)[1])["training"], record
    ):
        trainer.restore_weights(load_network(weights))
    else:
        return record
    logger.info("Resuming at step %d of %d.", facts["training"]["step"], trainer.recipe.total_steps)
    return facts["training"]


@true_float32()
def train(
    recipe: Recipe,
    volumes: Volumes,
    output: Path,
    device: torch.device,
    *,
    minutes: float = math.inf,
    start_from: Path | None = None,
) -> Path:
    """Train until the recipe ends or the time is up, and return the weights' path.

    A checkpoint in `output` is resumed, or else this training's own weights there.
    """
    torch.manual_seed(recipe.seed)
    trainer = Trainer(recipe, _starting_network(recipe, start_from), device)
    network, checkpoint = trainer.network, output / "checkpoint.safetensors"
    name = recipe.network.method if "chi" in recipe.network.outputs else "iqfm"
    weights = output / f"{name}.safetensors"
    record: dict[str, Any] = {
        "recipe": json.loads(json.dumps(asdict(recipe))),
        "step": 0,
        "cpu_minutes": 0.0,
        "scores": [],
    }
    if volumes.own_keys:
        record["own_data"] = list(volumes.own_keys.values())
    if volumes.anatomy_key:
        record["anatomy"] = volumes.anatomy_key
    record = _resume(trainer, checkpoint, weights, record)
    earlier_minutes = record["cpu_minutes"] - time.process_time() / 60
    started = saved = time.monotonic()
    pool = Pool(
        volumes.training,
        replace(recipe, data=replace(recipe.data, volumes=volumes.count)),
        network,
        device,
    )
    held_out, losses = volumes.validation(), []

    for step in range(record["step"], recipe.total_steps):
        pool.catch_up(step)
        rng = np.random.default_rng([recipe.seed, step, 1])
        torch.manual_seed(int(rng.integers(2**32)))
        draw = functools.partial(draw_batch, rng, pool.entries, recipe, device)
        losses.append(trainer.step(step, draw))
        done = record["step"] = step + 1
        last = done == recipe.total_steps or time.monotonic() - started > 60 * minutes
        score = (
            last
            or done % recipe.optimisation.validate_every == 0
            or done == recipe.optimisation.steps
        )
        store = score or time.monotonic() - saved > CHECKPOINT_SECONDS
        if store or done % LOG_EVERY == 0:
            loss, losses = float(torch.stack(losses).mean()), []
            if not math.isfinite(loss):
                raise DataError(
                    output, f"the loss is not finite at step {done}", "Lower learning_rate."
                )
            logger.info(
                "Step %d of %d (%s): loss %.4f", done, recipe.total_steps, trainer.phase(step), loss
            )
        if score:
            nrmse = validation_nrmse(trainer.result, held_out, recipe, device)
            record["scores"].append(
                {"step": done, "phase": trainer.phase(step), "nrmse_percent": nrmse}
            )
            logger.info("Validation NRMSE %.1f%%", nrmse)
        if store:
            record["cpu_minutes"] = round(earlier_minutes + time.process_time() / 60, 1)
            save_network(weights, trainer.result, record)
            write_atomically(output / "training.json", json.dumps(record, indent=2))
            save_tensors(checkpoint, trainer.tensors(), {"training": record})
            saved = time.monotonic()
        if last:
            break
    if record["step"] < recipe.total_steps:
        logger.warning("The time is up, and the weights are unfinished. The same command resumes.")
    return weights
