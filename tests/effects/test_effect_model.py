import numpy as np
import pytest
from acic import load
from pandas.testing import assert_frame_equal
from scipy import stats
from validate import row_figures

import cfimp
from cfimp import CfimpError
from cfimp.columns.values import Column
from cfimp.designs.continuous import Continuous
from cfimp.designs.dose import Dose
from cfimp.effects.averages import average_effect
from cfimp.effects.ensemble import Ensemble
from cfimp.effects.projection import effect_curve
from cfimp.effects.spread import detectable
from cfimp.effects.targeting import rank_within_folds, rate, targeting_curve
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.study.design import Design
from cfimp.study.scores import Scores

from support import QUICK, SHARED, assert_near, assert_size, centred, needs_shared, trial, with_effect


def effect_of(data):
    return 1 + data.x1 + np.abs(data.x2)


@pytest.fixture(scope="module")
def data():
    frame, rng = trial(2000, 4)
    return with_effect(frame.assign(y=frame.y + frame.x3, g=rng.choice(list("abc"), 2000)), effect_of(frame))


@pytest.fixture(scope="module")
def fit(data):
    return cfimp.fit("y ~ w | .", data, trees=200)


@pytest.mark.slow
def test_the_ensemble_beats_the_forest_on_new_rows_and_its_intervals_cover(fit):
    new = trial(500, 4, seed=1)[0].assign(g="a")
    ensemble, forest = fit.predict(new), fit.predict(new, model="forest")
    errors = [np.sqrt(np.mean((table["estimate"] - effect_of(new)) ** 2)) for table in (ensemble, forest)]
    assert errors[0] < 0.5 * errors[1]
    assert effect_of(new).between(ensemble["conf_low"], ensemble["conf_high"]).mean() > 0.9
    assert_frame_equal(fit.predict(new[7:9]), ensemble[7:9], check_exact=True)
    assert fit.predict(new[:0]).empty


@pytest.mark.slow
def test_the_forest_and_its_importances_owe_nothing_to_the_ensemble(fit, data):
    alone = cfimp.fit("y ~ w | .", data, trees=200, inference=False)
    assert_frame_equal(fit.predict(model="forest").iloc[:, :5], alone.predict().iloc[:, :5])
    assert_frame_equal(fit.importance().iloc[:, :4], alone.importance())
    assert_frame_equal(fit.calibration(), alone.calibration())
    np.testing.assert_array_equal(fit.predicted_effects, fit.predict()["estimate"])
    with pytest.raises(CfimpError, match="inference=True"):
        alone.predict(model="ensemble")
    with pytest.raises(CfimpError, match="'ensemble' or 'forest'"):
        fit.predict(model="stack")


@pytest.mark.slow
def test_the_papers_centring_keeps_the_forest_throughout(data):
    full, quick = (cfimp.fit("y ~ w | .", data, **QUICK | {"inference": on}) for on in (True, False))
    for table in ("predict", "ate", "targeting", "variation"):
        assert_frame_equal(getattr(full, table)(), getattr(quick, table)())
    assert np.mean((full.predict(model="ensemble")["estimate"] - effect_of(data)) ** 2) < 0.05


@pytest.mark.slow
def test_threads_change_nothing(fit, data):
    other = cfimp.fit("y ~ w | .", data, trees=200, threads=3)
    for table in ("predict", "importance", "heterogeneity", "interactions"):
        assert_frame_equal(getattr(fit, table)(), getattr(other, table)(), check_exact=True)


def test_the_learners_are_scored_on_held_out_rows(fit):
    effect, scores = fit.learners().xs("effect"), fit.scores
    assert list(effect.index) == ["forest", "boosting", "smooth", "linear", "sparse", "stack"]
    constant = np.mean(scores.data.residual(scores.data.pooled_effect) ** 2)
    assert effect["r2"]["stack"] == pytest.approx(1 - np.mean(scores.residual**2) / constant)
    assert effect["r2"]["smooth"] > effect["r2"]["linear"]


