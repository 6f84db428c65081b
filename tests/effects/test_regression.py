"""The conventional regression: its likelihoods, its designs, and data that no regression can take."""

import json
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit, logsumexp
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import cfimp
from cfimp import CfimpError
from cfimp.cli import main
from cfimp.effects.conventional.likelihoods import ConditionalLogit, ConditionalPoisson, Cox

from support import trial

FAST = {"trees": 60, "centering": "forest", "inference": False}


def events(n=600, seed=0):
    data, rng = trial(n, seed=seed)
    return data.assign(y=rng.binomial(1, expit(data.x1 - 0.7 * data.w - 0.5))), rng


@pytest.mark.parametrize("kind", [Cox, ConditionalLogit, ConditionalPoisson])
def test_a_likelihoods_derivatives_are_its_own(kind):
    rng, strata = np.random.default_rng(1), np.repeat(np.arange(6), 9)
    time = -np.sort(-rng.integers(1, 5, (6, 9))).ravel().astype(float)
    y = np.tile([1.0, 0, 0, 1, 1, 0, 1, 0, 1], 6)
    model, at = kind(y, rng.normal(size=(54, 3)), 1.0 + strata % 3, strata, time), np.array([0.5, -1, 0.2])
    np.testing.assert_allclose(model.score(at), approx_fprime(at, model.loglike, centered=True), rtol=1e-6)
    np.testing.assert_allclose(model.hessian(at), approx_hess(at, model.loglike), rtol=1e-4)


def test_the_conditional_likelihood_equals_a_sum_over_all_sets_of_cases():
    rng, sizes = np.random.default_rng(2), [2, 3, 7, 12]
    strata, X = np.repeat(range(4), sizes), 3 * rng.normal(size=(24, 1))
    y = np.concatenate([np.arange(size) < cases for size, cases in zip(sizes, [1, 2, 3, 5], strict=True)])
    expected = sum(
        X[rows & y].sum() - logsumexp([sum(part) for part in combinations(X[rows, 0], y[rows].sum())])
        for rows in (strata == k for k in range(4))
    )
    model = ConditionalLogit(1.0 * y, X, np.ones(24), strata, np.ones(24))
    assert model.loglike(np.ones(1)) == pytest.approx(expected, rel=1e-10)


def test_a_dose_and_its_products_equal_statsmodels():
    data, rng = trial(400)
    data = data.assign(w=rng.normal(size=400), g=rng.choice(list("abc"), 400))
    table = cfimp.fit("y ~ w | x1 + g", data, **FAST).regression("x1", ["g"], level=0.9)
    expected = smf.ols("y ~ x1 + w * g", data).fit()
    assert list(table.index) == ["treatment", "x1", "g[b]", "g[c]", "treatment:g[b]", "treatment:g[c]"]
    row, name = table.loc["treatment:g[c]"], "w:g[T.c]"
    assert [row.conf_low, row.conf_high] == pytest.approx(expected.conf_int(0.1).loc[name].tolist())
    assert row.p_value == pytest.approx(expected.pvalues[name])


def test_a_case_control_sample_is_not_weighted_to_its_prevalence():
    data, _ = events()
    plain, sampled = (cfimp.fit("y ~ w | x1", data, prevalence=p, **FAST).regression() for p in (None, 0.02))
    pd.testing.assert_frame_equal(plain, sampled)


@pytest.mark.slow
def test_imputed_copies_are_pooled_by_rubins_rules():
    data, rng = events()
    copies = [data.assign(x1=data.x1.where(data.index % 3 > 0, rng.normal(size=600))) for _ in range(4)]
    fits = [smf.logit("y ~ w + x1", copy).fit(disp=0) for copy in copies]
    values = [fit.params["x1"] for fit in fits]
    error = np.sqrt(np.mean([fit.bse["x1"] ** 2 for fit in fits]) + 1.25 * np.var(values, ddof=1))
    row = cfimp.fit("y ~ w | x1", copies, **FAST).regression().loc["x1"]
    assert [np.log(row.estimate), row.std_error / row.estimate] == pytest.approx([np.mean(values), error])


