"""One design fitted to every row of an atlas's tables."""

import math
from dataclasses import dataclass
from typing import Any

import pandas as pd
from scipy import stats

from bids_qsm.regression.contrasts import Contrast
from bids_qsm.regression.design import Design
from bids_qsm.regression.expressions import LOG
from bids_qsm.regression.fit import Fit, Untestable
from bids_qsm.regression.generalised import GeneralisedFit
from bids_qsm.regression.outcomes import Outcome

LARGEST_LOG = 700
COLUMNS = {
    "region": "The structure",
    "hemisphere": "L, R or both",
    "term": "A difference of levels, a slope, an overall test, or a change within one group",
    "estimate_ppm": "The estimate, if the outcome is in ppm",
    "ci_low_ppm": "ci_low, if the outcome is in ppm",
    "ci_high_ppm": "ci_high, if the outcome is in ppm",
    "t": "The estimate over its standard error",
    "p": "Two-sided",
    "q": "False discovery rate, over all rows of this table that have this term",
    "n": "People",
    "n_scans": "Their scans",
    "df": "Degrees of freedom of t, or of F's denominator",
    "outcome": "What was modelled",
    "estimate": "The term's size in the outcome's unit; a slope's is for one unit of its variable",
    "ci_low": "The lower end of its 95% confidence interval",
    "ci_high": "The upper end of that interval",
    "unit": "The outcome's",
    "se": "The estimate's standard error",
    "F": "Of an overall test",
    "df_num": "Degrees of freedom of F's numerator",
    "cohen_d": "A difference of levels, over the SD of the visits about the model",
    "partial_r": "t / sqrt(t² + df), and for an overall test the root of partial eta squared",
    "note": "Why a row is n/a",
    "ratio": "The exponential of an estimate that is a log ratio; for a slope, also per unit",
    "rests_on": "A person without whom the interval holds zero, and no longer the estimate",
}


@dataclass(frozen=True)
class RegionModel:
    """The model of one region on one side, or on both.

    Attributes:
        region: The structure.
        hemisphere: L, R or both.
        values: (visit,), the outcome in its unit, and NaN where the visit has none.
        scans: How many of the design's scans have a value.
        fit: To the visits that have a value; None if there are none.
        design: With this region's own values.
    """

    region: str
    hemisphere: str
    values: pd.Series
    scans: int
    fit: Fit | None
    design: Design


def _fit(values: pd.Series, design: Design) -> Fit | None:
    """`values` are by visit, which may repeat."""
    visits, family = values.index, design.formula.outcome.family
    given = (
        values.to_numpy(float),
        design.matrix().loc[visits].to_numpy(),
        design.people[visits].to_numpy(str),
    )
    if values.empty:
        return None
    pooled = design.pools_visits
    return GeneralisedFit(*given, family, pooled=pooled) if family else Fit(*given, pooled=pooled)


def fit_regions(long_table: pd.DataFrame, design: Design) -> list[RegionModel]:
    """Fit one design to each region and side by itself: a mass-univariate analysis.

    Args:
        long_table: A row for each scan, region and side, with the columns scan, region and
            hemisphere, and those of the formula.
        design: A visit's runs are averaged as it says, and scans that it lacks are ignored.

    Returns:
        A model for each region and side, in the table's order.
    """
    response, models = design.formula.response, []
    for (region, side), rows in long_table.groupby(["region", "hemisphere"], sort=False):
        by_scan = rows.set_index("scan")
        own, has_value = design.in_region(by_scan), pd.Series(True, design.visits.index)
        if response.is_regional:
            values = design.of_region(response, by_scan[response.column])
            has_value = by_scan[response.column].reindex(design.visits.index).notna()
        else:
            values = design.values[response.name]
        values = values.where(own.values.notna().all(axis="columns"))
        scans = int((has_value & design.visits.map(values).notna()).sum())
        models.append(RegionModel(region, side, values, scans, _fit(values.dropna(), own), own))
    return models


