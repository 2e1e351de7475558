"""Rendering pages. Everything is escaped, and pictures are embedded."""

import base64
import functools
import re
from typing import Any

import jinja2

from bids_qsm.release import __version__

_SCAN_NAME = re.compile(r"\b(sub-[A-Za-z0-9+]+(?:_[a-z]+-[A-Za-z0-9+]+)*)")


def data_uri(picture: bytes) -> str:
    """A PNG, WebP, SVG or JPEG file as an image source."""
    kind = {b"\x89PNG": "png", b"RIFF": "webp", b"<?xm": "svg+xml"}.get(picture[:4], "jpeg")
    return f"data:image/{kind};base64,{base64.b64encode(picture).decode()}"


def counted(count: int, thing: str, things: str = "") -> str:
    """Such as "1 lesion" and "2 lesions"."""
    return f"{count} {thing if count == 1 else things or thing + 's'}"


@functools.cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bids_qsm.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"counted": counted, "split_at_scans": _SCAN_NAME.split}
    # The order of the group's pages tells which is the latest.
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return environment


def render(template: str, **content: Any) -> str:
    """Fill one of the templates with the content. A page needs no other file."""
    return _environment().get_template(template).render(version=__version__, **content)
