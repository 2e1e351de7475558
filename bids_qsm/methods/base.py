"""What every method is given, and what it returns."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from bids_qsm.networks.spec import NetworkSpec
from bids_qsm.networks.weights import Weights
from bids_qsm.physics.consistency import FieldModel, Steps
from bids_qsm.physics.data_step import DataStep
from bids_qsm.physics.fixed_steps import FixedSteps
from bids_qsm.physics.geometry import Grid

# A processing step for the sidecar: its "Name" and its parameters.
Step = dict[str, Any]


def passes_step(name: str, spec: NetworkSpec, steps: Steps) -> Step:
    """The record of a network's passes. The noise is a tensor until `settled` reads it."""
    step: Step = {"Name": name, "Passes": spec.passes}
    if isinstance(steps, DataStep):
        step |= {"DataStep": True, "NoiseToSignal": torch.stack(list(vars(steps.noise).values()))}
    return step


def settled(steps: list[Step]) -> list[Step]:
    """The steps with their tensors read back from the device, to three digits."""

    def plain(value: Any) -> Any:
        if isinstance(value, Tensor):
            return [*map(plain, value)] if value.ndim else float(f"{float(value):.3g}")
        return value

    return [{key: plain(value) for key, value in step.items()} for step in steps]


@dataclass(frozen=True)
class MethodOptions:
    """A method by name, with its weights loaded. `iqfm` is for `background` of that name."""

    name: str
    background: str = "lbv"
    weights: Weights | None = None
    iqfm: Weights | None = None
    memory_bytes: float = math.inf
    regularisation: float = 1.0

    @property
    def network_weights(self) -> Weights:
        """For the methods that have a network."""
        assert self.weights is not None
        return self.weights

    @property
    def takes_raw_phase(self) -> bool:
        """Whether this is the published iQSM, which uses none of the shared preprocessing."""
        return self.name == "iqsm" and not self.network_weights.chi.spec.physics

    @property
    def is_regularised(self) -> bool:
        """Whether `regularisation` has anything to scale."""
        return self.name == "tv" or bool(self.weights and self.weights.chi.spec.data_step)

    @property
    def weights_record(self) -> dict[str, Any]:
        """Where the weights are from, and the SHA-256 of every file in use."""
        used = list(filter(None, (self.weights, self.iqfm)))
        checksums = {name: value for weights in used for name, value in weights.sha256.items()}
        return {"Origin": used[0].origin if used else None, "SHA256": checksums}


@dataclass(frozen=True)
class LocalField:
    """The tissue's field inside a mask, with each voxel's weight."""

    ppm: Tensor
    mask: Tensor
    weight: Tensor
    grid: Grid
    steps: tuple[Step, ...] = ()
    # Set where the field came from this model's own filter, and so needs no adopting.
    own_model: FieldModel | None = None
    high_pass: bool = False
    # Set where the user vouches for the field, with its harmonic part.
    complete: bool = False

    @functools.cached_property
    def modelled(self) -> tuple[FieldModel, Tensor]:
        """The physics for this mask, and the field in its terms."""
        if self.own_model is not None:
            return self.own_model, self.ppm
        model = FieldModel(self.mask, self.grid, high_pass=self.high_pass)
        return model, model.adopt(self.ppm)

    def steps_for(self, spec: NetworkSpec, strength: float = 1.0) -> Steps:
        """The physics that a network was trained with; `strength` is --regularisation."""
        if not spec.data_step:
            return FixedSteps(*self.modelled, self.weight)
        model, field_ppm = (
            (FieldModel(self.mask, self.grid), self.ppm) if self.complete else self.modelled
        )
        return DataStep(model, field_ppm, self.weight, complete=self.complete, strength=strength)


@dataclass(frozen=True)
class Maps:
    """Susceptibility (not yet referenced) and local field, valid inside the mask."""

    chi_ppm: Tensor
    local_ppm: Tensor
    mask: Tensor
    steps: list[Step]
    warnings: list[str] = field(default_factory=list)
