"""A factor's indicators give the same fits whether they are eliminated or written out."""

import numpy as np
import pytest
from sklearn.linear_model import RidgeCV

from cfimp.importance.features import Features
from cfimp.learn.covariates import Covariates
from cfimp.learn.levels import Levels
from cfimp.learn.linear import PENALTIES, fit_linear, ridge


@pytest.mark.parametrize("others", [0, 3])
def test_ridge_equals_that_of_scikit_learn(others):
    rng = np.random.default_rng(others)
    X, codes, weights = rng.normal(size=(500, others)), rng.integers(41, size=500), rng.uniform(0.2, 3, 500)
    y = 7 + X.sum(axis=1) + rng.normal(size=41)[codes] + rng.normal(size=500)
    expected = RidgeCV(PENALTIES).fit(np.hstack([X, 2 * np.eye(41)[codes, :40]]), y, weights)
    intercept, slopes, penalty = ridge(X, y, weights, levels=Levels(codes, 40, 2.0))
    assert penalty == expected.alpha_
    np.testing.assert_allclose([intercept, *slopes], [expected.intercept_, *expected.coef_], atol=1e-8)


def study(rng):
    X = np.column_stack([rng.normal(size=1500), rng.integers(150, size=1500), rng.integers(3, size=1500)])
    y = X[:, 0] + rng.normal(size=150)[X[:, 1].astype(int)] + rng.normal(size=1500)
    X[::20, 1] = np.nan
    return X, np.array([False, True, True]), y


@pytest.mark.parametrize("logistic", [False, True])
def test_the_linear_learner_predicts_alike(logistic, monkeypatch):
    X, categorical, y = study(rng := np.random.default_rng(0))
    covariates = Covariates.of(X, categorical)
    given = covariates, rng.permutation(1500)[:900], 1.0 * (y > 0) if logistic else y, rng.uniform(1, 3, 1500)
    eliminated = fit_linear(*given, logistic)
    monkeypatch.setattr("cfimp.learn.levels.MANY_LEVELS", 10**6)
    written = fit_linear(*given, logistic)
    assert (eliminated.factors != written.factors).any()
    np.testing.assert_allclose(
        *(terms.predict(covariates.inputs.columns) for terms in (eliminated, written)), atol=1e-8
    )


def test_features_give_a_large_factor_as_codes():
    X, categorical, _ = study(np.random.default_rng(1))
    features = Features.of(X, categorical, {"x": (0,), "site": (1,), "arm": (2,)})
    columns, levels = features.with_levels([1, 2])
    written = np.hstack([columns, np.eye(levels.number + 1)[levels.codes, :-1]])
    assert sorted(written.T.tolist()) == sorted(features.values(features.owner > 0).T.tolist())
    assert features.with_levels([0, 2])[1] is None
