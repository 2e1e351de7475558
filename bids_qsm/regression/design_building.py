"""Building a design from the study's tables, and whether its terms are estimable."""

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bids_qsm.dataset.text.tables import NOT_AVAILABLE, parse_number
from bids_qsm.dataset.text.visit_days import DAYS_COLUMN
from bids_qsm.errors import DataError
from bids_qsm.notices import Notice
from bids_qsm.regression.design import INTERCEPT, Design
from bids_qsm.regression.expressions import BASELINE, LOG
from bids_qsm.regression.families import BINOMIAL
from bids_qsm.regression.formula import Formula
from bids_qsm.regression.levels import read_levels
from bids_qsm.regression.ordering import natural_order
from bids_qsm.regression.outcomes import Outcome
from bids_qsm.regression.variables import Variable, numeric, read_variable

LEAST_RESIDUAL_DF = 2
# The variance inflation factor of a term when the others explain 95% of it.
LARGE_VIF = 20.0
SITE_COLUMNS = re.compile(r"protocol|(site|scanner|cent(re|er))([ _-]?(id|name))?", re.IGNORECASE)
CONFOUNDED_SHARE = 0.5
MANY_LEVELS = 5


def _r_squared(column: np.ndarray, others: np.ndarray) -> tuple[float, np.ndarray]:
    """R² of a column's regression on others, and their coefficients."""
    coefficients = np.linalg.lstsq(others, column)[0]
    return 1 - (column - others @ coefficients).var() / max(column.var(), 1e-30), coefficients


def _require_estimable(design: Design, notes: list[Notice]) -> None:
    matrix, count = design.matrix(), design.people.nunique()
    between = int((matrix.groupby(design.people).nunique().max() <= 1).sum())
    if count < between + LEAST_RESIDUAL_DF:
        cause = f"too few people: {count} remain for a model with {matrix.shape[1]} coefficients"
        remedy = f"It needs at least {between + LEAST_RESIDUAL_DF}, and far more to show much."
        raise DataError("--model", cause, remedy)
    alone = 1 + sum(len(design.coded(name, design.values)) for name in design.formula.variables)
    matrix = matrix.iloc[:, :alone].dropna(axis="columns")
    scaled = matrix / matrix.pow(2).mean().pow(0.5).clip(lower=1e-30)
    # An interaction that is not estimable costs only its own rows.
    for place, name in list(enumerate(matrix))[1:]:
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
                Notice(
                    "confounded",
                    f"{name} is nearly collinear with {', '.join(sources)}; both are uncertain.",
                )
            )


def allows_for(design: Design, sites: pd.Series) -> bool:
    """Whether the model has a site, scanner or protocol from which these (visit,) labels follow."""
    modelled = [design.values[name] for name in design.values if SITE_COLUMNS.fullmatch(name)]
    return bool(modelled) and sites.groupby(modelled).nunique().max() == 1


def _confounding(design: Design, table: pd.DataFrame) -> list[Notice]:
    notes, count = [], len(design.values)
    for site in filter(SITE_COLUMNS.fullmatch, table):
        cells = table.loc[design.values.index, site].str.casefold()
        sites = pd.get_dummies(cells, dtype=float)
        if not 1 < sites.shape[1] <= count / 2 or allows_for(design, cells):
            continue
        for name in (name for name in design.formula.columns if name not in design.regional):
            values = design.values[name]
            coded = (
                pd.get_dummies(values, dtype=float) if name in design.levels else values.to_frame()
            )
            share = max(_r_squared(coded[c].to_numpy(), sites.to_numpy())[0] for c in coded)
            by_chance = (sites.shape[1] - 1) / (count - 1)
            if share > 1 - 1e-8:
                notes.append(
                    Notice(
                        "confounded",
                        f"{name} is confounded with {site}: each {site} has one value of {name}."
                        f" Its effect may be that of the {site} alone, and no model can tell them"
                        " apart.",
                    )
                )
            elif (share - by_chance) / (1 - by_chance) > CONFOUNDED_SHARE:
                notes.append(
                    Notice(
                        "confounded",
                        f"{name} is largely confounded with {site}. Add {site} to the model.",
                    )
                )
    return notes


