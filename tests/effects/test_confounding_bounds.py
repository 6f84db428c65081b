"""Bounds on hidden confounding, against their closed form and a confounder that is known."""

import numpy as np
import pytest
from scipy.special import expit

import cfimp
from cfimp import CfimpError

from reading_back import page_of, section
from support import trial


@pytest.fixture(scope="module")
def data():
    """x1 confounds, and x3 does so alike but is hidden. The effect is 1, and 1 more where x2 is above 0."""
    frame, rng = trial(3000)
    both = frame.x1 + frame.x3
    frame["w"] = 1 * (rng.random(3000) < expit(0.6 * both))
    return frame.assign(y=frame.y + 0.5 * both + frame.w * (1 + (frame.x2 > 0)))


@pytest.fixture(scope="module")
def fit(data):
    return cfimp.fit("y ~ w | x1 + x2", data, trees=200)


def test_the_robustness_value_is_that_of_the_published_formula(fit):
    scores, row = fit.scores, fit.confounding_bounds().iloc[0]
    chance, w = scores.data.propensity, scores.data.w
    representer = w / chance - (1 - w) / (1 - chance)
    nu2 = np.mean(2 / (chance * (1 - chance)) - representer**2)
    value = row["robustness_value"]
    bias = np.sqrt(np.mean(scores.residual**2) * nu2 * value**2 / (1 - value))
    assert bias == pytest.approx(fit.ate()["estimate"]["all"], rel=0.01)
    assert 0 < row["robustness_value_ci"] < value


def test_a_confounder_like_the_measured_one_is_allowed_for(fit):
    assert fit.ate()["conf_low"]["all"] > 1.5
    for by, truth in ((None, 1.5), ("x2 > 0", 1)):
        row = fit.confounding_bounds(by, like="x1").iloc[0]
        assert row["low"] < truth < row["high"] < row["low"] + 2


def test_some_of_the_rows_give_about_the_same_strength(data, fit, monkeypatch):
    whole = fit.confounding_bounds(like="x1").iloc[0]
    monkeypatch.setattr("cfimp.effects.bounds.MOST_ROWS", 1500)
    part = cfimp.fit("y ~ w | x1 + x2", data, trees=200).confounding_bounds(like="x1").iloc[0]
    shown = ["outcome_r2", "treatment_r2", "times"]
    np.testing.assert_allclose(part[shown], whole[shown], rtol=0.1)
    assert part["times"] != whole["times"]


@pytest.mark.slow
@pytest.mark.parametrize("target", ["treated", "control", "overlap"])
def test_a_confounder_keeps_its_strength_in_every_target(data, fit, target):
    own = cfimp.fit("y ~ w | x1 + x2", data, target=target, trees=100)
    usual, found = (one.confounding_bounds(like="x1")["treatment_r2"].iloc[0] for one in (fit, own))
    assert usual / 2 < found < 3 * usual  # the weights of one arm's effect have longer tails


def test_the_report_measures_both_claims_by_the_strongest_covariate(fit):
    page, times = page_of(fit), fit.confounding_bounds(like="x1")["times"].iloc[0]
    assert f"{times:.1f} times as strong as x1" in section(page, "findings")
    assert "between the extreme subgroups by x2" in section(page, "sensitivity")


def test_a_wrong_argument_is_named(fit):
    with pytest.raises(CfimpError, match="no covariate"):
        fit.confounding_bounds(like="x9")
    with pytest.raises(CfimpError, match="x9"):
        fit.confounding_bounds("x9 > 0")
