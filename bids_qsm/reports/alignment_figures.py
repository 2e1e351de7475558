"""How well the template and the anatomical images were aligned with a scan, on its grid."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy.atlas import default_atlas
from bids_qsm.anatomy.priors import load_priors
from bids_qsm.anatomy.registration import Registration
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.template import DEEP_BRAIN
from bids_qsm.anatomy.volume import Volume
from bids_qsm.reports.drawing import CHI_LIMITS_PPM, SliceRow, centre_of
from bids_qsm.reports.scan_figures import in_map, planes_through, three_planes


def _row(images: ScanImages, registration: Registration) -> SliceRow:
    """Through the template's origin, at the level of the basal ganglia."""
    origin_mm = registration.to_head(torch.zeros(1, 3))[0].numpy()
    centre = (np.linalg.inv(images.affine) @ np.append(origin_mm, 1))[:3].astype(int)
    return planes_through(images, centre.clip(0, np.array(images.valid.shape) - 1).tolist())


def _on_planes(images: ScanImages, row: SliceRow, at: Callable[[Tensor], Tensor]) -> np.ndarray:
    """A volume in which only the row's planes are filled, with the values `at` their positions."""
    volume = torch.zeros(images.valid.shape)
    for axis, index in row.planes:
        plane = (*[slice(None)] * axis, slice(index, index + 1), *[slice(None)] * (2 - axis))
        volume[plane] = at(images.placed(volume).window(plane).points())
    return volume.numpy()


def template_figure(images: ScanImages, registration: Registration) -> bytes:
    """The template's outline and its deep structures, before their fit, over the map."""
    row, back = _row(images, registration), registration.to_template
    row.show(in_map(images.contrast_ppm().data, images), CHI_LIMITS_PPM)
    height_mm, deep = load_priors().height_mm, default_atlas().labels.window(DEEP_BRAIN)
    row.outline(_on_planes(images, row, lambda p: height_mm.sample(back(p))) < 0, "red")
    labels = _on_planes(
        images, row, lambda p: deep.sample(back(p), mode="nearest", outside="zeros")
    )
    row.outline(labels > 0, "cyan")
    return row.jpeg()


def anatomical_figure(
    images: ScanImages,
    registration: Registration | None,
    aligned: Volume,
    lesions: Tensor | None = None,
) -> bytes:
    """The scan's brain mask and deep structures over an aligned image; through the first lesion."""
    if lesions is not None and (first := (lesions == 1).numpy()).any():
        row = three_planes(images, centre_of(first))
    elif registration:
        row = _row(images, registration)
    else:
        row = three_planes(images, centre_of(images.brain.numpy()))
    shown = _on_planes(images, row, lambda points: aligned.sample(points, outside="zeros"))
    row.show(shown, (0, float(np.percentile(shown[shown != 0], 99))))
    deep = np.zeros(images.valid.shape, bool)
    deep[images.valid.numpy()] = registration.labels > 0 if registration else False
    row.outline(images.brain.numpy(), "red")
    row.outline(deep, "cyan")
    if lesions is not None:
        row.outline(lesions.numpy() > 0, "gold")
    return row.jpeg()
