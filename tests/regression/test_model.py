import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from statsmodels.regression.mixed_linear_model import MixedLM

from bids_qsm.errors import BidsQsmError
from bids_qsm.regression.contrasts import contrasts_of
from bids_qsm.regression.design_building import make_design
from bids_qsm.regression.formula import parse_formula
from bids_qsm.regression.regions import effect_table, fit_regions
from bids_qsm.workflows.group.model import fit_study

GROUPS = ["control", "patient"] * 6
AGES = [23, 31, 38, 44, 47, 52, 58, 61, 66, 70, 74, 79]


def design_of(model, people=None, levels=(), sessions=None, **columns):
    table = pd.DataFrame(columns).astype(str).rename(index=lambda n: f"sub-{n + 1:02d}")
    people, sessions = (
        pd.Series(list(table.index) if given is None else given, table.index)
        for given in (people, sessions)
    )
    formula, notes = parse_formula(model, levels, list(table)), []
    return make_design(formula, table, people, sessions, notes), notes


def effects_of(design, values, **further):
    scans = [f"sub-{n + 1:02d}" for n in range(len(values))]
    rows = {"region": "a", "hemisphere": "both", "scan": scans, "mean_ppm": values, **further}
    models = fit_regions(pd.DataFrame(rows), design)
    return effect_table(models, design, contrasts_of(design)).set_index("term")


def test_two_groups_give_students_t_and_one_covariate_the_textbook_line():
    values = np.random.default_rng(0).normal(0.1, 0.02, 12)
    row = effects_of(design_of("group", group=GROUPS)[0], values).loc["group[patient]"]
    test = stats.ttest_ind(values[1::2], values[::2])
    expected = (test.statistic, test.pvalue, *test.confidence_interval())
    assert list(row[["t", "p", "ci_low_ppm", "ci_high_ppm"]]) == pytest.approx(expected)
    row = effects_of(design_of("age", age=AGES)[0], values).loc["age"]
    line = sm.OLS(values, sm.add_constant(AGES)).fit(cov_type="HC2")
    assert list(row[["estimate_ppm", "se"]]) == pytest.approx((line.params[1], line.bse[1]))


def test_a_regions_own_value_stands_on_the_right_and_a_score_on_the_left():
    chi, volume, score = np.random.default_rng(3).normal(10, 1, (3, 12))
    age = np.subtract(AGES, np.mean(AGES))
    for model, outcome, columns in (
        ("volume_mm3 + age", chi, [volume, age]),
        ("MMSE ~ mean_ppm + age", score, [chi, age]),
        ("log(volume_mm3) ~ log(MMSE) + age^2", np.log(volume), [np.log(score), age, age**2]),
    ):
        effects = effects_of(design_of(model, age=AGES, MMSE=score)[0], chi, volume_mm3=volume)
        theirs = sm.OLS(outcome, sm.add_constant(np.transpose(columns))).fit(cov_type="HC2")
        assert list(effects["estimate"]) == pytest.approx(theirs.params[1:])
        assert list(effects["se"]) == pytest.approx(theirs.bse[1:])


def test_the_baseline_is_a_covariate_and_no_outcome():
    values, people = np.random.default_rng(5).normal(0.1, 0.02, (12, 2)), np.repeat(range(12), 2)
    columns = {"arm": np.repeat(GROUPS, 2)[1:], "days_since_first_visit": ([0, 90] * 12)[1:]}
    sessions = (["screening", "end"] * 12)[1:]
    design, notes = design_of(
        "arm + baseline(mean_ppm)", people[1:].astype(str), (), sessions, **columns
    )
    chosen, _ = design_of(
        "baseline(mean_ppm)", people, ["session=b"], ["a", "b"] * 12, session=["a", "b"] * 12
    )
    assert chosen.firsts.index[0] == "sub-02"
    assert "for want of a baseline: sub-0." in " ".join(notes)
    matrix = np.column_stack([np.ones(11), np.arange(1, 12) % 2, values[1:, 0]])
    theirs = sm.OLS(values[1:, 1], matrix).fit()
    assert list(effects_of(design, values.ravel()[1:])["estimate"]) == pytest.approx(
        theirs.params[1:]
    )


