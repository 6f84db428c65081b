"""The array forests as scikit-learn estimators."""

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import check_estimator

import cfimp

#: The checks that cannot pass, and why.
EXCEPTIONS = {
    "check_sample_weight_equivalence_on_dense_data": "A tree draws rows, so a weight of 2 is not two copies.",
}


class AlternatelyTreated(cfimp.CausalForest):
    """scikit-learn's checks pass no treatment, so every other row is given one."""

    def fit(self, X, y, sample_weight=None):
        return super().fit(X, y, treatment_for(y), sample_weight=sample_weight)

    def score(self, X, y):
        return super().score(X, y, treatment_for(y))


def treatment_for(y):
    return np.arange(np.asarray(y).size) % 2


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", [cfimp.RegressionForest, AlternatelyTreated])
def test_scikit_learns_checks(kind):
    results = check_estimator(kind(trees=60, threads=1), expected_failed_checks=EXCEPTIONS, on_fail=None)
    assert [
        (result["check_name"], str(result["exception"])[:300])
        for result in results
        if result["status"] == "failed"
    ] == []
    assert sum(result["status"] == "passed" for result in results) > 35


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"a": rng.integers(4, size=600), "b": rng.integers(4, size=600), "c": rng.integers(4, size=600)}
    )
    w = rng.integers(2, size=600)
    return X, 2.0 * w * (X.a % 2) + rng.normal(0, 0.5, 600), w


def test_nullable_columns_are_numbers_with_gaps(data):
    X, y, _ = data
    gaps = X.mask(X == 3)
    first, second = (
        cfimp.RegressionForest(60).fit(frame, y).predict(frame) for frame in (gaps, gaps.astype("Int64"))
    )
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("given", "meant"),
    [([0, 1, 2], [1, 1, 1]), ([0], [1, 0, 0]), (["c"], [0, 0, 1]), ([0, 1, 0], [0, 1, 0]), ([], [0, 0, 0])],
)
def test_factors_by_position_or_name(data, given, meant):
    forest = cfimp.RegressionForest(60, categorical=given).fit(*data[:2])
    assert forest.forest_.sample.categorical.tolist() == list(map(bool, meant))


def test_an_unfitted_forest_raises_scikit_learns_error(data):
    with pytest.raises(NotFittedError):
        cfimp.CausalForest().predict_std_error(data[0])


def test_the_score_is_the_gain_over_a_constant_effect(data):
    X, y, w = data
    forest = cfimp.CausalForest(200).fit(X[:300], y[:300], w[:300])
    X, y, w = X[300:], y[300:], w[300:]
    left, lever = y - X.a % 2, w - 0.5
    constant = np.sum(left * lever) / np.sum(lever**2)
    expected = 1 - np.sum((left - forest.predict(X) * lever) ** 2) / np.sum((left - constant * lever) ** 2)
    assert forest.score(X, y, w, y_hat=X.a % 2, w_hat=0.5) == pytest.approx(expected)
    assert expected > 0.3 and forest.score(X, y, w) > 0.3
