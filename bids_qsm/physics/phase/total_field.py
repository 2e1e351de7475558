"""What the echoes say of the field, by either of two ways: `step_field` or `unwrapped_field`."""

import abc
import dataclasses
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from bids_qsm.physics.phase.echo_fit import data_weight
from bids_qsm.physics.phase.echoes import Echoes


@dataclass(frozen=True)
class TotalField(abc.ABC):
    """The field of tissue and background together.

    Attributes:
        echoes: In half precision: they now serve only as weights and as a network's input.
        mask: (x, y, z), where the phase is reliable and the field holds.
        weight: (x, y, z), the data weight: 1 for ordinary voxels and less for poor ones.
        snr: A scalar, the first echo's median magnitude over the noise's SD.
        residual_rad: A scalar, the median misfit of the echoes.
    """

    echoes: Echoes
    mask: Tensor
    weight: Tensor
    snr: Tensor
    residual_rad: Tensor

    @abc.abstractmethod
    def laplacian(self) -> Tensor:
        """The field's Laplacian, (x, y, z) in ppm per mm². It holds in the mask's interior."""

    @abc.abstractmethod
    def echo_laplacian(self, echo: int) -> Tensor:
        """The Laplacian of one echo's deviation from the fit of all, (x, y, z) in ppm per mm²."""

    @abc.abstractmethod
    def negated(self) -> Self:
        """The same field, had the phase been stored with the other sign."""

    def signal_weight(self, echo: int) -> Tensor:
        """The data weight that one echo's magnitude alone gives: (x, y, z), from 0 to 1."""
        noise = self.echoes.magnitude[echo].float().add(1e-6).reciprocal_()
        return data_weight(noise, self.mask)

    def echo_weight(self, echo: int) -> Tensor:
        """The weight of one echo's own field, (x, y, z): `signal_weight`, capped at `weight`."""
        return self.signal_weight(echo).clamp_(max=self.weight)

    def to(self, device: torch.device) -> Self:
        """The same on a device."""
        names = (field.name for field in dataclasses.fields(self))
        return dataclasses.replace(self, **{name: getattr(self, name).to(device) for name in names})
