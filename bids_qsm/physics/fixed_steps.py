"""The physics of networks that were trained without the data step, as those of format 1 were."""

import torch
from torch import Tensor

from bids_qsm.physics.consistency import Estimate, FieldModel, typical_ppm
from bids_qsm.physics.filters import masked_mean
from bids_qsm.physics.fourier import apply_kernel, frequencies_per_mm, to_image, to_kspace
from bids_qsm.physics.poisson import laplacian

WEAK_REGULARISATION = 3e-4
WEAK_SMOOTHING_MM2 = 0.03
RESIDUAL_ITERATIONS, ECHO_ITERATIONS = 3, 2


class FixedSteps:
    """Shows a network two inversions of the residual, whatever the noise, and enforces neither."""

    def __init__(self, model: FieldModel, local_ppm: Tensor, weight: Tensor) -> None:
        self.mask, self._model, self._local, self._weight = model.mask, model, local_ppm, weight
        kx, ky, kz = frequencies_per_mm(self.mask.shape, model.grid.voxel_mm, self.mask.device)
        weak = WEAK_REGULARISATION + WEAK_SMOOTHING_MM2 * (kx**2 + ky**2 + kz**2)
        self._safe = model.quick_inverse()
        self._extra = model.quick_inverse(weak) - self._safe
        self.unit_ppm = typical_ppm(model.quick_map(local_ppm, weight), self.mask)

    def _estimate(
        self, chi: Tensor, modelled: Tensor, residual: Tensor, weight: Tensor
    ) -> Estimate:
        spectrum = to_kspace(residual * weight)
        update, near_cone = (
            to_image(spectrum * gain, chi.shape).mul_(self.mask)
            for gain in (self._safe, self._extra)
        )
        field = (modelled + residual) * self.mask
        return Estimate(chi, update, near_cone, residual, field, weight * self.mask)

    def first(self, echo: tuple[Tensor, Tensor] | None = None) -> Estimate:
        """The closed-form inversion; of one echo alone, given its deviation and its weight."""
        field, weight, empty = self._local, self._weight, torch.zeros_like(self._local)
        if echo is not None:
            field = field + self._model.remove_background(echo[0], iterations=ECHO_ITERATIONS)
            weight = echo[1]
        return self._estimate(empty, empty, field * self.mask, weight)

    def after(self, chi_ppm: Tensor) -> Estimate:
        """The residual of a map, and the closed-form inversion of that residual."""
        chi = (chi_ppm - masked_mean(chi_ppm, self.mask)) * self.mask
        modelled, background = apply_kernel(chi, self._model.kernel), self._model.remove_background
        source = laplacian(self._local, self._model.grid.voxel_mm).sub_(background.source(modelled))
        residual = background.solve(source, iterations=RESIDUAL_ITERATIONS)
        return self._estimate(chi, modelled, residual, self._weight)

    def finish(self, chi_ppm: Tensor) -> Tensor:
        """The network has the last word."""
        return chi_ppm * self.mask
