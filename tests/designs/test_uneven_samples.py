"""Samples whose weights follow the outcome or the treatment, against known truth and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pandas.testing import assert_frame_equal
from pitfalls import matched, sites
from sampling import BOTH, CASES, RATE, case_control, censored_pairs, fit_case, followed

import cfimp

from support import QUICK, assert_near, said

FAST = QUICK | {"trees": 50}


def rng(seed=0):
    return np.random.default_rng(seed)


def assert_holds(name, samples=20, **settings):
    """The mean of repeated estimates is the truth, and their spread is their standard error."""
    case = CASES[name]
    rows = pd.DataFrame([fit_case(name, k, trees=50, **settings).ate().loc[case.row] for k in range(samples)])
    assert rows.estimate.mean() == pytest.approx(case.truth, abs=3.5 * rows.std_error.mean() / samples**0.5)
    assert 0.5 < rows.estimate.std() / rows.std_error.mean() < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if "sites" in name and "Case" in name])
def test_small_strata_of_a_case_control_sample(name):
    assert_holds(name, centering="forest")


@pytest.mark.slow
def test_several_arms_in_such_strata():
    ratios = []
    for seed in range(10):
        data = case_control(rng(seed), 12_000, sites=100)
        data["w"] *= rng([seed, 1]).integers(1, 3, len(data))
        fit = cfimp.fit(BOTH, data, weights="k", strata="site", reference=0, **FAST)
        ratios += [fit[arm].ate().estimate["risk_ratio"] for arm in (1, 2)]
    assert np.mean(ratios) == pytest.approx(2.5, abs=0.25)


def test_strata_too_small_for_such_weights_are_refused_and_the_remedy_works():
    data = case_control(rng(), sites=300)
    with pytest.raises(cfimp.CfimpError, match="weights depend on the outcome.*coarser strata"):
        cfimp.fit(BOTH, data, weights="k", strata="site", **FAST)
    ratio = cfimp.fit(BOTH, data.assign(site=data.site % 20), weights="k", strata="site", **FAST).ate()
    assert ratio.conf_low["risk_ratio"] < 2.5 < ratio.conf_high["risk_ratio"]


def test_a_small_stratum_has_weighted_means(tmp_path):
    data = sites(rng(), 100, 8).assign(x1=lambda d: d.site % 7, x2=lambda d: d.site % 3)
    data["k"] = rng(1).uniform(1, 2, 800) * (1 + 3 * data.w)
    fit = cfimp.fit(BOTH, data, weights="k", strata="site", **FAST)
    weighted = smf.wls("y ~ w + C(site)", data, weights=data.k).fit()
    assert fit.ate().estimate["overlap"] == pytest.approx(weighted.params["w"])
    assert_frame_equal(cfimp.load(fit.save(tmp_path / "a.cfimp")).ate(), fit.ate(), check_exact=True)


def test_weights_that_follow_a_modifier_still_count_for_a_lone_treated_row():
    data = matched(rng(), 1500, 4).assign(k=lambda d: np.exp(0.6 * d.x1), y=lambda d: d.y + 2 * d.w * d.x1)
    found = cfimp.fit(BOTH, data, weights="k", strata="pair", **FAST).ate().loc["all"]
    assert found.estimate == pytest.approx(1 + 2 * 0.6, abs=3 * found.std_error)


@pytest.mark.slow
def test_light_cases_are_events_all_the_same():
    data = case_control(rng(), 64_000, 0.01)
    fit = cfimp.fit(BOTH, data, weights="k", trees=50, inference=False)
    poisson = smf.glm("y ~ w", data, family=sm.families.Poisson(), var_weights=data.k).fit(cov_type="HC0")
    limits = fit.ate().loc["risk_ratio", ["conf_low", "conf_high"]].tolist()
    assert limits == pytest.approx(np.exp(poisson.conf_int().loc["w"]).tolist(), rel=0.05)
    assert not said(fit, "few_events")
    assert fit.projection("x1").std_error["Intercept"] == pytest.approx(fit.ate().std_error["all"], rel=0.05)


def test_few_light_cases_are_still_few():
    data = case_control(rng(), 64_000, 0.01)
    data = data[(data.w == 0) | (data.groupby(["w", "y"]).cumcount() < np.where(data.y, 4, 40))]
    assert said(cfimp.fit(BOTH, data, weights="k", **FAST), "few_events").startswith("Warning")


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["Person-time as weights, the treated followed longer", "The same, in one subgroup only"]
)
def test_a_known_propensity_with_weights_that_follow_the_treatment(name, tmp_path):
    assert_holds(name, 10, centering="forest")
    fit = fit_case(name, 0, trees=50)
    assert fit.interactions().p_adjusted.min() > 0.01
    assert "another propensity" in said(fit, "input") and not said(fit, "propensity_mismatch")
    assert fit.centering.w_hat[fit.study.X[:, 0] > 0.5] == pytest.approx(0.75, abs=0.07)
    assert_frame_equal(cfimp.load(fit.save(tmp_path / "a.cfimp")).ate(), fit.ate(), check_exact=True)


@pytest.mark.slow
def test_weights_that_undo_a_sampling_by_treatment_keep_the_propensity():
    data = followed(rng(), 4000).assign(k=lambda d: 4 - 3 * d.w).query("w == 1 or index % 4 == 0")
    fit = cfimp.fit("events ~ w | x1", data, weights="k", propensity=0.5, **FAST)
    assert (fit.centering.w_hat == 0.5).all()
    assert "is estimated" in said(
        cfimp.fit("events ~ w | x1", data, weights="k", propensity=0.2, **FAST), "input"
    )


def test_each_of_several_arms_gets_the_chance_of_its_person_time():
    data = followed(rng(), 3000).assign(w=lambda d: d.w * (1 + d.index % 2))
    chances = {0: 0.5, 1: 0.25, 2: 0.25}
    fit = cfimp.fit(RATE[0], data, reference=0, **RATE[1] | {"propensity": chances}, **FAST)
    assert fit[2].centering.w_hat.mean() == pytest.approx(0.6, abs=0.02)
    assert_near(fit[2].ate().loc[["ratio"]], 2)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if "dropouts" in name])
def test_losses_that_depend_on_a_stratums_level(name):
    assert_holds(name, 10, centering="forest")


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["risk", "rmst"])
def test_censoring_that_follows_a_stratums_risk_biases_neither_the_effect_nor_the_curves(measure):
    _, formula, options, *_ = CASES["Pairs whose censoring follows their risk"]
    fit = cfimp.fit(formula, censored_pairs(rng(), 15_000), **options | {"measure": measure}, **FAST)
    average, curves = fit.ate().loc["all"], fit.survival([0.5, 0.8])
    assert abs(average.estimate) < 2.5 * average.std_error < abs(fit.crude().estimate.iloc[0]) / 2
    gaps = (curves.loc["treated"] - curves.loc["control"]).abs()
    assert (gaps["risk"] < gaps["crude_risk"] / 3).all()
