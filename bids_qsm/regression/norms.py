"""Normative models: one person's value against a regression in healthy controls."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from bids_qsm.regression.fit import CONFIDENCE

# With fewer residual degrees of freedom, the controls' SD is too uncertain to judge anyone by.
LEAST_DF = 5
COLUMNS = {
    "region": "The structure",
    "hemisphere": "L, R or both",
    "outcome": "The measured column",
    "value": "This scan's",
    "expected": "The controls' mean at this person's covariates",
    "z": "The value less that, in the controls' residual SDs. A control is judged by the others",
    "p": "Two-sided, and allowing for the number of controls; not corrected for the many rows",
    "n_controls": "Those whom it is judged by",
    "unit": "That of value and expected",
}


@dataclass(frozen=True)
class Norm:
    """One outcome of one region in the controls, as sums that hold no one's own value.

    Attributes:
        coefficients: (coefficient,), by ordinary least squares.
        unscaled: (coefficient, coefficient), the inverse of XᵀX.
        squares: The residuals' sum of squares.
        n: The number of controls.
    """

    region: str
    hemisphere: str
    outcome: str
    coefficients: tuple[float, ...]
    unscaled: tuple[tuple[float, ...], ...]
    squares: float
    n: int

    @property
    def df(self) -> int:
        """The residual degrees of freedom."""
        return self.n - len(self.coefficients)

    def prediction(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For (person, coefficient) rows of a design: the mean, and half of its 95% range."""
        leverage = ((rows @ self.unscaled) * rows).sum(1)
        spread = np.sqrt(self.squares / self.df * (1 + leverage))
        return rows @ self.coefficients, spread * stats.t.ppf((1 + CONFIDENCE) / 2, self.df)

    def judge(
        self, rows: np.ndarray, values: np.ndarray, own: tuple[np.ndarray, np.ndarray] | None = None
    ) -> dict[str, np.ndarray]:
        """The single-case test of Crawford and Garthwaite (2006).

        Args:
            rows: (scan, coefficient), of the design.
            values: (scan,).
            own: For each scan, the row and the value that its person gave to this norm, which are
                taken out again. Both are zero for any other person.

        Returns:
            expected, z, p and n_controls, each as (scan,).
        """
        unscaled, coefficients = np.array(self.unscaled), np.array(self.coefficients)
        own_rows, own_values = own or (np.zeros_like(rows), np.zeros_like(values))
        # The update of Sherman and Morrison.
        left = 1 - ((own_rows @ unscaled) * own_rows).sum(1)
        left = np.where(left > 1e-9, left, np.nan)
        shared, residuals = (
            ((rows @ unscaled) * own_rows).sum(1),
            own_values - own_rows @ coefficients,
        )
        expected = rows @ coefficients - shared * residuals / left
        leverage = ((rows @ unscaled) * rows).sum(1) + shared**2 / left
        df = self.df - own_rows.any(1)
        sd = np.sqrt((self.squares - residuals**2 / left).clip(min=1e-30) / df)
        z = (values - expected) / sd
        p = 2 * stats.t.sf(np.abs(z) / np.sqrt(1 + leverage), df)
        return {"expected": expected, "z": z, "p": p, "n_controls": df + len(coefficients)}


def fit_norm(key: tuple[str, str, str], values: pd.Series, matrix: pd.DataFrame) -> Norm | None:
    """Fit the controls that have a value.

    Args:
        key: The region, the hemisphere and the outcome.
        values: (control,), with NaN where one has none.
        matrix: (control, coefficient), on the same index.

    Returns:
        None if too few have a value, or if the values do not vary.
    """
    y, x = values.dropna().to_numpy(float), matrix[values.notna()].to_numpy(float)
    if (
        len(y) - x.shape[1] < LEAST_DF
        or np.linalg.matrix_rank(x / np.linalg.norm(x, axis=0).clip(min=1e-30)) < x.shape[1]
    ):
        return None
    inverse = np.linalg.pinv(x, rcond=0)
    coefficients = inverse @ y
    if math.isclose(
        (squares := float(np.square(y - x @ coefficients).sum())) + y @ y, y @ y, rel_tol=1e-12
    ):
        return None
    unscaled = tuple(map(tuple, (inverse @ inverse.T).tolist()))
    return Norm(*key, tuple(coefficients.tolist()), unscaled, squares, len(y))