@pytest.mark.slow
def test_effects_within_pairs_are_not_halved():
    data, rng = trial(2000)
    data = data.assign(pair=np.arange(2000) // 2, w=np.arange(2000) % 2)
    data = with_effect(data.assign(y=data.y + rng.normal(size=1000)[data.pair]), data.x1)
    fit = cfimp.fit("y ~ w | x1 + x2", data, strata="pair", trees=200)
    assert stats.linregress(data.x1, fit.predicted_effects).slope == pytest.approx(1, abs=0.15)
    assert fit.variation()["estimate"]["sd"] == pytest.approx(1, abs=0.15)
    curve = fit.effect_curve("x1")
    assert_near(curve, curve.index)


@pytest.mark.slow
def test_a_risk_difference_stays_within_its_bounds():
    data, rng = trial(1500)
    data["y"] = 1 * (rng.random(1500) < 0.5 + (data.w - 0.5) * np.tanh(data.x1))
    assert cfimp.fit("y ~ w | .", data, trees=100).predict(data * 5)["estimate"].abs().max() <= 1


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(("name", "limit"), [("a", 0.5), ("b", 1.0), ("c", 0.38)])
def test_acic_2016(name, limit):
    data, truth = load(name, SHARED / "data")
    figures = row_figures(cfimp.fit("y ~ w | .", data, target="all", trees=200), truth)
    assert figures["error"] < limit and figures["rows"] > 0.9 and figures["width"] < 6 * figures["error"]


def test_the_spread_and_the_curve_have_their_true_values(fit):
    table = fit.variation()
    assert list(table.index) == ["sd", "detectable"]
    assert_near(table[:1], np.sqrt(2 - 2 / np.pi))
    curve = fit.effect_curve("x1")
    assert (curve.index.name, len(curve)) == ("x1", 41)
    assert_near(curve, 1 + curve.index + np.sqrt(2 / np.pi))
    with pytest.raises(CfimpError, match="subgroups"):
        fit.effect_curve("g")


def known_scores(effect, rng, tau=None):
    w = rng.integers(2, size=len(effect)) - 0.5
    data = centred(w * effect + 0.5 * rng.normal(size=len(effect)), w)
    return Scores(Design(Continuous(), Dose()), data, effect if tau is None else tau)


@pytest.mark.slow
def test_the_curves_band_covers():
    missed = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        x = np.where(rng.random(1200) < 0.1, np.nan, rng.lognormal(0, 0.5, 1200))
        scores = known_scores(np.nan_to_num(np.sin(x), nan=3), rng, np.zeros(1200))
        curve = list(effect_curve(scores, Column("x", "x", None, False), x).items())[::10]
        missed += [abs(estimate.value - np.sin(at)) > 1.96 * estimate.std_error for at, estimate in curve]
    assert_size(missed)


@pytest.mark.slow
def test_the_detectable_difference_is_found_four_times_in_five():
    rng, half = np.random.default_rng(0), np.arange(1000) % 2
    difference, found = detectable(average_effect(known_scores(np.zeros(1000), rng))), []
    for _ in range(600):
        effect = known_scores(difference * half, rng).effect
        found.append(stats.ttest_ind(effect[half == 1], effect[half == 0]).pvalue < 0.05)
    assert np.mean(found) == pytest.approx(0.8, abs=0.06)


@pytest.mark.slow
def test_the_targeting_curves_errors_match_its_spread_under_strong_variation():
    rng, rows = np.random.default_rng(0), []
    for _ in range(300):
        x = rng.normal(size=1500)
        scores, ranking = known_scores(3 * x, rng), rank_within_folds(x, np.arange(1500) % 3, np.ones(1500))
        curve = targeting_curve(scores, ranking)
        rows.append(
            [estimate[:2] for estimate in (curve[0.1], curve[0.5], curve[0.9], rate(scores, ranking))]
        )
    values, errors = np.transpose(rows, (2, 0, 1))
    np.testing.assert_allclose(errors.mean(axis=0), values.std(axis=0), rtol=0.15)


def test_the_ensemble_ranks_a_fold_without_its_own_or_later_outcomes():
    """So the ranking can show no false gain. `benchmarks/validate.py size` measures how often it does."""
    frame, rng = trial(800)
    X, w, fold = frame[["x1", "x2", "x3"]].to_numpy(), frame.w.to_numpy() - 0.5, np.arange(800) % 4
    ensemble = Ensemble(Covariates.of(X, np.zeros(3, bool)), np.zeros(800), 0, Runner(1))
    y = 2 * w * X[:, 0] + frame.y.to_numpy()
    first, second = (
        ensemble.in_sequence(centred(outcome, w), fold, np.zeros(800))
        for outcome in (y, y + (fold >= 2) * rng.normal(size=800))
    )
    np.testing.assert_allclose(first[fold <= 2], second[fold <= 2])
    assert not np.allclose(first[fold == 3], second[fold == 3])
    assert np.corrcoef(first[fold > 0], X[fold > 0, 0])[0, 1] > 0.9
