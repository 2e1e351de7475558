"""Zero-filling interpolation by the scanner: detecting it, and resampling to the acquired grid."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import apply_along_axes

# The power falls by this factor within a few lines, and stays that low.
LEAST_DROP, EDGE_SHARE = 30.0, 0.1
LARGEST_ACQUIRED_SHARE, LEAST_ACQUIRED_SHARE, LEAST_SIDE = 0.82, 0.2, 16
SAMPLED_LINES = 48


def _acquired_size(power: Tensor) -> int:
    """From one axis's spectrum. Partial Fourier empties one side more, so the fuller one counts."""
    size = len(power)
    folded = torch.maximum(power[: size // 2], power.roll(-1).flip(0)[: size // 2])
    outer = folded.flip(0).cummax(0).values.flip(0)
    floor = outer[int(0.9 * len(folded))]
    last = int((folded > LEAST_DROP**0.5 * floor).nonzero()[-1:].sum())
    edge_width = max(2, round(EDGE_SHARE * last))
    acquired = 2 * last
    if (
        not max(LEAST_SIDE, LEAST_ACQUIRED_SHARE * size)
        <= acquired
        <= LARGEST_ACQUIRED_SHARE * size
    ):
        return size
    beyond = outer[min(last + edge_width, len(outer) - 1)]
    return acquired if folded[last - edge_width] > LEAST_DROP * beyond else size


def line_spectra(magnitude: Tensor, phase_rad: Tensor) -> Iterator[Tensor]:
    """The mean power spectrum along each axis in turn, from a sample of the image's lines.

    Args:
        magnitude: (x, y, z), of one echo.
        phase_rad: (x, y, z), of the same echo.

    Yields:
        (frequency,), in the FFT's order.
    """
    for axis in range(3):
        lines = tuple(
            slice(None, None, 1 if a == axis else 1 + n // SAMPLED_LINES)
            for a, n in enumerate(magnitude.shape)
        )
        spectrum = torch.fft.fft(torch.polar(magnitude[lines], phase_rad[lines]), dim=axis)
        yield spectrum.abs().square_().movedim(axis, 0).flatten(1).mean(1)


def acquired_shape(magnitude: Tensor, phase_rad: Tensor) -> tuple[int, ...]:
    """Detect zero filling, from a sharp and lasting drop in each axis's power spectrum.

    Args:
        magnitude: (x, y, z), of one echo.
        phase_rad: (x, y, z), of the same echo.

    Returns:
        The matrix on which it was acquired. An axis whose k-space is full keeps its size.
    """
    return tuple(map(_acquired_size, line_spectra(magnitude, phase_rad)))


def _fourier_interpolation(source: int, target: int) -> Tensor:
    """(source, target). It keeps the smaller grid's frequencies, and the first voxel's place."""
    harmonics = np.arange(min(source, target) // 2 + 1)
    weights = np.where(harmonics == 0, 1.0, 2.0)
    if source < target and source % 2 == 0:
        weights[-1] = 1
    before, after = (
        np.exp(2j * np.pi * np.outer(np.arange(n) / n, harmonics)) for n in (source, target)
    )
    return torch.from_numpy(((before.conj() * weights) @ after.T).real / source).float()


def resampled(volume: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Fourier (sinc) interpolation to another grid of the same field of view.

    Args:
        volume: (x, y, z), real and on the CPU.
        shape: The new size. A smaller one crops k-space, and a larger one fills it with zeros.

    Returns:
        A volume of `shape`, whose first voxel lies where the old one did.
    """
    pairs = zip(volume.shape, shape, strict=True)
    return apply_along_axes(
        volume, [torch.eye(n) if n == m else _fourier_interpolation(n, m) for n, m in pairs]
    )


def nearest(volume: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Nearest-neighbour resampling to the grid of `resampled`, for masks and labels.

    Args:
        volume: (x, y, z), of any type and on the CPU.
        shape: The new size.

    Returns:
        A volume of `shape`.
    """
    for axis, (size, wanted) in reversed([*enumerate(zip(volume.shape, shape, strict=True))]):
        places = (torch.arange(wanted) * (size / wanted) + 0.499).long().clamp_(max=size - 1)
        volume = volume.index_select(axis, places)
    return volume
