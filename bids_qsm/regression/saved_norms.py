"""The norms of one scanner as a file, and a new person's place in their design."""

import json
import math
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from bids_qsm.dataset.text.tables import NOT_AVAILABLE, read_json
from bids_qsm.errors import DataError, MissingInputError
from bids_qsm.records import from_table
from bids_qsm.regression.design import Design
from bids_qsm.regression.formula import parse_formula
from bids_qsm.regression.levels import read_levels
from bids_qsm.regression.norms import Norm
from bids_qsm.regression.variables import MISSING_CODES, numeric, read_variable

DESCRIPTION = "Norms of bids-qsm: regressions in healthy controls, without any one's own values"


@dataclass(frozen=True)
class Covariate:
    """A variable of the norms' model: a factor's `levels`, or a number's centre and range."""

    name: str
    column: str
    levels: tuple[str, ...] = ()
    centre: float = 0.0
    low: float = 0.0
    high: float = 0.0


@dataclass(frozen=True)
class AtlasNorms:
    """Those of one atlas's table."""

    atlas: str
    norms: tuple[Norm, ...]


@dataclass(frozen=True)
class Setting:
    """Something that a scan should share with the controls, and the values that they had."""

    name: str
    values: tuple[str, ...]


@dataclass(frozen=True)
class SavedNorms:
    """All that judging a new scan takes. `model` is the right of the formula."""

    model: str
    covariates: tuple[Covariate, ...]
    settings: tuple[Setting, ...]
    atlases: tuple[AtlasNorms, ...]
    description: str = DESCRIPTION
    format_version: Literal[1] = 1

    def to_json(self) -> str:
        """The file's content."""
        return json.dumps(asdict(self), indent=1) + "\n"

    def values_of(self, name: str) -> tuple[str, ...]:
        """What the controls had of one setting."""
        return next((one.values for one in self.settings if one.name == name), ())

    def design_for(self, cells: pd.DataFrame) -> tuple[Design, dict[str, list[str]]]:
        """Code new scans as the controls were.

        Args:
            cells: (scan, column), as text.

        Returns:
            A design of the scans that can be judged; and by scan, why it cannot be or why it is
            doubtful.
        """
        columns = [one.column for one in self.covariates]
        formula = parse_formula(self.model, (), columns)
        factors = frozenset(one.name for one in self.covariates if one.levels)
        formula = replace(formula, factors=factors)
        values, notes = pd.DataFrame(index=cells.index), {scan: list[str]() for scan in cells.index}
        for one in self.covariates:
            texts = cells.get(one.column, pd.Series(NOT_AVAILABLE, cells.index))
            if one.levels:
                own = texts.where(texts != NOT_AVAILABLE).map(
                    lambda cell, one=one: _level(one, cell), na_action="ignore"
                )
            else:
                variable = read_variable(one.name, texts, formula, [])
                own = numeric(variable, formula.variables[one.name]).values
                own = own.mask(
                    own.isin(MISSING_CODES) & ((own < 0) | (own > 2 * one.high)) & (one.low >= 0)
                )
                for scan in own.index[(own < one.low) | (own > one.high)]:
                    notes[scan].append(
                        f"its {one.name} of {own[scan]:g} lies outside the controls' {one.low:g} to"
                        f" {one.high:g}, so the norms are extrapolated"
                    )
            for scan in own.index[own.isna()]:
                lack = (
                    "it has no value"
                    if texts[scan] == NOT_AVAILABLE
                    else "no control has its value"
                )
                notes[scan].append(f"it has no z-scores, as {lack} of {one.column}")
            values[one.name] = own
        scans = (values := values.dropna()).index.to_series()
        levels = {one.name: one.levels for one in self.covariates if one.levels}
        centres = {one.name: one.centre for one in self.covariates if not one.levels}
        return Design(formula, values, scans, scans, levels, centres, scans[:0]), notes


def _level(factor: Covariate, cell: str) -> str | None:
    """The controls' level that a cell is another spelling of."""
    cells = read_levels(factor.name, pd.Series([*factor.levels, cell]), None, [])[0]
    same = np.flatnonzero(cells.iloc[:-1] == cells.iloc[-1])
    return factor.levels[same[0]] if len(same) else None


def _rounded_range(values: pd.Series) -> tuple[float, float]:
    """Outwards to two digits, so that it is no one's own value."""
    step = 10 ** (math.floor(math.log10(values.abs().max())) - 1)
    return math.floor(values.min() / step) * step, math.ceil(values.max() / step) * step


def covariates_of(design: Design) -> tuple[Covariate, ...]:
    """Those of the controls' design."""

    def covariate(name: str) -> Covariate:
        column = design.formula.variables[name].column
        if name in design.levels:
            return Covariate(name, column, design.levels[name])
        return Covariate(
            name, column, (), design.centres[name], *_rounded_range(design.values[name])
        )

    return tuple(map(covariate, design.formula.columns))


def read_norms(path: Path) -> SavedNorms:
    """Read the file that the group level wrote."""
    remedy = "Give the group/desc-<method>_norms.json that `group --norms COLUMN=LEVEL` writes."
    if not path.is_file():
        raise MissingInputError(path, "no such file of norms", remedy)
    try:
        return from_table(SavedNorms, read_json(path))
    except ValueError as error:
        raise DataError(
            path, f"these are no norms that this release can read ({error})", remedy
        ) from error
