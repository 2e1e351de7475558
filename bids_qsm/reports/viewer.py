"""A scan's volumes as the page's viewer takes them: axial slices side by side in one picture.

Values become 8-bit codes with a table to read them back, and are compressed with loss. They are for
looking at; the numbers are in the NIfTI files.
"""

import io
import json
import math
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.physics.grids.geometry import Box, decimate
from bids_qsm.reports.label_figure import LabelImage
from bids_qsm.reports.pages import data_uri
from bids_qsm.reports.scan_figures import (
    FIELD_LIMITS_PPM,
    UNEXPLAINED_LIMITS_PPM,
    magnitude_limits,
)

VIEWER, UNEXPLAINED = "viewer", "unexplained"
MARGIN_MM = 6.0
LARGEST_VOXELS = 6_000_000
# Five such layers and the static figures stay under 6 MB a scan.
LARGEST_LAYER_BYTES = 520_000
QUALITIES = (85, 70, 50, 30, 15, 5)
# Codes are finest within a window's reach of zero, and hold this many times as much.
RANGE_IN_WINDOWS = 8.0


class Mosaic:
    """The part of a scan that is shown, thinned along its finest axes if it is large."""

    def __init__(self, images: ScanImages) -> None:
        self._images = images
        box = Box.within(images.brain, images.voxel_mm, MARGIN_MM)
        strides = np.ones(3, int)
        while np.prod(box.shape / strides) > LARGEST_VOXELS:
            strides[np.argmin(strides * images.voxel_mm)] += 1
        self._window, self._strides = box.window, tuple(strides.tolist())
        self._shape = tuple(self._shown(images.brain).shape)
        self._columns = math.ceil(math.sqrt(self._shape[2]))

    def _shown(self, volume: Tensor) -> Tensor:
        return decimate(volume[self._window], self._strides)

    def _picture(self, codes: Tensor) -> Image.Image:
        (width, height, count), columns = self._shape, self._columns
        padded = torch.nn.functional.pad(codes.byte(), (0, -count % columns))
        tiles = padded.permute(2, 1, 0).reshape(-1, columns, height, width)
        return Image.fromarray(tiles.transpose(1, 2).reshape(-1, columns * width).numpy())

    def _lossless(self, codes: Tensor) -> str:
        buffer = io.BytesIO()
        self._picture(codes).save(buffer, "png", compress_level=3)
        return data_uri(buffer.getvalue())

    def _layer(
        self, name: str, volume: Tensor, window: tuple[float, float], unit: str
    ) -> dict[str, Any]:
        signed, knee = window[0] < 0, window[1] / 2
        zero, step = 128 * signed, math.asinh(2 * RANGE_IN_WINDOWS) / (127 if signed else 255)
        codes = (self._shown(volume) / knee).asinh_().div_(step).add_(zero + 0.5).clamp_(0, 255)
        picture = self._picture(codes)
        for quality in QUALITIES:
            buffer = io.BytesIO()
            picture.save(buffer, "jpeg", quality=quality)
            if buffer.tell() <= LARGEST_LAYER_BYTES:
                break
        return {
            "name": name,
            "unit": unit,
            "window": [float(f"{limit:.3g}") for limit in window],
            "values": [float(f"{knee * math.sinh((c - zero) * step):.3g}") for c in range(256)],
            "masked": signed,
            "picture": data_uri(buffer.getvalue()),
        }

    def unexplained(self, unexplained_ppm: Tensor) -> str:
        """The one layer that only the reconstruction can make, as JSON."""
        layer = self._layer("Unexplained field", unexplained_ppm, UNEXPLAINED_LIMITS_PPM, "ppm")
        return json.dumps(layer)

    def maps(self, local_ppm: Tensor | None) -> str:
        """The geometry, the other layers and the masks, as JSON."""
        images = self._images
        layers = [self._layer(q.title, v, q.window, q.unit) for q, v in images.quantities.items()]
        if images.magnitude is not None:
            layers.append(self._layer("Magnitude", images.magnitude, magnitude_limits(images), ""))
        if local_ppm is not None:
            layers.append(self._layer("Local field", local_ppm, FIELD_LIMITS_PPM, "ppm"))
        content = {
            "shape": self._shape,
            "voxel": [n * mm for n, mm in zip(self._strides, images.voxel_mm, strict=True)],
            "columns": self._columns,
            "layers": layers,
            "masks": self._lossless(self._shown(images.brain) + self._shown(images.valid).byte()),
        }
        return json.dumps(content)

    def labels(self, labels: LabelImage) -> str:
        """One atlas, with its numbers as a low and a high byte, as JSON."""
        numbers = self._shown(torch.from_numpy(labels.numbers))
        planes = [numbers % 256, *([numbers // 256] if len(labels.names) > 255 else [])]
        content = {"atlas": labels.atlas.name, "names": labels.names, "colours": labels.colours}
        return json.dumps(content | {"pictures": list(map(self._lossless, planes))})
