"""Reading a map that another tool or the scanner made: its extent, its unit and its sign."""

from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from bids_qsm.anatomy.brain_mask import extract_brain
from bids_qsm.anatomy.phase_sign import weigh_sign
from bids_qsm.anatomy.scan_images import VIEW_MARGIN_MM, ScanImages
from bids_qsm.anatomy.volume import Volume
from bids_qsm.dataset.derivatives.record import Step
from bids_qsm.dataset.images import Image, open_image
from bids_qsm.dataset.inputs.other_maps import MapFiles
from bids_qsm.dataset.labels.masks import read_mask
from bids_qsm.errors import BidsQsmError, DataError
from bids_qsm.physics.grids.filters import fill_holes
from bids_qsm.physics.grids.geometry import Box
from bids_qsm.physics.phase.echo_fit import MEDIAN_TO_SD
from bids_qsm.workflows.scan.alignment import Origin, bring_mask

# A brain's map spreads by about 0.02 ppm, so the two units lie far apart.
SPREAD_PPM = (0.001, 0.2)
PPB_PER_PPM = 1000
UNMASKED_SHARE = 0.9


@dataclass(frozen=True)
class OtherMap:
    """In ppm, with veins paramagnetic. `steps` and `warnings` say what was done for that."""

    images: ScanImages
    steps: list[Step]
    warnings: list[str]


def _extent(values: Tensor, magnitude: Volume | None, path: Path) -> Tensor:
    """The non-zero part. A scanner may fill the rest with another constant, as its corners show."""
    background = values[:: len(values) - 1, :: values.shape[1] - 1, 0].median()
    inside = fill_holes((values != 0) & (values != background))
    if inside.float().mean() < UNMASKED_SHARE:
        return inside
    if magnitude is None:
        cause = "the map is not zero outside the brain"
        raise DataError(
            path, cause, "Give its mask with --mask, or its magnitude with --magnitude."
        )
    return extract_brain(magnitude)[0]


def _stored_per_ppm(values: Tensor, path: Path) -> int:
    spread = MEDIAN_TO_SD * float((values - values.median()).abs().median())
    # A digital phantom's tissue is flat, so there only the SD tells.
    spread = max(spread, float(values.std()) / 4)
    for factor in (1, PPB_PER_PPM):
        if spread / factor < SPREAD_PPM[1] and (factor == 1 or spread / factor > SPREAD_PPM[0]):
            return factor
    cause = f"its values spread by {spread:.3g}, which is no brain's in ppm or in ppb"
    raise DataError(path, cause, "Check that it is a susceptibility map, and scale it to ppm.")


def _magnitude(files: MapFiles, grid: Image, warnings: list[str]) -> Volume | None:
    """One that was found only by its name does not cost the map."""
    if files.magnitude is None:
        return None
    try:
        image = open_image(files.magnitude, first_volume=True)
        image.require_grid_of(grid)
        return Volume(torch.from_numpy(image.read()).nan_to_num_(0, 0, 0), grid.affine)
    except BidsQsmError as error:
        if not files.are_guessed:
            raise
        warnings.append(f"The magnitude was not used. {error}")
        return None


def _brain(
    files: MapFiles, grid: Image, values: Tensor, magnitude: Volume | None, warnings: list[str]
) -> Tensor:
    if files.mask is None:
        return _extent(values, magnitude, files.map)
    mask = open_image(files.mask)
    if magnitude is None:
        return read_mask(mask, grid)
    brain, said = bring_mask(mask, Origin.of(mask, grid, files.t1ws), magnitude)
    warnings += said
    return brain


def read_other_map(files: MapFiles, grid: Image) -> OtherMap:
    """Read another tool's map with its mask and magnitude. `grid` is the map's own image."""
    stored, warnings = torch.from_numpy(grid.read()), list[str]()
    values, magnitude = stored.nan_to_num(0, 0, 0), _magnitude(files, grid, warnings)
    brain = _brain(files, grid, values, magnitude, warnings)
    # Tools erode the mask that they are given, and leave zeros in the rim.
    valid = brain & stored.isfinite() & fill_holes(values != 0)
    if not valid.any():
        raise DataError(files.map, "the map is empty", "Check the file, and its mask.")
    factor, steps = _stored_per_ppm(values[valid], files.map), [Step("map-alone")] * (not magnitude)
    if factor == PPB_PER_PPM:
        steps.append(Step("from-ppb"))
        warnings.append(f"{files.map.name} is in ppb, to judge by its values; the table is in ppm.")
    whole = Volume(values * valid / factor, grid.affine)
    view = Box.within(brain, whole.voxel_mm, VIEW_MARGIN_MM)
    chi, cropped = whole.window(view.window), magnitude and magnitude.window(view.window)
    masks = view.crop(brain), view.crop(valid)
    images = ScanImages(chi.affine, *masks, chi.data, cropped.data if cropped else None, view=view)
    if weigh_sign(images.contrast_ppm(), images.valid, cropped).verdict < 0:
        images = replace(images, chi_ppm=-images.chi_ppm)
        steps.append(Step("negation"))
        warnings.append(
            f"{files.map.name} has the opposite sign: its veins and nuclei are diamagnetic, so the"
            " map is inverted. It was negated here. Check the phase's sign in that tool."
        )
    return OtherMap(images, steps, warnings)
