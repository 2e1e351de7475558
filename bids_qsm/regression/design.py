"""The design matrix of a formula for a cohort's scans, and whether its terms are estimable."""

import itertools
import math
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bids_qsm.errors import DataError
from bids_qsm.regression.formula import Formula
from bids_qsm.regression.variables import Variable, read_variable

INTERCEPT = "intercept"
LEAST_RESIDUAL_DF = 2
# The variance inflation factor of a term when the others explain 95% of it.
LARGE_VIF = 20.0
SITE_COLUMNS = re.compile(r"protocol|(site|scanner|cent(re|er))([ _-]?(id|name))?", re.IGNORECASE)
CONFOUNDED_SHARE = 0.5
MANY_LEVELS = 5


@dataclass(frozen=True)
class Design:
    """A formula's variables for a cohort. Factors are treatment-coded, and covariates are centred.

    Attributes:
        formula: The model.
        values: (visit, variable), complete and not yet coded or centred.
        people: (visit,), each visit's person.
        visits: (scan,), each scan's visit, which is named after its first scan.
        levels: Each factor's, with the reference first.
        centres: Each covariate's mean over the visits, in its own unit.
    """

    formula: Formula
    values: pd.DataFrame
    people: pd.Series
    visits: pd.Series
    levels: dict[str, tuple[str, ...]]
    centres: dict[str, float]

    def _coded(self, name: str, values: pd.DataFrame) -> dict[str, pd.Series]:
        if name in self.centres:
            return {name: values[name] - self.centres[name]}
        return {f"{name}[{v}]": (values[name] == v).astype(float) for v in self.levels[name][1:]}

    def matrix(self, **fixed: float | str) -> pd.DataFrame:
        """The design matrix.

        Args:
            **fixed: A value of a variable that every visit is to have, as for a marginal mean.

        Returns:
            (visit, coefficient), with the intercept first and then the terms in their order.
        """
        values = self.values.assign(**fixed)
        columns = {INTERCEPT: pd.Series(1.0, values.index)}
        for term in self.formula.terms:
            for parts in itertools.product(*(self._coded(name, values).items() for name in term)):
                columns[":".join(name for name, _ in parts)] = math.prod(c for _, c in parts)
        return pd.DataFrame(columns)

    @property
    def has_repeats(self) -> bool:
        """Whether anyone has several visits."""
        return bool(self.people.duplicated().any())

    @property
    def is_clustered(self) -> bool:
        """Whether a person gives several observations: visits, or lesions."""
        return self.has_repeats or self.formula.outcome.is_of_lesions

    def changes_within_people(self, name: str) -> bool:
        """Whether anyone has two values of a variable."""
        return bool(self.values[name].groupby(self.people).nunique().max() > 1)

    def by_visit(self, by_scan: pd.Series) -> pd.Series:
        """From (scan,) to (visit,): the mean of each visit's runs; NaN where none has a value."""
        return by_scan.reindex(self.visits.index).groupby(self.visits).mean()[self.people.index]


def _r_squared(column: np.ndarray, others: np.ndarray) -> tuple[float, np.ndarray]:
    """R² of a column's regression on others, and their coefficients."""
    coefficients = np.linalg.lstsq(others, column)[0]
    return 1 - (column - others @ coefficients).var() / max(column.var(), 1e-30), coefficients


def _require_estimable(design: Design, notes: list[str]) -> None:
    matrix, count = design.matrix(), design.people.nunique()
    between = int((matrix.groupby(design.people).nunique().max() == 1).sum())
    if count < between + LEAST_RESIDUAL_DF:
        cause = f"too few people: {count} remain for a model with {matrix.shape[1]} coefficients"
        remedy = f"It needs at least {between + LEAST_RESIDUAL_DF}, and far more to show much."
        raise DataError("--model", cause, remedy)
    scaled = matrix / matrix.pow(2).mean().pow(0.5).clip(lower=1e-30)
    # An interaction that is not estimable costs only its own rows.
    alone = len(design.centres) + sum(len(levels) - 1 for levels in design.levels.values())
    for place, name in list(enumerate(matrix))[1 : 1 + alone]:
        share, weights = _r_squared(scaled[name].to_numpy(), scaled.iloc[:, :place].to_numpy())
        sources = [
            n for n, w in zip(matrix, weights, strict=False) if abs(w) > 0.1 and n != INTERCEPT
        ]
        if share > 1 - 1e-8:
            cause = (
                f"its terms are collinear: {name} follows from {', '.join(sources) or 'no data'}"
            )
            remedy = "They are confounded, and no fit can tell them apart. Leave one out."
            raise DataError("--model", cause, remedy)
        if share > 1 - 1 / LARGE_VIF:
            notes.append(
                f"{name} is nearly collinear with {', '.join(sources)}; both are uncertain."
            )