def followed_units(units: pd.DataFrame, design: Design, totals: pd.DataFrame) -> pd.DataFrame:
    """Of the rows that `fit_units` takes, those of lesions that are there at each visit.

    One that comes or goes moves a visit's mean, and would pass for a change in the others.
    """
    scans = totals["scan"][totals["scan"].isin(design.visits.index)]
    visit_counts = design.people[design.visits[scans].unique()].value_counts()
    visits = units["scan"].map(design.visits)
    people = visits.map(design.people)
    seen = visits.groupby([people, units["unit"]]).transform("nunique")
    return units[seen == people.map(visit_counts)]


def fit_units(units: pd.DataFrame, design: Design, totals: pd.DataFrame) -> RegionModel:
    """Fit a design to single lesions, with a random intercept and CR2 errors for each person.

    Args:
        units: A row for each lesion of each scan, with the columns scan and unit, which is the same
            in a visit's runs, and the outcome's.
        design: Gives each scan's visit.
        totals: The long table's rows of the region that all lesions form.

    Returns:
        The model, whose `values` are each visit's mean over its lesions.
    """
    column, design = design.formula.response.column, design.in_region(totals.set_index("scan"))
    if LOG in design.formula.response.functions:
        units = units.assign(**{column: units[column].where(units[column] > 0).map(math.log)})
    known = units[units["scan"].isin(design.visits.index)].dropna(subset=column)
    values = known.groupby([known["scan"].map(design.visits), "unit"])[column].mean()
    values = values.droplevel("unit")
    values = values[design.values.notna().all(axis="columns")[values.index].to_numpy()]
    means, scans = (
        values.groupby(level=0).mean().reindex(design.people.index),
        known["scan"].nunique(),
    )
    return RegionModel(totals["region"].iloc[0], "both", means, scans, _fit(values, design), design)


def _effect(fit: Fit | None, contrast: Contrast, outcome: Outcome) -> dict[str, Any]:
    if fit is None:
        return {"note": "no scan has a value"}
    try:
        test = fit.test(contrast.weights)
    except Untestable as reason:
        return {"note": str(reason)}
    r = math.sqrt(test.f * test.rank / (test.f * test.rank + test.df))
    common = {"p": test.p, "df": round(test.df, 4)}
    if test.rank > 1:
        return common | {"F": test.f, "df_num": test.rank, "partial_r": r}
    person = fit.sole_cause(contrast.weights)
    return common | {
        "ratio": math.exp(min(test.estimate, LARGEST_LOG)) if outcome.is_ratio else None,
        "rests_on": person and f"sub-{person}",
        "estimate": test.estimate,
        "ci_low": test.estimate - test.ci_half_width,
        "ci_high": test.estimate + test.ci_half_width,
        "se": test.standard_error,
        "t": test.estimate / test.standard_error,
        "cohen_d": None if contrast.per or outcome.family else test.estimate / fit.residual_sd,
        "partial_r": math.copysign(r, test.estimate),
    }


def effect_table(
    models: list[RegionModel], design: Design, contrasts: list[Contrast]
) -> pd.DataFrame:
    """Test each contrast in each region, with FDR correction (Benjamini and Hochberg 1995).

    The family of a q is one term, over all the rows that could be tested.

    Args:
        models: From `fit_regions`.
        design: The one that they were fitted with.
        contrasts: Of that design.

    Returns:
        A row for each model and contrast, with `COLUMNS`. One that is untestable has a note, and
        NaN for its statistics.
    """
    outcome, rows = design.formula.outcome, []
    for model in models:
        common: dict[str, Any] = {"region": model.region, "hemisphere": model.hemisphere}
        common |= {"n": design.people[model.values.notna()].nunique(), "n_scans": model.scans}
        common |= {"outcome": outcome.column, "unit": outcome.effect_unit or None}
        rows += [
            common | {"term": one.term} | _effect(model.fit, one, outcome) for one in contrasts
        ]
    table = pd.DataFrame(rows, columns=list(COLUMNS))
    for name in ("estimate", "ci_low", "ci_high") if outcome.unit == "ppm" else ():
        table[f"{name}_ppm"] = table[name]
    for _, family in table.dropna(subset="p").groupby("term"):
        table.loc[family.index, "q"] = stats.false_discovery_control(family["p"])
    return table
