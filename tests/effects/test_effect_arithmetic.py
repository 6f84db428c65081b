"""The effect functions, given true models, against known truth and against obvious computations."""

import numpy as np
import pytest

from cfimp.designs.binary import Binary
from cfimp.designs.continuous import Continuous
from cfimp.designs.two_arms import TwoArms
from cfimp.effects import averages, subgroup_bins, targeting
from cfimp.effects.estimates import estimate_table
from cfimp.effects.sensitivity import e_value, sensitivity
from cfimp.study.design import Design
from cfimp.study.scores import Scores


def oracle(n, seed=0, binary=False):
    """x is uniform, pi = 0.2 + 0.6 x, the untreated mean is 0.2 + 0.2 x, and the effect is 0.4 x."""
    rng = np.random.default_rng(seed)
    x = rng.uniform(size=n)
    pi, base, tau = 0.2 + 0.6 * x, 0.2 + 0.2 * x, 0.4 * x
    w = rng.binomial(1, pi).astype(float)
    y = rng.binomial(1, base + tau * w) if binary else base + tau * w + rng.normal(0, 0.3, n)
    return x, scored(y.astype(float), w, base + pi * tau, pi, tau, binary=binary)


def scored(y, w, y_hat, w_hat, tau, weights=None, cluster=None, binary=False):
    design = Design(Binary("1") if binary else Continuous(), TwoArms("1", "0"))
    return Scores(design, design.centre(y, w, y_hat, w_hat, w_hat * (1 - w_hat), weights, cluster), tau)


@pytest.mark.slow
def test_intervals_cover_each_population():
    truth = {"all": 0.2, "treated": 0.24, "control": 0.16, "overlap": 0.2, "ratio": 0.5 / 0.3}
    covered = []
    for seed in range(1000):
        scores = oracle(1000, seed, binary=True)[1]
        rows = averages.average_effects(scores) | {"ratio": averages.risk_ratio(scores)}
        table = estimate_table(rows, 0.95)
        covered.append([table.conf_low[k] < value < table.conf_high[k] for k, value in truth.items()])
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.025)


@pytest.mark.slow
@pytest.mark.parametrize("wrong", ["outcome", "propensity"])
def test_one_right_model_is_enough(wrong):
    scores = oracle(200_000)[1]
    if wrong == "outcome":
        scores = scored(scores.y, scores.w, 0 * scores.y, scores.w_hat, 0 * scores.y)
    else:
        scores = scored(
            scores.y, scores.w, scores.predicted(0) + 0.5 * scores.tau, 0 * scores.y + 0.5, scores.tau
        )
    found = averages.average_effects(scores)
    values = [found[target].value for target in ("all", "treated", "control")]
    np.testing.assert_allclose(values, [0.2, 0.24, 0.16], atol=0.01)


def test_copies_of_a_row_in_one_cluster_add_nothing():
    scores = oracle(500)[1]
    arrays = (scores.y, scores.w, scores.y_hat, scores.w_hat, scores.tau, scores.weights, np.arange(500))
    copied = averages.average_effects(scored(*(np.repeat(array, 4) for array in arrays)))
    for target, estimate in averages.average_effects(scores).items():
        assert copied[target][:2] == pytest.approx(estimate[:2], rel=0.01)
        assert 100 < copied[target].df <= 499


def test_whole_weights_equal_repeated_rows():
    scores = oracle(300)[1]
    counts = np.random.default_rng(1).integers(1, 4, 300)
    arrays = (scores.y, scores.w, scores.y_hat, scores.w_hat, scores.tau, scores.weights)
    repeated = averages.average_effects(scored(*(np.repeat(array, counts) for array in arrays)))
    for target, estimate in averages.average_effects(scored(*arrays[:5], counts * 1.0)).items():
        assert estimate.value == pytest.approx(repeated[target].value)


def test_risks_differ_by_the_average_effect():
    scores = oracle(2000, binary=True)[1]
    risks = averages.arm_means(scores)
    assert risks["treated"].value - risks["control"].value == pytest.approx(scores.effect.mean())


def test_targeting_matches_sorting_and_the_true_area():
    x, scores = oracle(100_000)
    ranking = targeting.rank_within_folds(x, np.zeros(len(x)), scores.weights)
    ordered = scores.effect[np.argsort(-x)]
    for share, estimate in targeting.targeting_curve(scores, ranking).items():
        assert estimate.value == pytest.approx(
            ordered[: round(share * len(x))].mean() - ordered.mean(), abs=1e-9
        )
    area = targeting.rate(scores, ranking)
    assert area.value == pytest.approx(0.1, abs=3 * area.std_error)  # the integral of 0.2 (1 - q)


def test_tied_priorities_target_no_one():
    scores = oracle(300)[1]
    fold = np.arange(300) % 3
    ranking = targeting.rank_within_folds(fold * 1.0, fold, scores.weights)
    assert targeting.rate(scores, ranking).value == 0
    assert targeting.rate(scores, ranking).one_sided_p == 1


def test_bins_hold_every_row_once_and_have_distinct_labels():
    values = np.r_[np.zeros(60), 1 + np.arange(40) * 1e-7, np.nan]
    groups = {group.label: group.rows for group in subgroup_bins.by_value(values, None, np.ones(101), 4)}
    assert (sum(groups.values()) == 1).all()
    assert [rows.sum() for rows in groups.values()] == [60, 15, 25, 1]
    assert list(groups)[::3] == ["0", "(missing)"]


def test_e_value_of_the_published_example():
    # VanderWeele and Ding (2017): a risk ratio of 3.9 has an E-value of 7.26.
    assert e_value(np.log(3.9)) == e_value(-np.log(3.9)) == pytest.approx(7.26, abs=0.005)


def test_trimming_leaves_out_extreme_rows():
    x, scores = oracle(2000)
    scores = scored(scores.y, scores.w, scores.y_hat, x, scores.tau)
    table = sensitivity([scores], 0.95)
    inside = (x >= 0.1) & (x <= 0.9)
    assert table.n[0.1] == inside.sum()
    assert table.estimate[0.1] == pytest.approx(scores.effect[inside].mean())
    assert (table.e_value >= table.e_value_limit).all()
