import numpy as np
import pandas as pd
import pytest

import cfimp
from cfimp.effects.sites import random_effects

from reading_back import page_of, section
from support import QUICK, SHARED, needs_shared, trial


def test_the_figures_are_those_of_metafor():
    effects, errors = [0.3, -0.1, 0.45, 0.12, 0.8, 0.05, 0.33], [0.1, 0.2, 0.15, 0.12, 0.25, 0.3, 0.09]
    table = random_effects(np.array(effects), np.array(errors), False, 0.95)
    np.testing.assert_allclose(table.loc["mean"][:4], [0.278167, 0.087208, 0.064776, 0.491558], atol=5e-5)
    np.testing.assert_allclose(table.loc["sd"].dropna(), [0.12386, 0, 0.609094, 0.063479], atol=5e-5)
    np.testing.assert_allclose(table.loc["i_squared"].dropna()[:3], [0.43784, 0, 0.949584], atol=5e-4)


@pytest.mark.slow
def test_a_new_site_is_covered_though_the_spread_is_often_estimated_as_nought():
    rng, errors = np.random.default_rng(0), np.linspace(1, 2, 12)
    tables = [random_effects(rng.normal(0, np.hypot(errors, 0.9)), errors, False, 0.95) for _ in range(150)]
    assert np.mean([table.estimate["sd"] == 0 for table in tables]) > 0.1
    limits, new = np.array([table.loc["new_site"][2:4] for table in tables]), rng.normal(0, 0.9, 2000)
    assert 0.9 < np.mean((limits[:, :1] < new) & (new < limits[:, 1:])) < 0.98


def test_sites_that_are_only_strata_have_subgroups_and_their_own_ratios():
    data, rng = trial(1200)
    site = np.arange(1200) % 6
    data["w"] = rng.random(1200) < np.where(site < 3, 0.5, 0.75)
    data = data.assign(site=np.array(list("abcdef"))[site], y=data.y + site + data.w * site / 5)
    fit = cfimp.fit("y ~ w | x1", data, strata="site", propensity="strata", **QUICK)
    np.testing.assert_allclose(fit.centering.w_hat, data.groupby("site").w.transform("mean"), atol=1e-6)
    np.testing.assert_allclose(fit.subgroups("site").estimate, np.arange(6) / 5, atol=0.25)
    assert fit.between_sites().estimate["sd"] == pytest.approx(np.std(np.arange(6) / 5, ddof=1), abs=0.08)
    page = page_of(fit)
    assert "randomised" in section(page, "findings")
    assert "in 6 sites" in section(page, "sites")
    with pytest.raises(cfimp.CfimpError, match="needs the strata"):
        cfimp.fit("y ~ w | x1", data, propensity="strata", **QUICK)


def test_sites_0_and_1_are_not_called_no_and_yes():
    fit = cfimp.fit("y ~ w | x1", trial(600)[0].assign(site=np.arange(600) % 5), strata="site", **QUICK)
    assert {"0", "1", "4"} <= {text.get_text() for text in fit.plot("sites").texts}


def test_clusters_that_were_treated_whole_have_no_effect_of_their_own():
    data = trial(600)[0].assign(site=np.arange(600) % 20, w=np.arange(600) % 2)
    with pytest.raises(cfimp.CfimpError, match="treated whole"):
        cfimp.fit("y ~ w | x1", data, cluster="site", **QUICK).between_sites()


@needs_shared
@pytest.mark.slow
def test_26_colorectal_trials():
    data = pd.read_csv(SHARED / "data" / "colorectal_trials.csv.gz")
    fit = cfimp.fit("responder == 2 ~ TREAT | C(TRIAL)", data, strata="TRIAL", propensity="strata", **QUICK)
    table = fit.between_sites()
    np.testing.assert_allclose(table.estimate[["mean", "sd"]], [0.111, 0.068], atol=0.019 / 2)
    assert "Mean" in [text.get_text() for text in fit.plot("sites").texts]
