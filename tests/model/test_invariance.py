"""What must not matter to a result, in studies drawn from seeds."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from pitfalls import noise
from scipy.special import expit

import cfimp

FAST = {"trees": 50, "inference": False, "threads": 1}
#: By kind of outcome, the formula and its options.
KINDS = {
    "binary": ("case ~ w | x1 + x2", {}),
    "rate": ("events ~ w | x1 + x2 + offset(log(time))", {}),
    "censored": ("Surv(time, case) ~ w | x1 + x2", {"horizon": 1.0}),
}
pytestmark = pytest.mark.parametrize(("kind", "seed"), list(zip(KINDS, range(3), strict=True)))


def draw(seed):
    """Sample a confounded population by its outcome and its treatment, with chances that the seed draws."""
    rng = np.random.default_rng(seed)
    data = noise(rng, 4000, site=rng.integers(20, size=4000))
    w = rng.binomial(1, expit(data.x1 - 0.5))
    time, case = rng.uniform(0.3, 2, 4000) * (1 + w), rng.binomial(1, expit(data.x1 + w - 2.5))
    chance = np.where(case, 1, rng.uniform(0.1, 0.3, 2)[w])
    data = data.assign(w=w, time=time, case=case, events=case * rng.poisson(time), k=1 / chance)
    return data[rng.random(4000) < chance]


def ate(kind, data, **options):
    formula, own = KINDS[kind]
    return cfimp.fit(formula, data, weights="k", **own | FAST | options).ate()


def assert_alike(first, second, within):
    assert abs(first.estimate - second.estimate)["all"] < within * first.std_error["all"]
    assert second.std_error["all"] == pytest.approx(first.std_error["all"], rel=0.3)


@pytest.mark.slow
def test_what_changes_no_digit(kind, seed):
    data = draw(seed)
    usual = ate(kind, data, strata="site")
    assert_frame_equal(ate(kind, data.assign(k=data.k * 10 ** (seed - 1.5)), strata="site"), usual)
    assert_frame_equal(ate(kind, [data, data], strata="site"), usual)
    if kind != "binary":
        horizon, factor = ({}, 365.25) if kind == "rate" else ({"horizon": 365.25}, 1 / 365.25)
        in_days = ate(kind, data.assign(time=data.time * 365.25), strata="site", **horizon)
        pd.testing.assert_series_equal(in_days.estimate[:4] * factor, usual.estimate[:4])
        pd.testing.assert_series_equal(in_days.p_value, usual.p_value)


@pytest.mark.slow
def test_what_changes_only_the_luck_of_the_folds(kind, seed):
    data = draw(seed)
    usual = ate(kind, data)
    assert_alike(usual, ate(kind, data.sample(frac=1, random_state=seed)), within=0.75)
    assert_alike(usual, ate(kind, data, strata="site"), within=1.5)
