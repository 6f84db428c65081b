"""The calls that the manual shows for times to an event, ratios, several arms, rules, strata and doses."""

import functools
import gzip
import html
import inspect
import io
import pickle
import zipfile

import design_studies as studies
import numpy as np
import pandas as pd
import pytest
from design_studies import SURV, true_risk
from matplotlib.figure import Figure
from matplotlib.text import Text
from pandas.testing import assert_frame_equal
from plain_studies import assert_starts_with, null_data, quick_fit
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import cfimp

ROWS, TREES = 1000, 100
ESTIMATE = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
SUBGROUP = [*ESTIMATE, "n", "n_treated", "n_control", "p_interaction"]
NEW = pd.DataFrame({"x1": [-1.0, 1.0], "x2": 0.0, "site": "north"}, index=["low", "high"])


@pytest.fixture(scope="module")
def fits():
    """Each kind of study, fitted when it is first asked for."""
    return functools.cache(lambda kind: studies.fit_study(kind, ROWS, TREES))


def assert_labels(table, name, rows, columns=ESTIMATE):
    assert type(table) is pd.DataFrame
    assert list(table.index.names) == (name if isinstance(name, list) else [name])
    assert_starts_with(table.index, rows)
    assert_starts_with(table.columns, columns)


def assert_near(table, truth, within, column="estimate"):
    np.testing.assert_allclose(table[column].iloc[: np.size(truth)], truth, atol=within)


def codes(fit, level=None):
    return {caveat.code for caveat in fit.caveats if level in (None, caveat.level)}


# Names and signatures

DESIGN = "propensity_known strata subset reference scale horizon measure missing_outcome benefit level_labels"
#: Each callable's positional arguments, in order, and the keyword-only ones.
SIGNATURES = {
    "fit": ("formula data", DESIGN),
    "read": ("path", "yearfirst"),
    "datasets.pressure_trial": ("n seed", ""),
    "CausalForest.score": ("self X y w y_hat w_hat sample_weight", ""),
    "Fit.interactions": ("self", "scale"),
    "Fit.variation": ("self", "level"),
    "Fit.dose_response": ("self", "level"),
    "Fit.effect_curve": ("self variable", "level"),
    "Fit.predict": ("self data", "model"),
    "Fit.plot": ("self kind by", ""),
    "Fit.report": ("self path", "subgroups labels level_labels participants"),
    "ArmsFit.risks": ("self", "level"),
    "ArmsFit.predict": ("self data", ""),
    "ArmsFit.plot": ("self kind by", ""),
    "ArmsFit.report": ("self path", ""),
    "ArmsFit.save": ("self path", ""),
    "Policy.predict": ("self data", "context"),
    "Policy.value": ("self", "level"),
}
for owner in ("Fit", "ArmsFit"):
    SIGNATURES[f"{owner}.means"] = ("self", "level")
    SIGNATURES[f"{owner}.survival"] = ("self times", "level")
    SIGNATURES[f"{owner}.policy"] = ("self depth cost variables", "")


def test_the_public_names():
    assert {"ArmsFit", "Policy"} <= set(cfimp.__all__)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_and_positions(name):
    signature = inspect.signature(functools.reduce(getattr, name.split("."), cfimp))
    positional, keywords = (names.split() for names in SIGNATURES[name])
    bound = signature.bind(*positional, **{keyword: keyword for keyword in keywords})
    assert all(bound.arguments[argument] == argument for argument in positional)
    signature.bind(**{argument: argument for argument in positional + keywords})


@pytest.mark.slow
def test_mistakes_are_listed_together_and_are_also_pythons_own_errors(fits):
    with pytest.raises(cfimp.CfimpError, match=r"(?s)(?=.*benefit)(?=.*missing_outcome)"):
        quick_fit("y ~ w | .", null_data(100), benefit="up", missing_outcome="guess")
    for call, kind in [
        (lambda: cfimp.fit("y ~ w | .", null_data(100), num_trees=100), TypeError),
        (lambda: fits("arms")["C"], KeyError),
    ]:
        with pytest.raises(kind) as raised:
            call()
        assert isinstance(raised.value, cfimp.CfimpError)


# A time to an event


def true_risks(time):
    return np.array([(true_risk(1, time) + true_risk(0.1, time)) / 2, true_risk(1, time)])


