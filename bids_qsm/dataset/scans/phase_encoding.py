"""From stored phase to radians: the scale of a turn, and a π step on alternate slices."""

import math

import numpy as np
import torch
from torch import Tensor

from bids_qsm.errors import DataError
from bids_qsm.physics.workers import for_each

# Stored values that span one turn: radians, milliradians, degrees, and n-bit integers.
KNOWN_TURNS = (2 * math.pi, 2000 * math.pi, 360.0, *(float(2**bits) for bits in range(17)))
MIN_WRAPS = 12
SAMPLE_STRIDE = 97
_REMEDY = (
    "Check that it is the scanner's phase image; if it is in radians, set Units to rad in its"
    " sidecar."
)


def _value_range(values: np.ndarray) -> tuple[float, float]:
    """Least and greatest value, less a blanking value that lies far outside the rest."""
    low, high = float(values.min()), float(values.max())
    gap = 0.05 * (high - low)
    # As a rule a sample shows that there is no gap.
    for some in (values[::SAMPLE_STRIDE], values):
        inner_low = float(some.min(where=some > low, initial=high))
        inner_high = float(some.max(where=some < high, initial=low))
        if max(inner_low - low, high - inner_high) <= gap:
            break
    if inner_low >= inner_high:
        return low, high
    return (inner_low if inner_low - low > gap else low), (
        inner_high if high - inner_high > gap else high
    )


def _count_wraps(phase: np.ndarray, tissue: np.ndarray, low: float, high: float) -> int:
    """Neighbouring tissue voxels at opposite ends of the range."""
    inside = tissue & (phase > low) & (phase < high)
    total = 0
    for axis in range(3):
        moved, ok = (
            np.moveaxis(phase, axis, 0)[:, ::2, ::2],
            np.moveaxis(inside, axis, 0)[:, ::2, ::2],
        )
        total += int(
            ((np.abs(moved[1:] - moved[:-1]) > 0.85 * (high - low)) & ok[1:] & ok[:-1]).sum()
        )
    return total


def stored_turn(
    phase: np.ndarray, magnitude: np.ndarray, sources: list[str], units: object
) -> float:
    """How much of the stored values is 2π: one scale for all echoes, of shape (echo, x, y, z)."""
    tissue = magnitude[0] > magnitude[0].mean() / 2

    def checked_range(echo: np.ndarray, size: np.ndarray, source: str) -> tuple[float, float]:
        values, sample = echo[size > 0], (slice(None, None, 3),) * 3
        if values.size == 0 or values.min() == values.max():
            raise DataError(source, "the phase is the same everywhere", _REMEDY)
        pairs = [volume[sample][tissue[sample]] for volume in (echo, size)]
        if len(pairs[0]) > 50 and min(map(np.ptp, pairs)) > 0 and np.corrcoef(*pairs)[0, 1] > 0.99:
            raise DataError(source, "this phase file holds a magnitude image", _REMEDY)
        return _value_range(values)

    ranges = for_each(lambda one: checked_range(*one), zip(phase, magnitude, sources, strict=True))
    low, high = min(r[0] for r in ranges), max(r[1] for r in ranges)
    span = high - low
    for echo, (own_low, own_high), source in zip(phase, ranges, sources, strict=True):
        if (
            own_high - own_low < 0.8 * span
            and _count_wraps(echo, tissue, own_low, own_high) >= 20 * MIN_WRAPS
        ):
            raise DataError(
                source,
                "its phase is on another scale than the other echoes'",
                "Convert all echoes in the same way.",
            )

    # Radians first: they can fall short of a turn, and then look like a smaller one.
    if 0.99 <= span / (2 * math.pi) <= 1.002:
        return 2 * math.pi
    if any(_count_wraps(echo, tissue, low, high) >= MIN_WRAPS for echo in phase[::-1]):
        return next((turn for turn in KNOWN_TURNS if 0.995 <= span / turn <= 1.002), span)
    for turn in KNOWN_TURNS:
        if turn > 100 and 0.995 <= span / turn <= 1.002:
            return turn
    if str(units).lower().startswith("rad") and span < 300:
        return 2 * math.pi
    if -math.pi <= low < 0 < high <= math.pi and span > 1:
        return 2 * math.pi
    cause = f"the phase runs from {low:g} to {high:g} and never wraps, so its scale is unknown"
    raise DataError(sources[0], cause, _REMEDY)


def undo_slice_alternation(phase_rad: Tensor, magnitude: Tensor) -> bool:
    """Remove, in place, a π step between neighbouring slices of any axis; say if there was one."""
    found = False
    for axis in range(3):
        phase, size = (volume.movedim(axis, 0)[:, ::3, ::3] for volume in (phase_rad, magnitude))
        weight = size[1:] * size[:-1]
        if (weight * torch.cos(phase[1:] - phase[:-1])).sum() < -0.2 * weight.sum():
            phase_rad.movedim(axis, 0)[1::2] += math.pi
            found = True
    return found
