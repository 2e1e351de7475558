"""Cubes of voxels as channels, and back. A trunk then runs on an eighth as many cells."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from bids_qsm.physics.workers import for_each

SLAB_PLANES = 4
# Two neighbouring voxels move as one value of these types, which is several times quicker.
_PAIRS = {2: torch.int32, 4: torch.int64}


def _moves_in_pairs(volume: Tensor, factor: int) -> bool:
    return factor == 2 and volume.device.type == "cpu" and not torch.is_grad_enabled()


def _fold_pairs(channels: list[Tensor]) -> Tensor:
    batch, _, x, y, z = channels[0].shape
    voxels = torch.cat(channels, 1).contiguous()
    pairs = voxels.view(_PAIRS[voxels.dtype.itemsize]).view(batch, -1, x // 2, 2, y // 2, 2, z // 2)
    planes = pairs.permute(0, 1, 3, 5, 2, 4, 6).reshape(batch, -1, x // 2, y // 2, z // 2)
    return planes.movedim(1, -1).contiguous().view(voxels.dtype).movedim(-1, 1)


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
    volumes = [channel.to(dtype) for channel in channels]
    if _moves_in_pairs(volumes[0], factor):
        return _fold_pairs(volumes)
    batch, _, *sides = volumes[0].shape
    x, y, z = (side // factor for side in sides)
    cubes = torch.cat(volumes, 1).view(batch, -1, x, factor, y, factor, z, factor)
    # Two copies with long inner loops are quicker than one with short ones.
    planes = cubes.permute(0, 1, 3, 5, 7, 2, 4, 6).reshape(batch, -1, x, y, z)
    return planes.contiguous(memory_format=torch.channels_last_3d)


def unfold(features: Tensor, factor: int) -> Tensor:
    """Inverse of `fold`, in float32."""
    batch, _, x, y, z = features.shape
    if _moves_in_pairs(features, factor):
        cells = features.permute(0, 2, 3, 4, 1).contiguous().view(_PAIRS[features.dtype.itemsize])
        planes = cells.movedim(-1, 1).contiguous().view(batch, -1, 2, 2, x, y, z)
        pairs = planes.permute(0, 1, 4, 2, 5, 3, 6).contiguous()
        return pairs.view(batch, -1, 2 * x, 2 * y, z).view(features.dtype).float()
    cubes = features.contiguous().view(batch, -1, factor, factor, factor, x, y, z)
    rows = cubes.permute(0, 1, 5, 2, 6, 3, 7, 4).unbind(-1)
    return torch.stack(rows, -1).reshape(batch, -1, x * factor, y * factor, z * factor).float()
