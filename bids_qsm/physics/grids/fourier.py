"""Real Fourier transforms of volumes."""

from collections.abc import Sequence

import torch
from torch import Tensor

from bids_qsm.physics.grids.geometry import along_axis


def to_kspace(volume: Tensor) -> Tensor:
    """Half spectrum of a real volume."""
    return torch.fft.rfftn(volume)


def to_image(spectrum: Tensor, shape: Sequence[int]) -> Tensor:
    """The real volume of a given shape that has this half spectrum."""
    return torch.fft.irfftn(spectrum, tuple(shape))


def apply_kernel(volume: Tensor, kernel: Tensor) -> Tensor:
    """Circular convolution with a kernel given as a half spectrum."""
    return to_image(to_kspace(volume).mul_(kernel), volume.shape)


def frequencies_per_mm(
    shape: Sequence[int], voxel_mm: Sequence[float], device: torch.device | None = None
) -> list[Tensor]:
    """The half spectrum's coordinates, one broadcastable vector an axis."""
    makers = (torch.fft.fftfreq, torch.fft.fftfreq, torch.fft.rfftfreq)
    return [
        along_axis(makers[axis](shape[axis], voxel_mm[axis], device=device), axis)
        for axis in range(3)
    ]