@pytest.mark.slow
def test_the_restricted_mean(fits):
    fit, data = fits("survival"), studies.follow_up_data(ROWS)
    truth = 1 - true_risks(np.linspace(0, 1, 1001)).mean(axis=1)
    assert_labels(fit.means(), "arm", ["treated", "control"])
    assert_near(fit.means(), truth, 0.06)
    assert_near(fit.ate(), truth[0] - truth[1], 0.07)
    assert fit.study.benefit == "higher"
    censored = (data.status == 0) & (data.time < 1)
    np.testing.assert_array_equal(np.isnan(fit.study.seen)[data.time != 1], censored[data.time != 1])
    assert np.isfinite(fit.study.y).all()
    assert "censoring" in codes(fit)


@pytest.mark.slow
def test_the_risk_by_a_horizon(fits):
    fit, (treated, control) = fits("risk"), true_risks(1)
    assert_near(fit.risks(), [treated, control], 0.08)
    assert_frame_equal(fit.risks(), fit.means())
    assert_near(fit.ate(), treated - control, 0.1)
    assert fit.ate().loc["risk_ratio", "estimate"] == pytest.approx(treated / control, abs=0.15)
    assert fit.study.benefit == "lower"
    assert fit.targeting()["estimate"][9] > 0  # the sign is turned
    assert fit.policy(depth=1, cost=0.15).predict(NEW).tolist() == [0, 1]


def test_survival(fits):
    fit, data = fits("risk"), studies.follow_up_data(ROWS)
    table, rows = fit.survival([0.5, 1]), [("treated", 0.5), ("treated", 1), ("control", 0.5), ("control", 1)]
    assert_labels(table, ["arm", "time"], rows, ["risk", *ESTIMATE[1:4], "crude_risk", "at_risk"])
    for column in ("risk", "crude_risk"):
        assert_near(table, true_risks(np.array([0.5, 1])).ravel(), 0.08, column)
    assert table.loc[("control", 0.5), "at_risk"] == ((data.w == 0) & (data.time >= 0.5)).sum()
    assert (fit.survival(times=[0.5, 1], level=0.5)["conf_low"] > table["conf_low"]).all()
    assert fit.survival().loc["control"].index.max() == 1


def test_the_ways_to_write_surv():
    data = studies.follow_up_data(200)
    data = data.assign(days=(100 * data.time).round(), dead=(data.status > 0).astype(int))
    start = pd.Timestamp("2020-01-01")
    data = data.assign(start=start, end=start + pd.to_timedelta(data.days, unit="D"), coded=data.dead + 1)
    data = data.assign(CNSR=1 - data.dead, fate=np.where(data.dead, "dead", "alive"))
    first, *others = (
        quick_fit(f"Surv({outcome}) ~ w | x1", data, horizon=80, measure="rmst").study.y
        for outcome in (
            "days, dead",
            "days, coded",
            "days, CNSR == 0",
            'days, fate == "dead"',
            "end - start, dead",
        )
    )
    for other in others:
        np.testing.assert_array_equal(other, first)
    with pytest.raises(cfimp.CfimpError, match="horizon"):
        quick_fit("Surv(days, dead) ~ w | x1", data)


# A ratio, and subgroups


@pytest.mark.slow
def test_a_ratio(fits):
    fit = fits("ratio")
    assert fit.scale == "ratio"
    assert_labels(fit.ate(), "target", ["all", "treated", "control", "overlap", "risk_ratio", "ratio"])
    assert fit.ate().loc["ratio", "estimate"] == pytest.approx(0.6, abs=0.15)
    assert_near(fit.ate().loc[[fit.target]], -0.24, 0.12)
    assert_near(fit.predict(NEW), [1, 0.2], 0.3)
    assert_near(fit.subgroups("x1 > 0"), [1, 0.2], 0.25)
    assert_near(fit.subgroups("x1 > 0", scale="difference"), [0, -0.48], 0.15)
    assert_near(fit.baseline_risk(bins=2), [0.6, 0.6], 0.25)
    assert 0.3 < fit.projection("x1").loc["x1", "estimate"] < 0.8
    assert "overlap" in codes(fit, "warning") and "additive_scale" not in codes(fit)


