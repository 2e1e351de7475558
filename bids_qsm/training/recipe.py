"""A training configuration, as its TOML file gives it. docs/training.md explains each key."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from bids_qsm.errors import MissingInputError, UsageError
from bids_qsm.networks.spec import NetworkSpec
from bids_qsm.physics.grids.geometry import SIZE_MULTIPLE
from bids_qsm.records import from_table


def _require_positive(record: object, *names: str) -> None:
    for name in names:
        if getattr(record, name) <= 0:
            raise ValueError(f"{name} must be above zero")


@dataclass(frozen=True)
class Data:
    """Where volumes come from and how patches are cut from them."""

    source: Literal["heads", "shapes"] = "heads"
    anatomy: str | None = None
    volumes: int = 88
    volumes_in_memory: int = 88
    validation_volumes: int = 4
    patch: int = 64
    scored_patch: int | None = None
    patch_mode: Literal["cropped", "individual"] = "cropped"
    noise_probability: float = 0.2
    model_error_probability: float = 0.55
    refresh_every: int = 20

    def __post_init__(self) -> None:
        _require_positive(
            self, "volumes", "volumes_in_memory", "validation_volumes", "patch", "refresh_every"
        )
        if self.patch % SIZE_MULTIPLE:
            raise ValueError(f"patch must be a multiple of {SIZE_MULTIPLE}")
        if self.scored_patch is not None and not (
            0 < self.scored_patch <= self.patch and self.scored_patch % 2 == 0
        ):
            raise ValueError("scored_patch must be even and no larger than patch")


@dataclass(frozen=True)
class Optimisation:
    """A recipe's settings for the supervised phase of training."""

    steps: int
    batch: int = 3
    optimiser: Literal["muon", "adam"] = "muon"
    learning_rate: float = 0.002
    betas: tuple[float, ...] = (0.9, 0.99)
    schedule: Literal["linear", "steps", "constant"] = "linear"
    loss: Literal["regional", "mse", "l1"] = "regional"
    structure_weight: float = 0.0
    shrinkage_weight: float = 0.0
    average_steps: int = 1
    validate_every: int = 1000

    def __post_init__(self) -> None:
        _require_positive(
            self, "steps", "batch", "learning_rate", "average_steps", "validate_every"
        )
        if len(self.betas) != 2 or not all(0 <= beta < 1 for beta in self.betas):
            raise ValueError("betas must be two numbers from 0 to below 1")


@dataclass(frozen=True)
class Adversarial:
    """QSMGAN's two further phases: the critic alone, then both networks by WGAN-GP."""

    critic_steps: int
    joint_steps: int
    critic_width: int = 32
    critic_updates: int = 5
    learning_rate: float = 1e-5
    gradient_penalty: float = 100.0
    weight: float = 0.01


@dataclass(frozen=True)
class Recipe:
    """Everything that decides a training's result."""

    network: NetworkSpec
    optimisation: Optimisation
    data: Data = Data()
    adversarial: Adversarial | None = None
    seed: int = 0
    format_version: Literal[1, 2] = 1

    @property
    def total_steps(self) -> int:
        """The number of steps in all phases together."""
        extra = (
            self.adversarial.critic_steps + self.adversarial.joint_steps if self.adversarial else 0
        )
        return self.optimisation.steps + extra


def read_recipe(path: Path) -> Recipe:
    """Parse and check a configuration file."""
    if not path.is_file():
        raise MissingInputError(
            path, "no such configuration", "Give a TOML file or a shipped recipe's name."
        )
    try:
        return from_table(Recipe, tomllib.loads(path.read_text("utf-8-sig")))
    except ValueError as error:
        raise UsageError(path, str(error), "See docs/training.md for the settings.") from error
