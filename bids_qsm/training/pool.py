"""The volumes in memory, each with what the network lately made of it in every pass."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from bids_qsm.methods.base import LocalField
from bids_qsm.networks.inference import predict
from bids_qsm.networks.model import Inputs, Network
from bids_qsm.networks.spec import NetworkSpec
from bids_qsm.physics.grids.geometry import Grid
from bids_qsm.physics.grids.poisson import laplacian
from bids_qsm.physics.inversion.consistency import Estimate, Steps
from bids_qsm.physics.inversion.data_step import DataStep
from bids_qsm.physics.inversion.noise_level import NoiseLevel
from bids_qsm.training.examples import Example
from bids_qsm.training.measurement import measure
from bids_qsm.training.recipe import Recipe

FIRST_VOLUMES = 8


def _stored(volume: Tensor) -> Tensor:
    return volume.half().cpu()


def _centres(example: Example) -> dict[str, np.ndarray]:
    mask, labels = (example.volumes[name][::4, ::4, ::4] for name in ("mask", "labels"))
    regions = {
        "anywhere": mask,
        "nuclei": mask & (labels > 0) & (labels < 100),
        "lesions": mask & (labels > 100),
    }
    return {name: 4 * where.nonzero().numpy() for name, where in regions.items() if where.any()}


def first_inputs(example: Example, estimate: Estimate, steps: Steps) -> Inputs:
    """The first pass's inputs, with one echo's phase for the LoT layer."""
    phase_rad = example.volumes["phase_rad"].to(steps.mask.device).float()
    inputs = Inputs.from_estimate(estimate, steps.unit_ppm)
    return inputs.with_echo(phase_rad, example.rad_per_ppm)


@dataclass
class Entry:
    """One volume's truth, and each pass's inputs by their names in `Inputs`.

    With a data step, `truth` also has the step's `trust`, and the `step_error` that the step would
    add to the true map.
    """

    truth: dict[str, Tensor]
    grid: Grid
    rad_per_ppm: float
    centres: dict[str, np.ndarray]
    unit_ppm: float = 1.0
    noise: NoiseLevel | None = None
    passes: list[dict[str, Tensor]] = field(default_factory=list)

    @classmethod
    def plain(cls, example: Example) -> "Entry":
        """An entry for a network without physics, which is given the exact field."""
        volumes = example.volumes
        truth = {"true_chi": volumes["chi"]}
        truth |= {name: volumes[name] for name in ("true_field", "mask", "labels")}
        inputs = {
            "field": volumes["true_field"],
            "weight": volumes["mask"],
            "phase_rad": volumes["phase_rad"],
        }
        return cls(truth, example.grid, example.rad_per_ppm, _centres(example), passes=[inputs])

    @classmethod
    def start(cls, example: Example, steps: Steps, first: Estimate, spec: NetworkSpec) -> "Entry":
        """With the first pass's inputs: one echo's, for a network that runs echo by echo."""
        entry, device = cls.plain(example), steps.mask.device
        entry.unit_ppm, phase = float(steps.unit_ppm), entry.passes.pop()["phase_rad"]
        deviation, weight = (
            example.volumes[name].to(device).float() for name in ("echo_deviation", "echo_weight")
        )
        echo_wise = spec.kind.from_echoes
        echo = laplacian(deviation, example.grid.voxel_mm), weight
        entry.keep(steps.first(echo) if echo_wise else first, spec)
        if echo_wise:
            entry.passes[0]["phase_rad"] = phase
        if isinstance(steps, DataStep):
            chi_ppm = example.volumes["chi"].to(device).float()
            entry.truth["step_error"] = _stored(steps.step(chi_ppm) - chi_ppm)
            entry.truth["trust"] = _stored(steps.trust)
            entry.noise = NoiseLevel(steps.noise.middle.cpu(), steps.noise.fine.cpu())
        return entry

    def keep(self, estimate: Estimate, spec: NetworkSpec) -> None:
        """Add a pass's inputs, less those that the network does not read."""
        unread = {"field"} - set(spec.outputs)
        self.passes.append(
            {k: _stored(v) for k, v in vars(estimate).items() if v is not None and k not in unread}
        )


def make_entry(example: Example, local: LocalField, network: Network) -> Entry:
    """Run all passes but the last over the whole volume."""
    spec = network.spec
    steps = local.steps_for(spec)
    estimate = steps.first()
    entry = Entry.start(example, steps, estimate, spec)
    inputs = first_inputs(example, estimate, steps)
    for _ in range(spec.passes - 1):
        estimate = steps.after(predict(network.eval(), inputs)[0])
        entry.keep(estimate, spec)
        inputs = Inputs.from_estimate(estimate, steps.unit_ppm)
    network.train()
    return entry


class Pool:
    """Later passes learn from the network's own recent mistakes, found on whole volumes."""

    def __init__(
        self, load: Callable[[int], Example], recipe: Recipe, network: Network, device: torch.device
    ) -> None:
        self._load, self._recipe, self._network, self._device = load, recipe, network, device
        self._size = min(recipe.data.volumes, recipe.data.volumes_in_memory)
        self._slots: dict[int, Entry] = {}
        self._visits = 0

    @property
    def entries(self) -> list[Entry]:
        """The volumes to cut patches from."""
        return [self._slots[slot] for slot in sorted(self._slots)]

    def _visit(self, visit: int) -> Entry:
        example = self._load(visit % self._recipe.data.volumes)
        if not self._network.spec.physics:
            return Entry.plain(example)
        rng = np.random.default_rng([self._recipe.seed, visit, 2])
        return make_entry(*measure(rng, example, self._recipe, self._device), self._network)

    def catch_up(self, step: int) -> None:
        """Every `refresh_every` steps the next volume comes in, in place of the oldest."""
        due = min(FIRST_VOLUMES, self._size) + step // self._recipe.data.refresh_every
        for visit in range(max(self._visits, due - self._size), due):
            self._slots[visit % self._size] = self._visit(visit)
        self._visits = due
