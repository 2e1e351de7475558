"""Real Fourier transforms of volumes, by whichever library suits the device."""

import functools
from collections.abc import Sequence
from pathlib import Path

import scipy.fft
import torch
from torch import Tensor

from bids_qsm.physics.grids.geometry import along_axis


@functools.cache
def _mkl_suits_cpu() -> bool:
    # Chosen by maker and not by a timing, so that a machine always gives the same digits.
    try:
        return (
            torch.backends.mkl.is_available()
            and "GenuineIntel" in Path("/proc/cpuinfo").read_text()
        )
    except OSError:
        return False


def _use_scipy(volume: Tensor) -> bool:
    return volume.device.type == "cpu" and not _mkl_suits_cpu()


def to_kspace(volume: Tensor) -> Tensor:
    """Half spectrum of a real volume."""
    if _use_scipy(volume):
        return torch.from_numpy(scipy.fft.rfftn(volume.numpy(), workers=torch.get_num_threads()))
    return torch.fft.rfftn(volume)


def to_image(spectrum: Tensor, shape: Sequence[int]) -> Tensor:
    """Inverse of `to_kspace`."""
    if _use_scipy(spectrum):
        workers = torch.get_num_threads()
        return torch.from_numpy(scipy.fft.irfftn(spectrum.numpy(), shape, workers=workers))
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
