"""Reading a map that another tool or the scanner made: its extent, its unit and its sign."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from bids_qsm.anatomy.brain_mask import extract_brain
from bids_qsm.anatomy.phase_sign import infer_phase_sign
from bids_qsm.anatomy.scan_images import VIEW_MARGIN_MM, ScanImages
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.derivatives.record import Step
from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.inputs.other_maps import MapFiles
from bids_qsm.dataset.labels.masks import read_mask
from bids_qsm.dataset.scans.stored_map import (
    STORED_PER_PPM,
    mapped_part,
    require_both_signs,
    require_no_field,
    unit_of,
)
from bids_qsm.errors import DataError
from bids_qsm.notices import Notice
from bids_qsm.physics.grids.geometry import Box
from bids_qsm.workflows.scan.alignment import bring_mask

UNMASKED_SHARE = 0.9


@dataclass(frozen=True)
class OtherMap:
    """In ppm, with veins paramagnetic. `steps` and `warnings` say what was done for that."""

    images: ScanImages
    steps: list[Step]
    warnings: list[Notice]


def _brain(
    files: MapFiles, grid: Image, mapped: Tensor, magnitude: Volume | None, remedy: str
) -> tuple[Tensor, list[Notice]]:
    if files.mask and magnitude:
        return bring_mask(files.mask, magnitude)
    if files.mask:
        return read_mask(open_image(files.mask.path), grid), []
    if mapped.float().mean() < UNMASKED_SHARE:
        return mapped, []
    if magnitude is None:
        raise DataError(files.map, "the map is not zero outside the brain", remedy)
    return extract_brain(magnitude)[0], []


def _magnitude(path: Path, grid: Image) -> Volume:
    image = open_image(path, volume=0)
    image.require_grid_of(grid)
    return Volume(torch.from_numpy(image.read()).nan_to_num_(0, 0, 0), grid.affine)


def read_other_map(files: MapFiles, grid: Image, mask_remedy: str) -> OtherMap:
    """Read another tool's map with its mask and magnitude.

    `grid` is the map's own image, and `mask_remedy` says how to give a mask that it lacks.
    """
    stored = torch.from_numpy(grid.read())
    values = stored.nan_to_num(0, 0, 0)
    magnitude = _magnitude(files.magnitude, grid) if files.magnitude else None
    mapped = mapped_part(values)
    brain, warnings = _brain(files, grid, mapped, magnitude, mask_remedy)
    # Tools erode the mask that they are given, and leave their background in the rim.
    valid = brain & stored.isfinite() & mapped
    if not valid.any():
        raise DataError(files.map, "the map is empty", "Check the file, and its mask.")
    require_both_signs(values[valid], files.map)
    unit, steps = unit_of(values[valid], files.map), [] if magnitude else [Step("map-alone")]
    whole = Volume(values * valid / STORED_PER_PPM[unit], grid.affine)
    require_no_field(whole.data, valid, grid)
    if unit != "ppm":
        steps.append(Step("from-ppb" if unit == "ppb" else "from-si"))
        warnings.append(
            Notice(
                "units",
                f"{files.map.name} is in {unit}, to judge by its values; the table is in ppm.",
            )
        )
    view = Box.within(brain, whole.voxel_mm, VIEW_MARGIN_MM)
    chi, cropped = whole.window(view.window), magnitude and magnitude.window(view.window)
    masks = view.crop(brain), view.crop(valid)
    images = ScanImages(chi.affine, *masks, chi.data, cropped.data if cropped else None, view=view)
    if infer_phase_sign(images.contrast_ppm(), images.valid, cropped).verdict < 0:
        images = replace(images, chi_ppm=-images.chi_ppm)
        steps.append(Step("negation"))
        warnings.append(
            Notice(
                "phase-sign",
                f"{files.map.name} has the opposite sign: its veins and nuclei are diamagnetic, so"
                " the map is inverted. It was negated here. Check the phase's sign in that tool.",
            )
        )
    return OtherMap(images, steps, warnings)