def test_scales_and_interactions(fits):
    fit = fits("ratio")
    scales = fit.scales()
    assert_labels(scales, "scale", ["ratio", "difference"], ["p_value", "detected"])
    assert scales["detected"].iloc[:2].all() and (scales["p_value"].iloc[:2] < 0.01).all()
    own, other = fit.interactions(), fit.interactions(scale="difference")
    for table in (own, other):
        assert_labels(table, "variable", ["x1"], ["p_value", "p_adjusted"])
        assert set(table.index) == {"x1", "x2", "site"}
        assert table.loc["x1", "p_value"] < table.loc["x1", "p_adjusted"] < 0.01
    assert own.loc["x1", "p_value"] != other.loc["x1", "p_value"]


def test_the_columns_of_subgroups(fits):
    fit, data = fits("ratio"), studies.ratio_data(ROWS)
    table, high = fit.subgroups("x1 > 0"), data[data.x1 > 0]
    events = ["events_treated", "events_control"]
    assert_labels(table, "x1 > 0", ["False", "True"], [*SUBGROUP, *events, "mean_treated", "mean_control"])
    row, event = table.loc["True"], high.event == "yes"
    assert row[["n", "n_treated", "n_control"]].tolist() == [len(high), high.w.sum(), (~high.w).sum()]
    assert row[events].tolist() == [event[high.w].sum(), event[~high.w].sum()]
    assert row.estimate == pytest.approx(row.mean_treated / row.mean_control)
    assert row.p_interaction < 0.01
    assert np.isnan(fit.subgroups("site").loc["east", "std_error"])


def test_cut_points_and_crossed_subgroups(fits):
    fit, data = fits("ratio"), studies.ratio_data(ROWS)
    bands = fit.subgroups("x1", bins=[-1, 0])
    assert_labels(bands, "x1", ["up to -1", "over -1 to 0", "over 0"], SUBGROUP)
    assert bands["n"].iloc[0] == (data.x1 <= -1).sum()
    crossed = fit.subgroups(["site", "x1"], bins={"x1": [0]})
    assert_labels(crossed, ["site", "x1"], [("east", "up to 0"), ("east", "over 0")], SUBGROUP)
    assert crossed.loc[("north", "over 0"), "n"] == ((data.site == "north") & (data.x1 > 0)).sum()


# Several arms


def test_the_members_of_an_arms_fit(fits):
    fit = fits("arms")
    assert isinstance(fit, cfimp.ArmsFit) and isinstance(fit["A"], cfimp.Fit)
    assert (fit.reference, fit.arms, list(fit), len(fit)) == ("usual", ["A", "B"], ["A", "B"], 2)
    assert [own.study.contrast for own in fit.values()] == [("A", "usual"), ("B", "usual")]
    assert "B" in fit and "usual" not in fit and dict(fit.items())["B"] is fit["B"]
    assert (fit.n, fit.scale, fit.settings.trees, fit.inference) == (900, "difference", TREES, True)
    assert (fit.groups, fit.versions["cfimp"]) == ({}, cfimp.__version__)
    assert fit.heterogeneity_detected and "unconfoundedness" in codes(fit)
    assert all("y ~ arm | x1 + x2" in text for text in (fit.call, repr(fit), fit.summary()))
    assert "Aspirin" in fit.summary() and "<table" in fit._repr_html_()
    assert (fit.study.subset, fit.study.n_read) == ("age >= 18", ROWS)
    assert fit.study.left_out == {"outside the subset": 100}


def test_the_effects_of_several_arms(fits):
    fit = fits("arms")
    assert_labels(fit.means(), "arm", studies.ARMS)
    assert_near(fit.means(), [0, 1, 1], 0.3)
    assert_near(fit.ate().xs("all", level="target"), [1, 1], 0.3)
    assert_near(fit.predict(NEW), [1, 1, -1, 3], 0.6)
    assert fit.predict(NEW).index.tolist() == [("A", "low"), ("A", "high"), ("B", "low"), ("B", "high")]
    assert fit["B"].importance().index[0] == "x1"


TABLES = "ate crude importance decomposition heterogeneity scales interactions variation calibration"
TABLES += " targeting baseline_risk learners baseline_table balance sensitivity"


