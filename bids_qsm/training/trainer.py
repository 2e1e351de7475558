"""The networks under training, their optimisers, and one step of whichever phase is due."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from bids_qsm.networks.critic import PatchCritic
from bids_qsm.networks.device import trunk_dtype
from bids_qsm.networks.model import Network
from bids_qsm.networks.unet import Upsampling
from bids_qsm.training.losses import compared_maps, critic_loss, supervised_loss
from bids_qsm.training.muon import Muon
from bids_qsm.training.patches import Batch
from bids_qsm.training.recipe import Adversarial, Optimisation, Recipe

WARM_UP_STEPS = 60
MAX_GRADIENT_NORM = 2.0
MUON_RATE_FACTOR = 4.0


def initialise(network: Network) -> None:
    """The papers' N(0, 0.01), or with physics a network that starts as the closed-form estimate."""
    for layer in network.trunk.modules():
        if isinstance(layer, nn.Conv3d | nn.ConvTranspose3d):
            transposed = isinstance(layer, nn.ConvTranspose3d)
            fan_in = layer.in_channels if transposed else layer.weight[0].numel()
            # An octave layer sums two paths, so each gets half the variance.
            gain = 1 if network.spec.kind.trunk == "octave" else 2
            nn.init.normal_(
                layer.weight, std=(gain / fan_in) ** 0.5 if network.spec.physics else 0.01
            )
            nn.init.zeros_(layer.bias)  # type: ignore[arg-type]
            if transposed and network.spec.physics:
                # Each cell starts by filling its cube evenly, or the map would start with a grid.
                layer.weight.data.copy_(layer.weight.data[..., :1, :1, :1].clone())
    if network.spec.data_step:
        nn.init.zeros_(network.conditioning.weight)
    if network.spec.physics:
        nn.init.zeros_(network.trunk.head.weight)


def learning_rate(settings: Optimisation, step: int) -> float:
    """`steps` is the papers' tenfold drop at 50% and 80%; `linear` warms up, holds, then decays."""
    done = step / settings.steps
    factors = {
        "constant": 1.0,
        "steps": 0.1 ** ((done >= 0.5) + (done >= 0.8)),
        "linear": min((step + 1) / WARM_UP_STEPS, 1.0, (1 - done) / 0.75),
    }
    return settings.learning_rate * factors[settings.schedule]


def _as_matrix(kernel: Tensor) -> Tensor:
    """A channels-last kernel as the matrix that shares its memory."""
    return kernel.permute(0, 2, 3, 4, 1).reshape(len(kernel), -1)


