"""Drawing slices as the reports show them: the subject's left on the left, and marked."""

import functools
import importlib.util
import io
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageColor, ImageDraw, ImageFont

from bids_qsm.quantities import PPB_PER_PPM, SUSCEPTIBILITY

WIDTH_PIXELS, LEAST_HEIGHT_PIXELS, GAP_PIXELS = 1100, 160, 3
PLANES_SHARE = 0.92
CHI_LIMITS_PPM = SUSCEPTIBILITY.window
# Colours at even steps from the low limit to the high one.
GREYS, BLUE_TO_RED = ("black", "white"), ("#1450c8", "white", "#d21e1e")
# A plane by the axis that it cuts across, and its index along that axis.
Plane = tuple[int, int]


def centre_of(mask: np.ndarray) -> list[int]:
    """The voxel nearest to a mask's centre of mass."""
    profiles = (mask.sum(tuple(a for a in range(3) if a != axis)) for axis in range(3))
    return [round(float(np.average(np.arange(len(p)), weights=p))) for p in profiles]


@functools.cache
def _font(pixels: int) -> ImageFont.FreeTypeFont:
    """Matplotlib's."""
    spec = importlib.util.find_spec("matplotlib")
    assert spec is not None
    folder = Path(str(spec.origin)).with_name("mpl-data")
    return ImageFont.truetype(folder / "fonts" / "ttf" / "DejaVuSans.ttf", pixels)


def _coloured(shares: np.ndarray, colours: Sequence[str]) -> np.ndarray:
    stops, levels = np.linspace(0, 255, len(colours)), np.arange(256)
    channels = np.transpose([ImageColor.getrgb(colour) for colour in colours])
    table = np.stack([np.interp(levels, stops, channel) for channel in channels], 1)
    return table.round().astype(np.uint8)[(255 * shares).clip(0, 255).round().astype(np.uint8)]


def _ticks(low: float, high: float) -> np.ndarray:
    """About five round values."""
    power = 10 ** math.floor(math.log10((high - low) / 6))
    step = next(power * n for n in (1, 2, 5, 10) if (high - low) / (power * n) < 7)
    return step * np.arange(math.ceil(low / step - 1e-6), math.floor(high / step + 1e-6) + 1)


def _edges(numbers: np.ndarray, pixels: int) -> np.ndarray:
    """Where a number above zero lies this near to another."""
    padded, (height, width) = np.pad(numbers, pixels, "edge"), numbers.shape
    starts = ((0, pixels), (2 * pixels, pixels), (pixels, 0), (pixels, 2 * pixels))
    others = [padded[y : y + height, x : x + width] != numbers for y, x in starts]
    return np.logical_or.reduce(others) & (numbers > 0)


