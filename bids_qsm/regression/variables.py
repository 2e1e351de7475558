"""A column of the study's tables as numbers or as levels, read as people type them."""

import collections
import unicodedata
from dataclasses import dataclass

import pandas as pd

from bids_qsm.dataset.text.tables import NOT_AVAILABLE, parse_number
from bids_qsm.errors import DataError, UsageError
from bids_qsm.regression.formula import Formula

CONTROL_LEVELS = (
    "control",
    "controls",
    "ctrl",
    "ctl",
    "con",
    "hc",
    "nc",
    "cn",
    "healthy",
    "placebo",
)
MAX_NAMED_CELLS = 10
# So few different whole numbers are more often codes than amounts.
FEW_CODES = range(3, 6)


@dataclass(frozen=True)
class Variable:
    """`values` are by scan, and NaN where missing. A factor has `levels`, the reference first."""

    name: str
    values: pd.Series
    levels: tuple[str, ...] = ()


def _level_key(cell: str) -> str:
    """The same whatever the letters' case and width, and with a closing full stop."""
    return unicodedata.normalize("NFKC", cell).casefold().removesuffix(".")


def _as_factor(name: str, cells: pd.Series, reference: str | None, notes: list[str]) -> Variable:
    spellings: dict[str, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    for cell in cells.dropna():
        spellings[_level_key(cell)][cell] += 1
    usual = {key: written.most_common(1)[0][0] for key, written in sorted(spellings.items())}
    notes += [
        f"In {name}, {' and '.join(map(repr, written))} were taken as one level."
        for written in spellings.values()
        if len(written) > 1
    ]
    first = (
        _level_key(reference)
        if reference
        else next((k for k in CONTROL_LEVELS if k in usual), None)
    )
    if reference and first not in usual:
        remedy = f"Its levels are {', '.join(usual.values())}."
        raise UsageError("--reference-level", f"{name} has no level {reference!r}", remedy)
    levels = tuple(usual[key] for key in sorted(usual, key=lambda key: key != first))
    return Variable(
        name, cells.map(lambda cell: usual[_level_key(cell)], na_action="ignore"), levels
    )


def read_variable(name: str, texts: pd.Series, formula: Formula, notes: list[str]) -> Variable:
    """`texts` are by scan name. A column that is mostly numbers must be all numbers."""
    cells = texts.where(texts != NOT_AVAILABLE).map(
        lambda t: " ".join(t.split()), na_action="ignore"
    )
    numbers = cells.map(lambda t: parse_number(t.replace(" ", "")), na_action="ignore").astype(
        float
    )
    words = cells[cells.notna() & numbers.isna()]
    if name in formula.factors or len(words) > numbers.count():
        return _as_factor(name, cells, formula.reference_levels.get(name), notes)
    if len(words):
        named = ", ".join(f"{cell!r} for {scan}" for scan, cell in words[:MAX_NAMED_CELLS].items())
        remedy = f"Write a number or n/a there. If these are levels, write C({name}) in --model."
        raise DataError(f"The column {name}", f"it has words among its numbers: {named}", remedy)
    if numbers.nunique() in FEW_CODES and set(numbers.dropna()) <= set(range(10)):
        notes.append(f"{name} was taken as an amount. If its numbers are codes, write C({name}).")
    return Variable(name, numbers)
