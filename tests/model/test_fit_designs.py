"""Studies whose right answer is known, from data frame to table."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import cfimp
from cfimp.forest import Runner

from support import QUICK, assert_near, said, trial, with_effect, with_verdict


@pytest.mark.slow
def test_a_verdict_of_no_variation_is_announced_above_the_table():
    fit = with_verdict(cfimp.fit("y ~ w | .", with_effect(trial(800)[0], 1), trees=200), 0.3)
    assert said(fit, "no_heterogeneity").startswith("Warning")
    assert fit.summary().index("No variation") < fit.summary().index("Importance (")
    assert (fit.importance()[["conf_low", "conf_high"]] == [0, 1]).all(axis=None)


def test_the_correction_removes_the_bias_of_experiment_3():
    fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(3), target="all", **QUICK)
    row = fit.importance().loc["x1"]
    assert row.importance == pytest.approx(1, abs=0.1)
    assert row.uncorrected > 1.3
    assert "x1" in said(fit, "correction_matters")
    assert "x1" in said(fit, "overlap")


@pytest.mark.slow
def test_the_unit_of_weights_and_rows_of_zero_weight_change_nothing():
    frame, rng = trial(600)
    frame = with_effect(frame, frame.x1).assign(k=rng.uniform(0.5, 2, 600) * (np.arange(600) >= 50))
    first, *others = (
        cfimp.fit("y ~ w | .", data, weights="k", trees=100)
        for data in (frame, frame.assign(k=frame.k * 1000), frame.iloc[50:])
    )
    np.testing.assert_allclose(first.study.sampling.weights, frame.k[50:] / frame.k[50:].mean(), rtol=1e-9)
    for other in others:
        for method in ("importance", "ate", "heterogeneity", "predict"):
            assert_frame_equal(getattr(other, method)(), getattr(first, method)())


@pytest.mark.slow
def test_weights_recover_the_importances_of_the_population():
    frame, rng = trial(12_000, 1)
    frame["a"], frame["b"] = rng.integers(2, size=(2, 12_000))
    frame["k"] = np.where(frame.a == 1, 8, 1)
    drawn = with_effect(frame, 2 * frame.a + 2 * frame.b)[rng.uniform(size=12_000) < 1 / frame.k]
    weighted = cfimp.fit("y ~ w | a + b + x1", drawn, weights="k", **QUICK)
    np.testing.assert_allclose(weighted.importance().importance[["a", "b"]], 0.5, atol=0.08)
    assert_near(weighted.ate().loc["all"], 2)
    assert cfimp.fit("y ~ w | a + b + x1", drawn, **QUICK).importance().importance["a"] < 0.4


@pytest.mark.parametrize("arms", [(1, 2), ("drug", "placebo"), ("A", "B", "C")])
def test_a_contrast_is_never_guessed_and_swapping_it_flips_the_sign(arms):
    frame, rng = trial(900)
    frame["w"] = rng.choice(arms, 900)
    frame["y"] += (frame.w == arms[0]) * (2 + frame.x1)
    with pytest.raises(cfimp.CfimpError, match="contrast"):
        cfimp.fit("y ~ w | .", frame, **QUICK)
    one, other = (cfimp.fit("y ~ w | .", frame, contrast=pair, **QUICK) for pair in (arms[:2], arms[1::-1]))
    assert one.n == frame.w.isin(arms[:2]).sum()
    assert f"{arms[0]} (treated" in one.summary()
    assert_near(one.ate().loc["all"], 2)
    np.testing.assert_allclose(one.ate().estimate, -other.ate().estimate.iloc[[0, 2, 1, 3]], atol=0.02)
    assert np.corrcoef(one.effects, other.effects)[0, 1] < -0.99


@pytest.mark.slow
def test_three_numbers_are_a_dose_and_a_note_says_so():
    frame, rng = trial(1500)
    frame["w"] = 10 * rng.binomial(2, 0.3 + 0.4 * (frame.x2 > 0))
    frame["y"] += frame.x2
    fit = cfimp.fit("y ~ w | .", with_effect(frame, 0.2 + 0.1 * frame.x1), trees=200)
    assert "dose" in said(fit, "input")
    assert list(fit.ate().index) == ["all", "overlap"]
    assert_near(fit.ate(), 0.2)
    assert fit.importance().index[0] == "x1"
    assert abs(fit.balance().after["x2"]) < 0.1 < fit.balance().before["x2"]
    assert np.isfinite(fit.sensitivity()).all(axis=None)


@pytest.mark.slow
def test_a_trial_with_a_binary_outcome_and_a_constant_risk_ratio():
    frame, rng = trial(4000)
    frame["y"] = rng.binomial(1, np.where(frame.x1 > 0, 0.4, 0.1) * (1 + frame.w))
    fit = cfimp.fit("y ~ w | .", frame, propensity=0.5, **QUICK)
    assert_near(fit.risks(), [0.5, 0.25])
    assert_near(fit.ate().loc["risk_ratio"], 2)
    assert_near(fit.baseline_risk(bins=2), [0.1, 0.4])
    assert_near(fit.baseline_risk(bins=2, scale="ratio"), 2)
    assert "by design" in said(fit, "unconfoundedness")


def test_an_arm_without_events_has_no_risk_ratio():
    frame, rng = trial(400)
    fit = cfimp.fit("y ~ w | .", frame.assign(y=rng.binomial(1, 0.3 * frame.w)), **QUICK)
    assert "risk_ratio" not in fit.ate().index
    assert "no event where w is 0" in said(fit, "small_sample")
    assert np.isfinite(fit.sensitivity()).all(axis=None)


def test_clusters_widen_the_interval():
    frame, rng = trial(1000)
    school = np.arange(1000) // 50
    frame = frame.assign(school=school, w=school % 2, y=frame.y + rng.normal(size=20)[school])
    clustered = cfimp.fit("y ~ w | .", frame, cluster="school", propensity=0.5, **QUICK)
    means = frame.groupby(["w", "school"]).y.mean().groupby("w")
    assert clustered.ate().std_error["all"] == pytest.approx(np.sqrt(means.var().sum() / 10), rel=0.25)
    assert "20 clusters" in said(clustered, "few_clusters")


def test_an_adjust_only_confounder_is_adjusted_for_but_not_ranked():
    frame, rng = trial(1500)
    frame["w"] = rng.binomial(1, 0.25 + 0.5 * (frame.x3 > 0))
    frame["y"] += 2 * (frame.x3 > 0)
    fit = cfimp.fit("y ~ w | x1 + x2 | x3", with_effect(frame, 1 + frame.x1), **QUICK)
    assert_near(fit.ate().loc["all"], 1)
    assert list(fit.importance().index) == ["x1", "x2"]
    assert "x3" in said(fit, "adjust_only")


@pytest.mark.slow
def test_with_100_trees_no_forest_of_a_fit_would_miss_one_of_20_million_rows(monkeypatch):
    run, half_samples = Runner.run, []

    def watch(self, job, *rest):
        if job.new_ranks is None:
            half_samples.append(job.settings.trees // (1 if job.w is None else 2))
        return run(self, job, *rest)

    monkeypatch.setattr(Runner, "run", watch)
    frame, _ = trial(600)
    cfimp.fit("y ~ w | .", with_effect(frame, 3 * (frame.x1 > 0.3) * (frame.x2 > 0.3)), trees=100)
    assert len(half_samples) == 5  # two centring, the main, the importances and the tests
    assert 2e7 * 0.5 ** min(half_samples) < 1e-6