class SliceRow:
    """One row of planes through a volume in RAS order, all to one scale.

    Attributes:
        pixels: (row, column, RGB), without any text.
        bar: The colour bar's limits, unit and colours.
    """

    def __init__(
        self, planes: Sequence[Plane], shape: Sequence[int], voxel_mm: Sequence[float]
    ) -> None:
        self.planes = planes
        sides_mm = np.array([np.delete(np.multiply(shape, voxel_mm), axis) for axis, _ in planes])
        room = PLANES_SHARE * WIDTH_PIXELS - GAP_PIXELS * len(planes)
        sizes = (sides_mm * room / sides_mm[:, 0].sum()).astype(int).clip(min=1).tolist()
        height, left = max(LEAST_HEIGHT_PIXELS, *(up for _, up in sizes)), 0
        self.pixels = np.zeros((height, WIDTH_PIXELS, 3), np.uint8)
        self._windows = []
        for across, up in sizes:
            top = (height - up) // 2
            self._windows.append((slice(top, top + up), slice(left, left + across)))
            left += across + GAP_PIXELS
        self._captions = dict[int, str]()
        self.bar: tuple[tuple[float, float], str, Sequence[str]] | None = None

    def _each(self, paint: Callable[..., None], *volumes: np.ndarray) -> None:
        """Give `paint` each plane's pixels, and the volumes' values at them."""
        for (axis, index), window in zip(self.planes, self._windows, strict=True):
            pixels = self.pixels[window]
            sections = [np.moveaxis(volume, axis, 0)[index].T[::-1] for volume in volumes]
            sides = zip(pixels.shape, sections[0].shape, strict=False)
            nearest = np.ix_(*[((np.arange(n) + 0.5) * size / n).astype(int) for n, size in sides])
            paint(pixels, *(section[nearest] for section in sections))

    def show(
        self,
        volume: np.ndarray,
        limits: tuple[float, float],
        *,
        unit: str = "",
        colours: Sequence[str] = GREYS,
        opacity: np.ndarray | None = None,
    ) -> None:
        """Over what is there, but for NaN; with a colour bar if there is a unit."""

        def paint(pixels: np.ndarray, values: np.ndarray, share: np.ndarray) -> None:
            own = _coloured((np.nan_to_num(values) - limits[0]) / (limits[1] - limits[0]), colours)
            share = (share * np.isfinite(values)).astype(np.float32)[..., None]
            pixels[:] = share * own + (1 - share) * pixels

        self._each(paint, volume, np.broadcast_to(1, volume.shape) if opacity is None else opacity)
        if unit == "ppm":
            self.bar = (PPB_PER_PPM * limits[0], PPB_PER_PPM * limits[1]), "ppb", colours
        elif unit:
            self.bar = limits, unit, colours

    def outline(self, mask: np.ndarray, colour: str) -> None:
        """The edge of a mask."""
        self.outline_labels(mask, [colour])

    def outline_labels(self, numbers: np.ndarray, colours: Sequence[str]) -> None:
        """The edges of labels that are numbered from 1."""
        table = np.array([ImageColor.getrgb(colour) for colour in ("black", *colours)])

        def paint(pixels: np.ndarray, section: np.ndarray) -> None:
            edges = _edges(section, 2)
            pixels[edges] = table[section[edges].astype(int)]

        self._each(paint, numbers)

    def caption(self, place: int, text: str) -> None:
        """A few words at the foot of one plane."""
        self._captions[place] = text

    def marks(self) -> Iterator[tuple[float, float, str, str]]:
        """Each text's x and y in pixels, the text, and its anchor in Pillow's two letters."""
        for (axis, _), (rows, columns) in zip(self.planes, self._windows, strict=True):
            first, second = "LR" if axis else "PA"
            yield columns.start + 6, rows.start + 6, first, "la"
            yield columns.stop - 6, rows.start + 6, second, "ra"
        for place, text in self._captions.items():
            columns = self._windows[place][1]
            yield (columns.start + columns.stop) / 2, len(self.pixels) - 4, text, "md"

    def _draw_bar(self, image: Image.Image, draw: ImageDraw.ImageDraw) -> None:
        if self.bar is None:
            return
        (low, high), unit, colours = self.bar
        left, top, height = int(PLANES_SHARE * WIDTH_PIXELS) + 10, 32, len(self.pixels) - 48
        ramp = _coloured(np.linspace(1, 0, height)[:, None].repeat(12, 1), colours)
        image.paste(Image.fromarray(ramp), (left, top))
        draw.text((left, 8), unit, font=_font(13))
        for value in _ticks(low, high):
            y = top + (height - 1) * (high - value) / (high - low)
            draw.line((left + 12, y, left + 16, y))
            draw.text((left + 19, y), f"{value:.4g}", font=_font(11), anchor="lm")

    def jpeg(self) -> bytes:
        """The planes with their marks and colour bar, as the content of a JPEG file."""
        draw = ImageDraw.Draw(image := Image.fromarray(self.pixels))
        for x, y, text, anchor in self.marks():
            draw.text((x, y), text, "gold", _font(14), anchor, stroke_width=1, stroke_fill="black")
        self._draw_bar(image, draw)
        image.save(buffer := io.BytesIO(), "jpeg", quality=88, subsampling=0)
        return buffer.getvalue()
