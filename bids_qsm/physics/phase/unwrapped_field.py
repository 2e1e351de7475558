"""The total field by the papers' chain: remove the coil's offset, unwrap, and fit the echoes."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import masked_median
from bids_qsm.physics.grids.poisson import laplacian
from bids_qsm.physics.phase.echo_fit import data_weight, fit_field, image_noise
from bids_qsm.physics.phase.echoes import Echoes, wrap
from bids_qsm.physics.phase.offsets import remove_offsets
from bids_qsm.physics.phase.phase_singularities import without_branch_cuts
from bids_qsm.physics.phase.total_field import TotalField


@dataclass(frozen=True)
class UnwrappedField(TotalField):
    """The field itself. Its `echoes` are free of the coil's offset."""

    field_ppm: Tensor

    def laplacian(self) -> Tensor:
        """The Laplacian of `field_ppm`, in ppm per mm²."""
        return laplacian(self.field_ppm, self.echoes.grid.voxel_mm)

    def echo_deviation(self, echo: int) -> Tensor:
        """How far one echo's own field lies from the fit, in ppm."""
        if len(self.echoes) == 1:
            return torch.zeros_like(self.weight)
        gain = self.echoes.rad_per_ppm[echo]
        deviation_rad = wrap(torch.sub(self.echoes.phase_rad[echo], self.field_ppm, alpha=gain))
        return deviation_rad.mul_(self.signal_weight(echo)).div_(gain)

    def echo_laplacian(self, echo: int) -> Tensor:
        """The Laplacian of `echo_deviation`, in ppm per mm²."""
        return laplacian(self.echo_deviation(echo), self.echoes.grid.voxel_mm)

    def negated(self) -> Self:
        """The same field, had the phase been stored with the other sign."""
        return replace(self, echoes=self.echoes.negated(), field_ppm=-self.field_ppm)

    def around_poles(self) -> Self:
        """For one echo whose poles are out of the mask. Several leave no step to remove."""
        if len(self.echoes) > 1:
            return self
        turn_ppm, voxel_mm = 2 * math.pi / self.echoes.rad_per_ppm[0], self.echoes.grid.voxel_mm
        return replace(
            self, field_ppm=without_branch_cuts(self.field_ppm, turn_ppm, self.mask, voxel_mm)
        )


def fit_unwrapped_field(echoes: Echoes, reliable: Tensor) -> UnwrappedField:
    """From the echoes of a unipolar readout. The path search runs on the CPU."""
    echoes = remove_offsets(echoes, reliable)
    noise = image_noise(echoes, reliable)
    fit = fit_field(echoes, reliable, noise)
    snr = masked_median(echoes.magnitude[0], reliable) / noise
    residual_rad = masked_median(fit.residual_rad, reliable)
    field_ppm, weight = fit.field_ppm, data_weight(fit.noise_ppm, reliable)
    del fit
    return UnwrappedField(echoes.halved(), reliable, weight, snr, residual_rad, field_ppm)
