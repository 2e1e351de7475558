"""Running a network on a whole volume, in tiles where memory is short."""

import contextlib
import itertools
import logging
import math
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import fuse_conv_bn_eval

from bids_qsm.limits import return_free_memory
from bids_qsm.networks.convolution import only_within
from bids_qsm.networks.device import trunk_dtype
from bids_qsm.networks.gpu import is_out_of_memory
from bids_qsm.networks.model import Inputs, Network
from bids_qsm.physics.grids.geometry import SIZE_MULTIPLE

logger = logging.getLogger(__name__)

HALO = 32
SMALLEST_TILE_VOXELS = (2 * HALO + 2 * SIZE_MULTIPLE) ** 3


@dataclass(frozen=True)
class PassRecord:
    """How one pass over a volume ran."""

    tiles: int
    dtype: torch.dtype


_records: ContextVar[list[PassRecord] | None] = ContextVar("passes", default=None)


@contextlib.contextmanager
def recording_passes() -> Iterator[list[PassRecord]]:
    """A list that gets a record of each pass made meanwhile."""
    records: list[PassRecord] = []
    token = _records.set(records)
    try:
        yield records
    finally:
        _records.reset(token)


def merge_batch_norms(network: Network) -> Network:
    """Fold each batch norm into the convolution before it, in place, for inference."""
    for pair in list(network.eval().modules()):
        if isinstance(pair, nn.Sequential) and isinstance(norm := pair[-1], nn.BatchNorm3d):
            convolution: Any = pair[0]
            transposed = isinstance(convolution, nn.ConvTranspose3d)
            pair[0], pair[1] = fuse_conv_bn_eval(convolution, norm, transposed), nn.Identity()
    return network


def _dtype(network: Network, device: torch.device) -> torch.dtype:
    """A published architecture runs as its authors ran it."""
    return trunk_dtype(device) if network.spec.physics else torch.float32


def bytes_per_voxel(network: Network, device: torch.device) -> float:
    """A generous bound on one pass's working memory."""
    spec = network.spec
    return 64 + 8 * spec.widths[0] * _dtype(network, device).itemsize / spec.fold**3


def _tile_sides(shape: tuple[int, ...], max_voxels: float) -> list[int]:
    """Split the longest side until a tile with its halo fits."""
    counts = [1, 1, 1]
    while True:
        sides = [
            math.ceil(n / c / SIZE_MULTIPLE) * SIZE_MULTIPLE
            for n, c in zip(shape, counts, strict=True)
        ]
        padded = [
            min(n, s + min(c - 1, 2) * HALO) for n, s, c in zip(shape, sides, counts, strict=True)
        ]
        if math.prod(padded) <= max(max_voxels, SMALLEST_TILE_VOXELS):
            return sides
        counts[sides.index(max(sides))] += 1


def _run(network: Network, inputs: Inputs, dtype: torch.dtype) -> Tensor:
    weight = inputs.weight[0, 0]
    quick = network.spec.data_step and weight.is_cpu
    with only_within(weight > 0) if quick else contextlib.nullcontext():
        return network(inputs, dtype)[0]


def _predict_tiles(network: Network, inputs: Inputs, max_voxels: float) -> Tensor:
    shape, device = tuple(inputs.weight.shape[2:]), inputs.weight.device
    dtype, sides = _dtype(network, device), _tile_sides(shape, max_voxels)
    corners = list(itertools.product(*[range(0, n, s) for n, s in zip(shape, sides, strict=True)]))
    if (records := _records.get()) is not None:
        records.append(PassRecord(len(corners), dtype))
    if tuple(sides) == shape:
        return _run(network, inputs, dtype)
    result = torch.empty(len(network.spec.outputs), *shape, device=device)
    for corner in corners:
        spans = list(zip(corner, sides, strict=True))
        tile = inputs.window([slice(max(c - HALO, 0), c + s + HALO) for c, s in spans])
        x, y, z = (slice(min(c, HALO), min(c, HALO) + s) for c, s in spans)
        place = (slice(None), *[slice(c, c + s) for c, s in spans])
        result[place] = _run(network, tile, dtype)[:, x, y, z]
    return result


@torch.no_grad()
def predict(network: Network, inputs: Inputs, *, memory_bytes: float = math.inf) -> Tensor:
    """The outputs as (output, x, y, z). A GPU that runs out of memory gets smaller tiles."""
    voxels = min(
        inputs.weight.numel(), memory_bytes / bytes_per_voxel(network, inputs.weight.device)
    )
    network.to(inputs.weight.device)
    # Features are larger than the volumes that the physics has just freed.
    return_free_memory()
    while True:
        try:
            return _predict_tiles(network, inputs, voxels)
        except RuntimeError as error:
            if not is_out_of_memory(error) or voxels <= SMALLEST_TILE_VOXELS:
                raise
        voxels /= 2
        torch.cuda.empty_cache()
        logger.warning("The GPU ran out of memory; running the network in smaller tiles.")