@pytest.mark.parametrize(
    ("method", "arguments", "options"),
    [(name, (), {}) for name in TABLES.split()]
    + [(name, ("x1",), {"level": 0.9}) for name in ("subgroups", "projection", "effect_curve")]
    + [("predict", (NEW,), {"model": "forest", "level": 0.9})],
)
def test_every_table_gains_a_level_for_the_arm(fits, method, arguments, options):
    fit = fits("arms")
    own = {arm: getattr(fit[arm], method)(*arguments, **options) for arm in ("A", "B")}
    assert_frame_equal(getattr(fit, method)(*arguments, **options), pd.concat(own, names=["arm"]))


@pytest.mark.parametrize(
    ("propensity", "chance"),
    [
        ("equal", 1 / 2),
        ({"usual": 0.4, "A": 0.3, "B": 0.3}, 3 / 7),
        ({"usual": 0.4, "A": "p", "B": "p"}, 3 / 7),
    ],
)
def test_the_known_chances_of_several_arms(propensity, chance):
    data = studies.arms_data(300).assign(p=0.3)
    fit = quick_fit("y ~ arm | x1 + x2", data, reference="usual", propensity=propensity)
    np.testing.assert_allclose(fit["A"].centering.w_hat, chance)


@pytest.mark.slow
def test_the_risks_of_several_arms_in_the_datas_own_coding(tmp_path):
    data = studies.follow_up_data(600)
    data["w"] *= 1 + data.index % 2
    fit = quick_fit(f"{SURV} ~ w | x1", data, reference=0, horizon=1, measure="risk")
    assert (fit.reference, fit.arms) == (0, [1, 2])
    assert_labels(fit.risks(), "arm", [0, 1, 2])
    assert_near(fit.risks(), true_risks(1)[[1, 0, 0]], 0.15)
    assert fit.survival([1]).index.tolist() == [(0, 1), (1, 1), (2, 1)]
    assert fit.plot("survival").axes
    for copy in (cfimp.load(fit.save(tmp_path / "arms.cfimp")), pickle.loads(pickle.dumps(fit))):
        assert_frame_equal(copy.survival([1]), fit.survival([1]))


# Whom to treat


@pytest.mark.slow
def test_a_rule_for_two_arms(fits):
    fit, data = fits("missing"), studies.missing_data(ROWS)
    policy = fit.policy(depth=1, cost=1, variables=["x1"])
    assert isinstance(policy, cfimp.Policy) and (policy.depth, policy.cost) == (1, 1)
    assert_labels(policy.rules, "leaf", [0, 1], ["rule", "arm", "n", "effect"])
    assert (set(policy.rules["arm"]), policy.rules["n"].sum()) == ({0, 1}, ROWS)
    assert all("x1" in rule and rule in str(policy) for rule in policy.rules["rule"])
    assert policy.predict(data=NEW).to_dict() == {"low": 0, "high": 1}
    assert (policy.predict() == (data.x1 > 0)).mean() > 0.8
    assert_labels(policy.value(), "policy", ["rule", "treat_all", "treat_none", "gain"])
    assert_near(policy.value(), [0.4, 0, 0, 0.4], 0.3)
    assert policy.value(level=0.5)["conf_low"]["gain"] > policy.value()["conf_low"]["gain"]
    assert policy.recommended
    assert not any("x1" in rule for rule in fit.policy(variables=["x2"]).rules["rule"])
    assert not fit.policy(cost=100).recommended
    with pytest.raises(cfimp.CfimpError, match="benefit"):
        fits("strata").policy()


def test_a_rule_for_several_arms(fits):
    fit = fits("arms")
    policy = fit.policy()
    assert (policy.depth, policy.levels, policy.predict(NEW).tolist()) == (2, studies.ARMS, ["A", "B"])
    assert_labels(policy.value(), "policy", ["rule", "treat_all", "treat_none", "gain", "all: A", "all: B"])
    assert_near(policy.value(), [2, 1, 0, 1, 1, 1], 0.35)
    assert fit.policy(1, {"A": 5, "B": 0}).predict(NEW).tolist() == ["usual", "B"]


# Strata, missing outcomes and a dose


def test_strata(fits):
    fit = fits("strata")
    assert fit.study.strata_names == ("block",) and "strata" in codes(fit)
    assert fit.ate().loc["all", "estimate"] == pytest.approx(1, abs=0.3)
    assert fit.crude().loc["crude", "estimate"] > 2


