"""Baseline risk, the slope along it and the test of that slope, on arrays."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import expit

from cfimp.designs.continuous import Continuous
from cfimp.designs.two_arms import TwoArms
from cfimp.effects.baseline import Baseline, slope_along
from cfimp.effects.potential_outcomes import arm_means
from cfimp.importance.risk_test import risk_test
from cfimp.study.design import Design
from cfimp.study.links import Link


def centred(y, w, y_hat, chance, **sampling):
    chance = np.full(len(y), chance)
    return Design(Continuous(), TwoArms("1", "0")).centre(
        y, w, y_hat, chance, chance * (1 - chance), **sampling
    )


def test_the_slope_is_that_of_weighted_least_squares():
    rng, n = np.random.default_rng(0), 3000
    (direction, beside), w, precision = (
        rng.normal(size=(2, n)),
        1.0 * rng.integers(2, size=n),
        rng.uniform(1, 3, n),
    )
    y = (w - 0.5) * (1 + 0.1 * direction + beside) + rng.normal(size=n) / np.sqrt(precision)
    data = centred(y, w, np.zeros(n), 0.5)
    design = (w - 0.5)[:, None] * np.column_stack([direction, beside, np.ones(n)])
    expected, found = (
        sm.WLS(y, design, precision).fit(cov_type="HC0"),
        slope_along(direction, data, precision, beside),
    )
    assert found.value == pytest.approx(expected.params[0])
    assert found.std_error == pytest.approx(expected.bse[0], rel=0.04)
    assert slope_along(np.ones(n), data, precision).std_error == np.inf


@pytest.mark.parametrize(("share", "size"), [(0.5, 1), (0.15, 1), (0.5, 20)])
def test_the_risk_test_keeps_its_size_under_a_constant_difference(share, size):
    rng, n, p_values = np.random.default_rng(1), 1200, []
    cluster = np.arange(n) // size
    for _ in range(400):
        risk, w = expit(1.2 * rng.normal(size=n)[cluster] - 2.5), 1.0 * (rng.random(n) < share)[cluster]
        y = 1.0 * (
            rng.random(n) < risk + 0.03 * w + 0.02 * np.sign(rng.normal(size=n))[cluster] * (risk > 0.02)
        )
        data = centred(y, w, risk + 0.03 * share, share, cluster=cluster if size > 1 else None)
        p_values.append(
            risk_test(
                Baseline(Link(0, 1), data.y_hat, data, 0 * risk, Link(0, 1), logged=False), data
            ).p_value
        )
    assert 0.015 < np.mean(np.array(p_values) < 0.05) < 0.075


@settings(derandomize=True, deadline=None)
@given(st.floats(-0.1, 1.1), st.floats(0.01, 0.99), st.floats(-1, 1), st.booleans())
def test_two_risks_stay_within_range_and_give_the_effect(baseline, share, effect, logged):
    effect *= 5 if logged else 1
    (treated,), (control,) = arm_means(np.array([baseline]), share, np.array([effect]), logged, (0, 1))
    assert 0 <= min(treated, control) <= max(treated, control) <= 1
    assert (np.log(treated / control) if logged else treated - control) == pytest.approx(effect, abs=1e-9)


@pytest.mark.parametrize(("effect", "logged"), [(-0.1, False), (np.log(0.2 / 0.3), True)])
def test_where_there_is_room_the_two_risks_average_to_the_baseline(effect, logged):
    for bounds in ((0, 1), (0, np.inf)):
        found = arm_means(np.array([0.275]), 0.25, np.array([effect]), logged, bounds)
        np.testing.assert_allclose(np.ravel(found), [0.2, 0.3])
