"""The kernel against slow, obvious code."""

import numpy as np
import pytest

from cfimp._tree import Grower
from cfimp.base.seeds import Shift
from cfimp.forest import Runner, Sample, Settings, grow, variant_means
from cfimp.forest.blocks import Job
from cfimp.importance.drop_and_relearn import drop_importance

from support import centred

RUNNER = Runner(2, progress=False)
FACTORS = [False, False, False, False, False, True, True]


def table(variants):
    """Every mean of every variant."""
    return np.array([[own for name, own in vars(means).items() if name != "_flat"] for means in variants])


def awkward(seed, n=400):
    """Continuous, tied, missing, binary and factor columns, both counted and sorted."""
    rng = np.random.default_rng(seed)
    X = np.column_stack(
        [rng.normal(size=n), rng.integers(45, size=n), rng.normal(size=n), rng.integers(6, size=n)]
        + [rng.random(n) < 0.2, rng.integers(5, size=n), rng.integers(40, size=n)]
    )
    w = (rng.random(n) < 0.5) - rng.uniform(0.3, 0.7, n)
    signal = (
        X[:, 0] + X[:, 1] / 15 + X[:, 2] + X[:, 3] / 2 + 2 * X[:, 4] + 2 * (X[:, 5] % 2) + 3 * (X[:, 6] % 2)
    )
    for column in (2, 3, 5):
        X[rng.random(n) < 0.15, column] = np.nan
    return X, (1 + w) * signal + rng.normal(size=n), w, rng.uniform(0.5, 3, n)


def slow_splits(x, rows, rho, u, factor):
    """Each way to cut one column: (goes left, share of alpha asked, number of a factor's levels)."""
    missing = np.isnan(x)
    if factor:
        x = np.where(missing, -1, x)
        levels = sorted(set(x[rows]), key=lambda v: rho[x[rows] == v].sum() / u[x[rows] == v].sum())
        for cut in range(1, len(levels)):
            left = np.isin(x, levels[:cut])
            left |= ~np.isin(x, levels) & (u[left[rows]].sum() >= u[~left[rows]].sum())
            yield left, 0.1 if cut in (1, len(levels) - 1) else 1, len(levels)
        return
    share = 0.1 if len(set(x[~missing])) <= 2 else 1
    for value in [-np.inf, *sorted(set(x[rows][~missing[rows]]))[:-1]]:
        left = x <= value
        if missing[rows].any():
            yield from ((left | missing, share, 0), (left, share, 0))
        else:
            yield left | (missing & (u[left[rows]].sum() >= u[~left[rows]].sum())), share, 0


def slow_leaves(X, factors, y, w, weights, splitting, filling, reach, settings):
    """Yield the rows of each leaf, or None where two different splits tie for best."""
    rows = np.flatnonzero(splitting)
    u = weights[rows]
    dy = y[rows] - np.average(y[rows], weights=u)
    dw = np.ones(len(rows)) if w is None else w[rows] - np.average(w[rows], weights=u)

    def spread(side):
        return (u[side] * (dw[side] - np.average(dw[side], weights=u[side])) ** 2).sum()

    def legal(side, share):
        if w is None:
            return side.sum() >= max(1, np.ceil(settings.alpha * len(rows)))
        enough = min((dw[side] < 0).sum(), (dw[side] >= 0).sum()) >= settings.min_node_size
        return enough and spread(side) >= share * settings.alpha * (u * dw * dw).sum()

    options = []
    if len(rows) > settings.min_node_size:
        rho = u * dw * (dy - (0 if w is None else (u * dw * dy).sum() / (u * dw * dw).sum() * dw))
        for x, factor in zip(X.T, factors, strict=True):
            for left, share, levels in slow_splits(x, rows, rho, u, factor):
                if legal(left[rows], share) and legal(~left[rows], share):
                    gain = sum(rho[side].sum() ** 2 / u[side].sum() for side in (left[rows], ~left[rows]))
                    if levels:
                        gain = max(gain - 2 / np.pi * (levels - 2) * (rho**2).sum() / u.sum(), gain / levels)
                    options.append((gain, left))
    if not options:
        yield reach
        return
    gain, left = max(options, key=lambda option: option[0])
    if any(other > gain * (1 - 1e-6) and (cut != left)[reach].any() for other, cut in options):
        yield None
        return
    sides = [side for side in (left, ~left) if (side & filling).any()]
    for side in sides:
        onward = reach & side if len(sides) == 2 else reach
        yield from slow_leaves(X, factors, y, w, weights, splitting & side, filling & side, onward, settings)


