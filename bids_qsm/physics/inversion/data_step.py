"""The data-consistency step after each pass of a network: the data rule away from the cone.

For a proposal z, the map nearest to it that also explains the field f minimises
‖Dχ - f‖² + λ‖χ - z‖² (the data consistency of MoDL, Aggarwal et al. 2019), and so

    χ = z + D / (D² + λ) · (f - Dz).

Where D² is well above λ, χ is the data's; near the magic-angle cone it stays the network's. λ is
the scan's own ratio of noise to signal. A proposal that is right is left as it is, so the step,
unlike a regularised inversion, takes nothing from small nuclei and bleeds.

A network draws what it is unsure of towards zero, and the step restores that only away from the
cone. So at the end the proposal's strong sources s get the one gain g that the data ask for, as in
the refitting of sparse regression (Deledalle et al. 2017). With F = D / (D² + λ),

    g = ⟨s, F(f - Dz)⟩ / ⟨s, FDs⟩,   and the step is taken from z + gs.

The slowest waves are left to the network, which sees only patches and so keeps much the same share
of them in every scan. In a clean field they are anatomy, and in a living brain's largely shading.
So the proposal's slow trend gets a gain that falls with the ratio of noise to signal. One
part of it, a bowl χ ∝ r², makes a field that is all but harmonic, and goes with the background. It
is the network's guess, from the heads that it was trained on, and has a gain of its own.
"""

import math

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import (
    TINY,
    centred,
    masked_mean,
    masked_quantile,
    smooth,
    smooth_weighted,
)
from bids_qsm.physics.grids.fourier import apply_kernel, frequencies_per_mm
from bids_qsm.physics.grids.geometry import Grid, along_axis
from bids_qsm.physics.grids.poisson import laplacian
from bids_qsm.physics.inversion.consistency import Estimate, FieldModel, typical_ppm
from bids_qsm.physics.inversion.noise_level import NoiseLevel, measure_noise

# Even a field without noise is not exactly the dipole field of a map of voxels.
LEAST_REGULARISATION = 0.008
# Below 1, since a proposal's errors are systematic and noise is not.
NOISE_SHARE = 0.7
# Shares of λ: for the Wiener estimate that a network starts from, and for a weakly regularised
# inversion that it is only shown.
WIENER_SHARE, WEAK_SHARE = 0.5, 0.08
# What background removal gets wrong varies more slowly than this, so the step leaves such waves.
LONGEST_WAVE_MM = 60.0
# The outermost voxels' Laplacian holds bone and air, and one bad voxel would reach for centimetres.
EDGE_SIGMA_MM = 2.0
# One echo's deviation is mostly fine noise, which the first iteration already solves.
START_ITERATIONS, STEP_ITERATIONS, ECHO_ITERATIONS = 3, 2, 1
# A brain's strongest hundredth lies below this many of its units. A test object in plain gel has
# next to no typical contrast, and would otherwise lie far beyond all that networks have seen.
STRONGEST_UNITS = 3.5
# Strong sources, in those units, begin here and count in full one unit higher.
STRONG_FROM_UNITS, STRONG_TO_UNITS, STRONG_SIGMA_MM = 1.0, 8.0, 1.0
LARGEST_GAIN = 0.25
TREND_SIGMA_MM = 10.0
# N / S in the middle band: about that of thermal noise alone, and below a living brain's.
CLEAN_NOISE, LIVING_NOISE = 0.005, 0.04
CONDITIONS = 6


def regularisation(noise: NoiseLevel, shape: torch.Size, grid: Grid) -> Tensor:
    """The Tikhonov weight λ(k): a share of the ratio of noise to signal, plus a floor.

    Args:
        noise: The scan's ratio.
        shape: The volume's (x, y, z) size.
        grid: Gives the voxel size.

    Returns:
        A real half spectrum without unit.
    """
    return noise.spectrum(shape, grid).mul_(NOISE_SHARE).add_(LEAST_REGULARISATION)


def _inverse(kernel: Tensor, damping: Tensor) -> Tensor:
    return kernel / torch.addcmul(damping, kernel, kernel)