def test_rows_with_no_outcome_are_counted():
    data, _ = events()
    fit = cfimp.fit(
        "y ~ w | x1", data.assign(y=data.y.mask(data.index < 40)), missing_outcome="adjust", **FAST
    )
    with pytest.warns(UserWarning, match="leaves out 40 rows"):
        table = fit.regression()
    assert np.log(table["estimate"].iloc[0]) == pytest.approx(
        smf.logit("y ~ w + x1", data[40:]).fit().params.w
    )


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ w | x1 + rare", {}),
        ("y ~ w | x1 + rare + offset(log(t))", {}),
        ("Surv(t, y) ~ w | x1 + rare", {"horizon": 1}),
        ("y ~ w | x1 + rare", {"strata": "set"}),
    ],
)
def test_a_level_with_no_event_has_no_estimate_and_moves_no_other(formula, options):
    data, rng = events()
    data = data.assign(
        rare=(data.y == 0) & (data.index < 12), t=rng.exponential(size=600), set=data.index // 6
    )
    with pytest.warns(UserWarning, match="no finite estimate for 'rare"):
        table = cfimp.fit(formula, data, **options, **FAST).regression()
    assert table.iloc[-1].drop("measure").isna().all()
    without = cfimp.fit(formula.replace(" + rare", ""), data[~data.rare], **options, **FAST).regression()
    np.testing.assert_allclose(table["estimate"][:2], without["estimate"], rtol=1e-5)


def test_a_repeated_column_has_no_estimate():
    data, _ = events()
    fit = cfimp.fit("y ~ w | x1 + x2 + x3", data.assign(x3=1e6 * (data.x1 - data.x2)), **FAST)
    with pytest.warns(UserWarning, match="no estimate for 'x3'"):
        table = fit.regression()
    np.testing.assert_allclose(table["estimate"], [*fit.regression("x1 + x2")["estimate"], np.nan])


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.assign(y=d.y * d.w), {}, "no finite odds ratio"),
        (lambda d: d.assign(y=1 * (d.x1 + 0.3 * d.w > 0)), {}, "no finite odds ratio"),
        (lambda d: d.assign(x2=3 * d.w - d.x1), {}, "determine the treatment"),
        (lambda d: d.assign(y=1 * (d.index < 3)), {}, "4 coefficients for only 3 events"),
        (
            lambda d: d.assign(k=1 + d.index % 2, s=d.index // 6),
            {"weights": "k", "strata": "s"},
            "one weight",
        ),
    ],
)
def test_what_cannot_be_fitted_is_said_and_stops_no_summary(change, options, message):
    fit = cfimp.fit("y ~ w | x1 + x2 + x3", change(events()[0]), **options, **FAST)
    with pytest.raises(CfimpError, match=message):
        fit.regression()
    assert "Findings" in fit.summary()


def test_few_events_for_the_terms_are_warned_of():
    data, _ = events()
    fit = cfimp.fit("y ~ w | x1 + x2 + x3", data.assign(y=data.y * (data.index < 40)), **FAST)
    with pytest.warns(UserWarning, match="too far from 1"):
        fit.regression()


def test_names_stay_text():
    data, _ = events()
    data = data.rename(columns={"x1": "treatment", "x2": "__import__('os')[0]:v0"})
    fit = cfimp.fit("y ~ w | .", data, **FAST)
    assert list(fit.regression().index) == ["treatment", "`treatment`", "__import__('os')[0]:v0", "x3"]
    with pytest.raises(CfimpError, match="takes interactions="):
        fit.regression("w * x3")


def test_the_command_prints_that_of_a_saved_fit(tmp_path, capsys):
    fit = cfimp.fit("y ~ w | x1 + x2", events()[0], **FAST)
    path = str(fit.save(tmp_path / "fit.cfimp"))
    assert main(["regression", path, "--terms", "ns(x1, 2)", "--interaction", "x2", "--format", "json"]) == 0
    printed = pd.DataFrame(json.loads(capsys.readouterr().out)).set_index("term")
    pd.testing.assert_frame_equal(printed, fit.regression("ns(x1, 2)", ["x2"]))
