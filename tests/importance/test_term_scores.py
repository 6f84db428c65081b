import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from cfimp.designs.continuous import Continuous
from cfimp.designs.two_arms import TwoArms
from cfimp.importance.features import Features
from cfimp.importance.score_tests import term_scores
from cfimp.study.design import Design


def p_values(X, y, w, leading=(), categorical=(), terms=None, **sampling):
    half, columns = np.full(len(y), 0.5), np.arange(X.shape[1])
    data = Design(Continuous(), TwoArms("1", "0")).centre(y, w, 0 * half, half, half**2, **sampling)
    features = Features.of(X, np.isin(columns, categorical), {str(j): (j,) for j in columns})
    return np.array(
        term_scores(features, data, terms or [(j,) for j in columns], 1.0 * np.isin(columns, leading))
    )


def test_with_unrelated_columns_it_is_the_regression_on_normal_scores():
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(4000, 3)), 1.0 * rng.integers(2, size=4000)
    y = (w - 0.5) * 0.1 * X[:, 0] + rng.normal(size=4000)
    percentiles = (stats.rankdata(X, axis=0) - 1) // 40
    design = (w - 0.5)[:, None] * sm.add_constant(stats.norm.ppf((percentiles + 0.5) / 100))
    expected = sm.OLS(y, design).fit(cov_type="HC0").tvalues[1:]
    np.testing.assert_allclose(stats.norm.isf(p_values(X, y, w) / 2), np.abs(expected), atol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["proxies", "clusters", "weights", "rare events"])
def test_null_terms_keep_their_size(case):
    rng, n, rejected = np.random.default_rng(1), 600, []
    for _ in range(150):
        x, *noise = rng.normal(size=(5, n))
        X = np.column_stack([x, x + 0.4 * noise[0], x**2 + noise[1], rng.integers(5, size=n)])
        w, sampling = 1.0 * rng.integers(2, size=n), {}
        y = noise[2] + (w - 0.5) * (x + (x > 1))
        if case == "clusters":
            cluster = sampling["cluster"] = np.arange(n) // 10
            X[:, 1:], w, y = X[cluster, 1:], w[cluster], noise[2] + noise[3][cluster]
        elif case == "weights":
            sampling["weights"] = np.exp(0.7 * X[:, 1])
        elif case == "rare events":
            w, y = 1.0 * (rng.random(n) < 0.5), (rng.random(n) < 0.03) - 0.03
        rejected.append(p_values(X, y, w, [0], [3], [(1,), (2,), (3,), (1, 2)], **sampling) < 0.05)
    assert 0.015 < np.mean(rejected) < 0.075


def test_a_function_of_another_column_is_not_tested():
    rng = np.random.default_rng(2)
    x, w = rng.normal(size=3000), 1.0 * rng.integers(2, size=3000)
    y = (w - 0.5) * 5 * np.tanh(3 * x) + 0.1 * rng.normal(size=3000)
    assert p_values(np.column_stack([x, x > 0, x**3]), y, w, [0, 1, 2]).tolist() == [1, 1, 1]


def test_a_factor_and_a_group_are_found():
    rng = np.random.default_rng(3)
    X, w = (
        np.column_stack([rng.integers(4, size=2000), rng.normal(size=(2000, 3))]),
        1.0 * rng.integers(2, size=2000),
    )
    y = (w - 0.5) * (0.8 * (X[:, 0] == 2) + 0.3 * X[:, 1]) + rng.normal(size=2000)
    assert (p_values(X, y, w, categorical=[0], terms=[(0,), (1, 2)]) < 1e-4).all()


@pytest.mark.slow
@pytest.mark.parametrize("columns", [60, 400])
def test_with_more_columns_than_rows_null_terms_keep_their_size_and_a_modifier_is_found(columns):
    rng, found = np.random.default_rng(4), []
    for _ in range(12):
        X, w = rng.normal(size=(120, columns)), 1.0 * rng.integers(2, size=120)
        found.append(p_values(X, (w - 0.5) * 2 * X[:, 0] + rng.normal(size=120), w, [0]))
    modifier, others = np.array(found)[:, 0], np.array(found)[:, 1:]
    assert np.median(modifier) < 0.05 / columns and 0.02 < np.mean(others < 0.05) < 0.07
    assert np.sum(others < 0.05 / columns) <= 2
