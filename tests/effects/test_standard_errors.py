"""Intervals for unequal clusters, small arms and few events, given the true models."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cfimp
from cfimp.designs.binary import Binary
from cfimp.designs.continuous import Continuous
from cfimp.designs.two_arms import TwoArms
from cfimp.effects import averages
from cfimp.effects.estimates import Estimate, estimate_table
from cfimp.effects.standard_errors import from_influence, least_squares, mean_and_influence
from cfimp.study.design import Design
from cfimp.study.scores import Scores

from support import assert_size, centred, said


def scored(y, w, chance, binary=False, cluster=None, weights=None):
    design, ones = Design(Binary("1") if binary else Continuous(), TwoArms("1", "0")), np.ones(len(y))
    effect = y[w == 1].mean() - y[w == 0].mean()
    y_hat = y[w == 0].mean() + chance * effect
    data = design.centre(
        y * 1.0, w * 1.0, y_hat * ones, chance * ones, chance * (1 - chance) * ones, weights, cluster
    )
    return Scores(design, data, effect * ones)


def misses(estimate, truth):
    row = estimate_table({0: estimate}, 0.95).iloc[0]
    return not row.conf_low <= truth <= row.conf_high


def test_cluster_errors_are_those_of_leaving_each_cluster_out():
    rng = np.random.default_rng(0)
    cluster = np.repeat(np.arange(12), [60, 30] + [5] * 10)
    X, y, weights = np.c_[np.ones(140), rng.normal(size=140)], rng.normal(size=140), rng.uniform(1, 3, 140)
    data, root = centred(y, X[:, 1], weights=weights, cluster=cluster), np.sqrt(weights)

    def jackknife(columns):
        fits = [
            np.linalg.lstsq((root[:, None] * columns)[cluster != g], (root * y)[cluster != g], rcond=None)[0]
            for g in range(-1, 12)
        ]
        return np.sqrt(np.sum((np.array(fits[1:]) - fits[0]) ** 2, axis=0) * 11 / 12)

    assert [row.std_error for row in least_squares(y, X, data)] == pytest.approx(jackknife(X))
    mean = from_influence(*mean_and_influence(y, weights), data)
    assert mean.std_error == pytest.approx(jackknife(X[:, :1])[0])


def test_a_coefficient_that_one_cluster_decides_has_no_error():
    y, cluster = np.random.default_rng(0).normal(size=100), np.arange(100) // 10
    X = np.c_[np.ones(100), cluster == 0]
    intercept, of_one_cluster = least_squares(y, X, centred(y, y, cluster=cluster))
    assert (np.isfinite(intercept.std_error), np.isnan(of_one_cluster.std_error)) == (True, True)


@pytest.mark.slow
def test_two_giant_clusters_do_not_shorten_the_interval():
    rng, cluster, missed = np.random.default_rng(0), np.repeat(np.arange(52), [250] * 2 + [6] * 50), []
    for _ in range(600):
        w = rng.permutation(np.arange(52) % 2)[cluster]
        scores = scored(rng.normal(size=52)[cluster] + rng.normal(size=800), w, w.mean(), cluster=cluster)
        rows = averages.average_effects(scores)
        missed.append([misses(rows[target], 0) for target in ("all", "overlap")])
    for column in np.transpose(missed):
        assert_size(column)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["event", "non-event", "cost"])
def test_an_arm_that_often_has_no_event_keeps_its_coverage(kind):
    rng, w, missed = np.random.default_rng(0), 1 * (np.arange(1200) < 40), []
    for _ in range(600):
        y = rng.binomial(1, 0.96 if kind == "non-event" else 0.04, 1200)
        y = y * rng.gamma(2, size=1200) if kind == "cost" else y
        missed.append(misses(averages.average_effect(scored(y, w, 1 / 30, binary=kind != "cost")), 0))
    assert_size(missed)


@pytest.mark.parametrize(("treated", "control"), [(0, 46), (1, 150), (6, 46)])
def test_few_events_agree_with_exact_methods(treated, control):
    row = np.arange(1200)
    scores = scored((row < treated) | (row >= 1200 - control), 1 * (row < 40), 1 / 30, binary=True)
    fisher = stats.fisher_exact([[treated, 40 - treated], [control, 1160 - control]]).pvalue
    for level in (0.95, 0.8):
        table = estimate_table(averages.average_effects(scores), level)
        assert table.estimate.tolist() == pytest.approx([treated / 40 - control / 1160] * 4)
        assert ((table.p_value < 1 - level) == (table.conf_low * table.conf_high > 0)).all()
    assert table.p_value.between(fisher / 2, fisher * 2).all()
    risk = estimate_table(averages.arm_means(scores), 0.95).loc["treated", ["conf_low", "conf_high"]]
    assert risk.tolist() == pytest.approx(list(stats.binomtest(treated, 40).proportion_ci()))


def test_a_subgroup_with_no_event_in_an_arm():
    row = np.arange(2400)
    rare, w = row < 1200, (row < 40) | (row >= 1800)
    y = np.where(rare, row >= 1154, row % 3 == 0)
    data = pd.DataFrame({"y": y, "w": w, "rare": rare, "x": np.random.default_rng(0).normal(size=2400)})
    table = cfimp.fit("y ~ w | rare + x", data, trees=100, inference=False).subgroups("rare")
    assert table.p_value["True"] == pytest.approx(0.4, abs=0.15)


def test_few_events_keep_the_adjustment_for_a_chance_imbalance():
    row = np.arange(300)
    w, frail = row % 2, (row < 8) | ((row < 30) & (row % 2 == 1))
    data = pd.DataFrame({"y": frail, "w": w, "frail": frail, "x": np.random.default_rng(0).normal(size=300)})
    fit = cfimp.fit("y ~ w | frail + x", data, propensity=0.5, trees=100, inference=False)
    assert fit.crude().estimate.iloc[0] == pytest.approx(11 / 150)
    assert abs(fit.ate().estimate["all"]) < 0.02


def test_a_few_treated_clusters_get_the_error_of_leaving_each_out():
    rng, cluster = np.random.default_rng(0), np.arange(800) // 20
    w = 1.0 * (cluster < 6)
    y = rng.normal(size=40)[cluster] + rng.normal(size=800)
    means = y.reshape(40, 20).mean(axis=1)
    without = [
        np.mean(np.delete(means[:6], [k] * (k < 6))) - np.mean(np.delete(means[6:], [k - 6] * (k >= 6)))
        for k in range(40)
    ]
    frame = pd.DataFrame({"y": y, "w": w, "x": rng.normal(size=800), "ward": cluster})
    fit = cfimp.fit("y ~ w | x", frame, cluster="ward", propensity=0.15, trees=100, inference=False)
    assert fit.ate().std_error["all"] == pytest.approx(np.sqrt(39 * np.var(without)), rel=0.1)
    assert said(fit, "few_clusters").startswith("Note")


@pytest.mark.filterwarnings("error")
def test_a_ratio_of_zero_keeps_its_exact_limits_and_raises_no_warning():
    row = estimate_table({0: Estimate(0, 0, ratio=True, limits=lambda level: (0, 2 * level))}, 0.95).iloc[0]
    assert [row.conf_low, row.conf_high, row.p_value] == pytest.approx([0, 1.9, 0.5])
