"""A figure of the group's report, for the page and as a file for a paper."""

import io
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import ArrayLike

from bids_qsm.reports.drawing import SliceRow

# Names are the user's text, and no formulae. An SVG file's text stays text, and its ids the same.
STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "bids-qsm",
}


WIDTH_INCHES, PIXELS_PER_INCH = 11.0, 100
MOST_VECTOR_DOTS, CELL_PIXELS = 300, 3


class _People(Line2D):
    """Points that know whose they are."""

    names: list[str]


def plot_people(
    panel: Axes,
    x: ArrayLike,
    y: ArrayLike,
    names: Iterable[str],
    colour: int,
    crowd: int,
    label: str = "",
) -> None:
    """One point for each of `names`, in a series' colour. Among a large `crowd` they are small."""
    points = _People(
        np.asarray(x),
        np.asarray(y),
        marker="o",
        linestyle="",
        color=f"C{colour}",
        markersize=4 if crowd < 100 else 1.5,
        alpha=0.7,
        rasterized=crowd > MOST_VECTOR_DOTS,
        label=label,
    )
    points.names = list(names)
    panel.add_line(points)
    panel.autoscale_view()


@dataclass(frozen=True)
class Picture:
    """`name` goes into its file's name. One that `shows_slices` is better kept as a JPEG."""

    name: str
    caption: str
    figure: Figure
    shows_slices: bool = False

    @classmethod
    def of_slices(cls, name: str, caption: str, row: SliceRow) -> "Picture":
        """A figure that a row of slices fills."""
        image = row.image()
        figure = Figure((image.width / PIXELS_PER_INCH, image.height / PIXELS_PER_INCH))
        panel = figure.add_axes((0, 0, 1, 1))
        panel.imshow(image, aspect="auto", interpolation="none")
        panel.set_axis_off()
        return cls(name, caption, figure, shows_slices=True)

    def _saved(self, kind: str, **options: object) -> bytes:
        buffer = io.BytesIO()
        with matplotlib.rc_context(STYLE):
            self.figure.savefig(buffer, format=kind, **options)  # type: ignore[arg-type]
        # Laying it out again for the other file would take as long as drawing it.
        self.figure.set_layout_engine("none")
        return buffer.getvalue()

    def raster(self) -> bytes:
        """The figure as a PNG or JPEG file, for the page."""
        if self.shows_slices:
            return self._saved(
                "jpg", dpi=PIXELS_PER_INCH, pil_kwargs={"quality": 88, "subsampling": 0}
            )
        return self._saved("png", dpi=PIXELS_PER_INCH)

    def svg(self) -> bytes:
        """The figure as an SVG file, for a paper."""
        return self._saved("svg", dpi=200, metadata={"Date": None, "Creator": None})

    def people(self) -> dict[tuple[int, int], str]:
        """Whose point lies at which pixel of the raster. Of points that overlap, one is kept."""
        cells, height = {}, self.figure.bbox.height
        for points in self.figure.findobj(_People):
            pixels = points.get_transform().transform(points.get_xydata())
            for (x, y), name in zip(pixels.tolist(), points.names, strict=True):
                if 0 <= y <= height and x >= 0:
                    cells[x // CELL_PIXELS, y // CELL_PIXELS] = (round(x), round(height - y)), name
        return dict(cells.values())
