import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, RidgeCV

from cfimp.forest import Runner
from cfimp.learn import boosting
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import Split, splits_of
from cfimp.learn.learners import learn
from cfimp.learn.linear import PENALTIES, logistic_ridge, ridge

ALL = ["boosting", "smooth", "linear", "sparse"]


def fitted(name, X, y, weights=None, categorical=None, logistic=False):
    """Return a function that predicts new rows, less the mean of the rows that it was fitted to."""
    categorical = np.zeros(X.shape[1], bool) if categorical is None else np.array(categorical, bool)
    covariates, held = Covariates.of(X, categorical), np.arange(len(y)) % 5 == 0
    weights = np.ones(len(y)) if weights is None else weights
    ((model,),) = learn(
        [name], covariates, y, weights, [Split.of(~held, held)], 0, Runner(1), logistic
    ).models
    return lambda new: model.predict(covariates.encoding(new))


def unexplained(truth, prediction):
    return np.var(truth - prediction) / truth.var()


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[0] * x[1],
        lambda x: (x[2] * x[3]) ** 2,
        lambda x: np.abs(x[0]) + np.sin(x[1]),
        lambda x: 3.0 * (x[0] > 0.77),
    ],
    ids=["product", "product of squares", "additive", "step between knots"],
)
def test_the_smooth_learner_recovers_a_function_on_new_rows(function):
    rng = np.random.default_rng(0)
    X, new = rng.normal(size=(2, 3000, 6)).clip(-2.5, 2.5)
    model = fitted("smooth", X, function(X.T) + 0.3 * rng.normal(size=3000))
    assert unexplained(function(new.T), model(new)) < 0.05


@pytest.mark.parametrize("name", ["smooth", "sparse"])
def test_signal_is_found_among_many_columns_and_noise_is_left_alone(name):
    rng = np.random.default_rng(0)
    X, new = rng.normal(size=(2, 1000, 80))
    assert unexplained(new[:, 70], fitted(name, X, X[:, 70] + rng.normal(size=1000))(new)) < 0.05


@pytest.mark.slow
def test_the_sparse_learner_beats_selection_when_the_signal_is_weak():
    errors = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(500, 20))
        y = 0.17 * X[:, 0] + rng.normal(size=500)
        errors.append([unexplained(0.17 * X[:, 0], fitted(name, X, y)(X)) for name in ("sparse", "smooth")])
    sparse, smooth = np.mean(errors, axis=0)
    assert sparse < min(smooth, 0.75)


@pytest.mark.parametrize("seed", range(4))
def test_a_sure_product_is_followed_into_its_tail(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(3000, 4))
    truth = (X[:, 2] * X[:, 3]) ** 2
    assert np.std(truth - fitted("smooth", X, truth + 0.3 * rng.normal(size=3000))(X)) < 0.1


def test_the_smooth_learner_does_not_chase_a_few_outlying_outcomes():
    rng = np.random.default_rng(0)
    X, y = rng.lognormal(size=(2000, 4)), rng.normal(size=2000)
    y[X[:, :2].argmax(axis=0)] += 40
    assert fitted("smooth", X, y)(X).std() < 0.3


@pytest.mark.parametrize("name", ["boosting", "smooth"])
def test_levels_and_missingness_carry_signal(name):
    rng = np.random.default_rng(0)
    level = rng.integers(8, size=1200)
    x = np.where(rng.random(1200) < 0.3, np.nan, rng.normal(size=1200))
    X = np.column_stack([level, x, np.full(1200, np.nan), np.ones(1200)])
    truth = level % 2 + np.isnan(x)
    model = fitted(name, X, truth + 0.3 * rng.normal(size=1200), categorical=[1, 0, 0, 0])
    assert unexplained(truth, model(X)) < 0.05
    assert np.isfinite(model(np.array([[99, 1e9, 1, np.nan]]))).all()


@pytest.mark.parametrize("name", ALL)
def test_weights_choose_between_two_populations(name):
    rng = np.random.default_rng(0)
    X, heavy = rng.normal(size=(1000, 1)), rng.random(1000) < 0.5
    model = fitted(name, X, np.where(heavy, 1, -1) * X[:, 0], np.where(heavy, 99.0, 1.0))
    assert unexplained(X[:, 0], model(X)) < 0.05


