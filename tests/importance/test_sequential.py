import numpy as np
import pytest

from cfimp.designs.continuous import Continuous
from cfimp.designs.dose import Dose
from cfimp.effects.averages import average_effect
from cfimp.effects.subgroups import by_rank
from cfimp.effects.targeting import rank_within_folds
from cfimp.forest import Runner, Sample, Settings
from cfimp.importance.sequential import fold_statistic, sequential_tests
from cfimp.study.design import Design
from cfimp.study.scores import Scores

from support import assert_size, centred


def run(sample, y, w, dropped=(), seed=0, threads=1):
    data = centred(y, w, weights=sample.weights, cluster=sample.cluster)
    return sequential_tests(sample, data, dropped, Settings(200, seed), Runner(threads, progress=False))


def arrays(n, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, 3)), rng.integers(2, size=n) - 0.5, rng.normal(size=n)


def test_the_statistic_by_hand():
    # The direction centres to (-1, 1, -1, 1), so the terms are (-1, -2, -3, 4).
    direction, residual, w = np.array([[0.0, 2, 0, 2], [1, 2, -3, 4], [1, -1, -1, 1]])
    assert fold_statistic(direction, residual, centred(residual, w)) == pytest.approx(-2 / np.sqrt(30))
    clustered = centred(residual, w, cluster=np.array([7, 7, 3, 3]))
    assert fold_statistic(direction, residual, clustered) == pytest.approx(-2 / np.sqrt(10))


def test_a_modifier_is_found_and_a_copied_one_as_a_group():
    X, w, noise = arrays(1500)
    X = np.column_stack([X, X[:, 1]])
    result = run(Sample(X), 2 * w * (X[:, 0] + X[:, 1]) + noise, w, [(0,), (1,), (2,), (3, 1), (0, 1, 2, 3)])
    assert max(result.p_value, result.term_p[0,], result.term_p[3, 1]) < 1e-4
    assert result.term_p[0, 1, 2, 3] == result.p_value


def test_a_prediction_never_uses_its_own_or_a_later_fold():
    X, w, y = arrays(400)
    sample = Sample(X, cluster=np.arange(400) // 4)
    before = run(sample, y, w)
    after = run(sample, y + 5 * w * (before.fold >= 2), w)
    assert np.array_equal(np.isnan(before.held_out_effect), before.fold == 0)
    assert np.array_equal(before.held_out_effect == after.held_out_effect, np.isin(before.fold, [1, 2]))
    assert (np.ptp(before.fold.reshape(-1, 4), axis=1) == 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 10])
def test_the_test_keeps_its_size_under_a_constant_effect(size):
    rejected = []
    for seed in range(800):
        X, w, noise = arrays(400, seed)
        cluster = np.arange(400) // size
        X[:, 0] = X[cluster, 0]
        effect = 1 + 2 * np.random.default_rng([seed, 1]).normal(size=400)[cluster]
        rejected.append(run(Sample(X, cluster=cluster), w * effect + noise, w, seed=seed).p_value < 0.05)
    assert_size(rejected)
    assert np.mean(rejected) > 0.02


def test_threads_and_the_scale_of_the_weights_change_nothing():
    X, w, y = arrays(400)
    weights = 1.0 + (X[:, 0] > 0)
    first = run(Sample(X, weights=weights), y, w, [(0,)])
    second = run(Sample(X, weights=1024 * weights), y, w, [(0,)], threads=3)
    assert (first.z, first.term_p) == (second.z, second.term_p)


def test_too_few_clusters_are_no_evidence():
    X, w, y = arrays(90)
    result = run(Sample(X, cluster=np.arange(90) % 4), y, w, [(0,)])
    assert result.p_value == result.term_p[0,] == 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("n", "columns"), [(1200, 2), (400, 60)])
def test_a_proxy_of_a_strong_modifier_is_not_a_modifier(n, columns):
    p_values = []
    for seed in range(300):
        rng = np.random.default_rng(seed)
        X, w = rng.normal(size=(n, columns)), rng.integers(2, size=n) - 0.5
        X[:, 1] = X[:, 0] + 0.5 * X[:, 1]
        result = run(Sample(X), 3 * w * X[:, 0] + rng.normal(size=n), w, [(0,), (1,)], seed)
        p_values.append([result.term_p[0,], result.term_p[1,]])
    modifier, proxy = np.transpose(p_values) < 0.05
    assert modifier.mean() > 0.8
    assert_size(proxy)


@pytest.mark.slow
def test_quantile_groups_of_a_constant_effect_differ_only_by_chance():
    design, rejected = Design(Continuous(), Dose()), []
    for seed in range(800):
        X, w, noise = arrays(300, seed)
        result = run(Sample(X), w + noise, w, seed=seed)
        groups = by_rank(rank_within_folds(result.held_out_effect, result.fold, np.ones(300)), 4)
        scores = Scores(design, centred(w + noise, w), np.ones(300))
        low, high = (average_effect(scores.subset(groups[k].rows)) for k in (0, -1))
        rejected.append(abs(high.value - low.value) > 1.96 * np.hypot(high.std_error, low.std_error))
    assert_size(rejected)