def one_tree(sample, y, w, settings, tree):
    """The roles of the rows, and the leaves, told apart by the mean of a random value."""
    marks = np.random.default_rng(0).random((len(y), 1))
    grower = Grower(job := Job(sample, y, w, marks, settings, new_ranks=sample.ranks))
    grower.grow(block := job.empty_block(), tree)
    return grower.roles(), block.sums[:, 0]


def rows_in_matching_leaves(X, factors, y, w, weights, settings):
    """Compare one tree with the slow one, and count the rows outside tied splits."""
    sample = Sample(X, factors, weights)
    marks = np.random.default_rng(0).random((len(y), 1))
    job = Job(sample, y, w, marks, settings, new_ranks=sample.ranks)
    job.candidate_cdf[:] = 0  # every column is a candidate
    grower = Grower(job)
    grower.grow(block := job.empty_block(), settings.seed)
    splitting, filling = grower.roles() == 1, grower.roles() == 2
    u = np.ones(len(y)) if weights is None else weights
    checked = 0
    for leaf in slow_leaves(X, factors, y, w, u, splitting, filling, np.ones(len(y), bool), settings):
        if leaf is not None:
            np.testing.assert_allclose(block.sums[leaf, 0], marks[leaf & filling].mean())
            checked += leaf.sum()
    return checked


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("columns", [[0], [1], [2], [3], [4], [5], [6], list(range(7))])
def test_fast_splitter_equals_slow(columns, causal, weighted):
    checked = 0
    for seed in range(3):
        X, y, w, weights = awkward(seed, 600)
        X, w, factors = X[:, columns], w if causal else None, np.array(FACTORS)[columns]
        settings = Settings(seed=seed, min_node_size=3 if causal else 15, alpha=0.1)
        checked += rows_in_matching_leaves(X, factors, y, w, weights if weighted else None, settings)
    assert checked > 0.75 * 3 * 600


