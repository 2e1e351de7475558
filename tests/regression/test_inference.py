"""p values under the null hypothesis, and their agreement with another implementation."""

import contextlib

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import ndimage, stats

from bids_qsm.regression.families import BINOMIAL, POISSON
from bids_qsm.regression.fit import Fit, Untestable
from bids_qsm.regression.generalised import GeneralisedFit
from bids_qsm.regression.voxels import VoxelModel
from tests.regression.test_model import design_of

TRIALS = 1000


def trial(rng, count, visits, slope_sd, missing=0.0):
    """People, the columns of group * time, and values without any effect. The noise's SD is 1."""
    people, time = np.repeat(range(count), visits), np.tile(range(visits), count)
    values = rng.normal(0, 3, count)[people] + rng.normal(0, slope_sd, count)[people] * time
    values += rng.normal(0, 1, len(people))
    group, time, kept = people % 2, time - time.mean(), rng.random(len(people)) >= missing
    matrix = np.column_stack([1 + 0 * time, group, time, group * time])
    return people[kept], matrix[kept], values[kept]


def assert_nominal(p):
    rates = np.mean(np.less(p, 0.05), 0)
    assert rates.min() >= 0.03
    assert rates.max() <= 0.07


def p_values(values, matrix, people):
    fit, found = Fit(values, matrix, people), []
    for contrast in np.eye(matrix.shape[1])[1:]:
        try:
            found.append(fit.test(contrast[None]).p)
        except Untestable:
            found.append(1.0)
    return found


@pytest.mark.parametrize(("count", "missing"), [(30, 0), (8, 0), (30, 0.3)])
@pytest.mark.parametrize("slope_sd", [0.5, 1])
def test_slopes_that_differ_leave_every_term_at_its_level(count, missing, slope_sd):
    rng = np.random.default_rng(0)
    trials = (trial(rng, count, 4, slope_sd, missing) for _ in range(TRIALS))
    assert_nominal([p_values(values, matrix, people) for people, matrix, values in trials])


@pytest.mark.parametrize(("count", "missing"), [(30, 0), (8, 0), (30, 0.3)])
def test_runs_of_one_visit_count_once(count, missing):
    rng, visits = np.random.default_rng(1), np.repeat(range(2 * count), 3)
    visits = visits[np.isin(visits, rng.permutation(2 * count)[round(missing * 2 * count) :])]
    people, columns = visits // 2, {"group": visits // 2 % 2, "time": visits % 2}
    design, _ = design_of("C(group) * C(time)", people, sessions=visits % 2, **columns)
    assert len(design.people) == len(visits) / 3
    matrix, p = design.matrix().to_numpy(), []
    for _ in range(TRIALS):
        runs = rng.normal(0, 3, count)[people] + rng.normal(0, 2, 2 * count)[visits]
        means = (runs + rng.normal(0, 1, len(visits))).reshape(-1, 3).mean(1)
        p.append(p_values(means, matrix, people[::3]))
    assert_nominal(p)


@pytest.mark.parametrize(("patients", "sd", "outlier"), [(10, 2, 0), (5, 2, 0), (5, 1, 15)])
def test_few_patients_who_vary_more_keep_the_level(patients, sd, outlier):
    rng, is_patient, p = np.random.default_rng(5), np.arange(50) < patients, []
    matrix = np.column_stack([np.ones(50), is_patient])
    for _ in range(TRIALS):
        values = rng.normal(size=50) * np.where(is_patient, sd, 1)
        values[rng.integers(50)] += outlier
        p += p_values(values, matrix, np.arange(50))
    assert np.mean(np.less(p, 0.05)) <= 0.07


@pytest.mark.parametrize(("count", "patients"), [(12, 6), (50, 25), (50, 10), (50, 5)])
@pytest.mark.parametrize("family", [POISSON, BINOMIAL], ids=["counts", "yes-or-no"])
def test_overdispersed_counts_and_answers_keep_the_level(family, count, patients):
    rng, p = np.random.default_rng(8), []
    matrix = np.column_stack([np.ones(count), np.arange(count) < patients])
    for _ in range(TRIALS):
        is_count = family is POISSON
        values = rng.negative_binomial(1, 0.25, count) if is_count else rng.random(count) < 0.3
        fit = GeneralisedFit(values.astype(float), matrix, np.arange(count), family)
        with contextlib.suppress(Untestable):
            p.append(fit.test(np.eye(2)[1:]).p)
    assert len(p) > 0.9 * TRIALS
    assert np.mean(np.less(p, 0.05)) <= 0.07