def _confounding(design: Design, table: pd.DataFrame) -> list[str]:
    notes, count = [], len(design.values)
    outside = [c for c in table if SITE_COLUMNS.fullmatch(c) and c not in design.formula.columns]
    for site in outside:
        sites = pd.get_dummies(table.loc[design.values.index, site].str.casefold(), dtype=float)
        if not 1 < sites.shape[1] <= count / 2:
            continue
        for name in design.formula.columns:
            values = design.values[name]
            coded = (
                pd.get_dummies(values, dtype=float) if name in design.levels else values.to_frame()
            )
            share = max(_r_squared(coded[c].to_numpy(), sites.to_numpy())[0] for c in coded)
            by_chance = (sites.shape[1] - 1) / (count - 1)
            if share > 1 - 1e-8:
                notes.append(
                    f"{name} is confounded with {site}: each {site} has one value of {name}. Its"
                    f" effect may be that of the {site} alone, and no model can tell them apart."
                )
            elif (share - by_chance) / (1 - by_chance) > CONFOUNDED_SHARE:
                notes.append(f"{name} is largely confounded with {site}. Add {site} to the model.")
    return notes


def _complete_cases(variables: list[Variable], notes: list[str]) -> pd.DataFrame:
    values = pd.DataFrame({variable.name: variable.values for variable in variables})
    for name in values:
        if lacking := list(values.index[values[name].isna()]):
            notes.append(f"Left out of the model, for want of {name}: {', '.join(lacking)}.")
    return values.dropna()


def _visits(values: pd.DataFrame, people: pd.Series, sessions: pd.Series) -> pd.Series:
    """A session's runs are one visit, unless the model itself tells them apart."""
    keys = [people[values.index], sessions[values.index], *(values[name] for name in values)]
    return values.index.to_series().groupby(keys).transform("first")


def make_design(
    formula: Formula, table: pd.DataFrame, people: pd.Series, sessions: pd.Series, notes: list[str]
) -> Design:
    """Build a design from the complete cases, and check it for collinearity and confounding.

    Args:
        formula: The model.
        table: (scan, column), the text of every column.
        people: (scan,), each scan's person.
        sessions: (scan,), each scan's session. Its runs are one visit, unless they differ in a
            variable of the model.
        notes: Gets all that the reader must know.

    Returns:
        The design, with a row for each visit.

    Raises:
        DataError: If a column cannot be read or does not vary, main effects are collinear, or there
            are too few people.
        UsageError: If a factor lacks the reference level that was asked for.
    """
    variables = [read_variable(name, table[name], formula, notes) for name in formula.columns]
    values, levels, centres = _complete_cases(variables, notes), {}, {}
    visits = _visits(values, people, sessions)
    if len(values := values.loc[visits.unique()]) < len(visits):
        notes.append(f"Runs within a visit were averaged: {len(visits)} scans gave {len(values)}.")
    for variable in variables:
        name, column = variable.name, values[variable.name]
        if column.nunique() < 2:
            cause = (
                f"too few people differ in {name}: the {len(values)} usable scans have one value"
            )
            raise DataError("--model", cause, "Fill the column in, or leave it out of the model.")
        if not variable.levels:
            centres[name] = float(column.mean())
            continue
        levels[name] = tuple(level for level in variable.levels if level in set(column))
        sizes = people[column.index].groupby(column).nunique()
        if name not in formula.factors and len(sizes) > max(MANY_LEVELS, sizes.sum() / 2):
            some = ", ".join(map(repr, levels[name][:MANY_LEVELS]))
            cause = f"too few people share each of the {len(sizes)} levels of {name}: {some}, ..."
            raise DataError(
                "--model", cause, f"Write a covariate as plain numbers, or write C({name})."
            )
        notes += [
            f"Only one person has {name} {lone!r}; is it misspelt?"
            for lone in sizes.index[sizes == 1]
        ]
    design = Design(formula, values, people[values.index], visits, levels, centres)
    _require_estimable(design, notes)
    notes += _confounding(design, table)
    return design
