"""Each lesion or focus in three planes, on the map and on the magnitude."""

import io
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image

from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.findings import CENTRE_COLUMNS, FOCI, Findings
from bids_qsm.reports.pages import data_uri

PIXELS, LEAST_REACH_MM, MARGIN_MM = 120, 10.0, 5.0
RIM_WINDOW_PPM, FOCUS_WINDOW_PPM = (-0.08, 0.1), (-0.3, 0.3)
# Axial, coronal and sagittal: the world's axes that run across and up.
_PLANES = ((0, 1), (0, 2), (1, 2))


def _points(centre_mm: torch.Tensor, reach_mm: float) -> torch.Tensor:
    """The three planes side by side, as (row, column, 3)."""
    steps, axes = torch.linspace(-reach_mm, reach_mm, PIXELS), torch.eye(3)
    planes = (steps[:, None] * axes[a] - steps[:, None, None] * axes[up] for a, up in _PLANES)
    return centre_mm + torch.cat(list(planes), 1)


def close_ups(images: ScanImages, kind: Findings, rows: Sequence[Mapping[str, Any]]) -> str:
    """A picture of each by its number, as JSON. The map's planes come first."""
    low, high = FOCUS_WINDOW_PPM if kind == FOCI else RIM_WINDOW_PPM
    chi_ppm, magnitude, pictures = images.contrast_ppm(), images.weighted_magnitude, {}
    for row in rows:
        radius_mm = (3 * row.get("volume_mm3", 0) / (4 * np.pi)) ** (1 / 3)
        centre_mm = torch.tensor([row[column] for column in CENTRE_COLUMNS])
        points = _points(centre_mm, max(LEAST_REACH_MM, 1.3 * radius_mm + MARGIN_MM))
        shares = [(chi_ppm.sample(points, outside="zeros") - low) / (high - low)]
        if magnitude:
            signal = magnitude.sample(points, outside="zeros")
            shares.append(signal / (1.15 * signal.quantile(0.95) + 1e-12))
        greys = (255 * torch.cat(shares, 1)).clamp_(0, 255).byte().numpy()
        greys[:, PIXELS::PIXELS] = 255
        Image.fromarray(greys).save(buffer := io.BytesIO(), "jpeg", quality=80)
        pictures[row[kind.number]] = data_uri(buffer.getvalue())
    return json.dumps(pictures)
