"""Reliability, the size of a trial, and one person against the controls."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from statsmodels.stats.power import TTestIndPower

from bids_qsm.regression.norms import fit_norm
from bids_qsm.regression.reliability import people_per_arm, reliability

KEY = "putamen", "both", "mean_ppm"


def test_the_icc_is_that_of_shrout_and_fleiss():
    """Their own example. R's psych and pingouin give it 0.1657, from -0.133 to 0.723."""
    ratings = [[9, 2, 5, 8], [6, 1, 3, 2], [8, 4, 6, 8], [7, 1, 2, 6], [10, 5, 6, 9], [6, 2, 4, 7]]
    found = reliability(pd.Series(np.ravel(ratings), np.repeat(range(6), 4)), "ppm")
    expected = (0.1657, -0.133, 0.723)
    assert [found[n] for n in ("icc", "icc_ci_low", "icc_ci_high")] == pytest.approx(
        expected, abs=1e-3
    )
    assert found["smallest_detectable_change"] == pytest.approx(
        2.772 * found["within_sd"], rel=1e-3
    )


def test_uneven_repeats_give_the_icc_of_a_mixed_model():
    rng = np.random.default_rng(0)
    people = np.repeat(range(200), rng.integers(1, 5, 200))
    values = rng.normal(0, 2, 200)[people] + rng.normal(size=len(people))
    theirs = sm.MixedLM(values, np.ones(len(people)), people).fit()
    between = theirs.cov_re[0, 0]
    found = reliability(pd.Series(values, people), "ppm")["icc"]
    assert found == pytest.approx(between / (between + theirs.scale), abs=0.02)


@pytest.mark.parametrize("change", [0.4, 1.0, 2.5])
def test_the_people_for_each_arm_are_those_of_a_power_analysis(change):
    exact = TTestIndPower().solve_power(change / 2**0.5, alpha=0.05, power=0.8)
    assert people_per_arm(change, 1.0) == pytest.approx(exact + 0.5, abs=0.7)


def controls(rng, count):
    matrix = pd.DataFrame({"one": 1.0, "age": rng.uniform(-30, 30, count)})
    return matrix, 0.001 * matrix["age"] + rng.normal(0, 0.01, count)


@pytest.mark.parametrize("count", [8, 40])
def test_one_healthy_value_in_twenty_is_outside_the_norms(count):
    rng, p = np.random.default_rng(1), []
    for _ in range(300):
        (matrix, values), new = controls(rng, count), controls(rng, 10)
        p += [*fit_norm(KEY, values, matrix).judge(*(part.to_numpy() for part in new))["p"]]
    assert 0.03 <= np.mean(np.less(p, 0.05)) <= 0.07


def test_a_control_is_judged_by_the_others():
    matrix, values = controls(np.random.default_rng(2), 12)
    own = matrix.to_numpy(), values.to_numpy()
    found = fit_norm(KEY, values, matrix).judge(*own, own)
    theirs = sm.OLS(values, matrix).fit().outlier_test()["unadj_p"]
    assert list(found["p"]) == pytest.approx(list(theirs))
    assert set(found["n_controls"]) == {11}
