"""Calibrated weights balance the covariates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import cfimp
from cfimp.learn.balancing import TOLERANCE, _tilted, _truncated

from support import SHARED, needs_shared


def test_truncation_caps_the_largest_shares_and_keeps_the_others_in_proportion():
    shares = _truncated(np.array([100.0, 30, 3, 2, 1]), np.full(5, 0.3))
    assert shares == pytest.approx([0.3, 0.3, 0.2, 0.4 / 3, 0.2 / 3])


def test_a_tilt_is_exponential_and_stops_at_the_tolerance():
    gaps = np.random.default_rng(0).normal([0.3, 0], 1, (20_000, 2))
    shares = _tilted(np.ones(len(gaps)), gaps, 1.0)
    assert shares @ gaps[:, 0] == pytest.approx(TOLERANCE, abs=0.01)
    slopes = sm.OLS(np.log(shares), sm.add_constant(gaps)).fit().params[1:]
    # Tilting a normal variable by exp(b x) moves its mean by b.
    assert slopes == pytest.approx([TOLERANCE - 0.3, 0], abs=0.02)


def test_weights_that_balance_already_are_kept():
    weights = np.array([1.0, 2, 1])
    assert _tilted(weights, np.array([[-1.0], [0], [1]]), 1.0) == pytest.approx(weights / 4)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_many_weak_confounders_are_balanced_as_by_a_logistic_propensity(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(1500, 30))).add_prefix("x")
    w = 1 * (rng.random(len(X)) < expit(0.15 * X.sum(axis=1) - 1))
    fit = cfimp.fit("y ~ w | .", X.assign(w=w, y=rng.normal(size=len(X))), trees=50, inference=False)
    chance = sm.Logit(w, sm.add_constant(X)).fit(disp=0).predict()
    treated, control = (
        np.average(X, axis=0, weights=weights) for weights in (w / chance, (1 - w) / (1 - chance))
    )
    assert (fit.balance().before.abs() > 0.1).sum() > 10
    assert (fit.balance().after.abs() > 0.1).sum() <= (np.abs(treated - control) > 0.1).sum()


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(
    ("file", "formula"), [("nhefs_p41.csv", "wt82_71 ~ qsmk | ."), ("rhc.csv.gz", "death_d30 ~ rhc | .")]
)
def test_real_cohorts_are_balanced_also_where_most_lack_a_covariate(file, formula):
    fit = cfimp.fit(formula, SHARED / "data" / file, trees=50, inference=False)
    assert fit.balance().after.abs().max() < 0.1
