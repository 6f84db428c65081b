"""`target=` chooses the population that every table describes."""

import json
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from pandas.testing import assert_frame_equal
from scipy.special import expit

import cfimp
from cfimp.cli import main

from support import assert_near

TARGETS = ["all", "treated", "control", "overlap"]
FORMULA = "y ~ w | x1 + x2 + x3 + g"


def people(n, seed=0):
    """Those with x1 above 0 are likelier to be treated. Their effect follows x2; the others', x3."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x1", "x2", "x3"])
    frame["g"], likely = rng.integers(2, size=n), frame.x1 > 0
    frame["chance"] = expit(1.7 * np.tanh(2 * frame.x1))
    frame["tau"] = 2 * likely + 0.5 * frame.g + np.where(likely, frame.x2, frame.x3)
    frame["w"] = 1 * (rng.random(n) < frame.chance)
    frame["y"] = frame.x1 + frame.w * frame.tau + rng.normal(0, 0.5, n)
    frame["event"] = 1 * (rng.random(n) < 0.15 + 0.1 * likely + frame.w * 0.4 * likely)
    frame["time"] = np.where(frame.event == 1, rng.uniform(0, 1, n), 2)
    return frame.assign(site=rng.integers(30, size=n), weight=rng.uniform(0.5, 2, n))


def tilt(frame, target):
    chance = frame.chance
    return {"all": 1 + 0 * chance, "treated": chance, "control": 1 - chance}.get(
        target, chance * (1 - chance)
    )


DATA, POPULATION = people(3000), people(300_000, 1)


@cache
def fitted(target):
    return cfimp.fit(FORMULA, DATA, target=target, trees=100, benefit="higher")


@pytest.mark.slow
@pytest.mark.parametrize("target", TARGETS)
def test_averages_are_those_of_the_population(target):
    fit, weights = fitted(target), tilt(POPULATION, target)
    average = np.average(POPULATION.tau, weights=weights)
    assert (fit.target, fit.supported_target) == (target, "all")
    assert_near(fit.ate().loc[target], average)
    control = np.average(POPULATION.x1, weights=weights)
    assert_near(fit.means().loc[["treated", "control"]], [control + average, control])
    assert -np.diff(fit.means().estimate)[0] == pytest.approx(fit.ate().estimate[target])
    by_level = [np.average(POPULATION.tau, weights=weights * (POPULATION.g == g)) for g in (0, 1)]
    assert_near(fit.subgroups("g"), by_level)
    projection = sm.WLS(POPULATION.tau, sm.add_constant(POPULATION[["x2", "x3"]]), weights).fit()
    assert_near(fit.projection("x2 + x3"), projection.params.to_numpy())


@pytest.mark.slow
@pytest.mark.parametrize("target", TARGETS)
def test_importance_is_that_of_the_population(target):
    weights, likely = tilt(POPULATION, target), POPULATION.x1 > 0
    spread = np.cov(POPULATION.tau, aweights=weights)
    table = fitted(target).importance()
    for name, part in {"x2": POPULATION.x2 * likely, "x3": POPULATION.x3 * ~likely}.items():
        assert table.debiased[name] == pytest.approx(np.average(part**2, weights=weights) / spread, abs=0.08)


def test_the_curve_is_that_of_the_population():
    for target, share in {"treated": 0.76, "control": 0.24}.items():
        assert np.average(POPULATION.x1 > 0, weights=tilt(POPULATION, target)) == pytest.approx(
            share, abs=0.01
        )
        curve = fitted(target).effect_curve("x2")
        assert np.polyfit(curve.index, curve.estimate, 1)[0] == pytest.approx(share, abs=0.15)


@pytest.mark.slow
def test_the_table_of_average_effects_and_each_rows_effect_are_the_same_under_every_target():
    for target in TARGETS[1:]:
        assert_frame_equal(fitted(target).ate(), fitted("all").ate())
        assert_frame_equal(fitted(target).predict(DATA.head()), fitted("all").predict(DATA.head()))


@pytest.mark.parametrize(("target", "arm"), [("treated", 1), ("control", 0)])
def test_an_arms_mean_under_its_own_treatment_is_what_was_seen(target, arm):
    assert fitted(target).means().estimate[target] == pytest.approx(DATA.y[DATA.w == arm].mean())


@pytest.mark.parametrize("target", TARGETS)
def test_the_weights_balance_in_each_population(target):
    balance = fitted(target).balance().abs()
    assert balance.before.max() > 1
    assert balance.after.max() < 0.1


@pytest.mark.slow
def test_the_verdict_ignores_variation_outside_the_population():
    always = DATA.g == 1
    data = DATA.assign(w=1 * (np.random.default_rng(2).random(len(DATA)) < np.where(always, 0.97, 0.3)))
    data["y"] = data.w * (1 + 0.8 * always * data.x2) + np.random.default_rng(3).normal(size=len(data))
    z = {
        target: cfimp.fit(FORMULA, data, target=target, trees=50).heterogeneity().estimate["scan"]
        for target in ("treated", "control")
    }
    assert z["treated"] > z["control"]


@pytest.mark.parametrize("target", TARGETS)
def test_a_rule_is_valued_in_the_population(target):
    weights, value = tilt(POPULATION, target), fitted(target).policy(depth=1).value()
    truth = [np.average(POPULATION.x1 + w * POPULATION.tau, weights=weights) for w in (1, 0)]
    assert_near(value.loc[["treat_all", "treat_none"]], truth)


OPTIONS = {
    "strata": {"strata": "site"},
    "clusters": {"cluster": "site"},
    "weights": {"weights": "weight"},
    "known propensity": {"propensity": "chance"},
    "forest alone": {"centering": "forest", "inference": False},
}


@pytest.mark.slow
@pytest.mark.parametrize("target", ["treated", "overlap"])
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_a_target_combines_with_the_design(target, options):
    fit = cfimp.fit(FORMULA, DATA[:1500], target=target, trees=50, **options)
    weights = tilt(POPULATION, target)
    assert_near(fit.ate().loc[target], np.average(POPULATION.tau, weights=weights))
    assert_near(
        fit.subgroups("g"),
        [np.average(POPULATION.tau, weights=weights * (POPULATION.g == g)) for g in (0, 1)],
    )


OUTCOMES = {
    "binary": ("event", {}),
    "ratio": ("event", {"scale": "ratio"}),
    "time to an event": ("Surv(time, event)", {"horizon": 1, "measure": "risk"}),
    "missing outcomes": ("seen", {"missing_outcome": "adjust"}),
}


@pytest.mark.slow
@pytest.mark.parametrize(("outcome", "options"), OUTCOMES.values(), ids=OUTCOMES)
def test_a_target_combines_with_the_outcome(outcome, options, tmp_path):
    data = DATA.assign(seen=DATA.event.mask(DATA.index % 7 == 0))[:2000]
    fit = cfimp.fit(f"{outcome} ~ w | x1 + x2 + g", data, target="treated", trees=50, **options)
    likely = np.average(POPULATION.x1 > 0, weights=POPULATION.chance)
    risks = np.array([0.15 + 0.5 * likely, 0.15 + 0.1 * likely])
    assert_near(fit.risks().loc[["treated", "control"]], risks)
    assert_near(fit.ate().loc["risk_ratio"], risks[0] / risks[1])
    loaded = cfimp.load(fit.save(tmp_path / "fit.cfimp"))
    assert loaded.target == "treated"
    assert_frame_equal(loaded.subgroups("g"), fit.subgroups("g"))


@pytest.mark.slow
def test_several_arms_share_one_overlap_population():
    data = DATA.assign(arm=np.where(DATA.w == 1, "A", np.where(DATA.index % 2, "B", "usual")))
    arms = cfimp.fit("y ~ arm | x1 + x2", data, reference="usual", target="overlap", trees=50)
    chance = POPULATION.chance
    weights = 1 / (1 / chance + 4 / (1 - chance))
    assert_near(arms["A"].ate().loc["overlap"], np.average(POPULATION.tau, weights=weights))
    assert arms["A"].means().estimate["control"] == pytest.approx(arms["B"].means().estimate["control"])
    assert pickle.loads(pickle.dumps(arms)).target == "overlap"
    with pytest.raises(cfimp.CfimpError, match="treated.*arms"):
        cfimp.fit("y ~ arm | x1 + x2", data, reference="usual", target="treated")


@pytest.mark.parametrize("target", ["treated", "control"])
def test_a_dose_has_no_arms_to_describe(target):
    with pytest.raises(cfimp.CfimpError, match=f"{target}.*dose"):
        cfimp.fit("y ~ x1 | x2 + x3", DATA, target=target)


@pytest.mark.slow
def test_a_doses_overlap_population_is_where_it_varies_most():
    rng = np.random.default_rng(3)
    data = DATA.assign(dose=rng.normal(size=len(DATA)) * (1 + DATA.g))
    data["y"] = data.dose * data.g + rng.normal(size=len(data))
    fit = cfimp.fit("y ~ dose | x1 + g", data, target="overlap", trees=100)
    assert_near(fit.subgroups("x1 > 0"), 4 / 5)


def test_an_unknown_target_is_answered_with_the_choices():
    with pytest.raises(cfimp.CfimpError, match="target.*treated"):
        cfimp.fit(FORMULA, DATA, target="ATT")


@pytest.mark.slow
def test_the_summary_and_the_report_name_the_population(tmp_path):
    fit = fitted("treated")
    shown = f"{fit.ate().estimate['treated']:.2f}"
    for text in (fit.summary(), fit.report(tmp_path / "report.html").read_text(encoding="utf-8")):
        assert shown in str(text)
        assert "Among the participants who were treated" in " ".join(text.split())


@pytest.mark.slow
def test_the_command_line_takes_a_target(tmp_path, capsys):
    DATA.to_csv(tmp_path / "study.csv", index=False)
    arguments = [FORMULA, "--target", "control", "--trees", "50", "--no-inference", "--format", "json"]
    assert main(["fit", str(tmp_path / "study.csv"), *arguments]) == 0
    document = json.loads(capsys.readouterr().out)
    assert (document["target"], document["supported_target"]) == ("control", "all")
