"""What sound scans usually give, to hold a scan against."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from bids_qsm.physics.phase.motion import MOTION_PERCENT
from bids_qsm.quantities import PPB_PER_PPM


@dataclass(frozen=True)
class Measure:
    """A quality measure's label on pages, and its range in sound scans of the head."""

    label: str
    low: float = -math.inf
    high: float = math.inf
    remark: str = ""
    scale: float = 1.0

    def shown(self, value: float) -> str:
        """A value in the label's unit, which `scale` takes it to."""
        return f"{self.scale * value:.4g}"

    @property
    def usual(self) -> str:
        """The range in words."""
        low, high = self.shown(self.low), self.shown(self.high)
        words = f"up to {high}" if math.isinf(self.low) else f"{low} to {high}"
        return (f"{low} or more" if math.isinf(self.high) else words) + self.remark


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
    "slab_thickness_mm": Measure("Slab thickness (mm)", 48),
    "registration_fit": Measure("Registration (variance explained)", 0.2),
    "nuclei_confirmed": Measure("Share of the nuclei confirmed", 0.7, remark=" in adults"),
    "unexplained_share": Measure("Share of the field unexplained", high=0.6),
    "contrast_ppm": Measure("Typical contrast of the map (ppb)", 0.006, 0.025, scale=PPB_PER_PPM),
    "motion_percent": Measure("Motion: ripples in the air (%)", high=MOTION_PERCENT),
    "stripes_ppm": Measure("Stripes from slice to slice (ppb)", high=0.004, scale=PPB_PER_PPM),
    "sharpness": Measure("Effective sharpness", 0.86, remark="; 1 is unblurred"),
}


def unusual(quality: Mapping[str, Any]) -> list[str]:
    """The measures that lie outside their range. A slab is not held to a whole brain's volume."""
    return [
        name
        for name, measure in QUALITY_MEASURES.items()
        if quality.get(name) is not None
        and not measure.low <= quality[name] <= measure.high
        and not (name == "brain_volume_ml" and quality.get("slab_thickness_mm"))
    ]


def measures_as_cells(quality: Mapping[str, Any]) -> dict[str, str]:
    """Those that a scan has, as text like that of a participants' table, for a model."""
    return {name: f"{quality[name]:.6f}" for name in QUALITY_MEASURES if quality[name] is not None}
