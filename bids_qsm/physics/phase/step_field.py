"""The total field's gradient, as steps between neighbouring voxels, from the wrapped phase.

Background removal needs only the field's Laplacian, which is the divergence of those steps. So, as
in the LoT layer of Gao et al. 2022, nothing is unwrapped in space. For each pair of neighbours,

    dₑ = o + gₑ s   (mod 2π),   with gₑ = γ B₀ tₑ,

where dₑ is echo e's step in phase, o the step of the coil's offset and s that of the field.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import TINY, masked_median, smooth
from bids_qsm.physics.grids.geometry import block_sums
from bids_qsm.physics.grids.integration import (
    add_divergence,
    ends,
    from_blocks,
    integrate,
)
from bids_qsm.physics.phase.echo_fit import data_weight, image_noise
from bids_qsm.physics.phase.echoes import Echoes, wrap
from bids_qsm.physics.phase.offsets import OFFSET_SIGMA_MM
from bids_qsm.physics.phase.rough_offsets import offset_precision, rough_offset_rad
from bids_qsm.physics.phase.total_field import TotalField
from bids_qsm.physics.workers import for_each

# Below this many SDs of the noise a magnitude may be noise alone, and its phase says nothing. In a
# very noisy scan the limit stays under this share of the typical magnitude.
NOISE_FLOOR_SDS, LARGEST_FLOOR_SHARE = 3.0, 0.3
# In simulated data without noise, rounding errors must not pass for poor voxels.
HIGHEST_SNR = 500.0
# Steps of at least this share of the typical precision count alike in the offset.
OFFSET_FULL_SHARE = 0.5
# A poor step may be wrong by a turn, so it is trusted far less than its noise alone would say.
TRUST_POWER, NO_SIGNAL_TRUST, INPAINTING_ITERATIONS = 4, 1e-3, 5
SLAB_VOXELS = 120_000
Result = TypeVar("Result")


@dataclass(frozen=True)
class StepField(TotalField):
    """The total field as its forward differences, each stored at the voxel that it leaves.

    Attributes:
        steps_ppm: (axis, x, y, z), the field's steps, in half precision.
        offset_steps_rad: The same for the coil's offset.
    """

    steps_ppm: Tensor
    offset_steps_rad: Tensor

    def _divergence(self, steps: Iterator[Tensor]) -> Tensor:
        total = torch.zeros_like(self.weight)
        for axis, (step, mm) in enumerate(zip(steps, self.echoes.grid.voxel_mm, strict=True)):
            add_divergence(total, step, axis, mm**-2)
        return total

    def steps_along(self, axis: int) -> Tensor:
        """A view of the field's steps in ppm: (x, y, z), with one entry fewer along `axis`."""
        return _along(self.steps_ppm, axis)

    def laplacian(self) -> Tensor:
        """The field's Laplacian, (x, y, z) in ppm per mm², as the divergence of its steps."""
        return self._divergence(map(self.steps_along, range(3)))

    def echo_laplacian(self, echo: int) -> Tensor:
        """The divergence of one echo's weighted residual steps, (x, y, z) in ppm per mm²."""
        gain, weight = self.echoes.rad_per_ppm[echo], self.signal_weight(echo)
        phase_rad = self.echoes.phase_rad[echo].float()

        def deviation_ppm(axis: int) -> Tensor:
            residual = phase_rad.diff(dim=axis).sub_(_along(self.offset_steps_rad, axis))
            residual = wrap(residual.sub_(self.steps_along(axis), alpha=gain))
            return residual.mul_(torch.minimum(*ends(weight, axis))).div_(gain)

        return self._divergence(map(deviation_ppm, range(3)))

    def negated(self) -> Self:
        """The same field, had the phase been stored with the other sign."""
        steps, offsets = -self.steps_ppm, -self.offset_steps_rad
        echoes = self.echoes.negated()
        return replace(self, echoes=echoes, steps_ppm=steps, offset_steps_rad=offsets)


def _along(stacked: Tensor, axis: int) -> Tensor:
    return ends(stacked[axis], axis)[0]


def _step_precision(magnitude: Tensor, axis: int, floor: Tensor) -> Tensor:
    """m₁²m₂² / (m₁² + m₂²): the inverse variance of a step in phase, for noise of unit SD."""
    variance = magnitude.square().sub_(floor.square()).clamp_(min=0).reciprocal_()
    return torch.add(*ends(variance, axis)).reciprocal_()


