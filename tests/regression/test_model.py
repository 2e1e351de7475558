import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.regression.mixed_linear_model import MixedLM

from bids_qsm.errors import BidsQsmError
from bids_qsm.regression.design import make_design
from bids_qsm.regression.fit import fit_region
from bids_qsm.regression.formula import parse_formula
from bids_qsm.regression.regions import effect_table, fit_regions
from bids_qsm.regression.voxels import permutation_tests

GROUPS = ["control", "patient"] * 6
AGES = [23, 31, 38, 44, 47, 52, 58, 61, 66, 70, 74, 79]


def design_of(model, people=None, levels=(), **columns):
    table = pd.DataFrame(columns).astype(str).rename(index=lambda n: f"sub-{n + 1:02d}")
    people = pd.Series(list(table.index) if people is None else people, table.index)
    notes = []
    return make_design(parse_formula(model, levels, list(table)), table, people, notes), notes


def effects_of(design, values):
    values = pd.Series(values, design.people.index)
    return fit_region(values, design.matrix(), design.people).effects()


def test_two_groups_give_students_t_and_one_amount_the_textbook_line():
    values = np.random.default_rng(0).normal(0.1, 0.02, 12)
    row = effects_of(design_of("group", group=GROUPS)[0], values).loc["group[patient]"]
    test = stats.ttest_ind(values[1::2], values[::2])
    expected = (test.statistic, test.pvalue, *test.confidence_interval())
    assert list(row[["t", "p", "ci_low_ppm", "ci_high_ppm"]]) == pytest.approx(expected)
    row = effects_of(design_of("age", age=AGES)[0], values).loc["age"]
    line = stats.linregress(AGES, values)
    assert list(row[["estimate_ppm", "p"]]) == pytest.approx((line.slope, line.pvalue))


def test_two_visits_give_the_paired_t_within_people_and_that_of_their_means_between():
    rng = np.random.default_rng(1)
    values = rng.normal(0.1, 0.03, (12, 1)) + rng.normal(0, 0.005, (12, 2))
    design, _ = design_of(
        "group + visit", np.repeat(range(12), 2), group=np.repeat(GROUPS, 2), visit=["a", "b"] * 12
    )
    effects, means = effects_of(design, values.ravel()), values.mean(1)
    tests = stats.ttest_ind(means[1::2], means[::2]), stats.ttest_rel(values[:, 1], values[:, 0])
    assert list(effects["p"]) == pytest.approx([test.pvalue for test in tests], rel=1e-2)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ConvergenceWarning")
@pytest.mark.parametrize("between_people_ppm", [0, 0.002, 0.02, 0.5])
def test_uneven_visits_give_the_estimates_of_statsmodels_mixed_model(between_people_ppm):
    rng = np.random.default_rng(6)
    people = np.repeat(range(16), rng.integers(1, 5, 16))
    ages = rng.uniform(20, 80, 16)[people] + rng.uniform(0, 3, len(people))
    design, _ = design_of("group + age", people, group=np.where(people % 2, "a", "b"), age=ages)
    values = rng.normal(0, between_people_ppm, 16)[people] + rng.normal(0, 0.005, len(people))
    theirs = MixedLM(values, design.matrix().to_numpy(), people).fit(method="powell")
    ours = effects_of(design, values)["estimate_ppm"]
    assert list(ours) == pytest.approx(theirs.fe_params[1:], rel=1e-3)


def test_planted_effects_and_an_interaction_are_found_at_their_size():
    rng = np.random.default_rng(2)
    age, patient = rng.uniform(20, 80, 200), np.arange(200) % 2
    centred = age - age.mean()
    values = 0.02 * patient + 0.001 * centred - 0.0005 * patient * centred
    design, _ = design_of("group * age", group=np.where(patient, "PD", "control"), age=age)
    effects = effects_of(design, values + rng.normal(0, 0.003, 200))["estimate_ppm"]
    expected = {"group[PD]": 0.02, "age": 0.001, "group[PD]:age": -0.0005}
    assert effects.to_dict() == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("most_visits", [1, 4])
