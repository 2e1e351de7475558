"""Real Fourier transforms of volumes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from bids_qsm.physics.grids.geometry import along_axis


def to_kspace(volume: Tensor) -> Tensor:
    """The real FFT of an (x, y, z) volume: its half spectrum, complex (x, y, z // 2 + 1)."""
    return torch.fft.rfftn(volume)


def to_image(spectrum: Tensor, shape: Sequence[int]) -> Tensor:
    """The inverse real FFT: the volume of size `shape`, (x, y, z), that has this half spectrum."""
    return torch.fft.irfftn(spectrum, tuple(shape))


def apply_kernel(volume: Tensor, kernel: Tensor) -> Tensor:
    """Circular convolution, by multiplication in k-space.

    Args:
        volume: (x, y, z), real.
        kernel: (x, y, z // 2 + 1), the filter's half spectrum.

    Returns:
        (x, y, z), real.
    """
    return to_image(to_kspace(volume).mul_(kernel), volume.shape)


def frequencies_per_mm(
    shape: Sequence[int], voxel_mm: Sequence[float], device: torch.device | None = None
) -> list[Tensor]:
    """The k-space coordinates of a half spectrum, in the FFT's order.

    Args:
        shape: The volume's (x, y, z) size.
        voxel_mm: The voxel's three sides.
        device: Where to make them.

    Returns:
        kx, ky and kz in cycles per mm, as (x, 1, 1), (1, y, 1) and (1, 1, z // 2 + 1).
    """
    makers = (torch.fft.fftfreq, torch.fft.fftfreq, torch.fft.rfftfreq)
    return [
        along_axis(makers[axis](shape[axis], voxel_mm[axis], device=device), axis)
        for axis in range(3)
    ]