def test_standard_errors_and_df_are_those_of_clubsandwich():
    """The figures are from R's clubSandwich 0.5.8 and nlme, for this very trial:

    fit <- lme(y ~ group * time, random = ~ 1 | person)
    coef_test(fit, "CR2"); Wald_test(fit, constrain_zero(3:4), "CR2", test = "HTZ")
    """
    people, matrix, values = trial(np.random.default_rng(2), 14, 4, 1, 0.3)
    fit = Fit(values, matrix, people)
    tests = [fit.test(contrast[None]) for contrast in np.eye(4)[1:]]
    theirs = [(-4.2395, 1.7285, 11.971), (0.25072, 0.55107, 3.66), (-0.63138, 0.65359, 7.182)]
    np.testing.assert_allclose(
        [(t.estimate, t.standard_error, t.df) for t in tests], theirs, rtol=1e-3
    )
    both = fit.test(np.eye(4)[2:])
    assert (both.f, both.df) == pytest.approx((0.56199, 4.386), rel=1e-3)


def smooth_maps(rng, count, shape=(12, 12, 12)):
    maps = ndimage.gaussian_filter(rng.normal(size=(count, *shape)), (0, 1, 1, 1), mode="wrap")
    return (maps / maps.std()).reshape(count, -1).astype("f4"), np.ones(shape, bool)


@pytest.mark.parametrize("visits", [1, 3])
def test_voxels_hold_the_family_wise_error_with_gaps_and_slopes_that_differ(visits):
    rng, least = np.random.default_rng(3), []
    people, time = np.repeat(range(12), visits), np.tile(range(visits), 12)
    for _ in range(200):
        (noise, tested), (level, _), (slope, _) = (
            smooth_maps(rng, n) for n in (len(people), 12, 12)
        )
        maps = noise + 2 * level[people] + slope[people] * time[:, None].astype("f4")
        maps[0, :600] = np.nan
        others = [time, time * (people % 2)] if visits > 1 else [rng.normal(size=12)]
        matrix = np.column_stack([1 + 0 * people, people % 2, *others])
        model = VoxelModel(maps, matrix.astype(float), people, tested)
        least.append([model.test(n, 99, "").p.min() for n in (1, matrix.shape[1] - 1)])
    assert 0.02 < np.mean(np.less_equal(least, 0.05)) < 0.08


@pytest.mark.parametrize(("patients", "is_skewed"), [(5, True), (10, True), (5, False)])
def test_clusters_keep_the_level_with_few_patients_and_skewed_or_larger_noise(patients, is_skewed):
    rng, is_patient, least = np.random.default_rng(6), np.arange(50) < patients, []
    matrix = np.column_stack([np.ones(50), is_patient])
    for _ in range(300):
        maps, tested = smooth_maps(rng, 50, (9, 9, 9))
        maps = np.exp(0.7 * maps) if is_skewed else maps + maps * is_patient[:, None]
        least.append(VoxelModel(maps, matrix, np.arange(50), tested).test(1, 59, "").p.min())
    assert np.mean(np.less_equal(least, 0.0501)) <= 0.07


def test_a_voxel_is_fitted_to_the_maps_that_have_it():
    rng = np.random.default_rng(7)
    (maps, tested), matrix = smooth_maps(rng, 20, (4, 4, 4)), rng.normal(size=(20, 3))
    matrix[:, 0], maps[:5, 7] = 1, np.nan
    theirs = sm.OLS(maps[5:, 7], matrix[5:]).fit()
    ours = VoxelModel(maps, matrix, np.arange(20), tested).test(1, 9, "")
    assert (ours.effect[7], ours.t[7]) == pytest.approx(
        (theirs.params[1], theirs.tvalues[1]), rel=1e-3
    )


def test_a_planted_cluster_is_found_where_one_map_lacks_it_and_the_test_is_seeded():
    (maps, tested), group = smooth_maps(np.random.default_rng(4), 14), np.arange(14) % 2
    spot = np.zeros_like(tested)
    spot[3:7, 3:7, 3:7] = True
    maps[np.ix_(group == 1, spot.ravel())] += 4
    expected = stats.ttest_ind(maps[1::2, -1], maps[::2, -1]).statistic
    maps[0, spot.ravel()] = np.nan
    model = VoxelModel(maps, np.column_stack([1.0 + 0 * group, group]), np.arange(14), tested)
    one, again = (model.test(1, 200, "group") for _ in range(2))
    assert (one.p[spot.ravel()] < 0.05).mean() > 0.9
    assert (one.p[~ndimage.binary_dilation(spot, iterations=2).ravel()] > 0.05).all()
    assert one.effect[spot.ravel()].mean() == pytest.approx(4, rel=0.15)
    assert one.t[-1] == pytest.approx(expected, rel=1e-3)
    np.testing.assert_array_equal(one.p, again.p)
