"""The forward model: the field of a susceptibility distribution, by dipole convolution."""

import itertools
import math
from collections.abc import Sequence

import scipy.fft
import torch
from torch import Tensor
from torch.nn import functional

from bids_qsm.physics.grids.fourier import apply_kernel, frequencies_per_mm, to_kspace
from bids_qsm.physics.grids.geometry import Grid, along_axis


def dipole_kernel(shape: Sequence[int], grid: Grid, device: torch.device | None = None) -> Tensor:
    """The dipole kernel in k-space, D(k) = 1/3 - (k·b)²/k² (Salomir et al. 2003).

    Args:
        shape: The volume's (x, y, z) size.
        grid: Its voxel size, and b, the direction of B0.
        device: Where to make it.

    Returns:
        A real half spectrum without unit, which is 0 at k = 0.
    """
    squared = along = at_nyquist = torch.zeros((), device=device)
    frequencies = frequencies_per_mm(shape, grid.voxel_mm, device)
    for axis, (k, b, size) in enumerate(zip(frequencies, grid.b0_direction, shape, strict=True)):
        # The Nyquist frequency has no sign, so its products with the others average to zero. Else
        # the kernel of a tilted scan would not be Hermitian, and FFT libraries would disagree.
        nyquist = along_axis(2 * torch.arange(k.numel(), device=device) == size, axis)
        squared, along = squared + k**2, along + b * k * ~nyquist
        at_nyquist = at_nyquist + (b * k * nyquist) ** 2
    kernel = 1 / 3 - along.square_().add_(at_nyquist).div_(squared.clamp_(min=1e-12))
    kernel[0, 0, 0] = 0
    return kernel


def point_dipole_kernel(shape: Sequence[int], grid: Grid, device: torch.device) -> Tensor:
    """The dipole kernel sampled in image space, (3 cos²θ - 1) / 4πr³, for voxel-sized sources.

    `dipole_kernel` ends at the grid's highest frequency, so by it such a source's field would ring.
    This one is summed over point dipoles that fill the voxel.

    Args:
        shape: The volume's (x, y, z) size.
        grid: Its voxel size and direction of B0.
        device: Where to make it.

    Returns:
        A real half spectrum without unit.
    """
    places_mm, shifts_mm = [], []
    for axis, (size, mm) in enumerate(zip(shape, grid.voxel_mm, strict=True)):
        places_mm.append(along_axis(torch.fft.fftfreq(size, 1 / size, device=device) * mm, axis))
        count = round(mm / min(grid.voxel_mm))
        shifts_mm.append([(index - (count - 1) / 2) * mm / count for index in range(count)])
    field, dipoles = torch.zeros(tuple(shape), device=device), list(itertools.product(*shifts_mm))
    for dipole in dipoles:
        x, y, z = (place - shift for place, shift in zip(places_mm, dipole, strict=True))
        squared = (x**2 + y**2 + z**2).clamp_(min=1e-6)
        along = x * grid.b0_direction[0] + y * grid.b0_direction[1] + z * grid.b0_direction[2]
        field += along.square_().mul_(3).sub_(squared).mul_(squared.rsqrt().pow_(5))
    # The Lorentz sphere correction: a voxel does not shift its own field.
    field[0, 0, 0] = 0
    return to_kspace(field).real * (math.prod(grid.voxel_mm) / len(dipoles) / (4 * math.pi))


def dipole_field(chi_ppm: Tensor, grid: Grid, *, padding: float = 0.5) -> Tensor:
    """The forward field of a susceptibility map, by zero-padded convolution with `dipole_kernel`.

    Args:
        chi_ppm: (x, y, z).
        grid: Its voxel size and direction of B0.
        padding: The fraction by which each axis is lengthened, against wrap-around.

    Returns:
        (x, y, z), in ppm of the main field.
    """
    extra = [scipy.fft.next_fast_len(round(n * (1 + padding)), True) - n for n in chi_ppm.shape]
    padded = functional.pad(chi_ppm, [n for e in extra[::-1] for n in (0, e)])
    field = apply_kernel(padded, dipole_kernel(padded.shape, grid, padded.device))
    return field[: chi_ppm.shape[0], : chi_ppm.shape[1], : chi_ppm.shape[2]]
