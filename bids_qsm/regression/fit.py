"""Fitting a design to one region: least squares, or with repeated scans a mixed model.

    y = Xβ + u(person) + ε

The ratio r of u's variance to ε's is found by REML (Harville 1977). With N scans, nᵢ of them of
person i, and p terms, and with y and X transformed so that their errors are independent, r
minimises

    (N - p) log |y - Xβ|² + log det XᵀX + Σ log(1 + nᵢ r)

Each term is then tested by t, with degrees of freedom that count people unless the term varies
within them (between-within, Schluchter and Elashoff 1990).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, stats
from statsmodels.regression.linear_model import OLS

from bids_qsm.regression.design import INTERCEPT, LEAST_SPARE_PEOPLE, varies_within_people

CONFIDENCE = 0.95
# The tables are rounded to a millionth of a ppm.
LEAST_SD_PPM = 2e-6
LARGEST_VARIANCE_RATIO = 1e12


@dataclass(frozen=True)
class Fit:
    """The coefficients with their covariance and degrees of freedom, and what went into them."""

    estimates: pd.Series
    covariance: pd.DataFrame
    freedom: pd.Series
    people: int
    scans: int

    def effects(self) -> pd.DataFrame:
        """A row for each term but the intercept."""
        errors = pd.Series(np.sqrt(np.diag(self.covariance)), self.estimates.index)
        reach, t = errors * stats.t.ppf((1 + CONFIDENCE) / 2, self.freedom), self.estimates / errors
        columns = {
            "estimate_ppm": self.estimates,
            "ci_low_ppm": self.estimates - reach,
            "ci_high_ppm": self.estimates + reach,
            "t": t,
            "p": 2 * stats.t.sf(t.abs(), self.freedom),
            "df": self.freedom,
        }
        return pd.DataFrame(columns).drop(INTERCEPT)

    def predict(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means for these rows of a design, and half their confidence intervals."""
        errors = np.sqrt(np.einsum("ij,jk,ik->i", rows, self.covariance.to_numpy(), rows))
        reach = stats.t.ppf((1 + CONFIDENCE) / 2, self.freedom[INTERCEPT])
        return rows @ self.estimates.to_numpy(), errors * reach


def _with_independent_errors(
    values: pd.Series, matrix: pd.DataFrame, people: pd.Series
) -> tuple[pd.Series, pd.DataFrame]:
    """Both less the share of each person's mean that REML puts down to the person.

    statsmodels' MixedLM finds the same share, but loops over people: minutes for a large study.
    """
    both = pd.DataFrame(np.column_stack([values, matrix]), values.index)
    given, means = both.to_numpy(), both.groupby(people).transform("mean").to_numpy()
    sizes = people.map(people.value_counts()).to_numpy()

    def transformed(ratio: float) -> tuple[np.ndarray, np.ndarray]:
        columns = given - (1 - (1 + sizes * ratio) ** -0.5)[:, None] * means
        return columns[:, 0], columns[:, 1:]

    def criterion(log_ratio: float) -> float:
        y, x = transformed(ratio := np.expm1(log_ratio))
        fit = OLS(y, x).fit()
        log_det = np.linalg.slogdet(x.T @ x).logabsdet
        return fit.df_resid * np.log(fit.ssr) + log_det + np.sum(np.log1p(sizes * ratio) / sizes)

    best = optimize.minimize_scalar(criterion, bounds=(0, np.log1p(LARGEST_VARIANCE_RATIO)))
    y, x = transformed(np.expm1(best.x))
    return pd.Series(y, values.index), pd.DataFrame(x, matrix.index, matrix.columns)


def fit_region(values_ppm: pd.Series, matrix: pd.DataFrame, people: pd.Series) -> Fit | None:
    """All are by scan. None where the scans that have a value cannot answer the model."""
    values = values_ppm.reindex(matrix.index).dropna()
    matrix, people, scans = matrix.loc[values.index], people[values.index], len(values)
    if scans < 2 or values.std() < LEAST_SD_PPM:
        return None
    if (values - values.groupby(people).transform("mean")).abs().max() < LEAST_SD_PPM:
        # One scan each, or copies of one.
        values, matrix = values.groupby(people).mean(), matrix.groupby(people).mean()
        people = values.index.to_series()
    within, count = varies_within_people(matrix, people), people.nunique()
    freedom = within.map({True: len(values) - count - within.sum(), False: count - (~within).sum()})
    if freedom.min() < LEAST_SPARE_PEOPLE or np.linalg.matrix_rank(matrix) < matrix.shape[1]:
        return None
    if count < len(values):
        values, matrix = _with_independent_errors(values, matrix, people)
    result = OLS(values, matrix).fit()
    return Fit(result.params, result.cov_params(), freedom, count, scans)
