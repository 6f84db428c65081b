import numpy as np
import pytest

from cfimp.estimate.sequential import fold_statistic, sequential_tests
from cfimp.forest import Runner, Sample, Settings


def run(sample, y, w, dropped=(), seed=0, threads=1):
    return sequential_tests(sample, y, w, dropped, Settings(200, seed), Runner(threads, progress=False))


def trial(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, 3)), rng.integers(2, size=n) - 0.5, rng.normal(size=n)


def test_the_statistic_by_hand():
    # The direction centres to (-1, 1, -1, 1), so the terms are (-1, -2, -3, 4).
    parts = (np.array([0.0, 2, 0, 2]), np.array([1.0, 2, -3, 4]), np.array([1.0, -1, -1, 1]), np.ones(4))
    assert fold_statistic(*parts, None) == pytest.approx(-2 / np.sqrt(30))
    assert fold_statistic(*parts, np.array([7, 7, 3, 3])) == pytest.approx(-2 / np.sqrt(10))


def test_a_modifier_is_found_and_a_copied_one_only_as_a_group():
    X, w, noise = trial(1500)
    X = np.column_stack([X, X[:, 1]])
    result = run(Sample(X), 2 * w * (X[:, 0] + X[:, 1]) + noise, w, [(0,), (1,), (2,), (3, 1), (0, 1, 2, 3)])
    assert max(result.p_value, result.term_p[0,], result.term_p[3, 1]) < 1e-4
    assert min(result.term_p[1,], result.term_p[2,]) > 0.001
    assert result.term_p[0, 1, 2, 3] == result.p_value


def test_a_prediction_never_uses_its_own_or_a_later_fold():
    X, w, y = trial(400)
    sample = Sample(X, cluster=np.arange(400) // 4)
    before = run(sample, y, w)
    after = run(sample, y + 5 * w * (before.fold >= 2), w)
    assert np.array_equal(np.isnan(before.held_out_effect), before.fold == 0)
    assert np.array_equal(before.held_out_effect == after.held_out_effect, np.isin(before.fold, [1, 2]))
    assert (np.ptp(before.fold.reshape(-1, 4), axis=1) == 0).all()


@pytest.mark.parametrize("size", [1, 10])
def test_the_verdict_is_standard_normal_under_a_constant_effect(size):
    scores = []
    for seed in range(80):
        X, w, noise = trial(400, seed)
        cluster = np.arange(400) // size
        X[:, 0] = X[cluster, 0]
        effect = 1 + 2 * np.random.default_rng([seed, 1]).normal(size=400)[cluster]
        scores.append(run(Sample(X, cluster=cluster), w * effect + noise, w, seed=seed).z)
    assert abs(np.mean(scores)) < 0.4
    assert 0.7 < np.std(scores) < 1.3


def test_threads_and_the_scale_of_the_weights_change_nothing():
    X, w, y = trial(400)
    weights = 1.0 + (X[:, 0] > 0)
    first = run(Sample(X, weights=weights), y, w, [(0,)])
    second = run(Sample(X, weights=1024 * weights), y, w, [(0,)], threads=3)
    assert (first.z, first.term_p) == (second.z, second.term_p)


def test_too_few_clusters_are_no_evidence():
    X, w, y = trial(90)
    result = run(Sample(X, cluster=np.arange(90) % 4), y, w, [(0,)])
    assert result.p_value == result.term_p[0,] == 0.5


@pytest.mark.parametrize("columns", [2, 60])
def test_a_proxy_of_a_strong_modifier_is_not_a_modifier(columns):
    p_values = []
    for seed in range(5):
        rng = np.random.default_rng(seed)
        X, w = rng.normal(size=(1200, columns)), rng.integers(2, size=1200) - 0.5
        X[:, 1] = X[:, 0] + 0.5 * X[:, 1]
        result = run(Sample(X), 3 * w * X[:, 0] + rng.normal(size=1200), w, [(0,), (1,)], seed)
        p_values.append([result.term_p[0,], result.term_p[1,]])
    modifier, proxy = np.median(p_values, axis=0)
    assert modifier < 1e-4
    assert proxy > 0.05
