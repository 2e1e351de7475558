"""Small pictures of many scans, which together stay within a page's size."""

import io
from collections.abc import Sequence
from pathlib import Path

from PIL import Image

from bids_qsm.reports.drawing import PLANES_SHARE

TOTAL_BYTES, LARGEST_BYTES = 3_200_000, 12_000
WIDTHS_PIXELS = (440, 330, 240, 180, 130, 90)
# The first scans get this many times their even share, since they are the ones to look at.
FIRST_SCANS, FIRST_SHARE = 60, 6


def _thumbnail(path: Path, most_bytes: int) -> bytes | None:
    """Without the figure's colour bar. None if that cannot be read, or made small enough."""
    try:
        with Image.open(path) as figure:
            figure.draft("L", (WIDTHS_PIXELS[0], 1))
            planes = figure.crop((0, 0, int(PLANES_SHARE * figure.width), figure.height))
    except OSError:
        return None
    for width in WIDTHS_PIXELS:
        planes.thumbnail((width, width))
        # No map takes less than half a bit a pixel, so those sizes need not be tried.
        if planes.width * planes.height < 16 * most_bytes:
            planes.save(buffer := io.BytesIO(), "webp", quality=60, method=2)
            if buffer.tell() <= most_bytes:
                return buffer.getvalue()
    return None


def thumbnails(paths: Sequence[Path | None], share: float) -> list[bytes | None]:
    """Of figures in the order of their need, within a `share` of the page's room for them."""
    left_bytes, pictures = int(share * TOTAL_BYTES), []
    for place, path in enumerate(paths):
        most_bytes = left_bytes // (len(paths) - place)
        if place < min(FIRST_SCANS, len(paths) // (2 * FIRST_SHARE)):
            most_bytes *= FIRST_SHARE
        pictures.append(
            picture := _thumbnail(path, min(most_bytes, LARGEST_BYTES)) if path else None
        )
        left_bytes -= len(picture or b"")
    return pictures
