"""The order of labels and levels."""

import re
import unicodedata

CONTROL_LEVELS = (
    *("control", "controls", "ctrl", "ctl", "con", "hc", "nc", "cn", "healthy", "placebo", "sham"),
)
_BASELINE = re.compile(
    r"baseline\d*|base|bl|bsl|before|initial|first|pre([ _-]?(op|test|treatment|dose))?"
)


def level_key(cell: str) -> str:
    """The same whatever the letters' case and width, a closing full stop, or a session's prefix."""
    return unicodedata.normalize("NFKC", cell).casefold().removesuffix(".").removeprefix("ses-")


def natural_order(cell: str) -> tuple[bool, bool, list[tuple[int, str]]]:
    """A sort key: controls first, then baselines, and then by the alphabet, with 2 before 10."""
    key = level_key(cell)
    parts = [(int(p), "") if p.isdecimal() else (-1, p) for p in re.findall(r"\d+|\D+", key)]
    return key not in CONTROL_LEVELS, not _BASELINE.fullmatch(key), parts
