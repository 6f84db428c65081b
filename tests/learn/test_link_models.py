import numpy as np
import pytest
import statsmodels.api as sm

from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.link_models import Outcomes, likeliest_ridge, ridge_model, stacked_model, variance_function
from cfimp.study.links import Link

LINKS = [Link(), Link(0, 1), Link(0, 5), Link(0, 1, True), Link(low=0), Link(high=0)]
N = 6000
X = np.random.default_rng(0).normal(size=(N, 3))
COVARIATES, FOLD, ONES = Covariates.of(X, np.zeros(3, bool)), np.arange(N) % 5, np.ones(N)


@pytest.mark.parametrize("link", LINKS)
def test_a_link_inverts_its_mean_and_knows_its_slope(link):
    index = np.linspace(-3, 1.5, 20)
    np.testing.assert_allclose(link.index_of(link.mean(index)), index, atol=1e-9)
    slope = (link.mean(index + 1e-6) - link.mean(index - 1e-6)) / 2e-6
    np.testing.assert_allclose(link.slope(link.mean(index)), slope, rtol=1e-6)


def test_a_log_link_cannot_run_away():
    link = Link(low=0).reaching(np.array([0.0, 2, 10]), 4)
    np.testing.assert_allclose(link.mean(np.array([-1e3, 1e3])), [0.08, 30])


@pytest.mark.parametrize(
    ("link", "family"),
    [
        (Link(0, 1), sm.families.Binomial()),
        (Link(0, 1, True), sm.families.Binomial(sm.families.links.CLogLog())),
        (Link(low=0), sm.families.Poisson()),
    ],
)
def test_the_ridge_model_is_close_to_the_generalised_linear_model(link, family):
    rng, mean = np.random.default_rng(1), link.mean(X @ [0.6, -0.4, 0] - 1)
    y = 1.0 * (rng.random(N) < mean if link.high == 1 else rng.poisson(mean))
    guess = Outcomes(y, ONES, (mean + y.mean()) / 2)
    found = ridge_model(link.reaching(y, y.mean()), COVARIATES, guess, FOLD, 0).predict(COVARIATES.inputs)
    expected = sm.GLM(y, sm.add_constant(X), family).fit().fittedvalues
    assert np.std(found - expected) < 0.04 * np.std(expected)


@pytest.mark.parametrize("is_curved", [False, True])
def test_the_outcomes_choose_the_link(is_curved):
    mean = np.exp(0.5 * X[:, 0] + 0.5 * X[:, 1] + 1) if is_curved else 5 + X[:, 0] + X[:, 1]
    y = mean + np.random.default_rng(2).normal(size=N)
    links = Link(low=0).reaching(y, y.mean()), Link()
    model, held_out, _ = likeliest_ridge(links, COVARIATES, Outcomes(y, ONES, mean + 0.5), FOLD, 0)
    assert model.link.is_curved == is_curved and np.std(held_out - mean) < 0.06


def test_the_stack_finds_what_is_not_linear_in_the_index():
    mean = np.exp(0.8 * np.abs(X[:, 0]) + 0.5 * (X[:, 1] > 0))
    y = 1.0 * np.random.default_rng(3).poisson(mean)
    link, guess = Link(low=0).reaching(y, y.mean()), Outcomes(y, ONES, 0.7 * mean + 0.3 * y.mean())
    found = stacked_model(link, COVARIATES, guess, FOLD, 0, Runner(1)).predict(COVARIATES.inputs)
    assert np.std(found - mean) < 0.15 * np.std(mean)


@pytest.mark.parametrize("power", [0, 1, 2])
def test_the_variance_function_of_each_family(power):
    mean = np.exp(0.6 * X[:, 0])
    found = variance_function(mean, mean ** (power / 2) * np.random.default_rng(4).normal(size=N), ONES)
    assert np.median(np.abs((found - 0.1) / (mean**power / np.mean(mean**power)) - 1)) < 0.1
