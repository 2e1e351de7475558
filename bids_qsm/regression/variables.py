"""A column of the study's tables as numbers or as levels, read as people type them.

What is clear is read, with a note. What is not is an error that names the cells.
"""

import math
import re
from dataclasses import dataclass

import pandas as pd

from bids_qsm.dataset.text.tables import NOT_AVAILABLE, parse_number
from bids_qsm.errors import DataError
from bids_qsm.notices import Notice
from bids_qsm.regression.expressions import COUNT, LOG, Expression
from bids_qsm.regression.formula import Formula
from bids_qsm.regression.levels import read_levels

MAX_NAMED_CELLS = 10
# So few different whole numbers are more often a factor's codes than a covariate.
FEW_CODES = range(3, 6)
# Codes for "missing", unless the column's other values come within this many of their own ranges.
MISSING_CODES = (-9999, -999, -888, -99, -88, -77, -9, 99, 777, 888, 999, 9999, 99999)
FAR_RANGES, OLDEST_YEARS = 2.0, 125
_BLANK = re.compile(r"[-‐-―−?._/*]+|n\.?[ad]\.|#[A-Z/0!?]+", re.IGNORECASE)
_WITH_UNIT = re.compile(r"([-+]?[\d.,]*\d) ?([^\W\d_]+\.?|%)")
_YEARS = re.compile(r"y|yo|yrs?|years?|a|j|jahre|ans")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")


@dataclass(frozen=True)
class Variable:
    """A covariate or a factor.

    Attributes:
        name: Its column's.
        values: (scan,), numbers or levels, and NaN where missing.
        levels: A factor's, with the reference first; empty for a covariate.
    """

    name: str
    values: pd.Series
    levels: tuple[str, ...] = ()


def _named(cells: pd.Series) -> str:
    named = ", ".join(f"{cell!r} for {scan}" for scan, cell in cells[:MAX_NAMED_CELLS].items())
    if len(cells) > MAX_NAMED_CELLS:
        named += f" and {len(cells) - MAX_NAMED_CELLS} more"
    return named


def _without(name: str, cells: pd.Series, missing: pd.Series, notes: list[Notice]) -> pd.Series:
    if missing.any():
        notes.append(
            Notice("coding", f"In {name}, these were taken as missing: {_named(cells[missing])}.")
        )
    return cells.mask(missing)


def _without_unit(name: str, cells: pd.Series, notes: list[Notice]) -> pd.Series:
    """`44 y` is a number, but a few values such as 3T and 7T are levels."""
    matches = {
        scan: m for scan, cell in cells.dropna().items() if (m := _WITH_UNIT.fullmatch(cell))
    }
    bare = cells.dropna().map(parse_number).notna().sum()
    is_few = cells.nunique() < FEW_CODES.stop and not bare
    if not matches or is_few or 2 * (len(matches) + bare) <= cells.count():
        return cells
    words = {match[2].lower().rstrip(".") for match in matches.values()}
    units = {"years" if _YEARS.fullmatch(word) else word for word in words}
    if len(units) > 1 or (bare and name.lower() == "age" and units != {"years"}):
        cause = f"its units differ: {_named(cells[list(matches)].drop_duplicates())}"
        raise DataError(f"The column {name}", cause, "Write plain numbers, all in one unit.")
    notes.append(Notice("model", f"In {name}, the unit {units.pop()!r} was taken off the numbers."))
    return cells.mask(
        cells.index.isin(list(matches)), pd.Series({s: m[1] for s, m in matches.items()})
    )


def _plain_numbers(name: str, cells: pd.Series) -> pd.Series:
    """In 1,200 the mark may part thousands or decimals. The other cells must tell which."""
    cells = cells.map(lambda cell: re.sub(r"[ '’]", "", cell), na_action="ignore")
    texts = cells.dropna()
    for mark, other in (",.", ".,"):
        marked = texts[[mark in text for text in texts]]
        unclear = marked[[bool(_GROUPED.fullmatch(text)) for text in marked]]
        grouping = rf"[-+]?\d{{1,3}}([{mark}]\d{{3}})+([{other}]\d+)?"
        if marked.empty or not all(re.fullmatch(grouping, text) for text in marked):
            continue
        if any(text.lstrip("+-").startswith("0") for text in marked):
            continue
        has_decimals = any(other in text and not _GROUPED.fullmatch(text) for text in texts)
        if len(unclear) < len(marked) or (has_decimals and mark == ","):
            return cells.map(lambda cell, mark=mark: cell.replace(mark, ""), na_action="ignore")
        # A point is a decimal one unless whole numbers beside it are far larger.
        rest = texts.drop(marked.index).map(parse_number).dropna()
        if mark == "," or (len(rest) and rest.abs().min() > 10 * unclear.map(float).abs().max()):
            cause = f"{mark!r} may part thousands or decimals in {_named(unclear)}"
            raise DataError(f"The column {name}", cause, "Write 1200 or 1.2, as is meant.")
    return cells