@pytest.mark.parametrize(
    ("left", "family"),
    [("n_microbleeds", "Poisson"), ("count(falls)", "Poisson"), ("fell", "Binomial")],
)
def test_counts_and_two_levels_get_their_own_models(left, family):
    rng = np.random.default_rng(6)
    age, counts = rng.uniform(20, 80, 80), rng.negative_binomial(1, 0.4, 80)
    design, _ = design_of(
        f"{left} ~ age", age=age, falls=counts, fell=np.where(counts, "yes", "no")
    )
    row = effects_of(design, age, n_microbleeds=counts).loc["age"]
    values = counts if family == "Poisson" else counts > 0
    theirs = sm.GLM(values, sm.add_constant(age), getattr(sm.families, family)()).fit(
        cov_type="HC0"
    )
    assert (row["estimate"], row["ratio"]) == pytest.approx(
        (theirs.params[1], np.exp(theirs.params[1]))
    )
    assert row["se"] == pytest.approx(theirs.bse[1], rel=0.05)


def test_an_outcome_that_is_the_persons_own_is_explained_between_people():
    rng, people = np.random.default_rng(8), np.repeat(range(40), 2)
    chi = rng.normal(size=40)
    score, noisy = (chi + rng.normal(0, 0.3, 40))[people], chi[people] + rng.normal(0, 0.1, 80)
    columns = {"MMSE": score, "status": np.where(score > 0, "converter", "stable")}
    for model, levels in (("MMSE ~ mean_ppm", ()), ("status ~ mean_ppm", ["status=stable"])):
        design, _ = design_of(model, people, levels, [0, 1] * 40, **columns)
        row = effects_of(design, noisy).loc["mean_ppm"]
        assert (row["estimate"] > 0.9, row["p"] < 0.05) == (True, True)


def test_a_single_visit_in_a_cell_gives_no_certain_odds_ratio():
    # A word is a person's answers, a letter for each visit.
    arms = {"placebo": "n n y ny y", "drug": "nn yy yy nn n"}
    visits = [
        (f"{arm}{person}", arm, session, {"y": "yes", "n": "no"}[answer])
        for arm, words in arms.items()
        for person, word in enumerate(words.split())
        for session, answer in enumerate(word)
    ]
    people, arms, sessions, answers = map(list, zip(*visits, strict=True))
    design, _ = design_of(
        "fell ~ arm * time", people, (), sessions, arm=arms, time=sessions, fell=answers
    )
    effects = effects_of(design, np.ones(len(visits)))
    assert effects["ratio"].between(0.01, 100).all()
    assert (effects["p"] > 0.05).all()


def test_a_group_without_any_event_has_a_finite_ratio():
    design, counts = design_of("n_rims ~ group", group=GROUPS)[0], np.array([0, 3, 0, 5] * 3)
    row = effects_of(design, counts, n_rims=counts).loc["group[patient]"]
    assert row["ratio"] == pytest.approx(24.5 / 0.5, rel=1e-3)
    assert row["se"] == pytest.approx((1 / 0.5 + 1 / 24.5) ** 0.5, rel=1e-3)


@pytest.mark.parametrize(("followed", "is_significant"), [(2, False), (12, True)])
def test_counts_that_agree_exactly_are_no_certainty(followed, is_significant):
    # In each arm two people have one visit, and the rest two. Each on the drug gains one.
    visits = [
        (f"{arm}{person}", arm, session, 1 + person % 2 + session * (arm == "drug"))
        for arm in ("placebo", "drug")
        for person in range(followed + 2)
        for session in range(1 + (person < followed))
    ]
    people, arms, sessions, counts = map(list, zip(*visits, strict=True))
    design, _ = design_of(
        "n_microbleeds ~ arm * time", people, (), sessions, arm=arms, time=sessions
    )
    row = effects_of(design, counts, n_microbleeds=counts).filter(like=":", axis="index").iloc[0]
    assert (row["p"] < 0.05) == is_significant


