"""What is said of risk, of matched cohorts, of subgroups and of single people must be so."""

import numpy as np
import pandas as pd
import pytest
import tails
from scipy.special import expit

import cfimp

from support import assert_near

pytestmark = pytest.mark.slow


def people(n, seed, p=4):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x").assign(w=rng.integers(2, size=n)), rng


@pytest.mark.slow
@pytest.mark.parametrize(
    ("untreated", "follows"),
    [("0.2 + 0 * x0", False), ("0.2 + 0.12 * tanh(x0)", False), ("0.2 + 0.12 * tanh(x1)", True)],
)
def test_a_claim_about_risk_needs_the_effect_to_follow_the_risk_without_treatment(untreated, follows):
    data, rng = people(5000, 0)
    data["y"] = rng.random(5000) < data.eval(f"{untreated} + w * 0.2 * (1 + tanh(x1))")
    fit = cfimp.fit("y ~ w | .", data, propensity=0.5, benefit="higher", trees=100)
    assert fit.heterogeneity_detected and (fit.heterogeneity().p_value["risk"] < 0.05) == follows
    assert ("rose with baseline risk" in " ".join(fit.summary().split())) == follows


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 4, 300])
def test_sets_matched_on_a_score_do_not_make_its_variables_modifiers(size, tmp_path):
    data, rng = people(1800, 1)
    data = data.iloc[np.argsort(data.x0 + data.x1)].assign(set=np.arange(1800) // size)
    data["w"] = rng.permuted(np.resize(np.arange(size) % 2, (1800 // size, size)), axis=1).ravel()
    effect = 1 + data.x0
    data["y"] = data.x0 + data.x1 + 0.5 * data.x2 + data.w * effect + rng.normal(size=1800)
    fit = cfimp.fit("y ~ w | .", data, strata="set", trees=100)
    rows = fit.predict()
    assert_near(fit.ate().loc["all"], effect.mean())
    assert fit.modifiers().variables.tolist() == [("x0",)] and fit.importance().debiased["x1"] < 0.02
    assert np.diff(fit.baseline_risk().estimate).sum() > 1
    assert effect.between(rows.conf_low, rows.conf_high).mean() > 0.9
    pd.testing.assert_frame_equal(
        cfimp.load(fit.save(tmp_path / "a.cfimp")).subgroups("x0"), fit.subgroups("x0")
    )


@pytest.mark.slow
def test_matched_sets_that_share_much_else_are_still_compared_within():
    data, rng = people(1000, 2)
    data = data.iloc[np.argsort(data.x0 + data.x1)].assign(set=np.arange(1000) // 2, w=np.arange(1000) % 2)
    data["y"] = 3 * rng.normal(size=500)[data.set] + data.w + rng.normal(size=1000)
    assert cfimp.fit("y ~ w | .", data, strata="set", trees=50).subgroups("x2").std_error.max() < 0.2


@pytest.mark.slow
def test_subgroups_that_are_the_strata_are_shrunk_and_reach_toward_the_plain_estimate():
    data, rng = people(1200, 3)
    data = data.assign(ward=rng.integers(12, size=1200), y=data.w + rng.normal(size=1200))
    table = cfimp.fit("y ~ w | x0 + C(ward)", data, strata="ward", trees=100).subgroups("ward")
    assert table.shrunk.std() < 0.6 * table.estimate.std()
    assert (table.shrunk_high > table.estimate + 1.28 * table.std_error).all()
    assert (table.shrunk_low < table.estimate - 1.28 * table.std_error).all()


@pytest.mark.slow
def test_rows_in_the_tails_of_a_modifier_are_covered_more_often_for_the_allowance(monkeypatch):
    """Ten samples cannot measure the coverage itself, which benchmarks/tails.py does."""

    def covered():
        return np.mean([tails.measure(shape, seed)["outer"] for shape in tails.SHAPES for seed in (200, 201)])

    allowed = covered()
    monkeypatch.setattr("cfimp.effects.row_errors.MOST_TAIL_VARIANCE", 0)
    assert allowed > covered() + 0.05


def test_rows_are_no_surer_than_an_arm_without_events_allows_and_stay_in_range():
    data, rng = people(600, 4)
    data["w"] = 1 * (np.arange(600) < 25)
    rows = cfimp.fit("y ~ w | .", data.assign(y=(rng.random(600) < 0.06) * (1 - data.w)), trees=100).predict()
    assert (rows.conf_high > 0).all()
    sure = cfimp.fit("y ~ w | .", data.assign(y=data.w | (np.arange(600) > 596)), trees=100).predict()
    assert sure.conf_high.max() == 1


@pytest.mark.slow
def test_many_columns_and_weights_that_follow_the_outcome_do_not_part_the_targets():
    data, rng = people(2000, 5, p=200)
    data["y"] = data.w + rng.normal(size=2000)
    data["k"] = np.where(data.y > 1.5, 1, 10)
    sample = data[rng.random(2000) < 0.5 / data.k]
    table = cfimp.fit("y ~ w | .", sample, weights="k", trees=50, inference=False).ate()
    assert abs(table.estimate["treated"] - table.estimate["control"]) < 2 * table.std_error["all"]


@pytest.mark.slow
def test_a_ratio_of_few_events_is_transported_to_the_studys_own_rows():
    for seed in range(6):
        data, rng = people(250, seed, p=2)
        data["w"] = 1 * (rng.random(250) < expit(data.x0))
        data["y"] = 1 * (rng.random(250) < expit(data.x0 - 3))
        data.loc[data.groupby("w").x0.idxmax(), "y"] = 1
        fit = cfimp.fit("y ~ w | .", data, scale="ratio", target="all", trees=50)
        study, target = (row for _, row in fit.transport(data).iterrows())
        assert study.conf_low < target.estimate < study.conf_high
