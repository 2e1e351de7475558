"""Veins, by Hessian vesselness: χ falls away from them in two directions, from cortex in one."""

import math

import torch
from torch import Tensor

from bids_qsm.anatomy.volume import Volume

SIGMA_MM = 0.7
# A vein is at least this far above its surroundings, if it is one voxel wide. No cortex is.
LEAST_CONTRAST_PPM = 0.09


def _vesselness_threshold_ppm_mm2(voxel_mm: tuple[float, ...]) -> float:
    """The size of the second derivative across such a vein, once it is smoothed."""
    mm = max(sorted(voxel_mm)[1], 1.0)
    blur = torch.softmax(-0.5 * (torch.arange(-3, 4) * mm / SIGMA_MM) ** 2, 0).tolist()
    return LEAST_CONTRAST_PPM * 2 * blur[3] * (blur[3] - blur[4]) / mm**2


def _middle_eigenvalue(diagonal: list[Tensor], xy: Tensor, xz: Tensor, yz: Tensor) -> Tensor:
    """Of symmetric 3 x 3 matrices, in closed form (Smith 1961)."""
    mean = (diagonal[0] + diagonal[1] + diagonal[2]) / 3
    x, y, z = (entry - mean for entry in diagonal)
    spread = ((x**2 + y**2 + z**2 + 2 * (xy**2 + xz**2 + yz**2)) / 6).sqrt_().clamp_(min=1e-9)
    determinant = x * y * z + 2 * xy * xz * yz - x * yz**2 - y * xz**2 - z * xy**2
    angle = (determinant / (2 * spread**3)).clamp_(-1, 1).acos_() / 3
    return mean + 2 * spread * (angle - 2 * math.pi / 3).cos_()


def find_veins(chi_ppm: Volume, valid: Tensor) -> Tensor:
    """Find veins by Hessian vesselness at one scale, after the line filter of Sato et al. (1998).

    Across a bright tube, two eigenvalues of the smoothed map's Hessian are strongly negative, so
    the middle one is thresholded. A small bright blob passes too.

    Args:
        chi_ppm: The susceptibility map, under any reference.
        valid: (x, y, z), where it holds.

    Returns:
        An (x, y, z) mask, within `valid`.
    """
    smoothed, voxel_mm = chi_ppm.blurred(SIGMA_MM, valid).data, chi_ppm.voxel_mm
    padded = torch.nn.functional.pad(smoothed[None], [1] * 6, "replicate")[0]
    # Only a voxel above its surroundings can be one, and those are few.
    raised = valid & (smoothed - chi_ppm.blurred(3 * SIGMA_MM, valid).data > LEAST_CONTRAST_PPM / 8)
    strides = padded.stride()
    places, flat = ((raised.nonzero() + 1) * torch.tensor(strides)).sum(1), padded.flatten()

    def hessian(a: int, b: int) -> Tensor:
        if a == b:
            sides = flat[places + strides[a]] + flat[places - strides[a]]
            return (sides - 2 * flat[places]) / voxel_mm[a] ** 2
        along, across = (
            flat[places + s] + flat[places - s]
            for s in (strides[a] + strides[b], strides[a] - strides[b])
        )
        return (along - across) / (4 * voxel_mm[a] * voxel_mm[b])

    diagonal = [hessian(axis, axis) for axis in range(3)]
    middle = _middle_eigenvalue(diagonal, hessian(0, 1), hessian(0, 2), hessian(1, 2))
    return raised.masked_scatter(raised, middle < -_vesselness_threshold_ppm_mm2(voxel_mm))
