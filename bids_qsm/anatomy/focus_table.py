"""The table of foci: where each lies, and whether it is a normal calcification."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from bids_qsm.anatomy.foci import CALCIFICATION, MICROBLEED, Focus, find_foci
from bids_qsm.anatomy.registration import Registration
from bids_qsm.anatomy.scan_images import ScanImages
from bids_qsm.anatomy.statistics import Row
from bids_qsm.anatomy.whole_brain.parcels import FIRST_CORTEX, load_aseg
from bids_qsm.findings import CENTRE_COLUMNS, FOCI, NO, PLACES, YES

LOBAR, DEEP, INFRATENTORIAL = PLACES
# FreeSurfer's numbers.
_POSTERIOR_FOSSA, _FOURTH_VENTRICLE, _DIENCEPHALON = (7, 8, 15, 16, 46, 47), (15,), (28, 60)
_LATERAL_VENTRICLES, _TEMPORAL_HORNS = (4, 31, 43, 63), (5, 44)
_DEEP = (10, 11, 12, 13, 14, 26, 49, 50, 51, 52, 58, *_DIENCEPHALON, *range(251, 256))
_LOBAR_GREY = (17, 18, 53, 54)
# White matter is deep within this reach of a ventricle (Gregoire et al. 2009), or as a capsule.
PERIVENTRICULAR_MM, CAPSULE_MM = 10, 5.0
# In template space: the midbrain's top, the pineal gland, and the front of the plexus's glomus.
MIDBRAIN_Z_MM, PINEAL_MM, PINEAL_REACH_MM, GLOMUS_Y_MM = -7.0, (0, -31, 3), 10.0, -15.0
# A registration may be off by this much.
TOLERANCE_MM = 5.0

FOCUS_COLUMNS = {
    FOCI.number: {"Description": "Its number in the image of foci; the largest moment is first"},
    "kind": {"Description": f"{MICROBLEED} or {CALCIFICATION}, by the sign of its susceptibility"},
    **FOCI.common_columns,
    "score": {"Description": "Its height above all around it, over the least that counts"},
    "diameter_mm": {"Description": "At half of its peak susceptibility", "Units": "mm"},
    "moment_ppm_mm3": {"Description": "The integral of its susceptibility", "Units": "ppm mm^3"},
    "peak_ppm": {"Description": "Its strongest voxel, against its surround", "Units": "ppm"},
    "place": {"Description": f"{LOBAR}, {DEEP} or {INFRATENTORIAL}; model-labelled"},
    "normal_site": {"Description": "Of a calcification: pineal_gland, choroid_plexus or falx"},
    FOCI.judged: {"Description": "no for a calcification at a normal site"},
}


class _Neighbourhood:
    """The atlas's labels around one place in template space."""

    def __init__(self, place_mm: Tensor) -> None:
        steps = torch.arange(-PERIVENTRICULAR_MM, PERIVENTRICULAR_MM + 1.0)
        offsets = torch.cartesian_prod(steps, steps, steps)
        labels = load_aseg().sample(place_mm + offsets, mode="nearest").int().numpy()
        self._labels, self._away_mm = labels[labels > 0], offsets.norm(dim=1).numpy()[labels > 0]
        self._place_mm = place_mm.tolist()

    def _distance_mm(self, labels: tuple[int, ...]) -> float:
        return float(self._away_mm[np.isin(self._labels, labels)].min(initial=np.inf))

    @property
    def place(self) -> str:
        nearest = self._labels[self._away_mm.argmin()] if len(self._labels) else FIRST_CORTEX
        is_midbrain = nearest in _DIENCEPHALON and self._place_mm[2] < MIDBRAIN_Z_MM
        if is_midbrain or nearest in _POSTERIOR_FOSSA:
            return INFRATENTORIAL
        if nearest >= FIRST_CORTEX or nearest in _LOBAR_GREY:
            return LOBAR
        is_periventricular = self._distance_mm(_LATERAL_VENTRICLES) <= PERIVENTRICULAR_MM
        return DEEP if is_periventricular or self._distance_mm(_DEEP) <= CAPSULE_MM else LOBAR

    @property
    def normal_site(self) -> str | None:
        x_mm, y_mm, _ = self._place_mm
        ventricles = (*_LATERAL_VENTRICLES, *_TEMPORAL_HORNS, *_FOURTH_VENTRICLE)
        sites = {
            "pineal_gland": math.dist(self._place_mm, PINEAL_MM) < PINEAL_REACH_MM,
            "choroid_plexus": y_mm < GLOMUS_Y_MM and self._distance_mm(ventricles) < TOLERANCE_MM,
            "falx": abs(x_mm) < TOLERANCE_MM and self.place == LOBAR,
        }
        return next((site for site, is_there in sites.items() if is_there), None)


@dataclass(frozen=True)
class Foci:
    """A scan's foci.

    Attributes:
        numbers: (x, y, z), each one's number from 1 in its core, and 0 elsewhere.
        rows: Of `FOCUS_COLUMNS`.
    """

    numbers: Tensor
    rows: list[Row]


def _row(number: int, focus: Focus, registration: Registration | None) -> Row:
    row: Row = {FOCI.number: number, FOCI.identity: number, "kind": focus.kind}
    row |= {c: round(mm, 1) for c, mm in zip(CENTRE_COLUMNS, focus.centre_mm, strict=True)}
    row |= {"score": round(focus.score, 2), "diameter_mm": round(focus.diameter_mm, 1)}
    row |= {"moment_ppm_mm3": round(focus.moment_ppm_mm3, 1), "peak_ppm": round(focus.peak_ppm, 3)}
    if registration:
        place_mm = registration.to_template(torch.tensor([focus.centre_mm]))[0]
        around = _Neighbourhood(place_mm)
        row |= {"hemisphere": "LR"[int(place_mm[0] >= 0)], "place": around.place}
        row["normal_site"] = around.normal_site if focus.kind == CALCIFICATION else None
    return row | {FOCI.judged: NO if row.get("normal_site") else YES}


def tabulate_foci(scan: ScanImages, registration: Registration | None) -> Foci:
    """Find the foci, and place each by the regions of the MARS scale (Gregoire et al. 2009).

    Args:
        scan: Under any reference.
        registration: Without one, no focus has a place, and none is known to be normal.

    Returns:
        Their image and their rows.
    """
    foci, numbers = find_foci(scan), torch.zeros(scan.valid.shape, dtype=torch.int16)
    for number, focus in reversed(list(enumerate(foci, 1))):
        numbers[tuple(focus.voxels.T)] = number
    return Foci(numbers, [_row(n, focus, registration) for n, focus in enumerate(foci, 1)])
