"""Partial volume correction, by regression on each voxel's shares of a label and its neighbours.

In and around a label, the map is modelled as

    χ = (a · label + b · other labels + c · the rest + Σ gᵢ · edgeᵢ) * PSF,

which is a local form of the symmetric geometric transfer matrix (Sattarivand et al. 2012). The
terms edgeᵢ let the label be a little too large or too small along each axis i, as it is in coarse
voxels. `a` is the corrected value.
"""

import math
from collections.abc import Callable

import torch
from scipy import ndimage
from torch import Tensor

from bids_qsm.anatomy.volume import Volume, transform_points
from bids_qsm.physics.grids.filters import TINY, dilate, smooth
from bids_qsm.physics.grids.zero_filling import resampled
from bids_qsm.physics.workers import for_each

# Labels are known to about this, and coarser voxels are divided into parts of it.
FINEST_MM = 1.05
# The PSF is the sinc of the scan's k-space, times the softness of tissues' edges and of the map.
EDGE_SIGMA_MM = 0.45
SURROUND_MM = 3.0
# This small a ridge on the edges' terms matters only where no voxel lies clear of the edge.
EDGE_RIDGE = 0.02
LEAST_VOXELS = 20


def _factors(voxel_mm: tuple[float, ...]) -> list[int]:
    return [math.ceil(mm / FINEST_MM) for mm in voxel_mm]


def subvoxel_labels(labels: Volume, label_at: Callable[[Tensor], Tensor]) -> Tensor:
    """Label the parts of each voxel, as far as it is coarser than `FINEST_MM`.

    Args:
        labels: On the scan's grid. The finer ones lie within one voxel of these.
        label_at: Gives the labels of world positions, as (point, 3) in mm.

    Returns:
        (x, y, z), with a whole number of times as many voxels along each axis. Its first voxel lies
        where the scan's does.
    """
    factors = torch.tensor(_factors(labels.voxel_mm))
    if (factors == 1).all():
        return labels.data
    near = dilate(labels.data > 0, (1.0, 1.0, 1.0), 1.8).nonzero()
    parts = torch.cartesian_prod(*map(torch.arange, factors.tolist()))
    places = (near[:, None] * factors + parts).flatten(0, 1)
    fine = labels.data.new_zeros((torch.tensor(labels.data.shape) * factors).tolist())
    fine[tuple(places.T)] = label_at(transform_points(labels.affine, places / factors))
    return fine


def _corrected(chi_ppm: Volume, usable: Tensor, fine: Tensor, index: int) -> float | None:
    """In a window around the label."""
    shape, factors = tuple(usable.shape), _factors(chi_ppm.voxel_mm)
    fine_shape = tuple(n * k for n, k in zip(shape, factors, strict=True))
    fine_mm = [mm / k for mm, k in zip(chi_ppm.voxel_mm, factors, strict=True)]
    masks = [(fine == index).float(), ((fine > 0) & (fine != index)).float()]
    if fine.shape != fine_shape:
        # A smooth outline through coarse labels is nearer the truth than their steps are.
        masks = [(resampled(mask, fine_shape) > 0.5).float() for mask in masks]
    soft, others = (smooth(mask, fine_mm, EDGE_SIGMA_MM) for mask in masks)
    squares = torch.stack(torch.gradient(soft, spacing=fine_mm)).square_()
    edges = squares / squares.sum(0).sqrt_().clamp_(min=TINY)
    shares = [resampled(one, shape) for one in (soft, others, *edges)]
    inside = (shares[0] > 0.5) & usable
    if inside.sum() < LEAST_VOXELS:
        return None
    near = dilate(inside, chi_ppm.voxel_mm, max(SURROUND_MM, *chi_ppm.voxel_mm)) & usable
    design = torch.stack([torch.ones(int(near.sum())), *(one[near] for one in shares)]).double()
    normal = design @ design.T
    ridge = normal.diagonal() * torch.tensor([0, 0, 0, *[EDGE_RIDGE] * 3]) + 1e-3
    levels = torch.linalg.solve(normal + ridge.diag(), design @ chi_ppm.data[near].double())
    return float(levels[0] + levels[1])


def corrected_ppm(chi_ppm: Volume, usable: Tensor, fine: Tensor) -> dict[int, float]:
    """Each label's susceptibility, with its neighbours' share taken out.

    Args:
        chi_ppm: The map.
        usable: (x, y, z), the voxels that may enter a fit.
        fine: The labels, on the map's grid or from `subvoxel_labels`.

    Returns:
        By label, for those that have `LEAST_VOXELS`.
    """
    factors = [m // n for m, n in zip(fine.shape, usable.shape, strict=True)]
    margins = [math.ceil(SURROUND_MM / mm) + 2 for mm in chi_ppm.voxel_mm]
    boxes = {index: box for index, box in enumerate(ndimage.find_objects(fine.numpy()), 1) if box}

    def fit(index: int) -> float | None:
        window = tuple(
            slice(max(side.start // k - n, 0), -(-side.stop // k) + n)
            for side, k, n in zip(boxes[index], factors, margins, strict=True)
        )
        finer = tuple(slice(s.start * k, s.stop * k) for s, k in zip(window, factors, strict=True))
        return _corrected(chi_ppm.window(window), usable[window], fine[finer], index)

    pairs = zip(boxes, for_each(fit, list(boxes)), strict=True)
    return {index: ppm for index, ppm in pairs if ppm is not None}