def step_filter(kernel: Tensor, damping: Tensor, shape: torch.Size, grid: Grid) -> Tensor:
    """The step's filter D / (D² + λ), with a high-pass that fades it out for the longest waves.

    Args:
        kernel: D, as a half spectrum.
        damping: λ, as a half spectrum.
        shape: The volume's (x, y, z) size.
        grid: Gives the voxel size.

    Returns:
        A real half spectrum, which takes a residual field to a change of χ.
    """
    kx, ky, kz = frequencies_per_mm(shape, grid.voxel_mm, kernel.device)
    fourth = ((kx**2 + ky**2 + kz**2) * LONGEST_WAVE_MM**2).square_()
    return _inverse(kernel, damping).mul_(fourth / (1 + fourth))


def _bowl_in(chi_ppm: Tensor, mask: Tensor) -> Tensor:
    """Fit r² within the mask by least squares, with each axis in units of the mask's own spread."""
    bowl = chi_ppm.new_zeros(())
    for axis, size in enumerate(mask.shape):
        place = along_axis(torch.arange(size, device=mask.device).float(), axis)
        squared = (place - masked_mean(place, mask)) ** 2
        bowl = bowl + squared / masked_mean(squared, mask).clamp(min=TINY) - 1
    return bowl * masked_mean(chi_ppm * bowl, mask) / masked_mean(bowl**2, mask).clamp(min=TINY)


