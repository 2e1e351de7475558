"""A whole network: input features, trunk, and the residual connection back to ppm."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor, nn

from bids_qsm.networks.folding import fold, in_slabs, unfold
from bids_qsm.networks.lot import LotLayer
from bids_qsm.networks.octave import OctaveUNet
from bids_qsm.networks.spec import NetworkSpec
from bids_qsm.networks.unet import UNet
from bids_qsm.physics.constants import GAMMA_MHZ_PER_T
from bids_qsm.physics.inversion.consistency import Estimate
from bids_qsm.physics.inversion.data_step import CONDITIONS

# A field is about this many times smaller than the susceptibility that causes it.
FIELD_GAIN = 4.0
# The few weights that read the conditions must move far, and so learn this much faster.
CONDITION_GAIN = 3.0
# The published LoT layer takes the opposite phase sign and scales by 0.06 / (B0 · TE); its
# network's output is 4 times χ.
PUBLISHED_LOT_SCALE = -0.06 * 2 * math.pi * GAMMA_MHZ_PER_T
PUBLISHED_OUTPUT_SCALE = 4.0
# QSMGAN learns tanh(10χ) from 100 times the field.
TANH_PER_PPM = 10.0
QSMGAN_INPUT_SCALE = 100.0


@dataclass(frozen=True)
class Inputs:
    """What a network sees: volumes of (batch, 1, x, y, z) and scalars that broadcast with them.

    A network without physics reads only `field`, or `phase_rad` and `weight` (as its mask).
    """

    field: Tensor
    weight: Tensor
    chi: Tensor | None = None
    update: Tensor | None = None
    near_cone: Tensor | None = None
    residual: Tensor | None = None
    unit_ppm: Tensor | float = 1.0
    phase_rad: Tensor | None = None
    rad_per_ppm: Tensor | float = 1.0
    conditions: Tensor | None = None

    @classmethod
    def from_estimate(cls, estimate: Estimate, unit_ppm: Tensor | float) -> "Inputs":
        """An estimate's (x, y, z) volumes as a batch of one."""
        volumes = {k: v[None, None] for k, v in vars(estimate).items() if v is not None}
        return cls(**volumes, unit_ppm=unit_ppm)

    def with_echo(self, phase_rad: Tensor, rad_per_ppm: float) -> "Inputs":
        """Add one echo's wrapped phase for the LoT layer."""
        return replace(self, phase_rad=phase_rad[None, None], rad_per_ppm=rad_per_ppm)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Inputs":
        """Apply a function to every tensor."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: function(v) for k, v in values.items() if torch.is_tensor(v)})

    def mirrored(self) -> "Inputs":
        """The same inputs with left and right exchanged."""
        return self.map(lambda one: one.flip(2) if one.ndim == self.weight.ndim else one)

    def window(self, sides: Sequence[slice]) -> "Inputs":
        """A part of every volume. A batch's scalars stay whole."""
        x, y, z = sides
        whole = self.weight.shape[2:]
        return self.map(lambda one: one[..., x, y, z] if one.shape[2:] == whole else one)

    def planes(self, planes: slice) -> "Inputs":
        """A slab of every volume."""
        return self.window((planes, slice(None), slice(None)))

    @property
    def estimate(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """`chi`, `update`, `near_cone` and `residual`, which a network with physics must have."""
        chi, update, near_cone, residual = self.chi, self.update, self.near_cone, self.residual
        if chi is None or update is None or near_cone is None or residual is None:
            raise TypeError("a network with physics needs Inputs.from_estimate")
        return chi, update, near_cone, residual


def _channels(inputs: Inputs) -> list[Tensor]:
    """What a trunk is shown of an estimate, in the data's own unit."""
    (chi, update, near_cone, residual), unit = inputs.estimate, inputs.unit_ppm
    maps = [(chi + update) / unit, update / unit, near_cone / unit]
    return [*maps, residual * (FIELD_GAIN / unit), inputs.weight]


def _maps(inputs: Inputs, outputs: Tensor) -> Tensor:
    """The estimate with a trunk's outputs applied, in ppm."""
    (chi, update, near_cone, _), unit = inputs.estimate, inputs.unit_ppm
    correction, gate, cone_gate, *field = outputs.split(1, dim=1)
    gated = torch.addcmul(chi, gate.sigmoid(), update, value=2).addcmul(
        cone_gate.sigmoid(), near_cone
    )
    maps = [gated + correction * unit]
    maps += [inputs.field + change * (unit / FIELD_GAIN) for change in field]
    return torch.cat(maps, 1)


class Network(nn.Module):
    """Maps `Inputs` to the spec's outputs, in ppm, as (batch, output, x, y, z).

    With physics, the result is the current map, plus the two closed-form updates times
    learned gates, plus a learned correction. Without, it is the published residual network.
    """

    def __init__(self, spec: NetworkSpec) -> None:
        super().__init__()
        self.spec = spec
        self.lot = LotLayer(spec.learnable_kernels) if spec.kind.from_echoes else None
        lot_channels = self.lot.channels if self.lot else 0
        inputs = spec.fold**3 * (5 + lot_channels if spec.physics else max(lot_channels, 1))
        outputs = spec.fold**3 * (len(spec.outputs) + 2 * spec.physics)
        self.trunk: OctaveUNet | UNet
        if spec.kind.trunk == "octave":
            self.trunk = OctaveUNet(
                inputs, outputs, spec.widths[0], batch_norm=spec.batch_norm, leak=spec.leak
            )
        else:
            self.trunk = UNet(
                inputs,
                outputs,
                spec.widths,
                batch_norm=spec.batch_norm,
                dropout=spec.dropout,
                smooth=spec.kind.trunk == "smooth",
            )
        self.trunk.to(memory_format=torch.channels_last_3d)  # type: ignore[call-overload]
        if spec.data_step:
            self.conditioning = nn.Linear(CONDITIONS, 2 * self.trunk.entry_width, bias=False)

    def _run_trunk(
        self, folded: Callable[[], Tensor], dtype: torch.dtype, conditions: Tensor | None = None
    ) -> Tensor:
        """The input comes as a function, so that the trunk alone holds it and can let it go."""
        film, device = None, self.trunk.head.weight.device
        if conditions is not None and self.spec.data_step:
            film = self.conditioning(CONDITION_GAIN * conditions.flatten(1)).to(dtype)
        halved = dtype != torch.float32
        with torch.autocast(device.type, dtype) if halved else contextlib.nullcontext():
            return self.trunk.forward(folded(), film)

    def _run_plainly(self, volume: Tensor, dtype: torch.dtype) -> Tensor:
        factor = self.spec.fold
        return unfold(self._run_trunk(lambda: fold([volume], factor, dtype), dtype), factor)

    def _laplacian_ppm(self, inputs: Inputs) -> Tensor:
        assert self.lot is not None
        if inputs.phase_rad is None:
            return torch.zeros_like(inputs.weight).expand(-1, self.lot.channels, -1, -1, -1)
        return self.lot(inputs.phase_rad.float()) * (inputs.weight / inputs.rad_per_ppm)

    def _folded_estimate(self, inputs: Inputs, dtype: torch.dtype) -> Tensor:
        laplacian = [self._laplacian_ppm(inputs).div(inputs.unit_ppm)] if self.lot else []

        def cells(planes: slice) -> Tensor:
            channels = _channels(inputs.planes(planes)) + [one[:, :, planes] for one in laplacian]
            return fold(channels, self.spec.fold, dtype)

        return in_slabs(cells, inputs.weight)

    def _refine(self, inputs: Inputs, dtype: torch.dtype) -> Tensor:
        factor = self.spec.fold
        features = self._run_trunk(
            lambda: self._folded_estimate(inputs, dtype), dtype, inputs.conditions
        )

        def maps(planes: slice) -> Tensor:
            cells = features[:, :, planes.start // factor : planes.stop // factor]
            return _maps(inputs.planes(planes), unfold(cells, factor))

        return in_slabs(maps, inputs.weight)

    def forward(self, inputs: Inputs, dtype: torch.dtype = torch.float32) -> Tensor:
        """Only the trunk runs in `dtype`; the physics and the residual stay in float32."""
        if self.spec.physics:
            return self._refine(inputs, dtype)
        if self.lot is not None:
            laplacian = self._laplacian_ppm(inputs) * PUBLISHED_LOT_SCALE
            return (self._run_plainly(laplacian, dtype) + laplacian[:, :1]) / PUBLISHED_OUTPUT_SCALE
        if self.spec.kind.is_bounded:
            return self._run_plainly(inputs.field * QSMGAN_INPUT_SCALE, dtype) / TANH_PER_PPM
        output = self._run_plainly(inputs.field, dtype)
        return output + inputs.field if self.spec.kind.trunk == "octave" else output
