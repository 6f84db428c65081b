from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from cfimp.importance.interactions import Interactions

from support import centred


@pytest.mark.parametrize("stratified", [False, True])
def test_sparse_columns_act_as_if_written_out(stratified):
    rng = np.random.default_rng(0)
    n, site = 900, np.arange(900) // 6
    data = centred(rng.normal(size=n), rng.normal(size=n), weights=rng.uniform(0.5, 2, n))
    data = replace(data, strata=site) if stratified else data
    values = np.vstack(
        [rng.normal(size=(2, n)), site == 3, rng.random((5, n)) < 0.003, np.ones(n), site == 9]
    )
    root = np.sqrt(data.weights)
    treatment = root * data.w_c / np.linalg.norm(root * data.w_c)
    X = np.array([root * data.within(data.w_c * (x - np.average(x, weights=data.weights))) for x in values])
    X -= np.outer(X @ treatment, treatment)
    lengths = np.linalg.norm(X, axis=1, keepdims=True)
    X /= np.where(lengths > 1e-9, lengths, np.inf)

    columns, mixed = Interactions(sparse.csr_array(values), data), rng.normal(size=(3, len(X)))
    inverse = np.linalg.inv(X @ X.T + np.eye(len(X)))
    assert 2 < columns._is_thin.sum() < len(X)
    np.testing.assert_allclose(columns.gram(), X @ X.T, atol=1e-10)
    np.testing.assert_allclose(columns.times(data.y), X @ data.y, atol=1e-10)
    np.testing.assert_allclose(columns.combined(mixed), mixed @ X, atol=1e-10)
    np.testing.assert_allclose(columns.leverage(inverse), np.diag(X.T @ inverse @ X), atol=1e-10)


def test_the_inverse_is_the_same_with_more_columns_than_rows():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(150, 100)) * (rng.random((150, 100)) < np.geomspace(0.005, 1, 150)[:, None])
    columns = Interactions(sparse.csr_array(values), centred(*rng.normal(size=(2, 100))))
    penalties = rng.uniform(0.1, 100, 150)
    expected = np.linalg.inv(columns.gram() + np.diag(penalties))
    np.testing.assert_allclose(columns.inverse(penalties), expected, atol=1e-10)