def test_under_the_null_one_p_in_twenty_is_below_five_percent(most_visits):
    rng = np.random.default_rng(3)
    people = np.repeat(range(16), rng.integers(1, most_visits + 1, 16))
    ages = rng.uniform(20, 80, 16)[people] + rng.uniform(0, 3, len(people))
    design, _ = design_of("group + age", people, group=np.where(people % 2, "a", "b"), age=ages)
    draws = (
        rng.normal(0, 0.02, 16)[people] + rng.normal(0, 0.005, len(people)) for _ in range(200)
    )
    p = np.concatenate([effects_of(design, values)["p"] for values in draws])
    assert 0.025 < np.mean(p < 0.05) < 0.08
    assert stats.kstest(p, "uniform").pvalue > 0.01


def test_q_is_the_false_discovery_rate_of_each_term_over_the_rows_that_have_a_fit():
    design, rng = design_of("group + age", group=GROUPS, age=AGES)[0], np.random.default_rng(4)
    rows = [
        {"region": region, "hemisphere": "both", "scan": scan, "mean_ppm": rng.normal(0, 0.01)}
        for region in "abcdef"
        for scan in design.people.index
    ]
    table = pd.DataFrame(rows)
    table.loc[table["region"] == "f", "mean_ppm"] = np.nan
    effects = effect_table(fit_regions(table, design), design)
    for _, family in effects[effects["region"] != "f"].groupby("term"):
        assert list(family["q"]) == pytest.approx(stats.false_discovery_control(family["p"]))
    assert effects[effects["region"] == "f"]["q"].isna().all()


def test_values_are_read_as_people_type_them():
    groups = ["Patient", " patient", "HC", "hc ", "HC", "patient", "HC", "patient"]
    ages = ["23,5", " 31", "38.0", "44 ", "n/a", "52", "58", "61"]
    design, notes = design_of("Group + age", group=groups, age=ages)
    assert design.levels == {"group": ("HC", "patient")}
    assert list(design.values["age"]) == [23.5, 31, 38, 44, 52, 58, 61]
    assert "'Patient' and 'patient' were taken as one level" in " ".join(notes)
    assert "for want of age: sub-05" in " ".join(notes)
    design, _ = design_of("group", levels=["group=PATIENT"], group=groups)
    assert list(design.matrix()) == ["intercept", "group[HC]"]


def test_wide_letters_and_a_full_stop_make_no_new_level():
    design, _ = design_of("group", group=["HC", "PD"] * 5 + ["\uff28\uff23", "PD."])
    assert design.levels == {"group": ("HC", "PD")}


@pytest.mark.parametrize(
    ("model", "columns", "message"),
    [
        ("agee", {}, "Did you mean 'age'"),
        ("__import__('os').getcwd()", {}, "not a column's name"),
        ("age + (1|participant)", {}, "random intercept"),
        ("score", {"score": [*AGES[:11], "unknown"]}, "'unknown' for sub-12"),
        ("age + months", {"months": [12 * age for age in AGES]}, "months follows from age"),
        ("group + site", {"site": ["x", "y"] * 6}, "confounded"),
        ("name", {"name": list("abcdefghijkl")}, "too few people"),
        ("sex", {"sex": ["F"] * 12}, "have one value"),
    ],
)
def test_a_model_that_cannot_be_fitted_gets_a_plain_message(model, columns, message):
    with pytest.raises(BidsQsmError) as raised:
        design_of(model, group=GROUPS, age=AGES, **columns)
    assert message in str(raised.value)


@pytest.mark.parametrize("column", ["site", "protocol"])
def test_a_group_that_is_confounded_outside_the_model_is_named(column):
    _, notes = design_of("group", group=GROUPS, **{column: ["x", "y"] * 6})
    assert f"group is confounded with {column}" in " ".join(notes)
    assert design_of("group", group=GROUPS, **{column: ["x"] * 6 + ["y"] * 6})[1] == []


def test_permutations_find_the_planted_voxels_alone_and_are_seeded():
    matrix = design_of("group + age", group=GROUPS, age=AGES)[0].matrix()
    maps = np.random.default_rng(5).normal(0, 0.005, (12, 300))
    maps[1::2, :5] += 0.04
    (group, age), again = (list(permutation_tests(maps, matrix, 200)) for _ in range(2))
    assert np.flatnonzero(group.p < 0.05).tolist() == [0, 1, 2, 3, 4]
    assert group.effect_ppm[:5].mean() == pytest.approx(0.04, rel=0.1)
    assert age.p.min() > 0.05
    np.testing.assert_array_equal(group.p, again[0].p)
