"""Cubes of voxels as channels, and back. A trunk then runs on an eighth as many cells."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from bids_qsm.physics.workers import for_each

SLAB_PLANES = 4


def in_slabs(make: Callable[[slice], Tensor], volume: Tensor) -> Tensor:
    """What `make` gives for all of a volume's planes, folded or not.

    On a CPU it gets a few at a time: they stay in the cache, and no whole volumes come and go.
    """
    length = volume.shape[2]
    if volume.device.type != "cpu" or torch.is_grad_enabled() or length % SLAB_PLANES:
        return make(slice(0, length))
    first = make(slice(0, SLAB_PLANES))
    batch, channels, step, *sides = first.shape
    layout = torch.contiguous_format if first.is_contiguous() else torch.channels_last_3d
    shape = (batch, channels, step * length // SLAB_PLANES, *sides)
    result = torch.empty(shape, dtype=first.dtype, memory_format=layout)

    def fill(index: int) -> None:
        planes = slice(index * SLAB_PLANES, (index + 1) * SLAB_PLANES)
        result[:, :, index * step : (index + 1) * step] = make(planes) if index else first

    for_each(fill, range(length // SLAB_PLANES))
    return result


def fold(channels: Iterable[Tensor], factor: int, dtype: torch.dtype) -> Tensor:
    """Volumes of (batch, channel, x, y, z) as one set of features, stored channels-last."""
    voxels = torch.cat([channel.to(dtype) for channel in channels], 1)
    batch, count, *sides = voxels.shape
    x, y, z = (side // factor for side in sides)
    cubes = voxels.view(batch, count, x, factor, y, factor, z, -1)
    # Two copies with long inner loops are quicker than one with short ones.
    planes = cubes.permute(0, 1, 3, 5, 7, 2, 4, 6).reshape(batch, -1, x, y, z)
    return planes.movedim(1, -1).contiguous().movedim(-1, 1)


def unfold(features: Tensor, factor: int) -> Tensor:
    """Inverse of `fold`, in float32."""
    batch, channels, x, y, z = features.shape
    count = channels // factor**3
    planes = features.contiguous().view(batch, count, factor, factor, factor, x, y, z)
    rows = planes.permute(0, 1, 5, 2, 6, 3, 7, 4).unbind(-1)
    return torch.stack(rows, -1).reshape(batch, count, x * factor, y * factor, -1).float()