def test_a_person_who_alone_makes_an_effect_is_named():
    design, _ = design_of("group", group=["patient"] * 5 + ["control"] * 45)
    values = np.random.default_rng(1).normal(size=50)
    for added, person in (
        (15 * (np.arange(50) == 2), "sub-sub-03"),
        (3 * (np.arange(50) < 5), None),
    ):
        assert effects_of(design, values + added).loc["group[patient]", "rests_on"] == person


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


def test_q_is_the_false_discovery_rate_of_each_term_over_the_rows_that_have_a_fit():
    design, rng = design_of("group + age", group=GROUPS, age=AGES)[0], np.random.default_rng(4)
    rows = [
        {"region": region, "hemisphere": "both", "scan": scan, "mean_ppm": rng.normal(0, 0.01)}
        for region in "abcdef"
        for scan in design.people.index
    ]
    table = pd.DataFrame(rows)
    table.loc[table["region"] == "f", "mean_ppm"] = np.nan
    effects = effect_table(fit_regions(table, design), design, contrasts_of(design))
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
        ("iron ~ age", {}, "'iron' is not a measured column"),
        ("agee", {}, "Did you mean 'age'"),
        ("__import__('os').getcwd()", {}, "not a column's name"),
        ("age + (1|participant)", {}, "random intercept"),
        ("age + (1 + age|site)", {}, "Nothing allows for site"),
        ("log(score)", {"score": [0, *AGES[1:]]}, "no logarithm"),
        ("group^2", {}, "needs numbers"),
        ("age + mean_ppm", {}, "both sides of ~"),
        ("baseline(mean_ppm) ~ age", {}, "cannot stand left"),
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


def test_a_site_that_is_modelled_calls_for_no_advice():
    sites = ["x", "y"] * 5 + ["y", "y"]
    assert "Add site" in " ".join(design_of("group", group=GROUPS, site=sites)[1])
    assert design_of("group + site", group=GROUPS, site=sites, protocol=sites)[1] == []


def test_three_levels_give_welchs_anova_every_pair_and_standardised_effects():
    values, arms = np.random.default_rng(7).normal(0.1, 0.02, (4, 3)), ["low", "placebo", "high"]
    effects = effects_of(design_of("arm", arm=arms * 4)[0], values.ravel())
    assert list(effects.index) == ["arm[high]", "arm[low]", "arm[low - high]", "arm"]
    welch = stats.f_oneway(*values.T, equal_var=False)
    assert effects.loc["arm", "p"] == pytest.approx(welch.pvalue, abs=0.03)
    pair, difference = effects.loc["arm[low - high]"], np.mean(values[:, 0] - values[:, 2])
    assert pair["cohen_d"] == pytest.approx(difference / values.var(0, ddof=1).mean() ** 0.5)


def test_each_groups_own_change_is_its_paired_t():
    values = np.random.default_rng(8).normal(0.1, 0.02, (12, 2))
    columns = {"group": np.repeat(GROUPS, 2), "session": ["ses-pre", "ses-post"] * 12}
    design, _ = design_of("group * session", np.repeat(range(12), 2), **columns)
    row = effects_of(design, values.ravel()).loc["session[ses-post] | group[patient]"]
    test = stats.ttest_rel(values[1::2, 1], values[1::2, 0])
    assert list(row[["t", "df", "p"]]) == pytest.approx([test.statistic, 5, test.pvalue], rel=1e-4)


@pytest.mark.parametrize("model", ["group + session", "group * session"])
@pytest.mark.parametrize("twice", [(0, 1), (1, 3)])
def test_two_people_seen_twice_cost_only_the_terms_of_time(model, twice):
    people, rng = np.array([*range(30), *twice]), np.random.default_rng(9)
    design, _ = design_of(
        model, people, group=np.take(GROUPS, people % 2), session=[*"a" * 30, *"bb"]
    )
    effects = effects_of(design, rng.normal(0, 0.02, 30)[people] + rng.normal(0, 0.005, 32))
    assert effects.loc["group[patient]", "df"] > 25
    assert effects.drop("group[patient]")["p"].isna().all()
    assert effects.drop("group[patient]")["note"].str.contains("too few|no one").all()


