"""xQSM's U-Net of octave convolutions (Gao et al. 2021, Eq. 4), with α = 0.5."""

from torch import Tensor, nn

from bids_qsm.networks.convolution import Convolution, Features, limit_reach, parts_of
from bids_qsm.networks.pooling import max_pool, mean_pool
from bids_qsm.networks.unet import Pointwise, Upsampling, modulated, normalised

Octaves = tuple[Tensor, Tensor]


class OctaveLayer(nn.Module):
    """Features at full and at half resolution, with a path from each to each."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        batch_norm: bool,
        leak: float,
        *,
        first: bool = False,
        last: bool = False,
    ) -> None:
        super().__init__()
        self.first, self.last = first, last
        self.activation = nn.LeakyReLU(leak, inplace=True)
        self.high_to_high = normalised(Convolution(inputs, outputs), batch_norm)
        if not last:
            self.high_to_low = normalised(Convolution(inputs, outputs), batch_norm)
        if not first:
            self.low_to_high = Convolution(inputs, outputs)
            self.upsample = normalised(Upsampling(outputs), batch_norm)
        if not first and not last:
            self.low_to_low = normalised(Convolution(inputs, outputs), batch_norm)

    def _with_grown(self, high: Tensor, low: Tensor) -> Tensor:
        grow, norm = self.upsample
        if isinstance(grow, Upsampling) and isinstance(norm, nn.Identity):
            return grow.add_to(high, low)
        return high.add_(self.upsample(low))

    def forward(self, features: tuple[Features, Features]) -> tuple[Tensor, Features]:
        """The first layer ignores the low octave, and the last passes it on untouched."""
        high, low = features
        new_high = self.high_to_high(high)
        if not self.first:
            new_high = self._with_grown(new_high, self.low_to_high(low))
        if self.last:
            return self.activation(new_high), low
        new_low = self.high_to_low(tuple(map(mean_pool, parts_of(high))))
        if not self.first:
            new_low += self.low_to_low(low)
        return self.activation(new_high), self.activation(new_low)


class OctaveUpsampling(nn.Module):
    """Doubles both octaves' resolution by learned upsampling."""

    def __init__(self, width: int, batch_norm: bool, leak: float) -> None:
        super().__init__()
        self.activation = nn.LeakyReLU(leak, inplace=True)
        self.high_to_high = Upsampling(width)
        self.low_to_high = Upsampling(width, 4)
        self.low_to_low = Upsampling(width)
        self.high_to_low = Convolution(width, width)
        self.high_norm = nn.BatchNorm3d(width) if batch_norm else nn.Identity()
        self.low_norm = nn.BatchNorm3d(width) if batch_norm else nn.Identity()

    def forward(self, features: Octaves) -> Octaves:
        """Enlarge both octaves, each of which feeds both."""
        high, low = features
        return (
            self.activation(self.high_norm(self.high_to_high(high) + self.low_to_high(low))),
            self.activation(self.low_norm(self.low_to_low(low) + self.high_to_low(high))),
        )


class OctaveUNet(nn.Module):
    """Two levels and a middle. `width` counts the channels of both octaves at the top level."""

    def __init__(
        self, inputs: int, outputs: int, width: int, *, batch_norm: bool = True, leak: float = 0.0
    ) -> None:
        super().__init__()

        def block(a: int, b: int, c: int, *, first: bool = False) -> nn.Sequential:
            return nn.Sequential(
                OctaveLayer(a, b, batch_norm, leak, first=first),
                OctaveLayer(b, c, batch_norm, leak),
            )

        half = self.entry_width = width // 2
        self.entry = block(inputs, half, half, first=True)
        self.down = nn.ModuleList([block(half, half, half), block(half, width, width)])
        self.middle = block(width, 2 * width, width)
        self.up = nn.ModuleList(OctaveUpsampling(w, batch_norm, leak) for w in (width, half))
        self.merge = nn.ModuleList([block(2 * width, width, half), block(2 * half, half, half)])
        self.exit = OctaveLayer(half, width, batch_norm, leak, last=True)
        self.head = Pointwise(width, outputs)
        _, last_but_one = self.merge[-1].children()
        for layers, cells in ((self.entry[0], 1), (last_but_one, 1), (self.exit, 0)):
            limit_reach(layers, cells)

    def forward(self, volume: Tensor, film: Tensor | None = None) -> Tensor:
        """Sides must be divisible by 8."""
        features: tuple[Tensor, ...] = self.entry((volume, volume))
        del volume
        features = (modulated(features[0], film), features[1])
        skips = []
        for stage in self.down:
            skips.append(stage(features))
            features = tuple(map(max_pool, skips[-1]))
        features = self.middle(features)
        for grow, stage in zip(self.up, self.merge, strict=True):
            first, second = stage.children()
            features = first(tuple(zip(grow(features), skips.pop(), strict=True)))
            features = second(features)
        features = self.exit(features)
        return self.head(features[0])
