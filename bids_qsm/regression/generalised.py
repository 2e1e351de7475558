"""Counts and yes-or-no outcomes: Poisson and logistic regression, with the same robust errors.

Iteratively reweighted least squares finds the fit under independence. Its last weighted step is
then a linear model like any other, which makes it a one-step GEE (Liang and Zeger 1986). So counts
may vary far more than Poisson's law says.
"""

import numpy as np

from bids_qsm.regression.families import POISSON, Family
from bids_qsm.regression.fit import Fit, whitened

MOST_STEPS, TOLERANCE = 200, 1e-9
# A fitted log or logit beyond this is on its way to infinity.
LARGEST_LINEAR = 15.0


def _last_step(
    values: np.ndarray, matrix: np.ndarray, family: Family, *, firth: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """The weighted working values and the weights' roots. None if the estimates are infinite."""
    linear = np.log(values + 0.5) if family is POISSON else np.zeros(len(values))
    for _ in range(MOST_STEPS):
        means = family.mean(linear)
        roots = np.sqrt(family.variance(means))
        basis, sizes, _ = np.linalg.svd(roots[:, None] * matrix, full_matrices=False)
        basis = basis[:, sizes > 1e-10 * sizes[0]]
        bias = np.square(basis).sum(1) * family.skewness(means) / 2 if firth else 0
        working = roots * linear + (values - means + bias) / roots
        before, linear = linear, basis @ (basis.T @ working) / roots
        if np.abs(linear).max() > LARGEST_LINEAR and not firth:
            return None
        if np.abs(linear - before).max() < TOLERANCE:
            break
        if firth:
            # His term can double the score's slope, and whole steps then swing ever wider.
            linear = (linear + before) / 2
        linear = linear.clip(-LARGEST_LINEAR, LARGEST_LINEAR)
    return working, roots


class GeneralisedFit(Fit):
    """A generalised linear model, whose estimates are logarithms of ratios.

    Where a group has no event at all, they are those of Firth (1993), which stay finite. Such a
    group's residuals say nothing of its error, so none is then taken as below the model's own.
    Nor is any below what one more event would change, since small studies often tie by chance.

    Args:
        values: (visit,), counts or shares from 0 to 1, without NaN.
        matrix: (visit, coefficient), the design, of any rank.
        people: (visit,), a label for each visit's person.
        family: The values' distribution.
        pooled: As in `Fit`.
    """

    def __init__(
        self,
        values: np.ndarray,
        matrix: np.ndarray,
        people: np.ndarray,
        family: Family,
        *,
        pooled: bool = False,
    ) -> None:
        self._given, self._family, self._is_pooled = (values, matrix, people), family, pooled
        scaled = matrix / np.linalg.norm(matrix, axis=0).clip(min=1e-30)
        plain = _last_step(values, scaled, family, firth=False)
        step = plain or _last_step(values, scaled, family, firth=True)
        assert step is not None
        self._is_separated, self._roots = plain is None, step[1]
        self._solve(step[0], step[1][:, None] * matrix, people)

    def _cluster_robust(self, contrasts: np.ndarray) -> tuple[np.ndarray, float]:
        covariance, df = super()._cluster_robust(contrasts)
        modelled = contrasts @ contrasts.T
        is_larger = self._is_separated and np.trace(modelled) > np.trace(covariance)
        covariance = modelled if is_larger else covariance
        lacking = self._one_event(contrasts) ** 2 - np.diag(covariance)
        return covariance + np.diag(lacking.clip(min=0)), df

    def _one_event(self, contrasts: np.ndarray) -> np.ndarray:
        """The most that one more event, at any visit, would move each contrast."""
        x = whitened(whitened(self._x, self._people, self._ratio), self._people, self._ratio)
        return np.log1p(np.abs(contrasts @ self._bread @ x.T / self._roots).max(1))

    def _refit(self, values: np.ndarray, matrix: np.ndarray, people: np.ndarray) -> Fit:
        return GeneralisedFit(values, matrix, people, self._family, pooled=self._is_pooled)

    def mean(self, linear: np.ndarray) -> np.ndarray:
        """From the log or the logit to the count or the share."""
        return self._family.mean(linear)