def _in_slabs(work: Callable[[Echoes, slice], Result], echoes: Echoes, axis: int) -> list[Result]:
    """`work` on the echoes behind a few planes of steps at a time, which stay in a CPU's cache."""
    device, length = echoes.magnitude.device, echoes.magnitude.shape[1] - (axis == 0)
    plane_voxels = echoes.magnitude[0, 0].numel()
    # An even count, so that no block of two planes is split between slabs.
    count = 2 * math.ceil(SLAB_VOXELS / 2 / plane_voxels) if device.type == "cpu" else length

    def one(first: int) -> Result:
        last = min(first + count, length)
        return work(echoes.window([slice(first, last + (axis == 0))]), slice(first, last))

    return for_each(one, range(0, length, count), on=device)


def _offset_steps_rad(
    echoes: Echoes, inside: Tensor, axis: int, level: Tensor, precision: Tensor
) -> Tensor:
    """As `offsets` finds the offset itself: from the first two echoes, and smooth where it can be.

    `level` is the second echo's typical magnitude, and `precision` that of each voxel's offset.
    """
    first_s, second_s, *_ = echoes.times_s
    factors = [1 + (mm < OFFSET_SIGMA_MM / 3) for mm in echoes.grid.voxel_mm]
    measured_rad = torch.empty_like(inside, dtype=torch.float32)

    def sums(some: Echoes, planes: slice) -> Tensor:
        first, second = (phase.diff(dim=axis) for phase in some.phase_rad[:2])
        measured = wrap(first).sub_(wrap(second.sub_(first)), alpha=first_s / (second_s - first_s))
        measured_rad[planes] = measured
        weight = _step_precision(some.magnitude[1], axis, first.new_zeros(())).mul_(inside[planes])
        weight.div_(OFFSET_FULL_SHARE * level**2 / 2 + TINY).clamp_(max=1)
        parts = weight, measured.sin().mul_(weight), measured.cos_().mul_(weight)
        return torch.stack([block_sums(part, factors) for part in parts])

    def blurred(volume: Tensor) -> Tensor:
        return smooth(volume, echoes.grid.scaled(factors).voxel_mm, OFFSET_SIGMA_MM)

    weight, sine, cosine = torch.cat(_in_slabs(sums, echoes, axis), 1)
    total, offset = blurred(weight).clamp_(min=TINY), torch.atan2(blurred(sine), blurred(cosine))
    # Smoothing what is left over, twice more, undoes the first round's bias at the mask's edge.
    for _ in range(2):
        offset.addcdiv_(blurred(sine * offset.cos() - cosine * offset.sin()), total)
    offset = from_blocks(offset, factors, inside.shape)
    residual_rad, of_steps = wrap(measured_rad.sub_(offset)), torch.minimum(*ends(precision, axis))
    return offset.add_(rough_offset_rad(residual_rad, of_steps.div_(2), echoes.grid.voxel_mm, axis))


