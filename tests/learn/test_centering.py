import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import ExtraTreeRegressor

import cfimp
from cfimp.base.errors import CfimpError

from support import said


def fitted(X, y, w, method, threads=1, **columns):
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y, w=w, **columns)
    options = {name: name for name in columns} | {"trees": 200, "inference": False, "threads": threads}
    return cfimp.fit("y ~ w | .", frame, centering=method, **options)


def run(*arguments, **options):
    return fitted(*arguments, **options).centering


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(800, 4))
    mean = X[:, 0] * X[:, 1] + X[:, 2]
    return (X, mean + 0.3 * rng.normal(size=800), 1.0 * (X[:, 3] + rng.logistic(size=800) > 0), mean)


@pytest.mark.slow
def test_the_stack_is_closer_to_the_truth_than_the_forest_whatever_the_threads(study):
    X, y, w, mean = study
    stack, forest = (run(X, y, w, method) for method in ("stack", "forest"))
    assert np.mean((stack.y_hat - mean) ** 2) < 0.2 * np.mean((forest.y_hat - mean) ** 2)
    assert np.mean((stack.w_hat - expit(X[:, 3])) ** 2) < 0.01
    assert (stack.w_variance > 0).all()
    outcome = {row["learner"]: row for row in stack.learners if row["target"] == "outcome"}
    assert list(outcome) == ["forest", "boosting", "smooth", "linear", "stack"]
    assert outcome["stack"]["r2"] == pytest.approx(1 - np.mean((y - stack.y_hat) ** 2) / y.var())
    again = run(X, y, w, "stack", threads=3)
    assert np.array_equal(stack.y_hat, again.y_hat) and np.array_equal(stack.w_hat, again.w_hat)


@pytest.mark.slow
def test_many_small_effects_go_to_the_linear_learner_and_the_tails_are_followed():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 40))
    odds = 0.3 * X.sum(axis=1)
    centering = run(X, odds + 3 * rng.normal(size=2000), rng.binomial(1, expit(odds)), "stack")
    assert min(row["weight"] for row in centering.learners if row["learner"] == "linear") > 0.7
    assert np.corrcoef(logit(centering.w_hat), odds)[0, 1] > 0.95
    assert 0 < centering.w_hat.min() < 0.01


@pytest.mark.parametrize("method", ["stack", "forest", KNeighborsRegressor(1)], ids=str)
def test_a_cluster_is_never_predicted_from_itself(method):
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(100), 6)
    X, y = rng.normal(size=(100, 2))[cluster], rng.normal(size=100)[cluster]
    assert run(X, y, cluster % 2, method, cluster=cluster, propensity=0.5).learners[-1]["r2"] < 0.15


def test_a_known_propensity_is_used_as_given(study):
    X, y, w, _ = study
    centering = run(X, y, np.random.default_rng(0).permutation(len(w)) % 2, "forest", propensity=0.45)
    assert centering.w_variance == pytest.approx(0.45 * 0.55)
    assert {row["target"] for row in centering.learners} == {"outcome"}


@pytest.mark.slow
def test_the_users_own_estimate_is_clipped_and_claims_no_randomisation(study, tmp_path):
    X, y, w, _ = study
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y, w=w, p=np.r_[1e-6, expit(X[1:, 3])])
    fit = cfimp.fit("y ~ w | .", frame, propensity="p", propensity_known=False, trees=100, inference=False)
    fit = cfimp.load(fit.save(tmp_path / "study.cfimp"))
    np.testing.assert_array_equal(fit.centering.w_hat, frame.p)
    assert np.abs(fit.scores.balancing).max() <= 100
    assert "no common cause" in said(fit, "unconfoundedness")
    assert "supplied as known" not in fit.report(tmp_path / "out.html").read_text(encoding="utf-8")


def test_the_variance_of_a_dose_follows_the_covariates(study):
    X, y, _, _ = study
    high = X[:, 0] > 0
    dose = np.random.default_rng(1).normal(size=800) * np.where(high, 2, 1)
    variance = run(X, y, dose, "forest").w_variance
    assert [variance[high].mean(), variance[~high].mean()] == pytest.approx([4, 1], rel=0.3)


@pytest.mark.parametrize("method", [LinearRegression(), make_pipeline(StandardScaler(), LinearRegression())])
def test_a_users_regressor_gets_factors_missing_values_and_weights(method):
    rng = np.random.default_rng(0)
    level, x = rng.choice(list("abc"), 300), np.where(rng.random(300) < 0.2, np.nan, rng.random(300))
    truth, corrupt = (level == "b") + np.nan_to_num(x, nan=5), np.arange(300) < 30
    X, weights = {"1": level, "2": x}, np.where(corrupt, 1e-9, 1)
    centering = run(X, truth + 10 * corrupt, np.arange(300) % 2, method, weights=weights)
    assert centering.y_hat == pytest.approx(truth, abs=1e-4)


@pytest.mark.parametrize(
    ("method", "name"),
    [
        (LogisticRegression(), "stack and LogisticRegression"),
        ({"treatment": make_pipeline(StandardScaler(), LogisticRegression())}, "stack and Pipeline"),
        ({"outcome": Ridge(), "treatment": LogisticRegression()}, "Ridge and LogisticRegression"),
    ],
)
def test_a_classifier_gives_probabilities(study, method, name):
    X, y, w, _ = study
    fit = fitted(X, y, w, method)
    assert np.mean((fit.centering.w_hat - expit(X[:, 3])) ** 2) < 0.003
    assert fit.centering_name == name


def test_an_unseeded_regressor_is_repeatable_and_left_untouched(study):
    X, y, w, _ = study
    regressor = ExtraTreeRegressor()
    assert np.array_equal(*(run(X, y, w, regressor).y_hat for _ in range(2)))
    assert regressor.random_state is None


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("boost", "not a centring method"),
        (None, "not a centring method"),
        (LinearRegression, "not a centring method"),
        ({"y": Ridge()}, "'outcome' and 'treatment'"),
        ({"outcome": LogisticRegression()}, "the outcome is not 0 or 1"),
        (LinearSVC(), "no probabilities"),
        (KNeighborsRegressor(), "takes no sample_weight"),
        (ExtraTreeRegressor(max_depth=-1), "could not be fitted to the outcome"),
    ],
)
def test_an_unusable_method_is_named(study, method, message):
    X, y, w, _ = study
    with pytest.raises(CfimpError, match=message):
        run(X, y, w, method, weights=np.ones(800))
