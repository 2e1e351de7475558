"""One region's linear model, and tests of it that hold however its errors vary and correlate.

With one visit each, the estimates are those of ordinary least squares. With more, they are those of
a mixed model with a random intercept. But patients vary more than controls, and people's slopes
differ, so model-based standard errors are not used. They are cluster-robust, with each person as a
cluster: the CR2 estimator of Bell and McCaffrey (2002), which for one visit is HC2, with the
small-sample degrees of freedom of Pustejovsky and Tipton (2018).
"""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

CONFIDENCE = 0.95
LARGEST_VARIANCE_RATIO = 1e6
# One degree of freedom is the difference between two people.
LEAST_DF = 1.2
LEAST_MEASURED_SHARE = 0.9
# A standard error below this share of the values' size is rounding.
LEAST_ERROR_SHARE = 1e-5
LEAST_VARIANCE_SHARE = 0.4
_NEGLIGIBLE = 1e-9


class Untestable(ArithmeticError):  # noqa: N818
    """An effect that these data cannot test. The error's text says why."""


@dataclass(frozen=True)
class Test:
    """A Wald test of one contrast, or of several at once.

    Attributes:
        f: The F statistic, which for one contrast is t².
        rank: The number of contrasts, and so the numerator's degrees of freedom.
        df: The denominator's degrees of freedom.
        estimate: In the outcome's unit; NaN if `rank` is above 1.
        standard_error: The estimate's, in the same unit; NaN if `rank` is above 1.
    """

    f: float
    rank: int
    df: float
    estimate: float = np.nan
    standard_error: float = np.nan

    @property
    def p(self) -> float:
        """The two-sided p value."""
        return float(stats.f.sf(self.f, self.rank, self.df))

    @property
    def ci_half_width(self) -> float:
        """Half the width of the 95% confidence interval, in the outcome's unit."""
        return self.standard_error * float(stats.t.ppf((1 + CONFIDENCE) / 2, self.df))


def _matrix_power(matrices: np.ndarray, exponent: float) -> np.ndarray:
    """Of symmetric matrices, with zero for what they do not span."""
    values, vectors = np.linalg.eigh(matrices)
    spanned = values > _NEGLIGIBLE * values.max(-1, keepdims=True)
    powers = np.where(spanned, values, 1) ** exponent * spanned
    return (vectors * powers[..., None, :]) @ vectors.swapaxes(-1, -2)


def whitened(columns: np.ndarray, people: np.ndarray, ratio: float) -> np.ndarray:
    """Whiten for generalised least squares under a random intercept, by quasi-demeaning.

    Args:
        columns: (visit, column).
        people: (visit,), each visit's person as a number from 0.
        ratio: The variance between people over that within them.

    Returns:
        (visit, column): each row less a share of its person's mean, which leaves the errors
        uncorrelated.
    """
    sizes = np.bincount(people)
    sums = np.zeros((len(sizes), columns.shape[1]), columns.dtype)
    np.add.at(sums, people, columns)
    sums *= ((1 - (1 + sizes * ratio) ** -0.5) / sizes)[:, None].astype(columns.dtype)
    return columns - sums[people]


def variance_ratio(values: np.ndarray, matrix: np.ndarray, people: np.ndarray) -> float:
    """A random intercept's variance over the residual's, by REML (Patterson and Thompson 1971).

    statsmodels' MixedLM finds the same, but loops over people: minutes for a large study.

    Args:
        values: (visit, series). All series share the ratio, and each has its own variance.
        matrix: (visit, coefficient), the fixed effects' design, of any rank.
        people: (visit,), each visit's person as a number from 0.

    Returns:
        The ratio, from 0 to `LARGEST_VARIANCE_RATIO`.
    """
    sizes, rank = np.bincount(people), np.linalg.matrix_rank(matrix)
    basis = np.linalg.svd(matrix, full_matrices=False).U[:, :rank]

    def criterion(log_ratio: float) -> float:
        y, x = (whitened(columns, people, np.expm1(log_ratio)) for columns in (values, basis))
        squares = np.square(y - x @ np.linalg.solve(x.T @ x, x.T @ y)).sum(0)
        spread = (len(y) - rank) * np.log(squares + 1e-300).mean()
        return (
            spread
            + np.linalg.slogdet(x.T @ x).logabsdet
            + np.log1p(sizes * np.expm1(log_ratio)).sum()
        )

    bounds = (0, np.log1p(LARGEST_VARIANCE_RATIO))
    return float(np.expm1(optimize.minimize_scalar(criterion, bounds=bounds).x))


