"""A design's contrasts: linear combinations of its coefficients, each with its name in words."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_qsm.quantities import PPB_PER_PPM
from bids_qsm.regression.design import Design
from bids_qsm.regression.expressions import LOG, Expression
from bids_qsm.regression.outcomes import OUTCOMES

_TIME_UNITS = {"month": "month", "week": "week", "day": "day", "year|^age$": "year"}


@dataclass(frozen=True)
class Contrast:
    """A contrast of the coefficients, which is one row of the model's table.

    Attributes:
        term: Its name there, such as group[patient].
        words: The same for a figure, such as "patient − control".
        per: What follows the outcome's unit, such as " a year"; empty for a difference of levels.
        weights: (row, coefficient). Only an overall (omnibus) test has several rows.
        is_coefficient: Whether it is one of the model's own coefficients.
        scale: Takes an estimate from the table's unit of its variables to that of `per`.
        variables: Those of its term.
    """

    term: str
    words: str
    per: str
    weights: np.ndarray
    is_coefficient: bool = False
    scale: float = 1.0
    variables: tuple[str, ...] = ()


@dataclass(frozen=True)
class _Part:
    """One variable's share of a contrast: its coded columns' weights, where "" is no column."""

    term: str
    words: str
    weights: dict[str, float]
    per: str = ""
    scale: float = 1.0


def plain_level(level: str) -> str:
    """A session's label without its prefix, unless it would then read as a number."""
    return level if (label := level.removeprefix("ses-")).isdecimal() else label


def is_in_ppm(variable: Expression) -> bool:
    """Whether a regional variable is a susceptibility, which figures show in ppb."""
    is_plain = variable.power == 1 and LOG not in variable.functions
    return is_plain and OUTCOMES[variable.column].unit == "ppm"


def _changes(design: Design, name: str) -> list[_Part]:
    """A covariate's slope, or every pair of levels; those with the reference level come first."""
    if name not in design.levels:
        if (variable := design.formula.variables[name]).is_regional and is_in_ppm(variable):
            return [_Part(name, f"change with {name}", {name: 1}, " per ppb", 1 / PPB_PER_PPM)]
        units = (
            unit
            for word, unit in _TIME_UNITS.items()
            if re.search(word, name.lower()) and not re.search(r"[(^]", name)
        )
        per = next((f" a {unit}" for unit in units), f" per unit of {name}")
        return [_Part(name, f"change with {name}", {name: 1}, per)]
    levels, parts = design.levels[name], []
    against = "/" if design.formula.outcome.is_ratio else "−"
    for first, second in itertools.combinations(levels, 2):
        term, weights = f"{name}[{second}]", {f"{name}[{second}]": 1.0}
        if first != levels[0]:
            term, weights = f"{name}[{second} - {first}]", weights | {f"{name}[{first}]": -1}
        parts.append(_Part(term, f"{plain_level(second)} {against} {plain_level(first)}", weights))
    return parts


def _weights(columns: list[str], parts: tuple[_Part, ...]) -> np.ndarray:
    weights = np.zeros((1, len(columns)))
    for pairs in itertools.product(*(part.weights.items() for part in parts)):
        names = [name for name, _ in pairs if name]
        written = (":".join(order) for order in itertools.permutations(names))
        column = next(name for name in written if name in columns)
        weights[0, columns.index(column)] += np.prod([weight for _, weight in pairs])
    return weights


def _held(design: Design, term: tuple[str, ...]) -> str:
    """In an interaction, a lower term holds where its partners have their reference values."""
    partners = (n for t in design.formula.terms if set(t) > set(term) for n in t if n not in term)
    places = [
        plain_level(design.levels[name][0]) if name in design.levels else f"the mean {name}"
        for name in dict.fromkeys(partners)
    ]
    return f" (at {', '.join(places)})" if places else ""


def _of_term(design: Design, columns: list[str], term: tuple[str, ...]) -> Iterator[Contrast]:
    own, held = [], _held(design, term)
    for parts in itertools.product(*(_changes(design, name) for name in term)):
        name, words = ":".join(part.term for part in parts), [part.words for part in parts]
        said = " × ".join(f"({text})" for text in words) if words[1:] else words[0]
        per, weights = "".join(part.per for part in parts), _weights(columns, parts)
        scale = math.prod(part.scale for part in parts)
        own.append(Contrast(name, said + held, per, weights, name in columns, scale, term))
    yield from own
    if len(own) > 1:
        weights = np.concatenate([one.weights for one in own if one.is_coefficient])
        said = f"any difference by {' × '.join(term)}{held}"
        yield Contrast(":".join(term), said, "", weights, variables=term)


def _simple_effects(
    design: Design, columns: list[str], group: str, time: str
) -> Iterator[Contrast]:
    for level, change in itertools.product(design.levels[group], _changes(design, time)):
        coded = {f"{group}[{level}]": 1.0} if level != design.levels[group][0] else {}
        weights = _weights(columns, (_Part("", "", {"": 1.0} | coded), change))
        words = f"{change.words}, in {plain_level(level)}"
        yield Contrast(f"{change.term} | {group}[{level}]", words, change.per, weights)


def contrasts_of(design: Design) -> list[Contrast]:
    """The contrasts that are tested for a design, term by term.

    Returns:
        Each coefficient but the intercept, every other pairwise difference of levels, and an
        omnibus test of each term that has several coefficients. Last come the simple effects: where
        a factor between people interacts with a variable within them, each group's own change.
    """
    columns, terms = list(design.matrix().columns), design.formula.terms
    contrasts = [one for term in terms for one in _of_term(design, columns, term)]
    for pair in (term for term in terms if len(term) == 2):
        for group, time in (pair, pair[::-1]):
            is_group = group in design.levels and not design.changes_within_people(group)
            if is_group and design.changes_within_people(time):
                contrasts += _simple_effects(design, columns, group, time)
    return contrasts
