"""Comparing within strata, against closed forms and known truth."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from pandas.testing import assert_frame_equal
from pitfalls import matched, sites
from scipy import stats

import cfimp

from support import QUICK, assert_near, said


def rng(seed=0):
    return np.random.default_rng(seed)


def test_pairs_give_the_paired_t_test():
    data = matched(rng()).assign(x1=lambda d: d.pair % 7)
    found = cfimp.fit("y ~ w | x1", data, strata="pair", **QUICK).ate().loc["all"]
    arms = data.pivot(index="pair", columns="w", values="y")
    test = stats.ttest_rel(arms[1], arms[0])
    assert [found.conf_low, found.conf_high] == pytest.approx(list(test.confidence_interval()))


def test_sites_give_post_stratification_and_fixed_effects():
    data = sites(rng()).assign(x1=lambda d: d.site % 7, y=lambda d: d.y + d.w * (d.site % 3))
    data.loc[data.site == 5, "w"] = 0
    fit = cfimp.fit("y ~ w | x1", data, strata="site", **QUICK)
    means = data.pivot_table(index="site", columns="w", values="y").dropna()
    assert fit.ate().estimate["all"] == pytest.approx((means[1] - means[0]).mean(), abs=0.005)
    assert fit.ate().estimate["overlap"] == pytest.approx(smf.ols("y ~ w + C(site)", data).fit().params["w"])
    assert fit.crude().estimate.iloc[0] == pytest.approx(data.groupby("w").y.mean().diff().iloc[1])
    assert fit.n == len(fit.predict()) == 800
    assert f"averages describe the other {20 * len(means)} rows" in said(fit, "strata")


@pytest.mark.slow
def test_a_modifier_that_differs_within_pairs_is_not_halved():
    slopes, gaps = [], []
    for seed in range(20):
        data = matched(rng(seed), 500).assign(high=lambda d: d.x1 > 0, y=lambda d: d.y + d.w * 2 * (d.x1 > 0))
        fit = cfimp.fit("y ~ w | high + x2", data, strata="pair", **QUICK | {"trees": 100})
        slopes.append(fit.projection("high").iloc[1])
        gaps.append(fit.subgroups("high").estimate.diff().iloc[1])
    slopes = pd.DataFrame(slopes)
    assert [slopes.estimate.mean(), np.mean(gaps)] == pytest.approx([2, 2], abs=0.17)
    assert 0.6 < slopes.estimate.std() / slopes.std_error.mean() < 1.5
    assert "drawn toward" in said(fit, "strata")


def test_baseline_risk_in_pairs_does_not_use_their_own_outcomes():
    data = matched(rng(), 1500)
    data["y"] = rng(1).binomial(1, 0.3 + 0.2 * data.w)
    fit = cfimp.fit("y ~ w | x1 + x2", data, strata="pair", **QUICK)
    assert_near(fit.baseline_risk(bins=3), 0.2)
    assert_near(fit.risks(), [0.5, 0.3])


def test_a_treatment_that_is_constant_within_strata():
    data = sites(rng()).assign(w=lambda d: d.site % 2)
    with pytest.raises(cfimp.CfimpError, match="constant within every stratum.*cluster="):
        cfimp.fit("y ~ w | x1", data, strata="site", **QUICK)
    fit = cfimp.fit("y ~ w | x1 | C(site)", data, cluster="site", **QUICK)
    assert said(fit, "strata").startswith("Warning [strata]: The effect could not be adjusted for site")


def test_several_columns_are_crossed_and_a_missing_stratum_is_counted():
    data = sites(rng()).assign(a=lambda d: d.site // 5, b=lambda d: (d.site % 5).mask(d.index < 3))
    crossed = cfimp.fit("y ~ w | . - site", data, strata=["a", "b"], **QUICK)
    assert (crossed.study.left_out, list(crossed.study.variables)) == ({"missing stratum": 3}, ["x1", "x2"])
    assert_frame_equal(crossed.ate(), cfimp.fit("y ~ w | x1 + x2", data[3:], strata="site", **QUICK).ate())


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["y", "I(y > 0.5)"])
@pytest.mark.parametrize("treatment", ["w", "dose"])
@pytest.mark.parametrize("rows", [4, 40])
def test_strata_with_weights_clusters_and_gaps_are_saved_and_reported(outcome, treatment, rows, tmp_path):
    data = sites(rng(), 800 // rows, rows)
    data = data.assign(
        dose=data.w + rng(1).normal(size=800), k=rng(2).uniform(1, 3, 800), ward=data.index // 8
    )
    data.loc[::9, "x2"] = np.nan
    formula = f"{outcome} ~ {treatment} | (x1 + x2)"
    fit = cfimp.fit(formula, data, strata="site", weights="k", cluster="ward", trees=100, centering="forest")
    loaded = cfimp.load(fit.save(tmp_path / "study.cfimp"))
    for table in ("ate", "importance", "heterogeneity", "sensitivity", "balance", "predict"):
        assert np.isfinite(getattr(fit, table)()).all(axis=None), table
        assert_frame_equal(getattr(loaded, table)(), getattr(fit, table)(), check_exact=True)
    page = loaded.report(tmp_path / "out.html").read_text(encoding="utf-8")
    assert re.search(r"compared within \d+ strata by site", page)
    assert not re.search(r"\b(nan|inf)\b", re.sub(r'src="[^"]*"', "", page))


def steps(seed, start):
    """40 sites seen in five periods, each treated from period `start(site)` on. The effect is 1."""
    row = np.arange(2400)
    data = pd.DataFrame({"site": row // 60, "period": row % 5, "x": rng(seed).normal(size=2400)})
    w = 1 * (data.period >= start(data.site))
    noise = rng([seed, 1]).normal(size=(2, 2400))
    return data.assign(w=w, y=w + 0.5 * data.period + noise[0][data.site] + 0.3 * noise[1])


@pytest.mark.slow
def test_a_stepped_wedge_is_not_inflated():
    for seed in range(3):
        data = steps(seed, lambda site: 1 + site % 4)
        fit = cfimp.fit("y ~ w | x | C(period) + C(site)", data, cluster="site", trees=100, inference=False)
        assert fit.ate().estimate[fit.target] == pytest.approx(1, abs=0.25)


def test_a_before_and_after_study_is_disowned_by_name():
    data = steps(0, lambda site: np.where(site % 2, 9, 3))
    with pytest.raises(cfimp.CfimpError, match=r"all but decide.*parallel trends"):
        cfimp.fit("y ~ w | x | C(period)", data, strata="site", trees=100, inference=False)


def test_what_pairs_cannot_show_is_not_a_number():
    data = matched(rng(), 200).assign(period=lambda d: d.index % 2)
    fit = cfimp.fit(
        "y ~ w | x1 + period + C(pair)", data.assign(y=data.y + 2 * data.w * data.period), **QUICK
    )
    assert fit.subgroups("period").estimate.isna().all()
    assert fit.projection("x1 + period").estimate.isna().tolist() == [True, False, True]
    assert fit.projection("pair").std_error.isna().all()


@pytest.mark.slow
def test_few_discordant_pairs_are_few_events():
    data = matched(rng(), 200)
    data["y"] = np.where(data.pair < 5, data.w, data.pair % 5 < 2)
    fit = cfimp.fit("y ~ w | x1", data, strata="pair", **QUICK)
    assert fit.ate().p_value["all"] >= stats.binomtest(5, 5).pvalue
    assert "worth only 5" in said(fit, "few_events")
    with pytest.raises(cfimp.CfimpError, match="outcome 'y' is constant within"):
        cfimp.fit("y ~ w | x1", data[10:], strata="pair", **QUICK)
    assert "could not be adjusted" in said(cfimp.fit("y ~ w | x1 | C(pair)", data[10:], **QUICK), "strata")


@pytest.mark.slow
def test_a_factor_that_crosses_the_strata_is_left_to_the_learners():
    data = sites(rng(), 60, 30).assign(other=rng(1).integers(50, size=1800))
    fit = cfimp.fit("y ~ w | x1 | C(site) + C(other)", data, **QUICK)
    assert "Note [strata]: The levels of other are small" in said(fit, "strata")
    assert_near(fit.ate(), 1)


@pytest.mark.parametrize("pairs", [6, 30])
def test_pairs_of_whole_clusters_as_a_covariate_give_the_paired_difference(pairs):
    rng = np.random.default_rng(0)
    cluster = np.arange(2 * pairs * 60) // 60
    pair, w = np.divmod(cluster, 2)
    y = 2 * rng.normal(size=pairs)[pair] + 0.2 * rng.normal(size=2 * pairs)[cluster] + w
    data = pd.DataFrame({"x": rng.normal(size=len(y)), "w": w, "pair": pair, "practice": cluster})
    data["y"] = y + rng.normal(size=len(y))
    fit = cfimp.fit("y ~ w | x | C(pair)", data, cluster="practice", trees=100, inference=False)
    differences = data.groupby(["pair", "w"])["y"].mean().unstack().diff(axis=1)[1]
    assert fit.study.strata_names == ("pair",)
    assert fit.ate()["estimate"]["all"] == pytest.approx(differences.mean(), abs=0.02)
    assert fit.ate()["std_error"]["all"] == pytest.approx(differences.sem(), rel=0.35)
