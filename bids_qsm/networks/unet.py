"""The U-Net behind iQSM, DeepQSM and QSMGAN."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from bids_qsm.networks.convolution import Convolution, limit_reach
from bids_qsm.networks.pooling import max_pool, mean_pool
from bids_qsm.physics.workers import by_planes, for_each


class Upsampling(nn.ConvTranspose3d):
    """A transposed convolution whose kernel is its stride, run as the matrix product that it is."""

    def __init__(self, width: int, factor: int = 2) -> None:
        super().__init__(width, width, factor, factor)

    def _rows(self, features: Tensor) -> Callable[[slice], Tensor]:
        """What some planes grow into, as (batch, x, n, y, n, z, n · channel)."""
        assert self.bias is not None
        (batch, width, _, y, z), n = features.shape, self.stride[0]
        matrix = self.weight.permute(0, 2, 3, 4, 1).reshape(width, -1).to(features.dtype)
        bias = self.bias.repeat(n**3).to(features.dtype)

        def grown(planes: slice) -> Tensor:
            cubes = functional.linear(features.movedim(1, -1)[:, planes], matrix.T, bias)
            return cubes.view(batch, -1, y, z, n, n, n * width).permute(0, 1, 4, 2, 5, 3, 6)

        return grown

    def _into(
        self, large: Tensor, features: Tensor, put: Callable[[Tensor, Tensor], Tensor]
    ) -> Tensor:
        (batch, _, x, y, z), n, grown = features.shape, self.stride[0], self._rows(features)
        rows = large.movedim(1, -1).view(batch, x, n, y, n, z, -1)
        for_each(lambda at: put(rows[:, at], grown(at)), [slice(i, i + 1) for i in range(x)])
        return large

    def forward(self, features: Tensor, output_size: list[int] | None = None) -> Tensor:
        """Multiply each side by the factor."""
        batch, width, *sides = features.shape
        shape = (batch, *[side * self.stride[0] for side in sides], width)
        if by_planes(features):
            return self._into(features.new_empty(shape).movedim(-1, 1), features, Tensor.copy_)
        return self._rows(features)(slice(None)).reshape(shape).movedim(-1, 1)

    def add_to(self, large: Tensor, features: Tensor) -> Tensor:
        """Add the result to features of its size, in place."""
        if by_planes(features) and large.movedim(1, -1).is_contiguous():
            return self._into(large, features, Tensor.add_)
        return large.add_(self(features))


class Pointwise(nn.Conv3d):
    """A convolution of one voxel, run as the matrix product that it is."""

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 1)

    def forward(self, features: Tensor) -> Tensor:
        """Mix each voxel's channels. The features stay stored channels-last."""
        cells = functional.linear(features.movedim(1, -1), self.weight.flatten(1), self.bias)
        return cells.movedim(-1, 1)


def normalised(convolution: nn.Conv3d | nn.ConvTranspose3d, batch_norm: bool) -> nn.Sequential:
    """A convolution and its batch norm, kept as a pair so that inference can merge them."""
    norm = nn.BatchNorm3d(convolution.out_channels) if batch_norm else nn.Identity()
    return nn.Sequential(convolution, norm)


def modulated(features: Tensor, film: Tensor | None) -> Tensor:
    """Scale and shift each channel (FiLM, Perez et al. 2018); `film` is (batch, 2 · channels)."""
    if film is None:
        return features
    scale, shift = film[..., None, None, None].chunk(2, dim=1)
    if not torch.is_grad_enabled():
        return torch.addcmul(shift, features, 1 + scale, out=features)
    return torch.addcmul(shift, features, 1 + scale)


class UNet(nn.Module):
    """Two convolutions a level, transposed convolutions going up, skips by concatenation.

    `smooth` gives QSMGAN's variant: average pooling and LeakyReLU in place of max and ReLU.
    """

    def __init__(
        self,
        inputs: int,
        outputs: int,
        widths: Sequence[int],
        *,
        batch_norm: bool = True,
        dropout: float = 0.0,
        smooth: bool = False,
    ) -> None:
        super().__init__()

        def layer(convolution: nn.Conv3d | nn.ConvTranspose3d) -> nn.Sequential:
            activation = nn.LeakyReLU(0.2, inplace=True) if smooth else nn.ReLU(inplace=True)
            return nn.Sequential(normalised(convolution, batch_norm), activation)

        def block(first: int, middle: int, last: int) -> nn.Sequential:
            pairs = ((first, middle), (middle, last))
            return nn.Sequential(*[layer(Convolution(a, b)) for a, b in pairs])

        self.entry_width = widths[0]
        before = [inputs, *widths[:-1]]
        after = [widths[0], *widths[:-1]]
        self.down = nn.ModuleList(block(a, w, w) for a, w in zip(before, widths, strict=True))
        self.pool = mean_pool if smooth else max_pool
        self.dropout = nn.Dropout(dropout)
        self.middle = block(widths[-1], 2 * widths[-1], widths[-1])
        self.up = nn.ModuleList(layer(Upsampling(w)) for w in widths[::-1])
        self.merge = nn.ModuleList(
            block(2 * w, w, a) for w, a in zip(widths[::-1], after[::-1], strict=True)
        )
        self.head = Pointwise(widths[0], outputs)
        (first, _), (last_but_one, last) = self.down[0].children(), self.merge[-1].children()
        for layers, cells in ((first, 1), (last_but_one, 1), (last, 0)):
            limit_reach(layers, cells)

    def forward(self, features: Tensor, film: Tensor | None = None) -> Tensor:
        """Sides must be divisible by two to the number of levels."""
        skips: list[Tensor] = []
        for stage in self.down:
            # Layer by layer, so that each input is let go at once.
            for layer in stage.children():
                features = layer(features)
            skips.append(modulated(features, None if skips else film))
            features = self.dropout(self.pool(skips[-1]))
        features = self.middle(features)
        for grow, stage in zip(self.up, self.merge, strict=True):
            first, second = stage.children()
            features = first((grow(features), skips.pop()))
            features = second(features)
        return self.head(features)
