"""Halving features. PyTorch's own pooling goes through float32 on a CPU, and is slower there."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from bids_qsm.physics.workers import by_planes, for_each


def _pooled(features: Tensor, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Each cube of eight cells as one, channels-last."""
    batch, channels, _, y, z = features.shape

    def pool(cells: Tensor) -> Tensor:
        cubes = cells.reshape(batch, -1, 2, y // 2, 2, z // 2, 2, channels)
        for axis in (2, 3, 4):
            cubes = combine(*cubes.unbind(axis))
        return cubes

    cells = features.movedim(1, -1)
    halved = torch.cat(for_each(pool, cells.split(2, 1)), 1) if by_planes(cells) else pool(cells)
    return halved.movedim(-1, 1)


def mean_pool(features: Tensor) -> Tensor:
    """Features are (batch, channel, x, y, z), with even sides."""
    return _pooled(features, torch.add).div_(8)


def max_pool(features: Tensor) -> Tensor:
    """Features are (batch, channel, x, y, z), with even sides."""
    if by_planes(features):
        return _pooled(features, torch.maximum)
    return functional.max_pool3d(features, 2)
