import numpy as np
import pytest
from scipy.special import expit

import cfimp
from cfimp.importance.debiased import ANGLE_ERROR, importance_limits, share_of

from support import centred, trial, with_effect


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 10])
def test_the_angles_standard_error_matches_its_spread_over_samples(size):
    rng, cluster, results = np.random.default_rng(0), np.arange(2000) // size, []
    for _ in range(300):
        a, b, noise = rng.normal(size=(3, 2000))[:, cluster]
        data = centred(noise, a, weights=rng.uniform(0.2, 2, 2000), cluster=cluster)
        results.append(share_of(a, a + b, noise, data))
    shares, errors = np.transpose(results)
    assert shares.mean() == pytest.approx(0.5, abs=0.02)
    sampling = np.sqrt(errors**2 - ANGLE_ERROR**2)
    assert sampling.mean() == pytest.approx(np.arcsin(np.sqrt(shares)).std(), rel=0.15)


def test_a_flattened_part_is_restored():
    a, b, noise = np.random.default_rng(0).normal(size=(3, 20_000))
    share, _ = share_of(a / 3, a / 3 + b, 2 * a / 3 + noise, centred(noise, a))
    assert share == pytest.approx(0.5, abs=0.03)


def test_fiellers_limits_in_closed_form():
    # If A and B have the same error s, the limits r of A / B solve (A - r B)^2 = z^2 s^2 (1 + r^2).
    a, b, margin = 0.6, 1.0, 0.3
    ratios = np.sort(np.roots([b**2 - margin**2, -2 * a * b, a**2 - margin**2]))
    found = importance_limits(np.array(a**2 / (a**2 + b**2)), np.array(margin / np.hypot(a, b)), 1.0)
    np.testing.assert_allclose(found, ratios**2 / (1 + ratios**2))
    assert importance_limits(np.array(0.3), np.array(0.6), 1.96) == (0, 1)


@pytest.mark.slow
def test_a_weak_modifier_is_not_flattened_under_weak_overlap():
    data, rng = trial(3000, 4)
    data["w"] = 1 * (rng.random(3000) < expit(2.5 * data.x3))
    groups = {"both": ["x1", "x2"], "all": ["x1", "x2", "x3", "x4"]}
    table = cfimp.fit(
        "y ~ w | .", with_effect(data, 2 * data.x1 + data.x2), trees=200, groups=groups
    ).importance()
    np.testing.assert_allclose(
        table["debiased"][["x1", "x2", "x3", "both", "all"]], [0.8, 0.2, 0, 1, 1], atol=0.04
    )
    assert 0 == table["conf_low"]["x3"] < table["conf_high"]["x3"] < 0.03


@pytest.mark.slow
def test_a_proxy_and_an_interaction_have_their_closed_forms():
    # With a proxy of correlation 0.8, 0.36 of x1's variance is lost. The product is lost with either factor.
    data, _ = trial(4000, 4)
    data["x2"] = 0.8 * data.x1 + 0.6 * data.x2
    table = cfimp.fit("y ~ w | .", with_effect(data, data.x1 + data.x3 * data.x4), trees=200).importance()
    np.testing.assert_allclose(table["debiased"].sort_index(), [0.18, 0, 0.5, 0.5], atol=0.05)


@pytest.mark.slow
def test_weights_recover_the_population():
    # Half of the population has x1 = 1, and a tenth of the sample: the shares are 0.5, not 0.26 and 0.74.
    data, rng = trial(3000, 2)
    data[["x1", "x2"]] = 1.0 * (rng.random((3000, 2)) < [0.1, 0.5])
    data = with_effect(data, 3 * (data.x1 + data.x2)).assign(k=1 + 8 * data.x1)
    table = cfimp.fit("y ~ w | x1 + x2", data, weights="k", trees=200).importance()
    np.testing.assert_allclose(table["debiased"], 0.5, atol=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12))
def test_estimates_and_limits_stay_in_order_within_0_and_1(seed):
    data, rng = trial(300, 4, seed)
    data = with_effect(data.assign(y=rng.standard_t(2, 300)), seed % 3 * data.x1)
    table = cfimp.fit("y ~ w | .", data, trees=100, seed=seed).importance().assign(least=0, most=1)
    assert (np.diff(table[["least", "conf_low", "debiased", "conf_high", "most"]]) >= 0).all()
