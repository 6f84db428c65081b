"""Effects on the ratio scale, against known truth and a Poisson regression."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from questions import ratio_study

import cfimp

from support import QUICK, said


def study(effect, outcome="binary", n=4000):
    data = ratio_study(effect, outcome, "confounded", n, np.random.default_rng(0))
    return data.drop(columns=["treated", "baseline"]), data.treated / data.baseline


@pytest.fixture(scope="module", params=["binary", "count"])
def varying(request):
    data, truth = study("varying ratio", request.param, 6000)
    return data, truth, cfimp.fit("y ~ w | x1 + x2 + x3", data, scale="ratio", trees=200)


@pytest.mark.slow
def test_the_modifier_of_the_ratio_gets_the_importance_and_the_risk_factor_none(varying):
    _, truth, fit = varying
    table = fit.importance()
    assert fit.heterogeneity_detected and table["importance"]["x2"] > 0.8 and table["importance"]["x1"] < 0.1
    assert np.corrcoef(np.log(fit.predicted_effects), np.log(truth))[0, 1] > 0.9
    halves = fit.subgroups("x2 > 0")
    assert (
        halves["conf_high"]["False"] < 0.5 < halves["conf_low"]["True"]
        and halves["p_interaction"].iloc[0] < 1e-3
    )


@pytest.mark.slow
def test_a_saved_ratio_fit_keeps_its_numbers(varying):
    data, _, fit = varying
    copy = pickle.loads(pickle.dumps(fit))
    for table in (
        lambda fitted: fitted.ate(),
        lambda fitted: fitted.scales(),
        lambda fitted: fitted.predict(data.head()),
    ):
        pd.testing.assert_frame_equal(table(copy), table(fit))


@pytest.mark.slow
def test_a_projection_is_that_of_a_poisson_regression():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.normal(size=3000), "z": rng.normal(size=3000), "w": rng.integers(2, size=3000)}
    )
    data["y"] = rng.poisson(np.exp(1 + 0.4 * data.z + data.w * (-0.3 + 0.25 * data.x)))
    table = cfimp.fit("y ~ w | .", data, scale="ratio", propensity=0.5, trees=200).projection("x")
    expected = np.exp(smf.poisson("y ~ z + x * w", data).fit(disp=0).params[["w", "x:w"]].to_numpy())
    assert np.all(abs(table["estimate"] - expected) < 1.5 * table["std_error"])


@pytest.mark.slow
def test_a_constant_ratio_varies_only_as_a_difference():
    fit = cfimp.fit("y ~ w | x1 + x2 + x3", study("constant ratio")[0], trees=200, inference=False)
    assert fit.scales()["detected"].to_dict() == {"difference": True, "ratio": False}
    assert said(fit, "scale_matters").startswith("Warning") and "more at stake" in said(fit, "scale_matters")


@pytest.mark.slow
def test_a_constant_difference_varies_as_a_ratio():
    fit = cfimp.fit(
        "y ~ w | x1 + x2 + x3", study("constant difference")[0], scale="ratio", trees=200, inference=False
    )
    assert fit.heterogeneity_detected and fit.interactions().index[0] == "x1"


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x4 ~ w | x1", "never negative"),
        ("I(y * w) ~ w | x1", "an event in each arm"),
        ("y ~ x4 | x1", "dose"),
    ],
)
def test_a_study_with_no_ratio_is_refused(formula, message):
    with pytest.raises(cfimp.CfimpError, match=message):
        cfimp.fit(formula, study("constant ratio", n=300)[0], scale="ratio", **QUICK)


def test_a_curve_is_the_ratio_of_the_arms_means_as_a_subgroup_is(varying):
    data, _, fit = varying
    whole = ratio_study("varying ratio", "binary", "trial", 100_000, np.random.default_rng(1))
    along_noise = fit.effect_curve("x3")  # the rows' own ratios have a far lower geometric mean
    assert along_noise["estimate"].median() == pytest.approx(
        whole.treated.mean() / whole.baseline.mean(), rel=0.1
    )
    curve = fit.effect_curve("x2")
    truth = np.exp(-1.6 + 1.8 / (1 + np.exp(-3 * curve.index.to_numpy())))
    assert np.mean(abs(curve["estimate"] - truth) < 3 * curve["std_error"]) > 0.9
