import _thread
import pickle
import signal
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from cfimp.base.errors import CfimpError
from cfimp.forest import CausalForest, RegressionForest, runner

SHARED = Path(__file__).parents[3] / "shared"


def trial(n=600, seed=0):
    rng = np.random.default_rng(seed)
    X, w = rng.normal(size=(n, 4)), rng.integers(2, size=n)
    return X, X[:, 1] + 2 * (X[:, 0] > 0) * w + rng.normal(size=n) / 2, w


@pytest.mark.slow
@pytest.mark.skipif(not SHARED.exists(), reason="grf's reference results are not beside this clone")
def test_agrees_with_grf_on_nhefs():
    data = pd.read_csv(SHARED / "data/nhefs_p41.csv")
    grf = pd.read_csv(SHARED / "reference/grf_nhefs_rows.csv")
    forest = CausalForest().fit(data.iloc[:, 2:], data.wt82_71, data.qsmk, grf.y_hat, grf.w_hat)
    assert np.corrcoef(forest.oob_prediction_, grf.tau)[0, 1] > 0.95
    assert 0.75 < np.median(forest.oob_std_error_ / grf.se) < 1.33
    assert forest.split_frequency_[data.columns.get_loc("wt71") - 2] == pytest.approx(0.25, abs=0.04)


def test_finds_a_step_on_new_rows():
    forest = CausalForest(trees=300).fit(*trial(2000))
    np.testing.assert_allclose(forest.predict([[-1, 0, 0, 0], [1, 0, 0, 0]]), [0, 2], atol=0.3)


def test_few_columns_are_all_tried_unless_mtry_is_given():
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(1000, 2)), rng.integers(2, size=1000)
    y = w * 20 * X[:, 0] + rng.normal(size=1000)
    every, drawn = (CausalForest(trees=200, mtry=mtry).fit(X, y, w, 10 * X[:, 0], 0.5) for mtry in (None, 2))
    assert every.split_frequency_[1] < 0.02
    # A Poisson(2) count is 0 or 1 with chance 3 / e^2, and the one column is then the noise half the time.
    assert drawn.split_frequency_[1] == pytest.approx(1.5 / np.e**2, abs=0.05)


def test_shift_and_scale_carry_through():
    X, y, w = trial()
    plain = CausalForest(trees=100).fit(X, y, w, 0, 0.5)
    moved = CausalForest(trees=100).fit(np.exp(X), 8 * y + 3, w, 3, 0.5)
    np.testing.assert_allclose(moved.oob_prediction_, 8 * plain.oob_prediction_, atol=1e-8)
    np.testing.assert_allclose(moved.oob_std_error_, 8 * plain.oob_std_error_, rtol=1e-6)


def test_the_scale_of_weights_changes_nothing():
    X, y, w = trial()
    weights = np.random.default_rng(1).uniform(1, 4, len(y))
    small, large = (CausalForest(trees=100).fit(X, y, w, sample_weight=k * weights) for k in (1, 1024))
    np.testing.assert_allclose(small.oob_prediction_, large.oob_prediction_)
    np.testing.assert_allclose(small.oob_std_error_, large.oob_std_error_)


def test_regression_learns_from_missingness_and_levels():
    rng = np.random.default_rng(0)
    X = np.column_stack(
        [np.where(rng.random(1000) < 0.3, np.nan, rng.random(1000)), rng.integers(10, size=1000)]
    )
    y = 3 * np.isnan(X[:, 0]) + X[:, 1] % 2
    forest = RegressionForest(trees=100, categorical=[False, True]).fit(X, y)
    np.testing.assert_allclose(forest.predict([[np.nan, 3], [0.5, 4], [9, 7]]), [4, 0, 1], atol=0.25)


def test_clones_and_pickles():
    X, y, w = trial()
    forest = CausalForest(trees=100, seed=3).fit(X, y, w)
    np.testing.assert_array_equal(clone(forest).fit(X, y, w).oob_prediction_, forest.oob_prediction_)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(forest)).predict(X), forest.predict(X))


@pytest.mark.parametrize(
    ("settings", "change", "cause"),
    [
        ({"trees": 4}, {}, "never out of bag"),
        ({"trees": 2.5}, {}, "whole number"),
        ({"threads": 0}, {}, "threads"),
        ({"alpha": 0.9}, {}, "alpha"),
        ({"sample_fraction": 1e-9}, {}, "too few"),
        ({}, {"w": np.ones(600)}, "treatment `w` is constant"),
        ({}, {"y": np.ones(600)}, "outcome `y` is constant"),
        ({}, {"y": np.full(600, np.inf)}, "infinite"),
        ({}, {"X": np.full((600, 2), np.inf)}, "infinite"),
        ({}, {"w": np.ones(5)}, "each of 600 rows"),
        ({}, {"sample_weight": -np.ones(600)}, "positive"),
    ],
)
def test_bad_input_names_its_cause(settings, change, cause):
    arguments = dict(zip("Xyw", trial(), strict=True)) | change
    with pytest.raises(CfimpError, match=cause):
        CausalForest(**{"trees": 100} | settings).fit(**arguments)


def test_refuses_what_cannot_fit_in_memory(monkeypatch):
    monkeypatch.setattr("cfimp.forest.memory.memory_bytes", lambda: 400_000)
    with pytest.raises(CfimpError, match=r"Use threads=\d"):
        RegressionForest(trees=50, threads=64).fit(*trial()[:2])


@pytest.mark.slow
def test_an_interrupt_stops_the_blocks_under_way_and_the_next_fit_works(monkeypatch, request):
    # A process started in the background ignores the signal.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, previous))
    stopped, grow = [], runner.Growers.grow

    def endless(growers, trees):
        if trees.start == 0:
            time.sleep(0.2)  # for the main thread to start waiting
            _thread.interrupt_main()  # which, like Ctrl-C on Windows, wakes no waiting thread
        for _ in range(1000):
            time.sleep(0 if growers.stop[0] else 0.01)
        stopped.append(growers.stop[0])
        return grow(growers, trees)

    X, y, _ = trial()
    with monkeypatch.context() as patch:
        patch.setattr(runner.Growers, "grow", endless)
        with pytest.raises(KeyboardInterrupt):
            RegressionForest(trees=24, threads=2).fit(X, y)
    assert stopped == [1, 1]
    assert np.corrcoef(RegressionForest(trees=50).fit(X, y).oob_prediction_, y)[0, 1] > 0.5


def test_a_few_clusters_may_hold_nearly_all_rows():
    X = np.random.default_rng(0).normal(size=(6000, 3))
    cluster = np.r_[np.arange(5400) // 540, 10 + np.arange(600) // 20]
    forest = RegressionForest(trees=60, threads=1).fit(X, X[:, 0], cluster=cluster)
    assert np.corrcoef(forest.oob_prediction_, X[:, 0])[0, 1] > 0.95


def test_editing_the_arrays_after_the_fit_changes_nothing():
    X, y, w = (np.array(part, float) for part in trial())
    weights, new = np.random.default_rng(1).uniform(1, 4, len(y)), X[:20].copy()
    forests = (
        RegressionForest(trees=60).fit(X, y, weights),
        CausalForest(trees=60).fit(X, y, w, sample_weight=weights),
    )
    before = [forest.predict(new) for forest in forests]
    for array in (X, y, w, weights):
        array[:] = array[::-1].copy()
    np.testing.assert_array_equal([forest.predict(new) for forest in forests], before)
