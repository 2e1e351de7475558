"""Rendering pages. Everything is escaped, and pictures are embedded."""

import base64
import functools
from dataclasses import dataclass
from typing import Any

import jinja2

from bids_qsm.dataset.text.tables import format_cell
from bids_qsm.release import __version__


@dataclass(frozen=True)
class Measure:
    """A quality measure's label on pages, and what sound scans of the head give."""

    label: str
    usual: str


# By their names in `Quality`, which are also their columns in tables.
QUALITY_MEASURES = {
    "snr": Measure("SNR of the first echo", "20 or more; below 10 is poor"),
    "echo_fit_residual_rad": Measure("Echo-fit residual (rad)", "below 0.1"),
    "coverage": Measure("Coverage of the brain mask", "0.85 or more; less with coarse voxels"),
    "brain_volume_ml": Measure(
        "Brain mask volume (mL)", "1,100 to 1,900 for an adult's whole brain"
    ),
    "tilt_deg": Measure("Tilt from the main field (°)", "up to 30"),
    "slab_thickness_mm": Measure("Slab thickness (mm)", "n/a for a whole brain; else 48 or more"),
    "registration_fit": Measure("Registration (variance explained)", "0.2 to 0.8"),
    "nuclei_confirmed": Measure("Share of the nuclei confirmed", "0.7 or more in adults"),
    "unexplained_share": Measure("Share of the field unexplained", "0.1 to 0.6"),
    "contrast_ppm": Measure("Typical contrast of the map (ppm)", "0.008 to 0.025"),
    "motion_percent": Measure("Motion: ripples in the air (%)", "below 0.55; n/a without air"),
}


def data_uri(picture: bytes) -> str:
    """A PNG or JPEG file as an image source."""
    kind = "png" if picture.startswith(b"\x89PNG") else "jpeg"
    return f"data:image/{kind};base64,{base64.b64encode(picture).decode()}"


def _cell(value: object) -> str:
    return (
        value
        if isinstance(value, str)
        else format_cell(float(f"{value:.4g}") if isinstance(value, float) else value)
    )


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bids_qsm.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["cell"] = _cell
    return environment


def render(template: str, **content: Any) -> str:
    """One self-contained page."""
    return _environment().get_template(template).render(version=__version__, **content)
