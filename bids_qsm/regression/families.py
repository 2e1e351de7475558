"""The distributions of counts and of yes-or-no outcomes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Family:
    """An exponential family under its canonical link.

    Attributes:
        model: Its regression's name.
        ratio: What the exponential of a coefficient is.
        mean: The inverse of the link.
        variance: At a mean.
        skewness: The derivative of that variance by the mean.
    """

    model: str
    ratio: str
    mean: Callable[[np.ndarray], np.ndarray]
    variance: Callable[[np.ndarray], np.ndarray]
    skewness: Callable[[np.ndarray], np.ndarray]


POISSON = Family("Poisson", "rate ratio", np.exp, np.positive, np.ones_like)
BINOMIAL = Family(
    "logistic", "odds ratio", special.expit, lambda p: p * (1 - p), lambda p: 1 - 2 * p
)
