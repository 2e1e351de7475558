"""From a caller's keywords to `Settings`: what the parser does for the command line."""

import difflib
import logging
import math
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

from bids_qsm.errors import UsageError
from bids_qsm.settings import WORK_DIR_NOTE, Settings

logger = logging.getLogger(__name__)

_KINDS = get_type_hints(Settings)
# The command line's other names for an option, and how many of their units make one of its own.
_ALIASES = {"n_cpus": ("nprocs", 1), "nthreads": ("nprocs", 1), "mem_mb": ("mem_gb", 1000)}


def _number(value: Any) -> float:
    if not math.isfinite(number := float(value)):
        raise ValueError
    return number


def _whole(value: Any) -> int:
    if not (number := _number(value)).is_integer():
        raise ValueError
    return int(number)


def _switch(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError
    return bool(value)


def _text(value: Any) -> str:
    # A participant's label may be a number, and an atlas a path.
    return str(value) if isinstance(value, int) else os.fsdecode(value)


_READERS: dict[type, tuple[Callable[[Any], Any], str]] = {
    float: (_number, "Give a finite number."),
    int: (_whole, "Give a whole number."),
    bool: (_switch, "Give True or False."),
    str: (_text, "Give text, as on the command line."),
    Path: (Path, "Save it if it is in memory, and give its path."),
}


def converted(name: str, value: Any, kind: Any) -> Any:
    """A value as the type `kind`. A number may be text, and one value stands for a list of one."""
    # NumPy's, pandas' and torch's arrays and numbers become Python's.
    value = value.tolist() if hasattr(value, "tolist") else value
    single = (get_args(kind) or [kind])[0]
    if get_origin(kind) is tuple:
        is_several = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
        return tuple(converted(name, one, single) for one in (value if is_several else [value]))
    read, remedy = _READERS[single]
    try:
        return read(value)
    except (TypeError, ValueError, OverflowError):
        is_short = isinstance(value, str | float | None)
        shown = repr(value) if is_short else f"this {type(value).__name__}"
        raise UsageError(name, f"{shown} cannot be used", remedy) from None


def _unknown(name: str) -> UsageError:
    if name == "verbose":
        remedy = "Set the level of the logger bids_qsm, with the logging module."
        return UsageError(name, "only the command line has this option", remedy)
    nearest = difflib.get_close_matches(name, [*_KINDS, *_ALIASES], n=1, cutoff=0)[0]
    remedy = f"The nearest is {nearest}; `bids-qsm --help` lists them all."
    return UsageError(name, "there is no such option", remedy)


def settings_of(bids_dir: str | Path, output_dir: str | Path, /, **options: Any) -> Settings:
    """Each option is read as the type of its field. One that is None keeps its default."""
    if work_dir := options.pop("work_dir", None):
        logger.info(WORK_DIR_NOTE, work_dir)
    values: dict[str, Any] = {}
    for name, given in options.items():
        own, units = _ALIASES.get(name, (name, 1))
        if own not in _KINDS:
            raise _unknown(name)
        if given is None:
            continue
        if own in values:
            raise UsageError(name, f"another option has set {own} already", "Give one of them.")
        value = converted(name, given, _KINDS[own])
        values[own] = value if units == 1 else value / units
    folders = converted("bids_dir", bids_dir, Path), converted("output_dir", output_dir, Path)
    return Settings(*folders, **values)
