"""Shrunken subgroup effects."""

import numpy as np
import pytest

import cfimp
from cfimp.effects.estimates import Estimate
from cfimp.effects.shrinkage import PRIOR_SCALE, shrunken

from support import trial, with_effect

UNKNOWN = Estimate(np.nan, np.nan)


@pytest.mark.slow
def test_it_equals_the_posterior_of_a_simulation_from_the_prior():
    rng, values, errors = np.random.default_rng(0), np.array([2.5, -1.0, 0.4]), np.array([1.0, 0.7, 1.5])
    spread = PRIOR_SCALE / np.linalg.norm(1 / errors) * np.abs(rng.standard_cauchy((2_000_000, 1)))
    truth = rng.uniform(-8, 8, spread.shape) + spread * rng.normal(size=(len(spread), 3))
    weights = np.exp(-0.5 * np.sum(((values - truth) / errors) ** 2, axis=1))
    mean = np.average(truth, 0, weights)
    error = np.sqrt(np.average((truth - mean) ** 2, 0, weights))
    table = shrunken(list(map(Estimate, values, errors)), np.zeros(3), UNKNOWN, 0.95)
    low, high = (
        np.minimum(mean - 1.96 * error, values - 1.282 * errors),
        np.maximum(mean + 1.96 * error, values + 1.282 * errors),
    )
    np.testing.assert_allclose(table, np.column_stack([mean, low, high]), atol=0.05)


def test_what_is_beyond_doubt_or_as_modelled_is_not_moved():
    effects = [Estimate(0, 1), Estimate(100, 1), UNKNOWN]
    np.testing.assert_allclose(
        shrunken(effects, np.zeros(3), UNKNOWN, 0.95)[:, 0], [0, 100, np.nan], atol=0.1
    )
    table = shrunken([Estimate(0, 1), Estimate(3, 1)], np.array([1.0, 4.0]), UNKNOWN, 0.95)
    assert table[:, 0] == pytest.approx([0, 3])


def test_one_subgroup_keeps_its_own_interval():
    (row,) = shrunken([Estimate(2, 1, 4)], np.zeros(1), Estimate(2, 1, 4), 0.95)
    assert row == pytest.approx([2, 2 - 2.7764, 2 + 2.7764], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_noise_is_shrunk_and_a_real_difference_is_kept(scale):
    data, _ = trial(2000)
    data = with_effect(data.assign(y=data.y + 4), 1.0 * (data.x1 > 0))
    fit = cfimp.fit("y ~ w | .", data, propensity=0.5, trees=100, scale=scale)
    noise, real = fit.subgroups("x2", bins=12), fit.subgroups("x1", bins=[0])
    assert list(noise.columns[-3:]) == ["shrunk", "shrunk_low", "shrunk_high"]
    assert noise["shrunk"].std() < 0.8 * noise["estimate"].std()
    truth = [1, 1.25] if scale == "ratio" else [0, 1]
    assert ((real["shrunk_low"] < truth) & (truth < real["shrunk_high"])).all()
    assert np.ptp(real["shrunk"]) == pytest.approx(np.ptp(real["estimate"]), rel=0.1)
