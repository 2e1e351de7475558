"""What every method is given, and what it returns."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from torch import Tensor

from bids_qsm.dataset.derivatives.record import Step, WeightsUsed
from bids_qsm.method_table import METHOD_TABLE, Method
from bids_qsm.networks.spec import NetworkSpec
from bids_qsm.networks.weights import Weights
from bids_qsm.notices import Notice
from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.inversion.consistency import FieldModel, Steps
from bids_qsm.physics.inversion.data_step import DataStep
from bids_qsm.physics.inversion.fixed_steps import FixedSteps

# A step whose numbers are still on the device is a function, so that nothing waits for them.
PendingStep = Step | Callable[[], Step]


def read_back(value: Tensor | float) -> float:
    """A scalar on the device as a Python number, to three digits."""
    return float(f"{float(value):.3g}")


def passes_step(step: Step, spec: NetworkSpec, steps: Steps) -> PendingStep:
    """The record of a network's passes."""
    step = replace(step, passes=spec.passes)
    if not isinstance(steps, DataStep):
        return step
    levels = (steps.noise.middle, steps.noise.fine)
    return lambda: replace(step, data_step=True, noise_to_signal=tuple(map(read_back, levels)))


def settled(steps: list[PendingStep]) -> list[Step]:
    """The steps with their numbers read back from the device."""
    return [step if isinstance(step, Step) else step() for step in steps]


@dataclass(frozen=True)
class MethodOptions:
    """A method by name, with its weights loaded. `iqfm` is for `background` of that name."""

    name: str
    background: str = "lbv"
    weights: Weights | None = None
    iqfm: Weights | None = None
    memory_bytes: float = field(default=math.inf, compare=False)
    regularisation: float = 1.0

    @property
    def kind(self) -> Method:
        """What the chosen method can do: its row of the table of methods."""
        return METHOD_TABLE[self.name]

    @property
    def network_weights(self) -> Weights:
        """The weights of the chosen method, which must have a network."""
        assert self.weights is not None
        return self.weights

    @property
    def takes_raw_phase(self) -> bool:
        """Whether this is the published iQSM, which uses none of the shared preprocessing."""
        return self.kind.from_echoes and not self.network_weights.chi.spec.physics

    @property
    def unwraps(self) -> bool:
        """Whether the field comes by the papers' chain, or else straight from the wrapped phase."""
        return not self.kind.from_echoes

    @property
    def isolates_sources(self) -> bool:
        """Whether strong sources are taken out first. A baseline runs as it was published."""
        published = self.weights is not None and self.weights.origin == "published"
        return self.kind.isolates_sources and not published

    @property
    def is_regularised(self) -> bool:
        """Whether `regularisation` has anything to scale."""
        networks = (weights.chi for weights in (self.weights, self.iqfm) if weights)
        return self.kind.is_regularised or any(network.spec.data_step for network in networks)

    @property
    def weights_record(self) -> WeightsUsed:
        """Where the weights are from, and the SHA-256 of every file in use."""
        used = list(filter(None, (self.weights, self.iqfm)))
        checksums = {name: value for weights in used for name, value in weights.sha256.items()}
        return WeightsUsed(used[0].origin if used else None, checksums)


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

    def steps_for(self, spec: NetworkSpec, regularisation: float | None = None) -> Steps:
        """The physics that a network was trained with.

        With the user's `regularisation` they are for a map, and take the network's own settings.
        """
        if not spec.data_step:
            return FixedSteps(*self.modelled, self.weight)
        model, field_ppm = (
            (FieldModel(self.mask, self.grid), self.ppm) if self.complete else self.modelled
        )
        steps = functools.partial(DataStep, model, field_ppm, self.weight, complete=self.complete)
        if regularisation is None:
            return steps()
        strength = regularisation * spec.step_damping
        return steps(strength=strength, trend_gains=spec.trend_gains, bowl_gain=spec.bowl_gain)


@dataclass(frozen=True)
class Maps:
    """Susceptibility (not yet referenced) and local field, valid inside the mask."""

    chi_ppm: Tensor
    local_ppm: Tensor
    mask: Tensor
    steps: list[PendingStep]
    warnings: list[Notice] = field(default_factory=list)
