"""The physics of networks that were trained without the data step, as those of format 1 were."""

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import centred
from bids_qsm.physics.grids.fourier import apply_kernel, frequencies_per_mm
from bids_qsm.physics.grids.poisson import laplacian
from bids_qsm.physics.inversion.consistency import Estimate, FieldModel, typical_ppm

WEAK_REGULARISATION = 3e-4
WEAK_SMOOTHING_MM2 = 0.03
RESIDUAL_ITERATIONS, ECHO_ITERATIONS = 3, 2


class FixedSteps:
    """The `Steps` without data consistency.

    A network is shown two Tikhonov inversions of the residual, whose weights are fixed whatever
    the noise, and neither is enforced.

    Args:
        model: The mask's dipole kernel and background removal.
        local_ppm: (x, y, z), the measured local field.
        weight: (x, y, z), the data weight from 0 to 1.
    """

    def __init__(self, model: FieldModel, local_ppm: Tensor, weight: Tensor) -> None:
        self.mask, self._model, self._local = model.mask, model, local_ppm
        self._weight = weight * model.mask
        kx, ky, kz = frequencies_per_mm(self.mask.shape, model.grid.voxel_mm, self.mask.device)
        weak = WEAK_REGULARISATION + WEAK_SMOOTHING_MM2 * (kx**2 + ky**2 + kz**2)
        self._inverses = model.quick_inverse(), model.quick_inverse(weak)
        self._source = laplacian(local_ppm, model.grid.voxel_mm)
        self.unit_ppm = typical_ppm(model.quick_map(local_ppm, weight), self.mask)

    def first(self, echo: tuple[Tensor, Tensor] | None = None) -> Estimate:
        """The first pass's input, from a closed-form inversion of the field.

        Args:
            echo: One echo's `echo_laplacian` and weight, both (x, y, z), to invert its own field.

        Returns:
            An estimate whose `chi` is zero and whose `update` is the inversion.
        """
        field, weight, empty = self._local, self._weight, torch.zeros_like(self._local)
        if echo is not None:
            field = field + self._model.remove_background.solve(echo[0], iterations=ECHO_ITERATIONS)
            weight = echo[1] * self.mask
        return Estimate.of(empty, empty, field * self.mask, weight, self.mask, self._inverses)

    def after(self, chi_ppm: Tensor) -> Estimate:
        """The next pass's input.

        Args:
            chi_ppm: (x, y, z), the last pass's proposal.

        Returns:
            The proposal less its mean, its residual, and the closed-form inversions of that.
        """
        chi = centred(chi_ppm, self.mask)
        modelled, background = apply_kernel(chi, self._model.kernel), self._model.remove_background
        source = self._source - background.source(modelled)
        residual = background.solve(source, iterations=RESIDUAL_ITERATIONS)
        return Estimate.of(chi, modelled, residual, self._weight, self.mask, self._inverses)

    def finish(self, chi_ppm: Tensor) -> Tensor:
        """The last proposal, (x, y, z) in ppm, only masked: the network has the last word."""
        return chi_ppm * self.mask