@pytest.mark.parametrize("name", ALL)
def test_a_constant_target_leaves_nothing_to_predict(name):
    X = np.random.default_rng(0).normal(size=(60, 2))
    assert fitted(name, X, np.full(60, 3.0))(X) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("name", ALL[:3])
def test_log_odds_are_recovered(name):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(6000, 3))
    y = 1.0 * (rng.random(6000) < expit(X[:, 0] - 1))
    assert unexplained(X[:, 0], fitted(name, X, y, logistic=True)(X)) < 0.15


@pytest.mark.slow
def test_a_held_out_prediction_does_not_use_its_own_outcome_and_threads_change_nothing():
    rng = np.random.default_rng(0)
    X, fold = rng.normal(size=(3000, 8)), np.arange(3000) % 5
    y, covariates = X[:, 0] * X[:, 1] + rng.normal(size=3000), Covariates.of(X, np.zeros(8, bool))
    first, second, moved = (
        learn(ALL, covariates, target, np.ones(3000), splits_of(fold), 0, Runner(threads)).held_out
        for target, threads in [(y, 1), (y, 3), (y + 0.1 * X[:, 2] * (fold == 0), 1)]
    )
    np.testing.assert_array_equal(first, second)
    # Boosting shares one number among the folds: that of its rounds.
    np.testing.assert_array_equal(first[fold == 0, 2:], moved[fold == 0, 2:])


@pytest.mark.parametrize("seed", range(5))
def test_a_boosted_tree_is_the_one_that_a_slow_search_finds(seed, monkeypatch):
    for name, value in {"ROW_SHARE": 1, "COLUMN_SHARE": 1, "MAX_ROUNDS": 1}.items():
        monkeypatch.setattr(boosting, name, value)
    rng = np.random.default_rng(seed)
    X, weights = rng.normal(size=(400, 3)), rng.uniform(0.5, 1.5, 400)
    y, weights = X[:, 0] * (X[:, 1] > 0) + rng.normal(size=400), weights / weights.mean()
    X[rng.random(400) < 0.2, 0] = np.nan
    covariates, every = Covariates.of(X, np.zeros(3, bool)), np.ones(400, bool)
    codes = covariates.inputs.codes

    def worth(rows):
        return np.sum((weights * y)[rows]) ** 2 / (weights[rows].sum() + boosting.RIDGE)

    sides = [side for x in codes.T for at in range(x.max() + 1) for side in (x > at, (x > at) | (x == 0))]
    leaves = [every]
    while len(leaves) < boosting.LEAVES:
        _, k, side = max(
            (
                (worth(rows & side) + worth(rows & ~side) - worth(rows), k, side)
                for k, rows in enumerate(leaves)
                for side in sides
                if min(weights[rows & side].sum(), weights[rows & ~side].sum()) >= boosting.LEAST_MASS
            ),
            key=lambda found: found[0],
        )
        leaves[k : k + 1] = leaves[k] & side, leaves[k] & ~side
    expected = sum(
        rows * np.sum((weights * y)[rows]) / (weights[rows].sum() + boosting.RIDGE) for rows in leaves
    )
    splits, each = [Split.of(every, every)], lambda function, items: list(map(function, items))
    (trees,) = boosting.boost(covariates, y, weights, splits, [np.zeros(400)], 0, False, each)
    first = boosting.Trees(trees.splits[:1], trees.values[:1])
    np.testing.assert_allclose(first.predict(codes), boosting.LEARNING_RATE * expected)


@pytest.mark.parametrize("shape", [(300, 5), (60, 40), (30, 50)])
def test_the_ridges_agree_with_scikit_learn(shape):
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=shape), rng.uniform(0.5, 1.5, shape[0])
    y = X[:, 0] + rng.normal(size=len(X))
    intercept, slopes, penalty = ridge(X, y, weights)
    peer = RidgeCV(PENALTIES).fit(X, y, sample_weight=weights)
    np.testing.assert_allclose(
        [intercept, *slopes, penalty], [peer.intercept_, *peer.coef_, peer.alpha_], atol=1e-6
    )
    intercept, slopes = logistic_ridge(X, 1.0 * (y > 0), weights, 2.0)
    peer = LogisticRegression(C=0.5, tol=1e-9).fit(X, y > 0, sample_weight=weights)
    np.testing.assert_allclose([intercept, *slopes], [*peer.intercept_, *peer.coef_[0]], atol=1e-3)
