"""Rendering pages. Everything is escaped, and pictures are embedded."""

import base64
import functools
from typing import Any

import jinja2

from bids_qsm.dataset.text.tables import format_cell
from bids_qsm.release import __version__


def data_uri(picture: bytes) -> str:
    """A PNG, WebP or JPEG file as an image source."""
    kind = {b"\x89PNG": "png", b"RIFF": "webp"}.get(picture[:4], "jpeg")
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
    """Fill one of the templates with the content. A page needs no other file."""
    return _environment().get_template(template).render(version=__version__, **content)
