"""Drawing slices as the reports show them: the subject's left on the left, and marked."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bids_qsm.quantities import SUSCEPTIBILITY

WIDTH_INCHES = 11.0
PLANES_SHARE = 0.92
LEGEND_COLUMNS, LEGEND_LINE_INCHES = 5, 0.22
CHI_LIMITS_PPM = SUSCEPTIBILITY.window
# A plane by the axis that it cuts across, and its index along that axis.
Plane = tuple[int, int]


def centre_of(mask: np.ndarray) -> list[int]:
    """The voxel nearest to a mask's centre of mass."""
    profiles = (mask.sum(tuple(a for a in range(3) if a != axis)) for axis in range(3))
    return [round(float(np.average(np.arange(len(p)), weights=p))) for p in profiles]


def _section(volume: np.ndarray, axis: int, index: int) -> np.ndarray:
    return np.moveaxis(volume, axis, 0)[index].T


class SliceRow:
    """One row of planes through a volume in RAS order, all to one scale."""

    def __init__(
        self, planes: Sequence[Plane], shape: Sequence[int], voxel_mm: Sequence[float]
    ) -> None:
        from matplotlib.figure import Figure

        self.planes = planes
        self._extents = []
        for axis, _ in planes:
            across, up = (shape[a] * voxel_mm[a] for a in range(3) if a != axis)
            self._extents.append((0, across, 0, up))
        widths, height = [e[1] for e in self._extents], max(e[3] for e in self._extents)
        inches = max(1.6, PLANES_SHARE * WIDTH_INCHES * height / sum(widths))
        self.figure = Figure((WIDTH_INCHES, inches), facecolor="black")
        grid = self.figure.add_gridspec(
            1,
            len(planes),
            width_ratios=widths,
            left=0,
            right=PLANES_SHARE,
            bottom=0,
            top=1,
            wspace=0.01,
        )
        self.axes = [self.figure.add_subplot(cell) for cell in grid]  # type: ignore[attr-defined]
        for panel, (axis, _) in zip(self.axes, planes, strict=True):
            panel.set_axis_off()
            # Without a fixed height, even an empty title makes matplotlib measure every tick.
            panel.set_title("", y=1)
            marks = "LR" if axis else "PA"
            for text, x, side in zip(marks, (0.02, 0.98), ("left", "right"), strict=True):
                panel.text(
                    x,
                    0.96,
                    text,
                    color="gold",
                    ha=side,
                    va="top",
                    transform=panel.transAxes,
                    weight="bold",
                )

    def show(
        self,
        volume: np.ndarray,
        limits: tuple[float, float],
        *,
        unit: str = "",
        colours: str = "gray",
        opacity: np.ndarray | None = None,
    ) -> None:
        """With a colour bar if there is a unit."""
        for panel, (axis, index), extent in zip(self.axes, self.planes, self._extents, strict=True):
            style: dict[str, Any] = {
                "cmap": colours,
                "vmin": limits[0],
                "vmax": limits[1],
                "interpolation": "nearest",
                "alpha": None if opacity is None else _section(opacity, axis, index),
            }
            image = panel.imshow(
                _section(volume, axis, index), origin="lower", extent=extent, **style
            )
        if unit:
            bar = self.figure.colorbar(image, self.figure.add_axes((0.93, 0.1, 0.012, 0.72)))
            bar.ax.tick_params(colors="white", labelsize=8)
            bar.ax.set_title(unit, color="white", fontsize=9, loc="left", y=1)

    def outline(self, mask: np.ndarray, colour: Any) -> None:
        """The edge of a mask."""
        for panel, (axis, index), extent in zip(self.axes, self.planes, self._extents, strict=True):
            section = _section(mask, axis, index)
            if section.any() and not section.all() and min(section.shape) > 1:
                panel.contour(
                    section, [0.5], colors=[colour], linewidths=0.9, origin="lower", extent=extent
                )

    def outline_labels(self, numbers: np.ndarray, colours: Sequence[str]) -> None:
        """The edges of labels that are numbered from 1."""
        for panel, (axis, index), extent in zip(self.axes, self.planes, self._extents, strict=True):
            section = _section(numbers, axis, index)
            for number in np.unique(section[section > 0]) if min(section.shape) > 1 else ():
                style: dict[str, Any] = {"colors": [colours[number - 1]], "linewidths": 1.2}
                panel.contour(section == number, [0.5], origin="lower", extent=extent, **style)

    def caption(self, place: int, text: str) -> None:
        """A few words at the foot of one plane."""
        panel = self.axes[place]
        panel.text(0.5, 0.02, text, color="gold", ha="center", transform=panel.transAxes)

    def legend(self, colours: dict[str, str]) -> None:
        """Names with their colours, in a strip that is added below the planes."""
        from matplotlib.lines import Line2D

        if not colours:
            return
        strip = LEGEND_LINE_INCHES * (math.ceil(len(colours) / LEGEND_COLUMNS) + 0.8)
        inches = self.figure.get_figheight() + strip
        self.figure.set_figheight(inches)
        for panel in self.figure.axes:
            left, bottom, width, height = panel.get_position(original=True).bounds
            kept = 1 - strip / inches
            panel.set_position((left, 1 - kept + kept * bottom, width, kept * height))
        legend = self.figure.legend(
            [Line2D([], [], color=colour, linewidth=3) for colour in colours.values()],
            colours,
            loc="lower center",
            ncols=LEGEND_COLUMNS,
            frameon=False,
            labelcolor="white",
            fontsize=9,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)

    def jpeg(self) -> bytes:
        """The picture's file."""
        buffer = io.BytesIO()
        self.figure.savefig(
            buffer, format="jpg", dpi=100, pil_kwargs={"quality": 88, "subsampling": 0}
        )
        return buffer.getvalue()
