"""What a fit returns, and what it refuses."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import cfimp
from cfimp import CfimpError

ESTIMATE = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
FORMULA = "y ~ w | a + (b + c) + site"
QUICK = {"trees": 100, "centering": "forest", "inference": False}


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(1200, 3)), columns=list("abc"), index=np.arange(1200) * 2)
    frame["site"] = rng.choice(["north", "south", "<b>x</b>"], 1200)
    frame["w"] = rng.binomial(1, 0.35 + 0.3 * (frame.b > 0))
    frame["y"] = frame.b + frame.w * (1 + frame.a + (frame.site == "south")) + rng.normal(0, 0.5, 1200)
    return frame


@pytest.fixture(scope="module")
def fit(data):
    return cfimp.fit(FORMULA, data, trees=200)


@pytest.mark.slow
def test_importance(fit):
    table = fit.importance()
    assert list(table.index) == ["a", "site", "(b + c)"]
    assert list(table) == [
        *("importance", "uncorrected", "bias", "split_frequency", "debiased"),
        *("conf_low", "conf_high", "p_value", "p_adjusted", "probability", "q_value", "alone"),
    ]
    assert table.debiased["a"] == pytest.approx(9 / 11, abs=0.15)
    assert table.p_adjusted["a"] == pytest.approx(3 * table.p_value["a"])
    assert table.split_frequency.sum() == pytest.approx(1)
    assert set(fit.importance(by="variable").index) == {"a", "b", "c", "site"}


def test_shapley_shares_sum_to_the_group(fit):
    table = fit.decomposition().loc["(b + c)"]
    assert table.shapley.sum() == pytest.approx(fit.importance().importance["(b + c)"])
    assert table.importance.sum() + table.shared.iloc[0] == pytest.approx(table.group_importance.iloc[0])


def test_average_effect_and_tests(fit, data):
    truth = (1 + data.a + (data.site == "south")).mean()
    table = fit.ate()
    assert (list(table.index), list(table)) == (["all", "treated", "control", "overlap"], ESTIMATE)
    assert (abs(table.estimate - truth) < 3 * table.std_error).all()
    assert fit.crude().conf_low.iloc[0] > truth
    assert fit.ate(level=0.5).conf_low["all"] > table.conf_low["all"]
    assert list(fit.heterogeneity().index) == ["sequential", "calibration", "rate", "scan", "overall", "risk"]
    assert (fit.heterogeneity().p_value.drop("risk") < 0.001).all()


def test_projection_recovers_the_linear_effect(fit):
    table = fit.projection("a + site + I(b**2)")
    assert list(table.index) == ["Intercept", "a", "site[north]", "site[south]", "I(b**2)"]
    assert (abs(table.estimate - [1, 1, 0, 1, 0]) < 3 * table.std_error).all()
    assert_frame_equal(fit.projection(["a", "site"]), fit.projection("a + site"))


def test_subgroups(fit, data):
    by_site = fit.subgroups("site")
    assert by_site.n.to_dict() == data.site.value_counts().to_dict()
    assert np.average(by_site.estimate, weights=by_site.n) == pytest.approx(fit.ate().estimate["all"])
    assert fit.subgroups("a").estimate.is_monotonic_increasing
    assert fit.subgroups("effect").estimate.is_monotonic_increasing


def test_balance(fit, data):
    arms = data.groupby("w").b
    before = arms.mean().diff().iloc[1] / np.sqrt(arms.var().mean())
    assert fit.balance().before["b"] == pytest.approx(before)
    assert abs(fit.balance().after["b"]) < 0.1 < before
    assert fit.baseline_table().set_index("variable").treated_sd["b"] == pytest.approx(arms.std()[1])


def test_predictions_follow_the_input(fit, data):
    assert fit.predict().index.equals(data.index)
    new = data.iloc[[5, 3, 900]]
    expected = fit.predict(new)
    assert expected.index.equals(new.index)
    assert_frame_equal(fit.predict(new[["site", "c", "b", "a"]].assign(extra="z")), expected)
    assert np.corrcoef(fit.predict().estimate, data.a + (data.site == "south"))[0, 1] > 0.9


@pytest.mark.parametrize(
    ("change", "named"), [({"a": np.nan}, "'a' has no value"), ({"site": ["east", "south", "south"]}, "east")]
)
def test_predict_names_what_training_never_had(fit, data, change, named):
    with pytest.warns(UserWarning, match=named):
        assert np.isfinite(fit.predict(data.head(3).assign(**change))).all(axis=None)


def test_predict_needs_every_modifier(fit, data):
    with pytest.raises(CfimpError, match="site"):
        fit.predict(data.drop(columns="site"))


def test_summary_states_the_contrast_and_escapes_html(data):
    summary = cfimp.fit(FORMULA, data, labels={"y": "<b>y</b>"}, **QUICK).summary()
    assert f"1 (treated, {data.w.sum()} rows) against 0 (control" in summary
    assert "<b>y</b>" in repr(summary)
    assert "<b>" not in summary._repr_html_()


@pytest.mark.slow
def test_threads_change_nothing_and_the_data_is_untouched(fit, data):
    copy = data.copy()
    assert_frame_equal(
        cfimp.fit(FORMULA, copy, trees=200, threads=3).importance(), fit.importance(), check_exact=True
    )
    assert_frame_equal(copy, data)


@pytest.mark.slow
def test_without_inference_the_verdict_waits_until_asked(fit, data, monkeypatch):
    with monkeypatch.context() as patch:
        for test in (
            "model.stages.averaged_tests",
            "results.deferred.averaged_tests",
            "results.deferred.scan",
        ):
            patch.setattr(f"cfimp.{test}", None)
        quick = cfimp.fit(FORMULA, data, trees=200, inference=False)
        assert_frame_equal(quick.importance(), fit.importance().iloc[:, :4])
        assert_frame_equal(quick.ate().iloc[:, :4], fit.ate().iloc[:, :4], atol=0.05)
        assert "shapley" not in quick.decomposition()
    assert_frame_equal(quick.heterogeneity().drop("rate"), fit.heterogeneity().drop("rate"))


@pytest.mark.slow
def test_a_pickled_fit_needs_its_context_again(data):
    context = {"twice": lambda x: 2 * x}
    original = cfimp.fit("y ~ w | twice(a) + b", data, context=context, **QUICK)
    copy = pickle.loads(pickle.dumps(original))
    assert copy.summary() == original.summary()
    assert_frame_equal(copy.predict(data.head(), context=context), original.predict(data.head()))
    with pytest.raises(CfimpError, match="twice"):
        copy.predict(data.head())


@pytest.mark.parametrize(
    ("formula", "change", "options", "cause"),
    [
        ("y ~ w | a + + b", {}, {}, r"\^"),
        ("y ~ w", {}, {}, "modifiers"),
        ("y ~ w | sight", {}, {}, "site"),
        (FORMULA, {"w": 1}, {}, "only one value"),
        (FORMULA, {"y": 2.5}, {}, "constant"),
        (FORMULA, {"a": np.r_[np.inf, np.arange(1199)]}, {}, "infinite"),
        (FORMULA, {"y": np.r_[-np.inf, np.arange(1199)]}, {}, "infinite"),
        (FORMULA, {"w": np.arange(1200) < 3}, {}, "Too few rows in an arm"),
        (FORMULA, {}, {"trees": 2}, "Too few trees"),
        (FORMULA, {}, {"trees": 0}, "trees"),
        (FORMULA, {}, {"groups": "all"}, "groups"),
        (FORMULA, {}, {"centering": "boost"}, "centering"),
        (FORMULA, {}, {"inference": "no"}, "inference"),
        (FORMULA, {"k": -1.0}, {"weights": "k"}, "negative"),
    ],
)
def test_bad_input_names_its_cause(data, formula, change, options, cause):
    with pytest.raises(CfimpError, match=cause):
        cfimp.fit(formula, data.assign(**change), **QUICK | options)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda fit: fit.ate(level=95), "level"),
        (lambda fit: fit.importance(by="group"), "by must"),
        (lambda fit: fit.subgroups("sit"), "Did you mean 'site'"),
        (lambda fit: fit.subgroups("a", bins=1), "bins"),
        (lambda fit: fit.subgroups("a", scale="ratio"), "never negative"),
        (lambda fit: fit.risks(), "binary outcome"),
        (lambda fit: fit.projection("a + I(2 * a)"), "linear combination"),
        (lambda fit: fit.projection("a + sit"), "site"),
    ],
)
def test_bad_questions_name_their_cause(fit, ask, cause):
    with pytest.raises(CfimpError, match=cause):
        ask(fit)


def test_import_loads_no_report_or_optional_library():
    code = "import sys, cfimp; print(*{'matplotlib', 'weasyprint', 'dask', 'pyreadstat'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout.strip() == b""


@pytest.mark.parametrize(
    ("keyword", "hint"),
    [
        ("num_trees", "Use trees="),
        ("num.trees", "Use trees="),
        ("n_estimators", "Use trees="),
        ("clusters", "Use cluster="),
        ("family", "read from their values"),
        ("propensty", "Did you mean 'propensity'"),
    ],
)
def test_an_unknown_keyword_names_ours(data, keyword, hint):
    with pytest.raises(TypeError, match=hint) as error:
        cfimp.fit(FORMULA, data, **{keyword: 1})
    assert isinstance(error.value, CfimpError)


def test_one_error_lists_every_wrong_argument(data):
    wrong = {
        "ntree": 5,
        "trees": 0,
        "alpha": 3,
        "threads": -1,
        "centering": "x",
        "weights": "k",
        "strata": ["sight"],
    }
    with pytest.raises(CfimpError, match="7 mistakes") as error:
        cfimp.fit(FORMULA, data, **wrong)
    assert [name for name in wrong if name not in str(error.value)] == []


@pytest.mark.slow
def test_a_subset_is_the_same_as_leaving_rows_out_and_is_counted(data, tmp_path):
    data = data.assign(age=np.r_[np.nan, np.arange(1199) % 80])
    fit = cfimp.fit("y ~ w | .", data, subset="age >= 50", **QUICK)
    assert_frame_equal(fit.importance(), cfimp.fit("y ~ w | .", data[data.age >= 50], **QUICK).importance())
    assert list(fit.study.left_out.values()) == [(data.age < 50).sum(), 1]
    assert "Subset:    age >= 50" in cfimp.load(fit.save(tmp_path / "a.cfimp")).summary()
    with pytest.raises(CfimpError, match="No row meets"):
        cfimp.fit("y ~ w | .", data, subset="age > 90", **QUICK)


def test_strata_and_clusters_may_be_written_in_the_formula(data):
    data = data.assign(ward=np.arange(1200) // 10)
    written = cfimp.fit("y ~ w + strata(site) | . + cluster(ward)", data, **QUICK)
    assert_frame_equal(
        written.ate(), cfimp.fit("y ~ w | .", data, strata="site", cluster="ward", **QUICK).ate()
    )
    assert list(written.study.variables) == ["a", "b", "c"]
    with pytest.raises(CfimpError, match="Give one cluster"):
        cfimp.fit("y ~ w | a + cluster(ward)", data, cluster="site", **QUICK)


@pytest.mark.slow
@pytest.mark.parametrize("propensity", [None, 0.5])
@pytest.mark.parametrize(
    ("centering", "ensemble"),
    [({"outcome": "forest"}, True), ({"outcome": "forest", "treatment": "forest"}, False)],
)
def test_the_centring_that_is_asked_for_decides_on_the_ensemble(centering, ensemble, propensity, tmp_path):
    fit = cfimp.fit(
        "y ~ w | .", cfimp.datasets.simulate(2, n=200), trees=40, centering=centering, propensity=propensity
    )
    for copy in (fit, cfimp.load(fit.save(tmp_path / "fit.cfimp"))):
        assert copy.uses_ensemble == ensemble
        assert np.array_equal(copy.predicted_effects, copy.effects) != ensemble