class Trainer:
    """All that a checkpoint must hold. `result` is the network that is scored and saved."""

    def __init__(self, recipe: Recipe, network: Network, device: torch.device) -> None:
        self.recipe, self.network = recipe, network.to(device).train()
        self._dtype = trunk_dtype(device, training=True)
        settings = recipe.optimisation
        betas = (settings.betas[0], settings.betas[1])
        by_muon = {
            f"trunk.{name}.weight": layer.weight
            for name, layer in network.trunk.named_modules()
            if settings.optimiser == "muon" and isinstance(layer, nn.Conv3d) and name != "head"
        }
        # Adam moves a bias by its rate however faint the layer's signal, which shuts deep levels.
        fixed = {name.replace(".weight", ".bias") for name in by_muon if network.spec.data_step}
        if network.spec.data_step:
            layers = network.trunk.named_modules()
            fixed |= {f"trunk.{n}.bias" for n, layer in layers if isinstance(layer, Upsampling)}
        others = [p for name, p in network.named_parameters() if name not in {*by_muon, *fixed}]
        self._matrices = [(kernel, _as_matrix(kernel.detach())) for kernel in by_muon.values()]
        self._supervised: dict[str, torch.optim.Optimizer] = {
            "adam": torch.optim.Adam(others, betas=betas)
        }
        if by_muon:
            self._supervised["muon"] = Muon(matrix for _, matrix in self._matrices)
        self._modules = nn.ModuleDict({"network": network})
        self.result = network
        if settings.average_steps > 1:
            self.result = self._modules["average"] = copy.deepcopy(network)
        self._optimisers = dict(self._supervised)
        if recipe.adversarial:
            self._critic = self._modules["critic"] = PatchCritic(
                recipe.adversarial.critic_width
            ).to(device)
            for name, module in self._modules.items():
                self._optimisers[name] = torch.optim.Adam(
                    module.parameters(), recipe.adversarial.learning_rate, betas
                )

    def phase(self, step: int) -> str:
        """The phase that a step belongs to: `supervised`, `critic` or `joint`."""
        beyond = step - self.recipe.optimisation.steps
        if beyond < 0 or self.recipe.adversarial is None:
            return "supervised"
        return "critic" if beyond < self.recipe.adversarial.critic_steps else "joint"

    def _supervised_step(self, batch: Batch, step: int) -> Tensor:
        loss = supervised_loss(self.network(batch.inputs, self._dtype), batch, self.recipe)
        self.network.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(self.network.parameters(), MAX_GRADIENT_NORM)
        for kernel, matrix in self._matrices:
            assert kernel.grad is not None
            # A filter whose sum drifts, on inputs that are all positive, shuts its ReLU for good.
            gradient = _as_matrix(kernel.grad)
            matrix.grad = gradient - gradient.mean(1, keepdim=True)
        rate = learning_rate(self.recipe.optimisation, step)
        for name, optimiser in self._supervised.items():
            optimiser.param_groups[0]["lr"] = rate * (MUON_RATE_FACTOR if name == "muon" else 1)
            optimiser.step()
        return loss

    def _descend(self, name: str, loss: Tensor) -> Tensor:
        self._optimisers[name].zero_grad()
        loss.backward()
        self._optimisers[name].step()
        return loss

    def _critic_step(self, batch: Batch, settings: Adversarial) -> Tensor:
        with torch.no_grad():
            fake, real = compared_maps(self.network(batch.inputs, self._dtype), batch, self.recipe)
        return self._descend(
            "critic", critic_loss(self._critic, fake, real, settings.gradient_penalty)
        )

    def step(self, step: int, draw: Callable[[], Batch]) -> Tensor:
        """One update; returns its loss."""
        loss = self._update(step, draw)
        if self.result is not self.network:
            # At first the mean is over the last tenth of the steps, so that it does not lag.
            share = 1 / min(self.recipe.optimisation.average_steps, 1 + step / 10)
            states = (network.state_dict().values() for network in (self.result, self.network))
            for mean, latest in zip(*states, strict=True):
                mean.copy_(mean.lerp(latest, share) if mean.is_floating_point() else latest)
        return loss

    def _update(self, step: int, draw: Callable[[], Batch]) -> Tensor:
        settings, phase = self.recipe.adversarial, self.phase(step)
        if settings is None or phase == "supervised":
            return self._supervised_step(draw(), step).detach()
        if phase == "critic":
            return self._critic_step(draw(), settings).detach()
        for _ in range(settings.critic_updates):
            self._critic_step(draw(), settings)
        batch = draw()
        outputs = self.network(batch.inputs, self._dtype)
        realism = self._critic(compared_maps(outputs, batch, self.recipe)[0]).mean()
        loss = supervised_loss(outputs, batch, self.recipe) - settings.weight * realism
        return self._descend("network", loss).detach()

    def tensors(self) -> dict[str, Tensor]:
        """Weights and optimiser state under flat names."""
        flat = dict(self._modules.state_dict())
        for name, optimiser in self._optimisers.items():
            for index, state in optimiser.state_dict()["state"].items():
                flat |= {f"{name}/{index}/{key}": value for key, value in state.items()}
        return flat

    def restore_weights(self, network: Network) -> None:
        """Resume from a result alone. The optimisers regain their state within tens of steps."""
        for own in (self.network, self.result):
            own.load_state_dict(network.state_dict())

    def restore(self, tensors: dict[str, Tensor]) -> None:
        """Take up the state that `tensors` gave, to resume a training."""
        self._modules.load_state_dict({k: v for k, v in tensors.items() if "/" not in k})
        for name, optimiser in self._optimisers.items():
            state: dict[int, Any] = {}
            for key, value in tensors.items():
                if key.startswith(f"{name}/"):
                    _, index, field = key.split("/")
                    state.setdefault(int(index), {})[field] = value
            optimiser.load_state_dict(optimiser.state_dict() | {"state": state})