def with_common_values(seed, n):
    """Columns that are mostly their lowest, a middle or their highest value, or missing; and a factor."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 6)).round(2)
    X[:, 5] = rng.integers(40, size=n)
    w = (rng.random(n) < 0.5) - rng.uniform(0.3, 0.7, n)
    common = np.where(rng.random(X.shape) < 0.55, [-9, 0.2, 9, np.nan, 0, 7], X)
    common[rng.random(n) < 0.1, 4] = np.nan
    y = (1 + w) * (np.nan_to_num(common).clip(-2, 2).sum(axis=1) + common[:, 5] % 2) + rng.normal(size=n)
    return common, y, w, rng.uniform(0.5, 3, n)


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("columns", [[0], [1], [2], [3], [4], [5], list(range(6))])
def test_leaving_a_common_value_out_of_the_lists_changes_no_split(columns, causal, weighted):
    X, y, w, weights = with_common_values(0, 1000)
    X, factors = X[:, columns], np.array(columns) == 5
    assert (Sample(X, factors).common[:, 0] >= 0).all()
    settings = Settings(min_node_size=3 if causal else 15, alpha=0.1)
    checked = rows_in_matching_leaves(
        X, factors, y, w if causal else None, weights if weighted else None, settings
    )
    assert checked > 750


@pytest.mark.slow
@pytest.mark.parametrize("causal", [False, True])
def test_nor_does_it_change_a_bit(causal, monkeypatch):
    X, y, w, _ = with_common_values(1, 17_000)
    rest = (y, w if causal else None, [(), (0,), (1, 2)], Settings(trees=40), RUNNER)
    short = table(variant_means(Sample(X, np.arange(6) == 5), *rest, new_ranks=Sample(X).ranks))
    monkeypatch.setattr("cfimp.forest.sample.COMMON_SHARE", 2)
    np.testing.assert_array_equal(
        table(variant_means(Sample(X, np.arange(6) == 5), *rest, new_ranks=Sample(X).ranks)), short
    )


@pytest.mark.parametrize("unit", [1e-50, 1e50])
def test_variants_keep_their_precision_in_any_units(unit):
    X, y, w, weights = awkward(0)
    usual, scaled = (
        [
            means.effect() / size
            for means in variant_means(
                Sample(X, FACTORS, size * weights), size * y, w, [(), (0,)], Settings(trees=60), RUNNER
            )
        ]
        for size in (1, 2.0 ** round(np.log2(unit)))
    )
    np.testing.assert_allclose(scaled, usual, atol=1e-12)
    assert np.abs(usual[1] - usual[0]).max() > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("causal", [False, True])
def test_a_tree_large_enough_to_be_repacked_equals_the_slow_one(causal):
    X, y, w, _ = awkward(0, 17_000)
    X[:, 2] = X[:, 2].round(1)  # fewer cuts for the slow splitter to try
    settings = Settings(min_node_size=120 if causal else 600, alpha=0.2)
    checked = rows_in_matching_leaves(X, FACTORS, y, w if causal else None, None, settings)
    assert checked > 0.75 * 17_000


@pytest.mark.parametrize("causal", [False, True])
@pytest.mark.parametrize("mtry", [None, 2])
def test_variant_equals_forest_with_constant_columns(causal, mtry):
    X, y, w, weights = awkward(1)
    w, cluster = w if causal else None, np.arange(len(y)) // 3
    settings = Settings(trees=60, mtry=mtry, min_node_size=2)
    dropped = [(), *((j,) for j in range(7)), (0, 2), (1, 5, 6), tuple(range(7))]
    together = variant_means(Sample(X, FACTORS, weights, cluster), y, w, dropped, settings, RUNNER, tau=y)
    for columns, means in zip(dropped, together, strict=True):
        constant = X.copy()
        constant[:, list(columns)] = 0
        (alone,) = variant_means(
            Sample(constant, FACTORS, weights, cluster), y, w, [()], settings, RUNNER, tau=y
        )
        np.testing.assert_allclose(*table([means, alone]), rtol=0, atol=2e-6 * bool(columns))


def explicit_weights(sample, y, w, settings):
    """The n x n out-of-bag forest weights."""
    total = np.zeros((len(y), len(y)))
    for tree in range(settings.trees):
        roles, leaf = one_tree(sample, y, w, settings, tree)
        together = (leaf[:, None] == leaf) & (roles == 2)
        total += (roles == 0)[:, None] * together / together.sum(axis=1, keepdims=True)
    if sample.weights is not None:
        total *= sample.weights
    return total / total.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("weighted", [False, True])
def test_leaf_sums_equal_explicit_weights(weighted):
    X, y, w, weights = awkward(2, 240)
    weights = weights if weighted else None
    sample, settings = Sample(X, FACTORS, weights), Settings(trees=60, min_node_size=2)
    tau = grow(sample, y, w, settings, RUNNER).oob_prediction
    baseline, losses = settings.reseeded(Shift.IMPORTANCE), []
    for columns in [(), (0, 6)]:
        constant = X.copy()
        constant[:, list(columns)] = 0
        a = explicit_weights(Sample(constant, FACTORS, weights), y, w, baseline)
        dw = w - (a @ w)[:, None]
        v = (a * dw**2).sum(axis=1)
        raw = (a * dw * (y - (a @ y)[:, None])).sum(axis=1) / v
        c = (a * w**2 * (tau - (a @ tau)[:, None])).sum(axis=1) / v
        (means,) = variant_means(sample, y, w, [columns], baseline, RUNNER, tau=tau)
        np.testing.assert_allclose(means.effect(), raw, atol=2e-6)
        np.testing.assert_allclose(means.correction, c, atol=2e-6)
        losses.append([np.average(e**2, weights=weights) for e in (tau - (raw - c), tau - raw, c)])
    expected = np.subtract(losses[1], losses[0]) / np.cov(tau, aweights=weights, ddof=0)
    found = drop_importance(sample, centred(y, w), tau, [(6, 0)], settings, RUNNER)[0].values[0, 6]
    np.testing.assert_allclose(found, expected, atol=2e-6)


def test_any_number_of_threads_gives_the_same_bits():
    X, y, w, _ = awkward(3)
    sample, results = Sample(X, FACTORS), []
    for threads in (1, 2, 5):
        runner = Runner(threads, progress=False)
        means = list(variant_means(sample, y, w, [(), (0,), (1, 2)], Settings(trees=330), runner, tau=y))
        results.append(table(means).tobytes())
    assert results[0] == results[1] == results[2]


def test_batches_give_the_same_bits(monkeypatch):
    X, y, w, _ = awkward(4)
    arguments = (Sample(X, FACTORS), y, w, [(), (0,), (1,), (6,)], Settings(trees=60), RUNNER)
    whole = table(variant_means(*arguments))
    monkeypatch.setattr("cfimp.forest.memory.largest_batch", lambda *_: 1)
    np.testing.assert_array_equal(table(variant_means(*arguments)), whole)


def test_pairs_share_a_half_sample_of_whole_clusters():
    X, y, w, _ = awkward(5)
    cluster = np.random.default_rng(5).integers(40, size=len(y))
    sample = Sample(X, FACTORS, cluster=cluster)
    roles = [one_tree(sample, y, w, Settings(), tree)[0] for tree in range(3)]
    assert all(len(set(role[cluster == c])) == 1 for role in roles for c in range(40))
    assert [len(set(cluster[roles[0] == role])) for role in range(3)] == [20, 10, 10]
    assert ((roles[0] > 0) == (roles[1] > 0)).all()
    assert (roles[0] != roles[1]).any()
    assert ((roles[0] > 0) != (roles[2] > 0)).any()


@pytest.mark.slow
@pytest.mark.parametrize("causal", [False, True])
def test_vector_and_portable_loops_give_the_same_bits(causal, monkeypatch):
    X, y, w, _ = awkward(6, 17_000)
    arguments = (Sample(X, FACTORS), y, w if causal else None, [(), (0,), (1,)], Settings(trees=60), RUNNER)
    vector = table(variant_means(*arguments))
    monkeypatch.setenv("CFIMP_PORTABLE", "1")
    np.testing.assert_array_equal(table(variant_means(*arguments)), vector)


def test_a_stop_abandons_the_tree_in_hand():
    X, y, w, _ = awkward(0)
    stop = bytearray(1)
    grower = Grower(job := Job(Sample(X), y, w, np.ones((len(y), 1)), Settings()), stop)
    grower.grow(block := job.empty_block(), 0)
    assert block.sums.sum() == len(y) / 2
    stop[0] = 1
    grower.grow(block, 1)
    assert block.sums.sum() == len(y) / 2


@pytest.mark.parametrize("rows", [60, 600])
def test_held_out_rows_are_as_if_ranked_afresh(rows):
    X, _, _, weights = awkward(3, rows)
    rng = np.random.default_rng(0)
    cluster, train = rng.integers(20, size=rows), rng.random(rows) < 0.4
    part, new = Sample(X, FACTORS, weights, cluster).held_out(train, ~train)
    fresh = Sample(X[train], FACTORS, weights[train], cluster[train])
    for name in ("ranks", "n_bins", "unit", "weights", "common"):
        np.testing.assert_array_equal(getattr(part, name), getattr(fresh, name))
    np.testing.assert_array_equal(new, fresh.rank(X[~train]))
    listed = fresh.ranks[fresh.n_bins > 32]
    np.testing.assert_array_equal(
        np.take_along_axis(listed, part.order[:, : train.sum()], axis=1), np.sort(listed, axis=1)
    )