def _missing_codes(name: str, numbers: pd.Series) -> pd.Series:
    coded = numbers.isin(MISSING_CODES)
    low, high = numbers[~coded].min(), numbers[~coded].max()
    margin = FAR_RANGES * (high - low)
    far = (numbers > high + margin) | (numbers < low - margin) | ((numbers < 0) & (low >= 0))
    is_years = name.lower() == "age" and numbers.median() < OLDEST_YEARS / 1.25
    if is_years and low >= -1:
        return (numbers < 0) | (numbers > OLDEST_YEARS) & (
            coded | (numbers > 3 * numbers.quantile(0.9))
        )
    return coded & far


def read_variable(name: str, texts: pd.Series, formula: Formula, notes: list[Notice]) -> Variable:
    """Read a column as a covariate, or as a factor if it is marked as one or is mostly words.

    A covariate loses its unit, its thousands separators and codes for missing values, such as 999.

    Args:
        name: The column's.
        texts: (scan,), the cells as they were typed, by scan name.
        formula: Says which columns are factors, and their reference levels.
        notes: Gets what was assumed in reading.

    Returns:
        The variable, on the index of `texts`.

    Raises:
        DataError: If a column that is mostly numbers is not all numbers, its units differ, or a
            separator is ambiguous.
        UsageError: If a factor lacks the reference level that was asked for.
    """
    cells = texts.astype(object).where(texts != NOT_AVAILABLE)
    cells = cells.map(lambda text: " ".join(text.split()), na_action="ignore")
    # Beside a plus, a minus is a test's result.
    blank = cells.map(lambda cell: isinstance(cell, str) and bool(_BLANK.fullmatch(cell)))
    cells = _without(name, cells, blank & ~((cells == "-") & (cells == "+").any()), notes)
    if name in formula.factors:
        return Variable(name, *read_levels(name, cells, formula.reference_levels.get(name), notes))
    plain = _plain_numbers(name, _without_unit(name, cells, notes))
    numbers = plain.map(parse_number, na_action="ignore").astype(float)
    words = cells[cells.notna() & numbers.isna()]
    if len(words) > numbers.count():
        return Variable(name, *read_levels(name, cells, None, notes))
    if len(words):
        remedy = f"Write a number or n/a there. If these are levels, write C({name}) in --model."
        raise DataError(
            f"The column {name}", f"it has words among its numbers: {_named(words)}", remedy
        )
    numbers = numbers.where(_without(name, cells, _missing_codes(name, numbers), notes).notna())
    if numbers.nunique() in FEW_CODES and set(numbers.dropna()) <= set(range(10)):
        notes.append(
            Notice(
                "coding",
                f"{name} was taken as a covariate. If its numbers are codes, write C({name}).",
            )
        )
    return Variable(name, numbers)


def numeric(variable: Variable, expression: Expression) -> Variable:
    """A variable that must be numbers, under the expression's logarithm if it has one.

    Raises:
        DataError: If it has levels, or values that are no counts or have no logarithm.
    """
    values, subject = variable.values, f"The column {expression.column}"
    if variable.levels:
        cause = (
            f"{expression.name} needs numbers, and it has the levels {', '.join(variable.levels)}"
        )
        raise DataError(subject, cause, "Write numbers. An outcome may also have two levels.")
    if COUNT in expression.functions and len(bad := values[(values < 0) | (values % 1 > 0)]):
        raise DataError(subject, f"these are no counts: {_named(bad)}", "Leave count() out.")
    if LOG not in expression.functions:
        return variable
    if len(bad := values[values <= 0]):
        remedy = "Model the column itself, or correct those cells."
        raise DataError(subject, f"these have no logarithm: {_named(bad)}", remedy)
    return Variable(variable.name, values.map(math.log))