def _fit_steps(
    echoes: Echoes, offset_rad: Tensor, axis: int, floor: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Recursive least squares over the echoes: the steps, where any had signal, and the misfit.

    Each echo's step is wrapped towards the fit of the echoes before it.
    """
    gains, phases = echoes.rad_per_ppm, echoes.phase_rad
    if len(echoes) > 1 and gains[1] - gains[0] < 0.9 * gains[0]:
        step = wrap((phases[1] - phases[0]).diff(dim=axis)).div_(gains[1] - gains[0])
    else:
        step = torch.zeros_like(offset_rad)
    precision, misfit = torch.full_like(step, TINY), torch.zeros_like(step)
    for magnitude, phase, gain in zip(echoes.magnitude, phases, gains, strict=True):
        weight = _step_precision(magnitude, axis, floor)
        innovation = wrap(phase.diff(dim=axis).sub_(offset_rad).sub_(step, alpha=gain))
        after = torch.add(precision, weight, alpha=gain**2)
        update = weight.mul_(innovation).div_(after)
        step.add_(update, alpha=gain)
        misfit.addcmul_(update.mul_(innovation), precision)
        precision = after
    return step, precision > 2 * TINY, misfit


def _inpaint_steps(
    steps: Sequence[Tensor], trusts: Sequence[Tensor], voxel_mm: Sequence[float]
) -> None:
    """Replace poor steps by those of the field that best fits the good ones around them.

    A step that is wrong by a turn would otherwise act as a source, and reach for centimetres.
    The trusts are used up.
    """
    weights = [trust.div_(mm**2) for trust, mm in zip(trusts, voxel_mm, strict=True)]
    field_ppm = integrate(steps, weights, voxel_mm, iterations=INPAINTING_ITERATIONS)
    for axis, (step, weight, mm) in enumerate(zip(steps, weights, voxel_mm, strict=True)):
        step.lerp_(field_ppm.diff(dim=axis), weight.mul_(-(mm**2)).add_(1))


def _weight_and_residual(
    echoes: Echoes, misfit: Tensor, noise: Tensor, mask: Tensor
) -> tuple[Tensor, Tensor]:
    power, precision = torch.full_like(misfit, TINY), torch.full_like(misfit, TINY)
    for magnitude, gain in zip(echoes.magnitude, echoes.rad_per_ppm, strict=True):
        power.addcmul_(magnitude, magnitude)
        precision.addcmul_(magnitude, magnitude, value=gain**2)
    # Echoes that disagree (partial volume, flow) make a voxel noisier than thermal noise alone.
    variance = (misfit / (2 * max(len(echoes) - 1, 1))).clamp_(min=noise**2)
    weight = data_weight(variance.div_(precision).sqrt_(), mask)
    return weight, masked_median(misfit / power, mask).sqrt()


def _all_offset_steps_rad(echoes: Echoes, insides: list[Tensor], reliable: Tensor) -> Tensor:
    offsets_rad = torch.zeros(3, *reliable.shape, dtype=torch.half, device=reliable.device)
    # One echo cannot tell the offset from the field.
    if len(echoes) > 1:
        level = masked_median(echoes.magnitude[1], reliable)
        precision = offset_precision(echoes, reliable)
        for axis, inside in enumerate(insides):
            offset_rad = _offset_steps_rad(echoes, inside, axis, level, precision)
            _along(offsets_rad, axis).copy_(offset_rad)
    return offsets_rad


def _fit_all_steps(
    echoes: Echoes, offsets_rad: Tensor, insides: list[Tensor], floor: Tensor
) -> tuple[Tensor, list[Tensor], Tensor]:
    """The field's steps, where each axis had signal, and each voxel's mean misfit."""
    steps_ppm = torch.zeros_like(offsets_rad, dtype=torch.float32)
    misfit = torch.zeros_like(steps_ppm[0])
    count = torch.zeros_like(misfit, dtype=torch.uint8)
    has_signal = list(map(torch.empty_like, insides))

    def fit(axis: int, some: Echoes, planes: slice) -> Tensor:
        offset_rad = _along(offsets_rad, axis)[planes].float()
        step, has_signal[axis][planes], own = _fit_steps(some, offset_rad, axis, floor)
        torch.mul(step, has_signal[axis][planes], out=_along(steps_ppm, axis)[planes])
        return own.mul_(insides[axis][planes])

    for axis, inside in enumerate(insides):
        own = torch.cat(_in_slabs(functools.partial(fit, axis), echoes, axis))
        for total, part in ((misfit, own), (count, inside)):
            for side in ends(total, axis):
                side.add_(part)
    return steps_ppm, has_signal, misfit.div_(count.clamp_(min=1))


def fit_step_field(
    echoes: Echoes, reliable: Tensor, offset_steps_rad: Tensor | None = None
) -> StepField:
    """Fit the field's gradient to wrapped phase differences, by weighted least squares over echoes.

    As in the LoT layer (Gao et al. 2022), nothing is unwrapped in space. The coil's offset is taken
    out of the steps first, and poor steps are inpainted from those around them at the end.

    Args:
        echoes: Of a unipolar readout. All of the work stays on their device.
        reliable: (x, y, z), the mask of reliable phase.
        offset_steps_rad: Those of an earlier fit. Taking a field out of the echoes keeps them.

    Returns:
        The field's steps in ppm, with each voxel's data weight.
    """
    noise, level = image_noise(echoes, reliable), masked_median(echoes.magnitude[0], reliable)
    snr, noise = level / noise, noise.maximum(level / HIGHEST_SNR)
    floor = torch.minimum(NOISE_FLOOR_SDS * noise, LARGEST_FLOOR_SHARE * level)
    insides = [torch.logical_and(*ends(reliable, axis)) for axis in range(3)]
    if offset_steps_rad is None:
        offset_steps_rad = _all_offset_steps_rad(echoes, insides, reliable)
    steps_ppm, has_signal, misfit = _fit_all_steps(echoes, offset_steps_rad, insides, floor)
    weight, residual_rad = _weight_and_residual(echoes, misfit, noise, reliable)
    trust = weight**TRUST_POWER
    trusts = [
        torch.minimum(*ends(trust, axis)).masked_fill_(
            insides[axis] & ~has_signal[axis], NO_SIGNAL_TRUST
        )
        for axis in range(3)
    ]
    del misfit, trust, has_signal, insides
    _inpaint_steps([_along(steps_ppm, axis) for axis in range(3)], trusts, echoes.grid.voxel_mm)
    del trusts
    halved, steps_ppm = echoes.copied(torch.half), steps_ppm.half()
    return StepField(halved, reliable, weight, snr, residual_rad, steps_ppm, offset_steps_rad)