def _first_visits(
    formula: Formula,
    table: pd.DataFrame,
    people: pd.Series,
    sessions: pd.Series,
    notes: list[Notice],
) -> pd.Series:
    """The baseline is one session for all, so that nobody's follow-up passes for theirs."""
    if not any(BASELINE in one.functions for one in formula.variables.values()):
        return people[:0]
    if sessions.nunique() < 2:
        raise DataError("--model", "baseline() needs two sessions or more", "Leave it out.")
    days = table.get(DAYS_COLUMN, pd.Series("0", table.index)).map(parse_number).astype(float)
    usual_days = days.groupby(sessions).median().fillna(math.inf)
    first = min(usual_days.index, key=lambda label: (usual_days[label], natural_order(label)))
    if chosen := formula.reference_levels.get("session"):
        first = read_levels("session", sessions, chosen, [])[1][0]
    elif not usual_days.min() < usual_days.max() < math.inf:
        notes.append(
            Notice(
                "timing",
                f"By its label alone, ses-{first.removeprefix('ses-')} was taken as the baseline."
                " If that is wrong, name the right one with --reference-level session=LABEL.",
            )
        )
    if lacking := sorted(set(people) - set(people[sessions == first])):
        notes.append(
            Notice(
                "left-out",
                f"Left out of the model, for want of a baseline: sub-{', sub-'.join(lacking)}.",
            )
        )
    return people[sessions == first]


def _read(
    name: str,
    table: pd.DataFrame,
    formula: Formula,
    people: pd.Series,
    firsts: pd.Series,
    notes: list[Notice],
) -> Variable:
    expression = formula.variables[name]
    texts = table[expression.column]
    if BASELINE in expression.functions:
        own = texts[firsts.index].groupby(firsts).first()
        texts = people.map(own).fillna(NOT_AVAILABLE)
    variable = read_variable(name, texts, formula, notes)
    is_raised = replace(expression, power=2).name in formula.variables
    return numeric(variable, expression) if is_raised or LOG in expression.functions else variable


def _response(
    formula: Formula, table: pd.DataFrame, notes: list[Notice]
) -> tuple[Variable, Outcome]:
    """A column of the participants on the left: numbers, counts, or two levels."""
    response, outcome = formula.response, formula.outcome
    variable = read_variable(response.column, table[response.column], formula, notes)
    if len(levels := variable.levels) == 2 and not response.functions:
        values = (variable.values == levels[1]).astype(float).where(variable.values.notna())
        title = f"{response.column} = {levels[1]}"
        return Variable(response.name, values), replace(outcome, title=title, family=BINOMIAL)
    return replace(numeric(variable, response), name=response.name), outcome


def _complete_cases(
    variables: list[Variable], index: pd.Index, notes: list[Notice]
) -> pd.DataFrame:
    values = pd.DataFrame({one.name: one.values for one in variables}, index)
    for name in values:
        if lacking := list(values.index[values[name].isna()]):
            notes.append(
                Notice(
                    "left-out", f"Left out of the model, for want of {name}: {', '.join(lacking)}."
                )
            )
    return values.dropna()


def _visits(values: pd.DataFrame, people: pd.Series, sessions: pd.Series) -> pd.Series:
    """A session's runs are one visit, unless the model itself tells them apart."""
    keys = [people[values.index], sessions[values.index], *(values[name] for name in values)]
    return values.index.to_series().groupby(keys).transform("first")


def make_design(
    formula: Formula,
    table: pd.DataFrame,
    people: pd.Series,
    sessions: pd.Series,
    notes: list[Notice],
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
    firsts = _first_visits(formula, table, people, sessions, notes)
    regional = [name for name in formula.columns if formula.variables[name].is_regional]
    own = (name for name in formula.columns if name not in regional)
    variables = [_read(name, table, formula, people, firsts, notes) for name in own]
    needed, scans = list(variables), table.index[people.isin(firsts) | firsts.empty]
    if not formula.response.is_regional:
        response, outcome = _response(formula, table, notes)
        needed, formula = [*needed, response], replace(formula, outcome=outcome)
    if formula.adjusts_for_own_baseline:
        scans = scans.difference(firsts.index, sort=False)
    values, levels = _complete_cases(needed, scans, notes), {}
    centres = dict.fromkeys(regional, math.nan)
    visits = _visits(values, people, sessions)
    if len(values := values.loc[visits.unique()]) < len(visits):
        notes.append(
            Notice(
                "model",
                f"Runs within a visit were averaged: {len(visits)} scans gave {len(values)}.",
            )
        )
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
            Notice("coding", f"Only one person has {name} {lone!r}; is it misspelt?")
            for lone in sizes.index[sizes == 1]
        ]
    values = values.assign(**dict.fromkeys(regional, math.nan))
    design = Design(formula, values, people[values.index], visits, levels, centres, firsts)
    _require_estimable(design, notes)
    notes += _confounding(design, table)
    return design
