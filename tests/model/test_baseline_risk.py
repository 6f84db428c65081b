"""Whole fits whose effect follows baseline risk."""

import pickle
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from risk import Risk

import cfimp

ODDS = Risk("binary", 6000, -1.6, 1.3, 0.4, confounded=True, p=10, factors=8)
SMALL, MEANS = replace(ODDS, n=1500, p=4, factors=3, ratio=0.25), ["mean_control", "mean_treated"]


def error(values, truth):
    return np.sqrt(np.mean((np.asarray(values) - truth) ** 2))


@pytest.fixture(scope="module")
def odds():
    data, means = ODDS.draw([0])
    return data, means, ODDS.fit(data, trees=60, benefit="lower")


@pytest.mark.slow
def test_a_constant_odds_ratio_gives_effects_near_the_logistic_regressions(odds):
    data, means, fit = odds
    truth = means @ [-1, 1]
    assert error(fit.predicted_effects, ODDS.regression(data)) < 0.25 * truth.std()
    assert error(fit.predicted_effects, truth) < 0.35 * truth.std()
    assert fit.heterogeneity()["p_value"]["risk"] < 0.001 and fit.heterogeneity_detected


@pytest.mark.slow
def test_the_covariates_that_make_up_the_risk_are_credited(odds):
    shares = odds[2].importance()["debiased"]
    factors = shares[[f"x{j}" for j in range(ODDS.factors)]]
    assert 0.85 < factors.sum() < 1.5 and factors.min() > 2 * shares[["x8", "x9"]].max()


@pytest.mark.slow
def test_the_summary_and_page_one_say_who_gains_more(odds, tmp_path):
    fit = odds[2]
    fit.report(tmp_path / "report.html")
    page = " ".join((tmp_path / "report.html").read_text().split())
    ends = fit.baseline_risk().iloc[[0, -1]][["estimate", "conf_low", "conf_high"]].to_numpy()
    low, high = ("{:.1f}{{}} ({:.1f} to {:.1f})".format(*100 * end).replace("-", "−") for end in ends)
    for shown in (" ".join(fit.summary().split()), page[: page.index("Limits")]):
        assert re.search("The absolute (benefit|effect) rose with baseline risk", shown)
        assert f"difference was {low.format(' percentage points')} in the quarter at lowest risk" in shown
        assert f"and {high.format('')} in the highest" in shown
    assert "models of the outcome itself" in page and "Along the baseline risk" in page


@pytest.mark.slow
def test_a_constant_ratio_is_not_taken_for_a_constant_benefit(tmp_path):
    case = Risk("count", 3000, -0.5, 0.9, 0.5, p=4, factors=3)
    fit = case.fit(case.draw([0])[0], trees=60, scale="ratio")
    page = " ".join(fit.report(tmp_path / "report.html").read_text().split())
    assert list(fit.scales()["detected"]) == [False, True]
    assert "The absolute effect rose with the outcome predicted" in page
    assert (
        "The relative effect was not shown to vary" in page
        and "No variation" not in page[: page.index("Limits")]
    )
    assert "The effect by quarter of predicted outcome." in page[: page.index("Limits")]


@pytest.mark.slow
def test_the_implied_effect_and_the_two_risks_are_saved(odds):
    data, _, fit = odds
    loaded = pickle.loads(pickle.dumps(fit))
    assert_frame_equal(loaded.predict(data[:50]), fit.predict(data[:50]), check_exact=True)
    assert_frame_equal(loaded.heterogeneity(), fit.heterogeneity(), check_exact=True)
    assert_frame_equal(loaded.importance(), fit.importance(), check_exact=True)


def test_the_two_risks_are_calibrated_in_new_rows(odds):
    new, means = ODDS.draw([1], 3000)
    rows = odds[2].predict(new)
    for name, truth in zip(MEANS, means.T, strict=True):
        assert 0.9 < np.polyfit(rows[name], truth, 1)[0] < 1.1 and 0 < rows[name].min() < rows[name].max() < 1


