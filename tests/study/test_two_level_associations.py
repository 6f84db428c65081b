import numpy as np
import pytest

from cfimp.study import association


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_two_levels_give_the_measures_of_any_factor(gaps):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(300, 1)) + rng.normal(size=(300, 3)), rng.uniform(0.2, 3, 300)
    X[:, :2] = X[:, :2] > 0.5
    X[rng.random(X.shape) < gaps] = np.nan
    found = association.column_associations(X, np.array([True, True, False]), weights)
    for j, measure in ((1, association._cramers_v_squared), (2, association._correlation_ratio_squared)):
        rows = ~np.isnan(X[:, [0, j]]).any(axis=1)
        other = X[rows, 1].astype(int) if j == 1 else association._ranks(X[:, 2], weights)[rows]
        expected = measure(X[rows, 0].astype(int), other, weights[rows] / weights[rows].sum())
        assert expected > 0.02 and found[0, j] ** 2 == pytest.approx(expected)
