"""What sound scans and healthy brains usually give, to hold a scan against."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bids_qsm.physics.phase.motion import MOTION_PERCENT


@dataclass(frozen=True)
class Measure:
    """A quality measure's label on pages, and its range in sound scans of the head."""

    label: str
    low: float = -math.inf
    high: float = math.inf
    remark: str = ""

    @property
    def usual(self) -> str:
        """The range in words."""
        words = f"{self.low:,g} to {self.high:,g}"
        words = f"up to {self.high:,g}" if math.isinf(self.low) else words
        return (f"{self.low:,g} or more" if math.isinf(self.high) else words) + self.remark


# By their names in `Quality`, which are also their columns in tables.
QUALITY_MEASURES = {
    "snr": Measure("SNR of the first echo", low=20, remark="; below 10 is poor"),
    "echo_fit_residual_rad": Measure("Echo-fit residual (rad)", high=0.1),
    "coverage": Measure("Coverage of the brain mask", 0.85, remark="; less with coarse voxels"),
    "brain_volume_ml": Measure("Brain mask volume (mL)", 1100, 1900, " for an adult's whole brain"),
    "intracranial_volume_ml": Measure("Intracranial volume (mL)", 1100, 2000, " in adults"),
    "parenchyma_volume_ml": Measure("Brain volume, less CSF (mL)", 850, 1700, " in adults"),
    "ventricle_volume_ml": Measure(
        "Lateral ventricles (mL)", high=100, remark="; 10 to 20 if young"
    ),
    "tilt_deg": Measure("Tilt from the main field (°)", high=30),
    "slab_thickness_mm": Measure("Slab thickness (mm)", 48, remark="; n/a for a whole brain"),
    "registration_fit": Measure("Registration (variance explained)", 0.2),
    "nuclei_confirmed": Measure("Share of the nuclei confirmed", 0.7, remark=" in adults"),
    "unexplained_share": Measure("Share of the field unexplained", high=0.6),
    "contrast_ppm": Measure("Typical contrast of the map (ppm)", 0.006, 0.025),
    "motion_percent": Measure(
        "Motion: ripples in the air (%)", high=MOTION_PERCENT, remark="; n/a without air"
    ),
    "stripes_ppm": Measure("Stripes from slice to slice (ppm)", high=0.004),
    "sharpness": Measure("Effective sharpness", 0.86, remark="; 1 is unblurred"),
}
TYPICAL_SOURCE, TYPICAL_REFERENCE = "Min 2024", "thalamus"
# From that atlas's tables of regions, in ppb: the paramagnetic mean, the diamagnetic one, and the
# SD of the first between people.
_ADULTS_PPB = {
    "caudate": (47.7, 8.2, 7.4),
    "putamen": (77.1, 10.3, 20.6),
    "pallidum": (131.9, 12.6, 10.4),
    "accumbens": (45.4, 23.4, 13.2),
    "substantia_nigra": (115.7, 11.1, 14.4),
    "red_nucleus": (112.0, 10.1, 14.8),
    "subthalamic_nucleus": (112.1, 15.3, 12.1),
}
_THALAMUS_PPB = 22.9 - 20.8


def unusual(quality: Mapping[str, Any]) -> list[str]:
    """The measures that lie outside their range. A slab is not held to a whole brain's volume."""
    return [
        name
        for name, measure in QUALITY_MEASURES.items()
        if quality.get(name) is not None
        and not measure.low <= quality[name] <= measure.high
        and not (name == "brain_volume_ml" and quality.get("slab_thickness_mm"))
    ]


def against_adults(
    means_ppm: Mapping[str, float | None],
) -> list[tuple[str, float | None, float, float]]:
    """Each nucleus: a scan's mean and the adults', both less their thalamus, and the adults' SD."""
    zero_ppm, rows = means_ppm.get(TYPICAL_REFERENCE), []
    for region, (para, dia, sd) in _ADULTS_PPB.items():
        own = means_ppm.get(region)
        own = None if own is None or zero_ppm is None else own - zero_ppm
        rows.append((region, own, (para - dia - _THALAMUS_PPB) / 1000, sd / 1000))
    return rows
