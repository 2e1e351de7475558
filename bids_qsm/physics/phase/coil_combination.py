"""Combining single coils without a reference scan, by MCPC-3D-S (Eckstein et al. 2018).

The product of the second echo with the first one's conjugate has no coil's phase in it, so its sum
over the coils gives the field. Each coil's first echo, less that field, is its sensitivity times
the tissue's signal. That is smoothed as a complex image, which keeps a coil's own phase
singularities, and so they cancel in the matched filter of Roemer et al. 1990.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from bids_qsm.physics.grids.filters import TINY, smooth
from bids_qsm.physics.phase.offsets import OFFSET_SIGMA_MM, mean_ramp
from bids_qsm.physics.phase.unwrapping import unwrap_in_space

# Tissue has at least this share of the image's mean signal.
TISSUE_SHARE = 0.5


def combine_coils(
    read_coil: Callable[[int], Tensor],
    count: int,
    times_s: Sequence[float],
    voxel_mm: Sequence[float],
) -> Tensor:
    """Combine coils by MCPC-3D-S (Eckstein et al. 2018), with one of them in memory at a time.

    Args:
        read_coil: Gives a coil's complex echoes, (echo, x, y, z), on a scale that all coils share.
            It is called twice for each.
        count: The number of coils.
        times_s: The echo times, rising; two or more.
        voxel_mm: A voxel's three sides.

    Returns:
        (echo, x, y, z), complex. Its magnitude is the root sum of squares without that one's noise
        floor, and its phase is near zero at TE = 0.
    """
    product = sum(coil[1] * coil[0].conj() for coil in map(read_coil, range(count)))
    assert isinstance(product, Tensor)
    size = product.abs().sqrt_()
    difference_rad, tissue = product.angle(), size > TISSUE_SHARE * size.mean()
    unwrapped_rad = unwrap_in_space(difference_rad, tissue, tuple(voxel_mm))
    field_rad = unwrapped_rad.where(tissue, difference_rad) * times_s[0] / (times_s[1] - times_s[0])
    without_field = torch.polar(torch.ones_like(size), -field_rad)

    combined, power = (
        torch.zeros((len(times_s), *size.shape), dtype=product.dtype),
        torch.zeros_like(size),
    )
    for coil in map(read_coil, range(count)):
        at_zero = coil[0] * without_field
        # A steep ramp, as an off-centre echo leaves, would be smoothed away.
        ramp = torch.polar(torch.ones_like(size), mean_ramp(at_zero))
        sensitivity = smooth(at_zero * ramp.conj(), voxel_mm, OFFSET_SIGMA_MM) * ramp
        combined.addcmul_(coil, sensitivity.conj())
        power += sensitivity.abs().square_()
    return combined.div_(power.sqrt_().clamp_(min=TINY))
