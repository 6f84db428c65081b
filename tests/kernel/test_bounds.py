"""The bounds only order the search, so every kind of processor gives the bits of the portable loops."""

import numpy as np
import pytest

from cfimp.forest import Sample, Settings
from cfimp.forest.blocks import Growers, Job
from cfimp.forest.means import leaf_values
from cfimp.forest.sample import Counted
from cfimp.kernel._bounds import MOST_LANES, scores_cuts
from cfimp.kernel._split import RANK_SCALE


def columns(rng, n):
    """Every kind of column, with copies, whose splits tie."""
    kinds = [rng.integers(k, size=n).astype(float) for k in (1, 2, 2, 3, 7, 30, 31, 32, 300)]
    smooth = rng.normal(size=(5, n))
    kinds += [smooth[0], smooth[1].clip(0), smooth[2].clip(max=0), smooth[3] * (np.abs(smooth[3]) > 1)]
    kinds += [
        np.where(rng.random(n) < share, np.nan, kinds[j]) for j, share in ((2, 0.1), (5, 0.5), (9, 0.02))
    ]
    return np.column_stack([*kinds, kinds[1], -kinds[4], kinds[9], np.exp(kinds[10])])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_each_set_of_instructions_gives_the_same_bits(seed):
    rng = np.random.default_rng(seed)
    n = 140_000 if seed == 23 else int(rng.choice([40, 300, 3000]))
    X = columns(rng, n)
    X = X[:, rng.permutation(X.shape[1])[: rng.integers(3, 25)]]
    w = (rng.random(n) < rng.choice([0.1, 0.5])) + 0.2 * rng.normal(size=n)
    y = w * np.nan_to_num(X[:, 0] > 0) + rng.standard_t(2, size=n).round(seed % 3)
    weights, w = np.exp(rng.normal(size=n)) if seed % 4 == 0 else None, None if seed % 3 == 0 else w
    sample = Sample(X, (np.nanmax(X, axis=0) == 6) & (seed % 5 == 0), weights)
    settings = Settings(seed=seed, min_node_size=int(rng.choice([1, 5, 20])), alpha=rng.choice([0, 0.05]))
    dropped = [(), (0, 1), *[(j,) for j in range(X.shape[1])]][: 2 if seed == 23 else None]
    job, found = Job(sample, y, w, leaf_values(sample, y, w), settings, dropped), []
    for job.lanes in (0, min(MOST_LANES, 8), MOST_LANES):
        found.append(Growers(job).grow(range(1 if seed == 23 else 20)))
    np.testing.assert_equal(found[1:], found[:-1])


@pytest.mark.parametrize("seed", range(16))
def test_rounding_to_bytes_hides_no_cut_from_the_search(seed):
    """Outliers make the bytes coarse, and many like columns make the scores close."""
    rng = np.random.default_rng(seed)
    n, levels = 2400, rng.integers(2, 12, size=rng.integers(3, 40))
    if seed >= 12:  # few of the cuts are candidates
        n, levels = 1000, 2 + (rng.random((200, 700)[seed % 2]) < 0.3)
    X = rng.binomial(levels - 1, rng.uniform(0.02, 0.5, len(levels)), (n, len(levels))).astype(float)
    y, w = rng.standard_t((0.7, 30)[seed % 2], size=n), rng.normal(size=n) if seed % 3 else None
    X[rng.random(X.shape) < 0.1 * (seed % 5 == 0)] = np.nan
    sample = Sample(
        X, (levels == 2) & (seed > 6), weights=np.exp(4 * rng.normal(size=n)) if seed % 4 < 2 else None
    )
    job, found = Job(sample, y, w, leaf_values(sample, y, w), Settings(alpha=0), [(), (0,)]), []
    assert scores_cuts(job) == bool(MOST_LANES)
    for job.lanes in (0, min(MOST_LANES, 8), MOST_LANES):
        found.append(Growers(job).grow(range(20)))
    np.testing.assert_equal(found[1:], found[:-1])


def test_the_table_has_each_cut_with_missing_values_on_both_sides():
    ranks = np.array([[1, 2, 3, 1], [1, 2, 2, 1], [0, 1, 2, 2]], np.int32)
    table, offset, starts = Counted.of(ranks, np.array([4, 3, 3]), np.array([False, True, False]))
    assert starts.tolist() == [0, 2, 2, 5]
    left = table[:, :5].T
    assert left.tolist() == [[1, 0, 0, 1], [1, 1, 0, 1], [1, 0, 0, 0], [1, 1, 0, 0], [0, 1, 0, 0]]
    np.testing.assert_array_equal(table[:, offset:], RANK_SCALE * ranks.T)


def test_memory_that_is_used_again_holds_nothing_of_the_last_block():
    rng = np.random.default_rng(0)
    sample, y = Sample(columns(rng, 200)), rng.normal(size=200)
    job = Job(sample, y, None, leaf_values(sample, y, None), Settings(), [(), (1,), (2,), (9,)])
    growers = Growers(job)
    growers.take_back(first := growers.grow(range(6)))
    second = growers.grow(range(6, 12))
    assert np.shares_memory(second.differences, first.differences)
    np.testing.assert_equal(second, Growers(job).grow(range(6, 12)))


def test_a_tree_with_both_tiers_equals_one_with_none(monkeypatch):
    rng = np.random.default_rng(0)
    sample, (y, w) = Sample(columns(rng, 4000)), rng.normal(size=(2, 4000))
    job = Job(sample, y, w, leaf_values(sample, y, w), Settings(), [(), (4,), (8,), (9,), (10,)])
    expected = Growers(job).grow(range(8))
    monkeypatch.setattr("cfimp.kernel._rows.TIER_ROWS", (450, 150))
    np.testing.assert_equal(Growers(job).grow(range(8)), expected)
