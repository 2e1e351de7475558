"""A scan's volumes as the page's viewer takes them.

A map is stored without loss, to a step of 1 ppb, so that its readout is right. The magnitude, the
masks and the labels are pictures, with the axial slices side by side.
"""

import base64
import io
import json
import math
import operator
import zlib
from functools import partial
from typing import Any

import nibabel as nib
import numpy as np
import torch
from PIL import Image
from torch import Tensor

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.physics.grids.geometry import Box, decimate
from bids_qsm.physics.workers import for_each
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
STEPS_BY_UNIT = {"ppm": 0.001, "1/s": 1.0}
MAGNITUDE_QUALITY = 40
# The masks' picture has 1 in the brain and 2 in the map, or else these where the side is known.
LEFT, RIGHT = 3, 4


def _packed(numbers: np.ndarray) -> str:
    """Each one's step from the last, with its sign as the lowest bit, deflated byte by byte."""
    steps = np.diff(numbers, prepend=np.int32(0))
    planes = ((steps << 1) ^ (steps >> 31)).astype("<i4").view(np.uint8).reshape(-1, 4).T
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    return base64.b64encode(packer.compress(planes.tobytes()) + packer.flush()).decode()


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
        self._affine = images.affine @ nib.affines.from_matvec(np.diag(strides), box.start)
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
        """The valid voxels alone, with x running fastest."""
        step = STEPS_BY_UNIT[unit]
        values, valid = (self._shown(one).numpy().T for one in (volume, self._images.valid))
        numbers = np.rint(np.nan_to_num(values[valid]) / step).astype(np.int32)
        about = {"name": name, "unit": unit, "window": window, "masked": True}
        return about | {"step": step, "packed": _packed(numbers)}

    def _magnitude(self, volume: Tensor) -> dict[str, Any]:
        """In percent of what is shown as white."""
        buffer, white = io.BytesIO(), magnitude_limits(self._images)[1]
        codes = (self._shown(volume) * (200 / white)).round_().clamp_(0, 255)
        self._picture(codes).save(buffer, "jpeg", quality=MAGNITUDE_QUALITY)
        about = {"name": "Magnitude", "unit": "%", "window": (0, 100), "masked": False}
        values = [code / 2 for code in range(256)]
        return about | {"values": values, "picture": data_uri(buffer.getvalue())}

    def unexplained(self, unexplained_ppm: Tensor) -> str:
        """The one layer that only the reconstruction can make, as JSON."""
        layer = self._layer("Unexplained field", unexplained_ppm, UNEXPLAINED_LIMITS_PPM, "ppm")
        return json.dumps(layer)

    def maps(self, local_ppm: Tensor | None, is_left: np.ndarray | None) -> str:
        """The geometry, the other layers and the masks, as JSON. `is_left` is by valid voxel."""
        images = self._images
        masks = images.brain.numpy().astype(np.uint8)
        masks[images.valid.numpy()] = 2 if is_left is None else np.where(is_left, LEFT, RIGHT)
        layers = [
            partial(self._layer, q.title, v, q.window, q.unit) for q, v in images.quantities.items()
        ]
        if images.magnitude is not None:
            layers.append(partial(self._magnitude, images.magnitude))
        if local_ppm is not None:
            layers.append(partial(self._layer, "Local field", local_ppm, FIELD_LIMITS_PPM, "ppm"))
        content = {
            "shape": self._shape,
            "voxel": [n * mm for n, mm in zip(self._strides, images.voxel_mm, strict=True)],
            "columns": self._columns,
            "layers": for_each(operator.call, layers),
            "masks": self._lossless(self._shown(torch.from_numpy(masks))),
            "affine": self._affine[:3].round(4).tolist(),
        }
        return json.dumps(content)

    def labels(self, labels: LabelImage) -> str:
        """One atlas, with its numbers as a low and a high byte, as JSON."""
        numbers = self._shown(torch.from_numpy(labels.numbers))
        planes = [numbers % 256, *([numbers // 256] if len(labels.names) > 255 else [])]
        content: dict[str, Any] = {
            "atlas": labels.atlas.name,
            "names": labels.names,
            "colours": labels.colours,
        }
        content |= {"members": labels.members}
        return json.dumps(content | {"pictures": list(map(self._lossless, planes))})