class DataStep:
    """The `Steps` for one local field, with the data consistency of MoDL (Aggarwal et al. 2019).

    Our own background removal leaves the field's harmonic part open, so only its Laplacian is
    compared.

    Args:
        model: The mask's dipole kernel and background removal.
        local_ppm: (x, y, z), the measured local field.
        weight: (x, y, z), the data weight from 0 to 1.
        complete: The field was given as the tissue's own, and is compared as it is.
        strength: A factor for the step's λ.
        trend_gains: Factors for the last proposal's slow trend, in a clean field and a living one.
        bowl_gain: A factor for that proposal's rise or fall from the centre to the surface.
            A complete field shows that, and so does not take it.

    Attributes:
        noise: The field's ratio of noise to signal.
        unit_ppm: A scalar, the typical size of χ in the Wiener estimate.
    """

    def __init__(
        self,
        model: FieldModel,
        local_ppm: Tensor,
        weight: Tensor,
        *,
        complete: bool = False,
        strength: float = 1.0,
        trend_gains: tuple[float, ...] = (1.0, 1.0),
        bowl_gain: float = 1.0,
    ) -> None:
        self.mask, self._model, self._complete = model.mask, model, complete
        self._weight, shape, grid = weight * model.mask, model.mask.shape, model.grid
        if complete:
            self._edge = self.mask.float()
            self._measured = centred(local_ppm, self.mask)
        else:
            coverage = smooth(self.mask.float(), grid.voxel_mm, EDGE_SIGMA_MM)
            self._edge = (2 * coverage - 1).clamp_(min=0) * self.mask
            self._source = laplacian(local_ppm, grid.voxel_mm)
            self._measured = self._solve(self._source, START_ITERATIONS)
        self.noise = measure_noise(self._measured, self._weight, model.kernel, grid)
        living = (self.noise.middle / CLEAN_NOISE).log() / math.log(LIVING_NOISE / CLEAN_NOISE)
        self._trend_gain = trend_gains[0] + (trend_gains[1] - trend_gains[0]) * living.clamp(0, 1)
        self._bowl_gain = 1.0 if complete else bowl_gain
        damping = regularisation(self.noise, shape, grid)
        self._wiener = _inverse(model.kernel, WIENER_SHARE * damping)
        self._weak = _inverse(model.kernel, WEAK_SHARE * damping)
        self._step = step_filter(model.kernel, strength * damping, shape, grid)
        wiener_ppm = apply_kernel(self._measured * self._weight, self._wiener)
        strongest_ppm = masked_quantile(wiener_ppm.abs(), self.mask, 0.99)
        self.unit_ppm = typical_ppm(wiener_ppm, self.mask).maximum(strongest_ppm / STRONGEST_UNITS)

    @property
    def trust(self) -> Tensor:
        """How much each voxel's data count in a step: (x, y, z), from 0 to 1."""
        return self._weight * self._edge

    def _solve(self, source: Tensor, iterations: int) -> Tensor:
        return self._model.remove_background.solve(source * self._edge, iterations=iterations)

    def _conditions(self, *, first: bool) -> Tensor:
        """What a network cannot see in a patch, each about ±1."""
        voxel_mm = self._model.grid.voxel_mm
        facts = (
            first,
            self._complete,
            math.log(math.prod(voxel_mm)) / 2,
            2 * math.log(max(voxel_mm) / min(voxel_mm)),
        )
        levels = torch.stack([self.noise.middle / 0.02, self.noise.fine / 0.06])
        return torch.cat([(levels + 0.1).log(), levels.new_tensor(facts)])

    def first(self, echo: tuple[Tensor, Tensor] | None = None) -> Estimate:
        """The first pass's input, from a Wiener deconvolution of the field.

        Args:
            echo: One echo's `echo_laplacian` and weight, both (x, y, z), to invert its own field.

        Returns:
            An estimate whose `chi` is zero and whose `update` is the Wiener estimate.
        """
        field, weight = self._measured, self._weight
        empty = field.new_zeros(()).expand(field.shape)
        if echo is not None:
            field, weight = self._solve(echo[0], ECHO_ITERATIONS).add_(field), echo[1] * self.mask
        inverses, conditions = (self._wiener, self._weak), self._conditions(first=True)
        return Estimate.of(empty, None, field, weight, self.mask, inverses, conditions)

    def _compare(self, chi_ppm: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The map about its mean, its field, and what that leaves unexplained."""
        chi = centred(chi_ppm, self.mask)
        modelled = apply_kernel(chi, self._model.kernel)
        if self._complete:
            return chi, modelled, centred(self._measured - modelled, self.mask)
        source = self._source - self._model.remove_background.source(modelled)
        return chi, modelled, self._solve(source, STEP_ITERATIONS)

    def after(self, chi_ppm: Tensor) -> Estimate:
        """The next pass's input.

        Args:
            chi_ppm: (x, y, z), the last pass's proposal.

        Returns:
            An estimate whose `chi` is the proposal less its mean, and whose `update` is its step.
        """
        inverses, conditions = (self._step, self._weak), self._conditions(first=False)
        return Estimate.of(*self._compare(chi_ppm), self._weight, self.mask, inverses, conditions)

    def step(self, chi_ppm: Tensor) -> Tensor:
        """Take one data-consistency step.

        Args:
            chi_ppm: (x, y, z), the proposal z.

        Returns:
            z + F(f - Dz), with z less its mean: (x, y, z) in ppm, zero outside the mask.
        """
        chi, _, residual = self._compare(chi_ppm)
        return self._update(residual).add_(chi)

    def _update(self, residual_ppm: Tensor) -> Tensor:
        return apply_kernel(residual_ppm.mul_(self._weight), self._step).mul_(self.mask)

    def _strong_sources(self, chi_ppm: Tensor) -> Tensor:
        """Nuclei and veins. A bleed counts only as a nucleus of its size."""
        level = smooth(chi_ppm, self._model.grid.voxel_mm, STRONG_SIGMA_MM).abs_()
        share = level.div_(self.unit_ppm).sub_(STRONG_FROM_UNITS).clamp_(0, 1)
        limit = STRONG_TO_UNITS * self.unit_ppm
        return share.mul_(self.trust).mul_(chi_ppm.clamp(-limit, limit))

    def _with_trend_scaled(self, chi_ppm: Tensor) -> Tensor:
        """A bleed is no part of the trend, or it would get a halo."""
        chi = centred(chi_ppm, self.mask)
        ordinary = self.mask & (chi.abs() < STRONG_TO_UNITS * self.unit_ppm)
        if self._bowl_gain != 1:
            chi.add_(_bowl_in(chi, ordinary), alpha=self._bowl_gain - 1)
        trend = smooth_weighted(chi, ordinary, self._model.grid.voxel_mm, TREND_SIGMA_MM)
        return chi.addcmul_(trend, self._trend_gain - 1)

    def finish(self, chi_ppm: Tensor) -> Tensor:
        """Scale the slow trend, refit the strong sources' gain, and take the last step.

        Args:
            chi_ppm: (x, y, z), the last pass's proposal.

        Returns:
            The map, (x, y, z) in ppm, zero outside the mask.
        """
        chi, _, residual = self._compare(self._with_trend_scaled(chi_ppm))
        update, strong = self._update(residual), self._strong_sources(chi)
        seen = apply_kernel(strong, self._step * self._model.kernel).mul_(self.mask)
        gain = (strong * update).sum() / (strong * seen).sum().clamp(min=TINY**2)
        gain = gain.clamp(0, LARGEST_GAIN)
        return chi.add_(update).addcmul_(strong.sub_(seen), gain)