def test_the_ways_to_give_strata_and_clusters():
    data = studies.strata_data(200).assign(half=np.arange(200) // 100)
    marked = quick_fit("y ~ w | x1 + strata(site, half) | cluster(block)", data)
    given = quick_fit("y ~ w | x1", data, strata=["site", "half"], cluster="block")
    assert (marked.study.strata_names, marked.study.sampling.cluster_name) == (("site", "half"), "block")
    assert_frame_equal(marked.ate(), given.ate())
    assert quick_fit("y ~ w | x1 | C(block)", data).study.strata_names == ("block",)


def test_adjusted_missing_outcomes_and_an_estimated_propensity(fits):
    fit, data = fits("missing"), studies.missing_data(ROWS)
    assert (fit.n, fit.study.left_out) == (ROWS, {}) and fit.study.index.equals(data.index)
    np.testing.assert_array_equal(fit.study.seen, data.y)
    assert np.isfinite(fit.study.y).all()
    assert fit.ate().loc["all", "estimate"] == pytest.approx(1, abs=0.25)
    assert fit.crude().loc["crude", "estimate"] < 0.7
    assert fit.study.sampling.propensity is None
    np.testing.assert_allclose(fit.centering.w_hat, data.p)
    assert quick_fit("y ~ w | x1", data, missing_outcome="drop").n == data.y.count()


@pytest.mark.slow
def test_dose_response(fits):
    table = fits("dose").dose_response()
    assert_labels(table, "mg", [])
    ends = studies.dose_data(ROWS).mg.quantile([0.025, 0.975])
    np.testing.assert_allclose([table.index.min(), table.index.max()], ends, atol=0.2)
    np.testing.assert_allclose(table["estimate"], table.index, atol=0.5)
    assert (fits("dose").dose_response(level=0.5)["conf_low"] > table["conf_low"]).all()
    for refused in (fits("dose").means, fits("dose").survival, fits("missing").dose_response):
        with pytest.raises(cfimp.CfimpError):
            refused()


# The new members of any fit


def test_the_verdict_and_the_size_of_the_variation(fits):
    fit = fits("missing")
    tests = fit.heterogeneity()
    assert_labels(tests, "test", ["sequential", "calibration", "rate", "scan", "overall"])
    assert (tests.loc[["scan", "overall"], "p_value"] < 0.01).all()
    assert fit.scales().loc["difference", "p_value"] == tests.loc["overall", "p_value"]
    table = fit.variation()
    assert_labels(table, "measure", ["sd", "detectable"])
    assert_near(table, 1, 0.25)
    assert table["estimate"]["detectable"] == pytest.approx(5.6 * fit.ate()["std_error"]["all"], rel=0.4)
    assert fit.variation(level=0.5)["conf_low"]["sd"] > table["conf_low"]["sd"]
    assert fit.has_intervals and not fits("risk").has_intervals


def test_effect_curve(fits):
    table = fits("missing").effect_curve("x1")
    assert_labels(table, "x1", [])
    assert table.index.min() < -1.5 and table.index.max() > 1.5
    np.testing.assert_allclose(table["estimate"], 1 + table.index, atol=0.6)
    assert (fits("missing").effect_curve(variable="x1", level=0.5)["conf_low"] > table["conf_low"]).all()


def test_the_models_behind_predict(fits):
    fit = fits("missing")
    assert_frame_equal(fit.predict(NEW), fit.predict(NEW, model="ensemble"))
    assert_near(fit.predict(NEW), [0, 2], 0.4)
    np.testing.assert_array_equal(fit.predict()["estimate"], fit.predicted_effects)
    np.testing.assert_array_equal(fit.predict(model="forest")["estimate"], fit.effects)
    assert not np.allclose(fit.predicted_effects, fit.effects)
    for forest_alone in (fits("strata"), fits("risk")):
        np.testing.assert_array_equal(forest_alone.predicted_effects, forest_alone.effects)
    assert fit.uses_ensemble and not fits("strata").uses_ensemble


def test_learners(fits):
    table = fits("dose").learners()
    assert_labels(table, ["target", "learner"], [], ["r2", "weight"])
    for target in ("outcome", "treatment", "effect"):
        assert table.loc[(target, "stack"), "r2"] > 0.05
        assert 0 <= table.loc[(target, "forest"), "weight"] <= 1


def test_the_fields_of_a_study_that_are_meant_for_use(fits):
    study, data = fits("ratio").study, studies.ratio_data(ROWS)
    assert (study.formula, study.outcome, study.treatment) == ("event ~ w | x1 + x2 + site", "event", "w")
    assert (study.contrast, study.n_read, study.left_out) == (("True", "False"), ROWS, {})
    assert (study.strata_names, study.subset, study.labels) == ((), None, {})
    assert (list(study.variables), study.terms["Setting"]) == (["x1", "x2", "site"], ("x2", "site"))
    np.testing.assert_array_equal([study.y, study.seen, study.w], [data.event == "yes"] * 2 + [data.w])
    assert any("seen" in note for note in fits("missing").study.notes)


def test_a_classifier_a_pipeline_or_a_dict_for_centering():
    data = null_data(300)
    data["w"] = (data.x1 + data.x2 > 0).astype(int)
    pipeline = make_pipeline(StandardScaler(), LogisticRegression())
    fit = quick_fit("y ~ w | x1 + x3", data, centering=pipeline)
    assert np.corrcoef(fit.centering.w_hat, data.x1)[0, 1] > 0.9
    models = {"outcome": DummyRegressor(strategy="constant", constant=5), "treatment": DummyClassifier()}
    centering = quick_fit("y ~ w | x1 + x3", data, centering=models).centering
    np.testing.assert_allclose(centering.y_hat, 5)
    np.testing.assert_allclose(centering.w_hat, data.w.mean(), atol=0.1)
    mixed = quick_fit("x3 ~ w | x1 + x3b", data.assign(x3b=data.x3), centering={"outcome": Ridge()})
    np.testing.assert_allclose(mixed.centering.y_hat, data.x3, atol=0.05)


@pytest.mark.slow
def test_the_new_caveats():
    data = null_data(400)
    rare = data.assign(y=(data.index < 6).astype(int))
    dummies = data.join(pd.get_dummies(data.index % 3, prefix="site", dtype=int))
    curved = data.assign(mg=data.x1 + data.x2, y=(data.x1 + data.x2) ** 2 + 0.2 * data.x3)
    risk_factor = null_data(1000).eval("y = exp(x1 + 0.1 * x2) * (1 + 2 * w)")
    for code, fit in {
        "few_events": quick_fit("y ~ w | .", rare),
        "not_tested": quick_fit("y ~ w | .", data[:60]),
        "dummy_columns": quick_fit("y ~ w | .", dummies),
        "dose_shape": quick_fit("y ~ mg | x1 + x3", curved),
        "scale_matters": quick_fit("y ~ w | x1 + x3", risk_factor, centering="stack", propensity=0.5),
    }.items():
        assert code in codes(fit)


# Formulas


@pytest.fixture(scope="module")
def table():
    data = null_data(120).rename(columns={"x1": "a", "x2": "b", "x3": "c"})
    return data.assign(age=np.arange(120) // 2 + 20, g=np.arange(120) % 3, site=["east", "north"] * 60)


@pytest.mark.parametrize(
    ("terms", "variables"),
    [
        ("a:b + c/age + g %in% a", "a b c age g"),
        ("(a + b + c)^2", "a b c"),
        ("(. - age - g - site)^2", "a b c"),
        ("a*b + c - a:b - a:c + 0", "a b c"),
        ("a*b - a - 1", "a b"),
        ("poly(a, 2) + splines::ns(b, 3) + bs(c) + cr(age) + 1", "a b c age"),
        ("rcs(a, 4) + s(b, by = site) + te(c, age)", "a b site c age"),
    ],
)
def test_terms_from_a_regression_in_r(table, terms, variables):
    study = quick_fit(f"y ~ w | {terms}", table).study
    assert set(study.terms) == set(variables.split())
    np.testing.assert_array_equal(study.X[:, study.variables["a"]], table[["a"]])


def test_factors_and_bands(table):
    bands = {
        'cut(age, c(40, 60), labels = c("young", "middle", "old"))': {"young": 42, "middle": 40, "old": 38},
        "cut(age, c(0, 40, Inf))": {"(0,40]": 42, "(40,Inf]": 78},
        "cut(age, c(20, 40, 90), include.lowest = TRUE)": {"[20,40]": 42, "(40,90]": 78},
        "cut(age, c(0, 40, 90), right = FALSE)": {"[0,40)": 40, "[40,90)": 80},
        'cut(age, c(0, 40, 70), labels = c("young", "old"))': {"young": 42, "old": 60},
        "cut(age, 3, labels = 1:3)": {"1": 40, "2": 40, "3": 40},
        'factor(g, levels = 0:2, labels = c("no", "yes", "yes"))': {"no": 40, "yes": 80},
        "factor(g, levels = c(2, 0, 1), ordered = TRUE)": {"2": 40, "0": 40, "1": 40},
    }
    for term, counts in bands.items():
        found = quick_fit(f"y ~ w | a + {term}", table).study
        column, values = found.names.columns[1], found.X[:, 1]
        assert {level: (values == k).sum() for k, level in enumerate(column.levels)} == counts, term
        assert list(column.levels) == list(counts), term
    assert column.ordered
    numbered = quick_fit("y ~ w | cut(age, c(0, 40, 90), labels = FALSE)", table).study.X[:, 0]
    np.testing.assert_array_equal(numbered, 1 + (table.age > 40))


def test_comparisons_relevel_and_a_function_of_ones_own(table):
    formula = "y > 0 ~ g > 0 | relevel(site, ref = 'north') + log(a) + I(age %in% 20:29)"
    study = quick_fit(formula, table, context={"log": np.tanh}).study
    np.testing.assert_array_equal([study.y, study.w], [table.y > 0, table.g > 0])
    assert study.names.columns[0].levels == ("north", "east")
    np.testing.assert_allclose(study.X[:, 1], np.tanh(table.a))
    np.testing.assert_array_equal(study.X[:, 2], table.age < 30)
    slopes = quick_fit("y ~ w | site + a", table).projection("relevel(site, 'north')")
    assert slopes.index[1].endswith("[east]")


# Figures and reports


def words_in(figure):
    assert isinstance(figure, Figure) and figure.axes
    return " ".join(text.get_text() for text in figure.findobj(Text))


@pytest.mark.parametrize(
    ("study", "kind", "by"),
    [
        ("ratio", "findings", ["x2 > 0"]),
        ("ratio", "importance", "variable"),
        ("ratio", "subgroups", {"x2": [0]}),
        ("ratio", "effect_curve", ["x1", "x2"]),
        ("ratio", "policy", "x1"),
    ],
)
def test_plot_takes_by_and_labels(fits, study, kind, by):
    figure = fits(study).plot(kind, by, labels={"x1": "Ferritin", "x2": "Albumin"})
    assert ("Albumin" if kind in ("importance", "subgroups", "effect_curve") else "Ferritin") in words_in(
        figure
    )


@pytest.mark.parametrize("kind", ["findings", "importance", "arms", "flow", "balance", "targeting", "policy"])
def test_the_plots_of_several_arms(fits, kind):
    figure = fits("arms").plot(kind=kind, labels={"x1": "Ferritin"}, level_labels={"arm": {"B": "Brufen"}})
    assert ("Ferritin" if kind in ("findings", "balance") else "Brufen") in words_in(figure)


@pytest.mark.slow
def test_the_other_plots(fits):
    assert "years" in words_in(fits("survival").plot("survival"))
    assert "mmHg" in words_in(fits("dose").plot("dose_response"))
    assert "volunteers" in words_in(fits("dose").plot("flow", participants="volunteers")).lower()
    assert fits("ratio").plot("arms").axes
    image = io.BytesIO()
    fits("arms").plot().savefig(image, format="png")
    assert image.getvalue().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_options_of_a_report_in_word(fits, tmp_path):
    pytest.importorskip("docx")
    path = fits("missing").report(
        tmp_path / "study.docx",
        subgroups=["x1 > 0.25", {"x2": [0.75]}, ["x1 > 0", "x2 > 0"]],
        labels={"y": "Grip (kg)"},
        level_labels={"w": {0: "Sham", 1: "Tonic"}},
        participants="volunteers",
        page_size="Letter",
    )
    with zipfile.ZipFile(path) as file:
        text = html.unescape(file.read("word/document.xml").decode())
        assert any(name.startswith("word/media/") for name in file.namelist())
    assert path == tmp_path / "study.docx"
    for expected in ("<w:tbl>", "0.25", "0.75", "Grip", "Sham", "Tonic", "volunteers", 'w:w="12240"'):
        assert expected in text
    assert fits("missing").study.labels == {}


# Forests on arrays


@pytest.mark.parametrize("kind", [cfimp.CausalForest, cfimp.RegressionForest])
def test_factors_by_position_or_name(kind):
    data = null_data(200).assign(x3=np.arange(200) % 5)
    arguments = (data[["x1", "x3"]], data.y + data.w * (data.x3 == 2), data.w)[
        : 2 + (kind is cfimp.CausalForest)
    ]
    flags, positions, names, numbers = (
        clone(kind(50, threads=1, categorical=given)).fit(*arguments).oob_prediction_
        for given in ([False, True], [1], ["x3"], None)
    )
    np.testing.assert_array_equal([positions, names], [flags, flags])
    assert not np.array_equal(flags, numbers)


def test_the_score_of_a_causal_forest():
    data = null_data(1000)
    X, y, w = data[["x1", "x2"]], data.w * 2 * data.x1 + 0.3 * data.x3, data.w
    forest = cfimp.CausalForest(100, threads=1).fit(X[:600], y[:600], w[:600])
    X, y, w = X[600:], y[600:], w[600:]
    assert 0.5 < forest.score(X, y, w) < 1
    assert forest.score(X, -y, w, y_hat=-X.x1, w_hat=0.5, sample_weight=np.linspace(1, 2, 400)) < 0


# Data


def test_pressure_trial():
    data = cfimp.datasets.pressure_trial()
    assert_starts_with(data, ["change", "arm", "age", "sex", "systolic", "bmi", "diabetes", "smoker"])
    assert (len(data), set(data.arm), list(data.attrs["labels"])) == (1600, {"drug", "placebo"}, list(data))
    assert data.attrs["labels"] == cfimp.datasets.TRIAL_LABELS
    means = data.groupby(["arm", "diabetes"])["change"].mean()
    np.testing.assert_allclose(means["drug"] - means["placebo"], [-8, -2], atol=2)
    assert_frame_equal(cfimp.datasets.pressure_trial(n=1600, seed=0), data)
    assert not cfimp.datasets.pressure_trial(1600, 1).equals(data)


def test_read_with_yearfirst_and_a_date_for_missing(tmp_path):
    path = tmp_path / "study.csv"
    path.write_text("seen,left\n24-01-15,2024-03-01\n23-02-11,9999-12-31\n", encoding="utf-8")
    frame = cfimp.read(path, yearfirst=True, missing=["9999-12-31"])
    assert (frame["seen"][0], frame["left"].isna().tolist()) == (pd.Timestamp("2024-01-15"), [False, True])
    assert cfimp.read(path, yearfirst=False, dayfirst=True)["seen"][0] == pd.Timestamp("2015-01-24")


SMALL = pd.DataFrame({"A": [1.0, 2.0], "B": [0.5, 1.5]})


@pytest.mark.parametrize("ending", ["feather", "arrow", "feather.gz"])
def test_read_feather_and_any_packed_format(ending, tmp_path):
    pytest.importorskip("pyarrow")
    SMALL.to_feather(content := io.BytesIO())
    pack = gzip.compress if ending.endswith("gz") else bytes
    (tmp_path / f"study.{ending}").write_bytes(pack(content.getvalue()))
    assert cfimp.read(tmp_path / f"study.{ending}").to_dict("list") == SMALL.to_dict("list")


@pytest.mark.slow
def test_read_portable_spss(tmp_path):
    pytest.importorskip("pyreadstat").write_por(SMALL, str(tmp_path / "study.por"))
    assert cfimp.read(tmp_path / "study.por").to_dict("list") == SMALL.to_dict("list")


@pytest.mark.parametrize("ending", ["rdata", "rda"])
def test_read_a_table_of_an_r_workspace(ending, tmp_path):
    pytest.importorskip("rdata").write_rda(tmp_path / f"study.{ending}", {"one": SMALL, "two": 2 * SMALL})
    assert cfimp.read(tmp_path / f"study.{ending}", sheet="two")["A"].tolist() == [2, 4]