class Fit:
    """A linear model by ordinary least squares, or with repeated visits a mixed model by REML.

    Args:
        values: (visit,), the outcome, without NaN.
        matrix: (visit, coefficient), the design, of any rank.
        people: (visit,), a label for each visit's person.
        pooled: Fit no random intercept. The errors still allow for each person's visits.

    Attributes:
        residual_sd: Of the ordinary least-squares residuals, in the outcome's unit. It holds the
            variance between people too.
    """

    def __init__(
        self, values: np.ndarray, matrix: np.ndarray, people: np.ndarray, *, pooled: bool = False
    ) -> None:
        self._given, self._is_pooled = (values, matrix, people), pooled
        self._solve(values, matrix, people)

    def _solve(self, values: np.ndarray, matrix: np.ndarray, people: np.ndarray) -> None:
        self._values, (self._names, self._people) = values, np.unique(people, return_inverse=True)
        # In an orthonormal basis of the design, no column's unit or redundancy matters.
        self._scales = np.linalg.norm(matrix, axis=0).clip(min=1e-30)
        basis, sizes, axes = np.linalg.svd(matrix / self._scales, full_matrices=False)
        spanned = sizes > _NEGLIGIBLE**0.5 * sizes[0]
        self._x, self._singular_values, self._axes = (
            basis[:, spanned],
            sizes[spanned],
            axes[spanned],
        )
        self._residual_df = len(values) - int(spanned.sum())
        ols_residuals = values - self._x @ (self._x.T @ values)
        self.residual_sd = float(np.linalg.norm(ols_residuals) / max(self._residual_df, 1) ** 0.5)
        self._ratio = 0.0
        if len(self._names) < len(values) and self._residual_df and not self._is_pooled:
            self._ratio = variance_ratio(values[:, None], self._x, self._people)
        x, y = (whitened(one, self._people, self._ratio) for one in (self._x, values[:, None]))
        self._bread = np.linalg.inv(x.T @ x)
        self._coefficients = self._bread @ x.T @ y[:, 0]

    @functools.cached_property
    def _cr2_terms(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """With g = A Φ⁻¹ X for each person in their order: gᵀ(y - Xβ), gᵀΦg and gᵀX.

        Φ is their visits' covariance, and A is CR2's adjustment for their leverage.
        """
        sizes, order = np.bincount(self._people), np.argsort(self._people, kind="stable")
        starts, residuals = sizes.cumsum() - sizes, self._values - self._x @ self._coefficients
        parts = []
        for size in np.unique(sizes):
            rows = order[starts[sizes == size, None] + np.arange(size)]
            x, covariance = self._x[rows], np.eye(size) + self._ratio
            root, inverse_root = _matrix_power(covariance, 0.5), _matrix_power(covariance, -0.5)
            white = inverse_root @ x
            values, vectors = np.linalg.eigh(
                np.eye(size) - white @ self._bread @ white.swapaxes(1, 2)
            )
            left = covariance @ vectors * np.sqrt(values * (values > _NEGLIGIBLE))[:, None]
            turn, lengths, _ = np.linalg.svd(left)
            inverse = np.divide(
                1, lengths, np.zeros_like(lengths), where=lengths > _NEGLIGIBLE**0.7
            )
            g = (root @ (turn * inverse[:, None]) @ turn.swapaxes(1, 2) @ white).swapaxes(1, 2)
            parts.append(
                ((g @ residuals[rows, None])[..., 0], g @ covariance @ g.swapaxes(1, 2), g @ x)
            )
        back = np.argsort(np.argsort(sizes, kind="stable"))
        scores, own, shared = (np.concatenate(part)[back] for part in zip(*parts, strict=True))
        return scores, own, shared

    def _cluster_robust(self, contrasts: np.ndarray) -> tuple[np.ndarray, float]:
        """The contrasts' CR2 covariance, and the df of the Wishart distribution nearest to it."""
        scores, own, shared = self._cr2_terms
        weights, rank = contrasts @ self._bread, len(contrasts)
        unit = _matrix_power(weights @ contrasts.T, -0.5) @ weights
        # P[s, t] = diag(d[:, s, t]) - h[:, s] h[:, t]ᵀ is the covariance of people's scores.
        d, h = unit @ own @ unit.T, unit @ shared @ _matrix_power(self._bread, 0.5)
        within, across = np.einsum("isa,ita->ist", h, h), np.einsum("isa,itb->satb", h, h)
        traces = np.einsum("iss->i", d), np.einsum("iss->i", within)
        variance = (
            np.sum(d * (d - 2 * within))
            + np.sum(traces[0] * (traces[0] - 2 * traces[1]))
            + np.einsum("satb,tasb->", across, across)
            + np.sum(across**2)
        )
        # Where one person alone decides a contrast, nothing is left to measure its error by.
        is_whole = np.trace((d - within).sum(0)) > LEAST_MEASURED_SHARE * rank
        df = rank * (rank + 1) / variance if is_whole else 0.0
        return weights @ scores.T @ scores @ weights.T, df

    def _in_basis(self, contrasts: np.ndarray) -> np.ndarray:
        scaled = contrasts / self._scales
        if np.abs(scaled - scaled @ self._axes.T @ self._axes).max() > 1e-6 * np.abs(scaled).max():
            raise Untestable("no one has the values that would tell it from the other terms")
        return scaled @ self._axes.T / self._singular_values

    def sole_cause(self, contrast: np.ndarray) -> str | None:
        """The person who alone makes an effect, if there is one.

        Without them, the confidence interval holds zero and no longer holds the estimate.

        Args:
            contrast: (1, coefficient), which `test` can test.
        """
        shares = self._cr2_terms[0] @ (self._in_basis(contrast) @ self._bread)[0]
        suspect = np.abs(shares).argmax()
        # So large a change takes a large share of the variance, and that is rare.
        if shares[suspect] ** 2 < LEAST_VARIANCE_SHARE * np.square(shares).sum():
            return None
        others = self._given[2] != self._names[suspect]
        try:
            rest = self._refit(*(part[others] for part in self._given)).test(contrast)
        except Untestable:
            return None
        moved = abs(self.test(contrast).estimate - rest.estimate)
        return self._names[suspect] if abs(rest.estimate) < rest.ci_half_width < moved else None

    def _refit(self, values: np.ndarray, matrix: np.ndarray, people: np.ndarray) -> "Fit":
        return Fit(values, matrix, people, pooled=self._is_pooled)

    def mean(self, linear: np.ndarray) -> np.ndarray:
        """From the scale of the coefficients to that of the outcome."""
        return linear

    def test(self, contrasts: np.ndarray) -> Test:
        """Wald test of whether some linear combinations of the coefficients are all zero.

        The covariance is cluster-robust (CR2; Bell and McCaffrey 2002). One contrast has
        Satterthwaite's degrees of freedom, and several the approximate Hotelling T² test of
        Pustejovsky and Tipton (2018).

        Args:
            contrasts: (contrast, coefficient), with independent rows.

        Returns:
            The test, and for one contrast its estimate and standard error.

        Raises:
            Untestable: If a contrast is not estimable, too few people bear on it, or the values do
                not vary.
        """
        own, rank = self._in_basis(contrasts), len(contrasts)
        estimates, (covariance, wishart_df) = own @ self._coefficients, self._cluster_robust(own)
        df = wishart_df - rank + 1
        if wishart_df < LEAST_DF or df < 1 - _NEGLIGIBLE**0.5:
            raise Untestable("too few people bear on it")
        standard_errors = np.sqrt(np.diag(covariance))
        if (
            standard_errors.min()
            <= LEAST_ERROR_SHARE * np.linalg.norm(own, axis=1).min() * np.abs(self._values).max()
        ):
            raise Untestable("it is exactly the same in everyone, and so has no error to test by")
        f = float(df / wishart_df * estimates @ np.linalg.pinv(covariance) @ estimates / rank)
        if rank > 1:
            return Test(f, rank, df)
        return Test(f, rank, df, float(estimates[0]), float(standard_errors[0]))
