"""What the values of another tool's map are: its background, its unit, and whether it is χ."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from bids_qsm.dataset.images import Image
from bids_qsm.dataset.labels.label_files import stem_of
from bids_qsm.dataset.text.tables import read_json
from bids_qsm.errors import DataError
from bids_qsm.physics.cone import directional_spectrum
from bids_qsm.physics.grids.filters import fill_holes, interior
from bids_qsm.physics.grids.geometry import Box, Grid
from bids_qsm.physics.grids.poisson import laplacian
from bids_qsm.physics.phase.echo_fit import MEDIAN_TO_SD

STORED_PER_PPM = {"ppm": 1.0, "ppb": 1e3, "SI units": 1e-6}
# A brain's map has an SD of about 0.025 ppm. In Hz, that is 1.6 to 7.5 from 1.5 to 7 T, so a map
# in ppb is told from it only above that.
LARGEST_SPREAD_PPM, LEAST_SD_PPM, LEAST_SD_PPB = 0.2, 0.001, 10.0
# A source has under this share of values of the other sign, and its weakest lie this near zero.
OTHER_SIGN_SHARE, NEAR_ZERO_SDS = 0.01, 1.5
# A field has four times the power along the main field that it has across it, and a weak cone.
FIELD_POWER_RATIO, FIELD_CONE_AGREEMENT = 2.0, 0.55
ALONG_COSINE, ACROSS_COSINE = 0.9, 0.28
_REMEDY = "Give the total susceptibility map, in ppm."


def mapped_part(values: Tensor) -> Tensor:
    """All but the background, which is zero or else the corners' value, as scaling leaves it."""
    background = values[:: len(values) - 1, :: values.shape[1] - 1, 0].median()
    return fill_holes((values != 0) & (values != background))


def require_both_signs(values: Tensor, path: Path) -> None:
    """Refuse one source of a separation, a magnitude or a mask. `values` are the mapped ones."""
    values = values[:: 1 + len(values) // 100_000] * (-1 if values.median() < 0 else 1)
    weakest = values.quantile(OTHER_SIGN_SHARE)
    # A whole map may have an offset, but then even its weakest values lie far from zero.
    if values.min() == values.max() or 0 <= weakest < NEAR_ZERO_SDS * values.std():
        cause = "it has values of one sign only, as one source of a separation or a magnitude has"
        raise DataError(path, cause, _REMEDY)


def metadata_of(path: Path) -> dict[str, Any]:
    """The content of the sidecar beside a map, if there is one."""
    sidecar = path.with_name(f"{stem_of(path)}.json")
    return read_json(sidecar) if sidecar.exists() else {}


def unit_of(values: Tensor, path: Path) -> str:
    """A key of `STORED_PER_PPM`, from the mapped values' spread. A sidecar settles a doubt."""
    sd, stated = float(values.std()), str(metadata_of(path).get("Units", "")).lower()
    if stated == "hz":
        raise DataError(path, "its sidecar says that it is in Hz", _REMEDY)
    # A bleed raises the SD, and a digital phantom's flat tissue leaves only the SD.
    spread = max(MEDIAN_TO_SD * float((values - values.median()).abs().median()), sd / 4)
    for unit, stored in STORED_PER_PPM.items():
        least = LEAST_SD_PPB if unit == "ppb" != stated else LEAST_SD_PPM * stored
        if least < sd and spread < LARGEST_SPREAD_PPM * stored:
            return unit
    if LARGEST_SPREAD_PPM <= spread < LEAST_SD_PPB:
        cause = f"its values spread by {sd:.3g}, as those of a map in Hz or of R2* do"
        remedy = f'{_REMEDY} If it is a faint one in ppb, write {{"Units": "ppb"}} in its sidecar.'
        raise DataError(path, cause, remedy)
    cause = f"its values spread by {sd:.3g}, which is no brain's in ppm or in ppb"
    raise DataError(path, cause, _REMEDY)


def require_no_field(values: Tensor, valid: Tensor, image: Image) -> None:
    """Refuse a local field, which has a map's size and both signs, but the dipole's spectrum."""
    grid = Grid.from_affine(image.affine)
    box = Box.around(valid, grid.voxel_mm)
    source = laplacian(box.crop(values), grid.voxel_mm)
    spectrum = directional_spectrum(source, interior(box.crop(valid)).float(), grid)
    if spectrum is None or spectrum.agreement_with(grid.b0_direction) < FIELD_CONE_AGREEMENT:
        return
    cosines = (spectrum.directions @ torch.tensor(grid.b0_direction).float()).abs()
    along, across = (
        (spectrum.log_power * spectrum.counts)[chosen].sum() / spectrum.counts[chosen].sum()
        for chosen in (cosines > ALONG_COSINE, cosines < ACROSS_COSINE)
    )
    if (along - across).exp() > FIELD_POWER_RATIO:
        cause = "it is a local field and no susceptibility map, to judge by its spectrum"
        raise DataError(image.source, cause, f"{_REMEDY} `bids-qsm-tools invert` makes one.")