@pytest.mark.parametrize(
    ("cells", "first"),
    [
        (["ses-followup", "ses-baseline"], "ses-baseline"),
        (["ses-12m", "ses-BL"], "ses-BL"),
        (["post", "pre"], "pre"),
        (["ses-10", "ses-2"], "ses-2"),
    ],
)
def test_time_runs_forwards(cells, first):
    assert design_of("session", session=cells * 6)[0].levels["session"][0] == first
    choice = [f"session={cells[0].removeprefix('ses-')}"]
    assert design_of("session", None, choice, session=cells * 6)[0].levels["session"][0] == cells[0]


@pytest.mark.parametrize(
    ("name", "cells", "read"),
    [
        ("age", ["44 y", "51y", "38 years", "060Y", "47", "52"], [44, 51, 38, 60, 47, 52]),
        ("age", ["44", "999", "-99", "99", "47", "?"], [44, 99, 47]),
        ("score", ["4", "999", "-99", "0", "17", "."], [4, 0, 17]),
        ("dose", ["400", "999", "0", "1200", "800", "-"], [400, 999, 0, 1200, 800]),
        ("dose", ["1,200", "800.5", "950", "2,400"], [1200, 800.5, 950, 2400]),
        ("dose", ["1,200,000", "800", "9,500", "7"], [1200000, 800, 9500, 7]),
        ("ratio", ["1,200", "0,800", "2", "1,450"], [1.2, 0.8, 2, 1.45]),
        ("ratio", ["1.200", "1.800", "2", "1.450"], [1.2, 1.8, 2, 1.45]),
        (
            "smoker",
            ["Y", "yes", "No", "n", "yes", "No", "-"],
            [*["yes"] * 2, "No", "No", "yes", "No"],
        ),
        ("amyloid", ["+", "-", "-", "+", "?"], ["+", "-", "-", "+"]),
        ("field", ["3T", "7T", "3T", "7T"], ["3T", "7T", "3T", "7T"]),
    ],
)
def test_clear_cells_are_read(name, cells, read):
    design, notes = design_of(name, **{name: cells * 2})
    assert list(design.values[name]) == read * 2
    assert ("taken as missing" in " ".join(notes)) == (len(read) < len(cells))


@pytest.mark.parametrize(
    ("cells", "named"),
    [
        (["1,200", "800", "950"], "'1,200' for sub-01"),
        (["1.200", "800", "950"], "'1.200' for sub-01"),
        (["44 y", "18 mo", "31"], "'18 mo' for sub-02"),
    ],
)
def test_unclear_cells_are_named(cells, named):
    with pytest.raises(BidsQsmError, match=named):
        design_of("x", x=cells * 4)


def test_a_new_lesion_does_not_pass_for_a_change_in_the_others():
    people, sessions = np.repeat(list("abcdef"), 2), ["ses-1", "ses-2"] * 6
    design, _ = design_of("lesion_mean_ppm ~ session", people, sessions=sessions, session=sessions)
    scans, rng = list(design.visits.index), np.random.default_rng(0)
    rows = [
        (scan, unit, ppm + rng.normal(0, 1e-4))
        for scan, session in zip(scans, sessions, strict=True)
        for unit, ppm in enumerate([0.05, 0.03] + [0.0] * (session == "ses-2"))
    ]
    units = pd.DataFrame(rows, columns=["scan", "unit", "lesion_mean_ppm"])
    totals, notes = pd.DataFrame({"scan": scans, "region": "lesions", "hemisphere": "both"}), []
    totals["lesion_mean_ppm"] = 0.04
    study = fit_study(design, {"lesions": totals}, units, (), notes)
    assert study.atlases["lesions"].effects["estimate"].iloc[0] == pytest.approx(0, abs=2e-4)
    assert "6 of 30 rows, in sub-02, sub-04" in " ".join(notes)