@pytest.mark.slow
def test_a_constant_difference_is_left_nearly_constant():
    case = replace(ODDS, ratio=1, difference=0.15, level=-2.2, spread=1.0)
    fit = case.fit(case.draw([0])[0], trees=60)
    assert fit.predicted_effects.std() < 0.02 and "with baseline risk" not in " ".join(fit.summary().split())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "who"),
    [
        (
            Risk("count", 1500, 0.5, 0.8, 1.6, p=8, factors=8),
            "effect rose with the outcome predicted",
        ),
        (Risk("rmst", 2500, -1.3, 1.2, 0.3, p=8, factors=8), "benefit rose with baseline risk"),
        (Risk("risk", 2500, -1.5, 1.0, 3.0, p=8, factors=8), "harm rose with baseline risk"),
    ],
)
def test_constant_rate_and_hazard_ratios_are_followed(case, who):
    data, means = case.draw([0])
    fit, truth = case.fit(data, trees=60), means @ [-1, 1]
    assert error(fit.predicted_effects, truth) < 0.5 * truth.std()
    assert who in " ".join(fit.summary().lower().split())


@pytest.mark.slow
def test_arms_with_different_links_get_their_own_regressions():
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(700, 8)), rng.integers(2, size=700)
    untreated, treated = 20 + X @ np.arange(8) / 4, np.exp(3 + X @ np.linspace(0.3, -0.2, 8))
    data = (
        pd.DataFrame(X).add_prefix("x").assign(w=w, y=np.where(w, treated, untreated) + rng.normal(size=700))
    )
    fit = cfimp.fit("y ~ w | .", data, trees=60)
    assert error(fit.predicted_effects, treated - untreated) < 0.05 * np.std(treated - untreated)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ w | x0 + x1 + x2", {"scale": "ratio"}),
        ("y ~ w | x0 + x1 + x2", {"inference": False}),
        ("y ~ w | x0 + x1 + x2", {"weights": "weight", "cluster": "site", "target": "treated"}),
        ("y ~ w | x0 + x1 + x2", {"strata": "site"}),
        ("gappy ~ w | x0 + x1 + x2", {"missing_outcome": "adjust"}),
        ("y ~ w | x1 + x2 | x0", {}),
    ],
)
def test_the_two_risks_are_those_given_the_modifiers_in_every_design(formula, options):
    (data, means), rng = SMALL.draw([2]), np.random.default_rng(0)
    data = data.assign(site=np.arange(SMALL.n) // 10, weight=rng.uniform(1, 2, SMALL.n))
    data["gappy"] = data["y"].where(rng.random(SMALL.n) < 0.8)
    rows = cfimp.fit(formula, data, trees=60, **options).predict(data)
    effect = rows["mean_treated"] / rows["mean_control"] if "scale" in options else rows[MEANS] @ [-1, 1]
    np.testing.assert_allclose(effect, rows["estimate"], atol=1e-9)
    for name, truth in zip(MEANS, means.T, strict=True):
        assert (
            abs(rows[name].mean() - truth.mean()) < 0.04 and 0.7 < np.polyfit(rows[name], truth, 1)[0] < 1.3
        )


@pytest.mark.slow
def test_each_of_several_arms_has_two_means_and_a_dose_has_none():
    data = cfimp.datasets.simulate(2, n=900).assign(arm=["A", "B", "usual"] * 300)
    rows = cfimp.fit("y ~ arm | x1 + x2", data, reference="usual", trees=60, inference=False).predict(
        data[:200]
    )
    assert np.corrcoef(rows.loc["A", "mean_control"], rows.loc["B", "mean_control"])[0, 1] > 0.8
    dose = cfimp.fit("y ~ x3 | x1 + x2", data, trees=60, inference=False)
    assert "mean_control" not in dose.predict() and "risk" in dose.heterogeneity().index
