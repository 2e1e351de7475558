"""A figure of the group's report, for the page and as a file for a paper."""

import io
from dataclasses import dataclass
from typing import Any

import matplotlib
from matplotlib.figure import Figure

# Names are the user's text, and no formulae. An SVG file's text stays text, and its ids the same.
STYLE: dict[Any, Any] = {
    "text.parse_math": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "bids-qsm",
}


@dataclass(frozen=True)
class Picture:
    """`name` goes into its file's name. One that `shows_slices` is better kept as a JPEG."""

    name: str
    caption: str
    figure: Figure
    shows_slices: bool = False

    def _saved(self, kind: str, **options: object) -> bytes:
        buffer = io.BytesIO()
        with matplotlib.rc_context(STYLE):
            self.figure.savefig(buffer, format=kind, **options)  # type: ignore[arg-type]
        # Laying it out again for the other file would take as long as drawing it.
        self.figure.set_layout_engine("none")
        return buffer.getvalue()

    def raster(self) -> bytes:
        """For the page."""
        if self.shows_slices:
            return self._saved("jpg", dpi=100, pil_kwargs={"quality": 88, "subsampling": 0})
        return self._saved("png", dpi=100)

    def svg(self) -> bytes:
        """For a paper."""
        return self._saved("svg", dpi=200, metadata={"Date": None, "Creator": None})
