"""The networks' 3 × 3 × 3 convolution, with a shortcut for a CPU.

There the multiplications take nearly all the time, and two things each spare about half of them.
Each four planes are computed only around the mask: further out a network's input is zero, so each
feature has one value there. And in float32, Winograd's F(4, 3) gives those four planes from six 2D
convolutions in place of twelve (Lavin and Gray 2016):

    y = Aᵀ [(G w) * (Bᵀ x)]
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from bids_qsm.limits import return_free_memory
from bids_qsm.physics.workers import for_each

PLANES = 4
# How far past the mask a layer is computed, in its own cells, unless it is known to need less.
REACH = 2
# A layer with fewer cells times pairs of channels is not worth the many calls.
LEAST_WORK = 2e7
# Joined features of more cells are too large for the room that deeper levels have freed.
LARGE_CELLS = 250_000
# The first corner shows each feature's outside value, if the mask keeps this far from it.
CORNER_VOXELS = 16
_B_T = (
    (4, 0, -5, 0, 1, 0),
    (0, -4, -4, 1, 1, 0),
    (0, 4, -4, -1, 1, 0),
    (0, -2, -1, 2, 1, 0),
    (0, 2, -1, -2, 1, 0),
    (0, 4, 0, -5, 0, 1),
)
_G_TIMES_24 = ((6, 0, 0), (-4, -4, -4), (-4, 4, -4), (1, 2, 4), (1, -2, 4), (0, 0, 24))
_A_T = ((1, 1, 1, 1, 1, 0), (0, 1, -1, 2, -2, 0), (0, 1, 1, 4, 4, 0), (0, 1, -1, 8, -8, 1))
# The product that every output plane takes once, and that can therefore carry the bias.
_COMMON_PRODUCT = 1

Window = tuple[slice, slice, slice]
# Several count as joined along their channels. The shortcut joins only the windows that it needs.
Features = Tensor | tuple[Tensor, ...]


def parts_of(features: Features) -> tuple[Tensor, ...]:
    """One tensor, or those to be joined."""
    return features if isinstance(features, tuple) else (features,)


def _span(occupied: Tensor, reach: int) -> slice:
    places = occupied.nonzero()
    return slice(max(int(places[0]) - reach, 0), min(int(places[-1]) + 1 + reach, len(occupied)))


def _windows(shadows: tuple[Tensor, ...], length: int, reach: int) -> list[Window]:
    """Where results are wanted, in features that have this many planes."""
    size = len(shadows[0]) // length
    rows, columns = (one.reshape(length, size, -1, size).amax((1, 3)) for one in shadows)
    found = []
    for first in range(0, length, PLANES):
        near = slice(max(first - reach, 0), first + PLANES + reach)
        if rows[near].any():
            planes = slice(first, min(first + PLANES, length))
            y, z = (_span(side[near].any(0), reach) for side in (rows, columns))
            found.append((planes, y, z))
    return found


_wanted: ContextVar[Callable[[int, int], list[Window]] | None] = ContextVar("wanted", default=None)


@contextlib.contextmanager
def only_within(mask: Tensor) -> Iterator[None]:
    """Meanwhile convolutions take the shortcut, for one volume and without gradients.

    Where the mask reaches the first corner, as in an inner tile, all of the volume is computed.
    """
    if mask[tuple(slice(min(CORNER_VOXELS, n // 8)) for n in mask.shape)].any():
        mask = torch.ones_like(mask)
    shadows = tuple(mask.view(torch.uint8).amax(axis) for axis in (2, 1))
    token = _wanted.set(functools.cache(functools.partial(_windows, shadows)))
    try:
        yield
    finally:
        _wanted.reset(token)


def _with_rim(parts: list[Tensor], window: Window) -> Tensor:
    """Six planes of (x, y, z, channel), one cell wider than the window, zero past the faces."""
    planes, *sides = window
    spans = (slice(planes.start, planes.start + PLANES), *sides)
    near = tuple(slice(max(span.start - 1, 0), span.stop + 1) for span in spans)
    cells = torch.cat([part[near] for part in parts], -1)
    x, y, z = (
        (int(span.start == 0), max(span.stop + 1 - size, 0))
        for span, size in zip(spans, parts[0].shape, strict=False)
    )
    return functional.pad(cells, [0, 0, *z, *y, *x]) if any((*x, *y, *z)) else cells


def _direct(weight: Tensor, bias: Tensor) -> Callable[[Tensor], Tensor]:
    """From six planes of (x, y, z, channel) to the four inner ones, less their rim."""

    def convolve(cells: Tensor) -> Tensor:
        return functional.conv3d(cells[None].movedim(-1, 1), weight, bias)[0].movedim(0, -1)

    return convolve


def _winograd(weight: Tensor, bias: Tensor) -> Callable[[Tensor], Tensor]:
    """The same with half the multiplications, and too much rounding for half precision."""
    spread, lift, gather = map(weight.new_tensor, (_B_T, _G_TIMES_24, _A_T))
    kernels = [
        kernel.contiguous(memory_format=torch.channels_last)
        for kernel in torch.einsum("px,oixyz->poiyz", lift / 24, weight)
    ]

    def convolve(cells: Tensor) -> Tensor:
        planes = torch.tensordot(spread, cells, 1).permute(0, 3, 1, 2)
        products = [
            functional.conv2d(plane, kernel, bias if index == _COMMON_PRODUCT else None)
            for index, (plane, kernel) in enumerate(zip(planes.split(1), kernels, strict=True))
        ]
        stacked = torch.cat([product.permute(0, 2, 3, 1) for product in products])
        return torch.tensordot(gather, stacked, 1)

    return convolve


class Convolution(nn.Conv3d):
    """Keeps the size, with zeros past the faces."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)
        self.reach = REACH

    def forward(self, features: Features) -> Tensor:
        """Features are (batch, channel, x, y, z)."""
        parts, wanted = parts_of(features), _wanted.get()
        if wanted is None or sum(map(torch.numel, parts)) * self.out_channels < LEAST_WORK:
            return super().forward(torch.cat(parts, 1) if parts[1:] else parts[0])
        cells = [part[0].permute(1, 2, 3, 0) for part in parts]
        return self._shortcut(cells, wanted(len(cells[0]), self.reach))[None].permute(0, 4, 1, 2, 3)

    def _shortcut(self, parts: list[Tensor], windows: list[Window]) -> Tensor:
        assert self.bias is not None
        dtype = parts[0].dtype
        kind = _winograd if dtype == torch.float32 else _direct
        convolve = kind(self.weight.to(dtype), self.bias.to(dtype))
        corner = torch.cat([cells[0, 0, 0] for cells in parts]).float()
        outside = (self.bias + (self.weight.sum((2, 3, 4)) * corner).sum(1)).to(dtype)
        if parts[1:] and parts[0][..., 0].numel() > LARGE_CELLS:
            return_free_memory()
        # Whole rows are copied much faster than single cells.
        result = outside.repeat(parts[0].shape[2], 1).expand(*parts[0].shape[:3], -1).contiguous()

        def fill(window: Window) -> None:
            part = result[window]
            part.copy_(convolve(_with_rim(parts, window))[: len(part)])

        for_each(fill, windows)
        return result


def limit_reach(layers: nn.Module, cells: int) -> None:
    """For layers near a network's ends.

    The first differs from its outside value only one cell past the mask. The last is read only
    within the mask, and the one before it only one cell further.
    """
    for layer in layers.modules():
        if isinstance(layer, Convolution):
            layer.reach = cells
