import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.special import expit

import cfimp
from cfimp import CfimpError

from support import QUICK, assert_near, trial


def confounded(seed, n=1600):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x1", "x2", "x3"])
    data["w"] = 0.6 * data.x1 + 0.3 * data.x2 + rng.normal(size=n)
    data["y"] = 2 * np.tanh(data.w) + 0.3 * data.w * data.x3 + 2 * data.x1 + data.x2**2 + rng.normal(size=n)
    return data, rng


@pytest.mark.slow
def test_the_band_holds_a_curved_response_under_confounding():
    held, widths = [], []
    for seed in range(20):
        curve = cfimp.fit(
            "y ~ w | .", confounded(seed)[0], trees=60, inference=False, threads=1
        ).dose_response()
        truth = 2 * np.tanh(curve.index) + 1
        held.append(np.mean((curve["conf_low"] <= truth) & (truth <= curve["conf_high"])))
        widths.append(np.mean(curve["conf_high"] - curve["conf_low"]) / np.ptp(truth))
    assert np.mean(held) > 0.9 and np.mean(widths) < 0.25


@pytest.mark.slow
def test_a_risk_with_weights_clusters_and_strata_is_saved_and_reported(tmp_path):
    data, rng = confounded(0, 3000)
    data = data.assign(y=1 * (rng.random(3000) < expit(data.w + data.x1)), k=rng.uniform(1, 3, 3000))
    data = data.assign(ward=data.index // 5, site=data.index // 300)
    fit = cfimp.fit("y ~ w | x1 + x2", data, weights="k", cluster="ward", strata="site", trees=60)
    curve = fit.dose_response()[::10]
    assert_near(curve, [expit(dose + rng.normal(size=100_000)).mean() for dose in curve.index])
    loaded = cfimp.load(fit.save(tmp_path / "study.cfimp"))
    assert_frame_equal(loaded.dose_response(), fit.dose_response(), check_exact=True)
    assert 'id="figure-dose-response"' in loaded.report(tmp_path / "study.html").read_text(encoding="utf-8")


def test_a_few_doses_each_get_a_row_and_arms_get_none():
    data, _ = trial(600)
    data["dose"] = 10 * (data.index % 3)
    curve = cfimp.fit("I(y + (dose == 10)) ~ dose | x1", data, **QUICK).dose_response()
    assert list(curve.index) == [0, 10, 20]
    assert_near(curve, [0, 1, 0])
    with pytest.raises(CfimpError, match="two arms"):
        cfimp.fit("y ~ w | x1", data, **QUICK).dose_response()


@pytest.mark.slow
@pytest.mark.parametrize(("size", "option"), [(2, "strata"), (30, "cluster")])
def test_groups_that_confound_and_cannot_be_learnt_are_adjusted_for(size, option):
    data, rng = trial(3000)
    level = rng.normal(size=3000)[data.index // size]
    data = data.assign(g=data.index // size, x1=data.x1 + level, y=data.y + data.x1 + 3 * level)
    curve = cfimp.fit("y ~ x1 | x2", data, **QUICK | {option: "g"}).dose_response()
    assert np.polyfit(curve.index, curve["estimate"], 1)[0] == pytest.approx(1, abs=0.15)
