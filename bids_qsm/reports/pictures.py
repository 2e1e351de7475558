"""A figure of the group's report, for the page and as a file for a paper."""

import io
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.rcsetup import cycler
from numpy.typing import ArrayLike

from bids_qsm.reports.drawing import PLANES_SHARE, SliceRow

# Names are the user's text, and no formulae. An SVG file's text stays text, and its ids the same.
STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "bids-qsm",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(
        color=["#1f6fa8", "#e08214", "#1b9e77", "#c9302c", "#7b5ea7", "#8c6d4f", "#d6619f", "#666"]
    ),
    "legend.frameon": False,
    "legend.fontsize": 9,
}
WIDTH_INCHES, PIXELS_PER_INCH, PAPER_DOTS_PER_INCH = 11.0, 100, 200
MOST_VECTOR_DOTS, CELL_PIXELS, KEY_PIXELS = 100, 3, 26
_ALIGNMENTS = {"l": "left", "m": "center", "r": "right", "a": "top", "d": "bottom"}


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
) -> None:
    """A point for each scan or person in `names`. Among a large `crowd` they are small."""
    points = _People(
        np.asarray(x),
        np.asarray(y),
        marker="o",
        linestyle="",
        color=f"C{colour}",
        markersize=4 if crowd < 100 else 1.5,
        alpha=0.7,
        rasterized=crowd > MOST_VECTOR_DOTS,
    )
    points.names = list(names)
    panel.add_line(points)
    panel.autoscale_view()


def add_key(figure: Figure, entries: Mapping[str, Artist], title: str = "") -> None:
    """Above the panels, so that a figure's file explains itself."""
    handles, names = list(entries.values()), list(entries)
    if title:
        handles, names = [*handles, Line2D([], [], linestyle="")], [*names, title]
    figure.legend(handles, names, loc="outside upper left", ncols=min(len(names), 4))


def dot(colour: str, marker: str = "o", linestyle: Any = "", mfc: str | None = None) -> Artist:
    """A key's sign for points or a line. `mfc` fills its marker."""
    return Line2D([], [], color=colour, marker=marker, linestyle=linestyle, markerfacecolor=mfc)


def _saved(figure: Figure, kind: str, **options: Any) -> bytes:
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        # An SVG's text is drawn by its viewer, in a font that has the letters.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(buffer := io.BytesIO(), format=kind, **options)
    return buffer.getvalue()


def png_of(figure: Figure) -> bytes:
    """The content of a PNG file."""
    return _saved(figure, "png", dpi=PIXELS_PER_INCH)


@dataclass(frozen=True)
class Picture:
    """`name` goes into its file's name. A page shows it under `view`, and there under `part`."""

    name: str
    view: str
    caption: str
    figure: Figure
    part: str = ""

    @classmethod
    def of_slices(
        cls, name: str, view: str, caption: str, row: SliceRow, key: str, part: str = ""
    ) -> "Picture":
        """A row of slices on black, with the `key` above it. Its text stays text."""
        height, width = row.pixels.shape[:2]
        whole = height + KEY_PIXELS
        with matplotlib.rc_context(STYLE):
            size = width / PIXELS_PER_INCH, whole / PIXELS_PER_INCH
            figure = Figure(size, facecolor="black")
            panel = figure.add_axes((0, 0, 1, height / whole))
            panel.imshow(row.pixels, aspect="auto", interpolation="none")
            panel.set_axis_off()
            panel.text(6, -KEY_PIXELS / 2, key, color="white", size=9, va="center")
            behind = {"facecolor": "black", "alpha": 0.6, "linewidth": 0, "pad": 1.5}
            for x, y, text, anchor in (mark for mark in row.marks() if mark[2]):
                place = {"ha": _ALIGNMENTS[anchor[0]], "va": _ALIGNMENTS[anchor[1]], "bbox": behind}
                panel.text(x, y, text, place, color="gold", size=9)
            if row.bar:
                limits, unit, colours = row.bar
                ramp = LinearSegmentedColormap.from_list("", list(colours))
                place_of_bar = figure.add_axes((PLANES_SHARE + 0.005, 0.08, 0.011, 0.76))
                bar = figure.colorbar(ScalarMappable(Normalize(*limits), ramp), place_of_bar)
                bar.set_label(unit, color="white", size=8)
                bar.ax.tick_params(colors="white", labelsize=8)
        return cls(name, view, caption, figure, part)

    def svg(self) -> bytes:
        """The content of its file, which the page shows too."""
        metadata = {"Date": None, "Creator": None}
        return _saved(self.figure, "svg", dpi=PAPER_DOTS_PER_INCH, metadata=metadata)

    def people(self) -> dict[tuple[int, int], str]:
        """Whose point lies at which pixel, once it is drawn. Of points that overlap, one stays."""
        cells, height = {}, self.figure.bbox.height
        for points in self.figure.findobj(_People):
            pixels = points.get_transform().transform(points.get_xydata())
            for (x, y), name in zip(pixels.tolist(), points.names, strict=True):
                if 0 <= y <= height and x >= 0:
                    cells[x // CELL_PIXELS, y // CELL_PIXELS] = (round(x), round(height - y)), name
        return dict(cells.values())
