"""The total field by the papers' chain: remove the coil's offset, unwrap, and fit the echoes."""

import math
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import interior, masked_median
from bids_qsm.physics.grids.poisson import laplacian
from bids_qsm.physics.phase.echo_fit import data_weight, fit_field, image_noise
from bids_qsm.physics.phase.echoes import Echoes, wrap
from bids_qsm.physics.phase.offsets import remove_offsets
from bids_qsm.physics.phase.phase_singularities import without_branch_cuts
from bids_qsm.physics.phase.total_field import TotalField


@dataclass(frozen=True)
class UnwrappedField(TotalField):
    """The total field itself. Its `echoes` are free of the coil's offset.

    Attributes:
        field_ppm: (x, y, z), zero outside `mask`.
        as_background: (x, y, z) mask of voxels whose field counts as harmonic, whatever it is.
    """

    field_ppm: Tensor
    as_background: Tensor

    def laplacian(self) -> Tensor:
        """The Laplacian of `field_ppm`, (x, y, z) in ppm per mm²."""
        result = laplacian(self.field_ppm, self.echoes.grid.voxel_mm)
        return result.masked_fill_(self.as_background, 0)

    def echo_deviation(self, echo: int) -> Tensor:
        """One echo's own field less the fit, times its `signal_weight`: (x, y, z) in ppm."""
        if len(self.echoes) == 1:
            return torch.zeros_like(self.weight)
        gain = self.echoes.rad_per_ppm[echo]
        deviation_rad = wrap(torch.sub(self.echoes.phase_rad[echo], self.field_ppm, alpha=gain))
        return deviation_rad.mul_(self.signal_weight(echo)).div_(gain)

    def echo_laplacian(self, echo: int) -> Tensor:
        """The Laplacian of `echo_deviation`, (x, y, z) in ppm per mm²."""
        return laplacian(self.echo_deviation(echo), self.echoes.grid.voxel_mm)

    def negated(self) -> Self:
        """The same field, had the phase been stored with the other sign."""
        return replace(self, echoes=self.echoes.negated(), field_ppm=-self.field_ppm)

    def ignoring(self, voids: Tensor) -> Self:
        """The same, with a Laplacian that owes nothing to these (x, y, z) voxels' phase."""
        return replace(self, as_background=interior(self.mask) & ~interior(~voids))

    def without_branch_cuts(self) -> Self:
        """The field without branch cuts, for one echo whose singularities are out of the mask.

        Several echoes leave no cut to remove, and their field is returned as it is.
        """
        if len(self.echoes) > 1:
            return self
        turn_ppm, voxel_mm = 2 * math.pi / self.echoes.rad_per_ppm[0], self.echoes.grid.voxel_mm
        return replace(
            self, field_ppm=without_branch_cuts(self.field_ppm, turn_ppm, self.mask, voxel_mm)
        )


def fit_unwrapped_field(echoes: Echoes, reliable: Tensor) -> UnwrappedField:
    """Fit the total field by offset removal, phase unwrapping and weighted least squares.

    Unwrapping is by the best path in space (Abdul-Rahman et al. 2007), on the CPU, and then in
    time from echo to echo.

    Args:
        echoes: Of a unipolar readout.
        reliable: (x, y, z), the mask of reliable phase.

    Returns:
        The field in ppm, with each voxel's data weight.
    """
    echoes = remove_offsets(echoes, reliable)
    noise = image_noise(echoes, reliable)
    fit = fit_field(echoes, reliable, noise)
    snr = masked_median(echoes.magnitude[0], reliable) / noise
    residual_rad = masked_median(fit.residual_rad, reliable)
    field_ppm, weight = fit.field_ppm, data_weight(fit.noise_ppm, reliable)
    del fit
    kept, nowhere = echoes.copied(torch.half), torch.zeros_like(reliable)
    return UnwrappedField(kept, reliable, weight, snr, residual_rad, field_ppm, nowhere)
