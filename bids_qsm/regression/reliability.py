"""Test-retest reliability, and the size of the trial that it calls for."""

import math

import numpy as np
import pandas as pd
from scipy import stats

from bids_qsm.regression.fit import CONFIDENCE

POWER, LEAST_PEOPLE = 0.8, 3
CHANGE_SHARE, CHANGE_PPM = 0.05, 0.005
COLUMNS = {
    "region": "The structure",
    "hemisphere": "L, R or both",
    "outcome": "The measured column",
    "unit": "That of mean, within_sd and smallest_detectable_change",
    "n": "People with repeated scans",
    "n_scans": "Their measurements",
    "mean": "Over those people",
    "icc": "The intraclass correlation of one measurement, ICC(1,1), by one-way ANOVA",
    "icc_ci_low": "The lower end of its 95% confidence interval",
    "icc_ci_high": "The upper end of that interval",
    "within_sd": "The SD of one person's measurements",
    "smallest_detectable_change": "1.96 x sqrt(2) x within_sd",
    "n_per_arm_5_percent": "People in each of two arms to find a change of 5% of the mean",
    "n_per_arm_5_ppb": "The same for a change of 5 ppb",
}


def people_per_arm(change: float, within_sd: float) -> int | None:
    """For a two-sided t test of two arms' changes, at 5% and with `POWER` (Guenther 1981).

    Args:
        change: The difference between the arms' mean changes.
        within_sd: Of one measurement, in the same unit. A change has √2 times that.

    Returns:
        None if there is no change to find.
    """
    if not change:
        return None
    z_level, z_power = stats.norm.ppf([(1 + CONFIDENCE) / 2, POWER])
    return max(math.ceil(4 * ((z_level + z_power) * within_sd / change) ** 2 + z_level**2 / 4), 2)


def reliability(values: pd.Series, unit: str) -> dict[str, float | None]:
    """The one-way random-effects ICC (Shrout and Fleiss 1979), for any numbers of repeats.

    Args:
        values: (measurement,), indexed by their person. NaN, and people with one, do not count.
        unit: Theirs.

    Returns:
        By `COLUMNS`; only the counts for fewer than `LEAST_PEOPLE`.
    """
    values = values.dropna()
    people = values[values.index.duplicated(keep=False)].groupby(level=0)
    sizes, means = people.size().to_numpy(), people.mean().to_numpy()
    count, total = len(sizes), int(sizes.sum())
    row: dict[str, float | None] = {"n": count, "n_scans": total}
    if count < LEAST_PEOPLE:
        return row
    within = float(people.var().to_numpy() @ (sizes - 1)) / (total - count)
    between = float(sizes @ (means - sizes @ means / total) ** 2) / (count - 1)
    mean, within_sd = float(means.mean()), math.sqrt(within)
    if between:
        # The number of repeats that unequal ones amount to (Donner 1986).
        repeats = (total - sizes @ sizes / total) / (count - 1)
        tails = (1 + CONFIDENCE) / 2, (1 - CONFIDENCE) / 2
        scaled = within * np.array([1, *stats.f.ppf(tails, count - 1, total - count)])
        iccs = (between - scaled) / (between + (repeats - 1) * scaled)
        row |= dict(zip(("icc", "icc_ci_low", "icc_ci_high"), iccs.tolist(), strict=True))
    return row | {
        "mean": mean,
        "within_sd": within_sd,
        "smallest_detectable_change": float(
            stats.norm.ppf((1 + CONFIDENCE) / 2) * (2 * within) ** 0.5
        ),
        "n_per_arm_5_percent": people_per_arm(CHANGE_SHARE * mean, within_sd),
        "n_per_arm_5_ppb": people_per_arm(CHANGE_PPM, within_sd) if unit == "ppm" else None,
    }
