"""Where one analysis is right under every reading, it is the default."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import cfimp
from cfimp.cli import main
from cfimp.designs.build import build_study

from support import assert_near, trial

pytestmark = pytest.mark.slow


def confounded(n=2500):
    data, rng = trial(n, seed=11)
    w = 1 * (rng.random(n) < expit(data.x1))
    return data.assign(w=w, y=data.y + 2 * data.x1 + w), rng


def lost_outcomes():
    data, rng = confounded()
    return data.assign(y=(data.y + data.w * data.x2).mask(rng.random(len(data)) < expit(data.x2 - 1))), {}


def lost_confounder():
    data, rng = confounded()
    return data.assign(x1=data.x1.mask(rng.random(len(data)) < expit(data.x2 - 1))), {}


def wrong_propensity():
    return confounded()[0], {"propensity": 0.5}


def confounding_wards():
    data, rng = trial(1200, seed=12)
    level = rng.normal(size=30).repeat(40)
    w = 1 * (rng.random(1200) < expit(level))
    return data.assign(w=w, y=data.y + level + w, ward=np.arange(1200) // 40), {"cluster": "ward"}


def stacked_copies():
    data, rng = confounded(700)
    gaps = rng.random(700) < 0.3
    copies = [data.assign(x3=data.x3.mask(gaps, rng.normal(size=700)), _Imputation_=k) for k in (1, 2, 3)]
    return pd.concat(copies, ignore_index=True), {}


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw", [lost_outcomes, lost_confounder, wrong_propensity, confounding_wards, stacked_copies]
)
def test_the_effect_is_one_in_python_and_on_the_command_line(draw, tmp_path, capsys):
    (data, options), file = draw(), str(tmp_path / "study.csv")
    data.to_csv(file, index=False)
    fit = cfimp.fit("y ~ w | x1 + x2 + x3", file, trees=100, **options)
    assert_near(fit.ate().loc["all"], 1)
    assert fit.ate().std_error["all"] < 0.1
    assert fit.heterogeneity_detected == (draw is lost_outcomes)
    assert fit.n == (700 if draw is stacked_copies else len(data))
    flags = [word for name, value in options.items() for word in (f"--{name}", str(value))]
    assert main(["fit", file, "y ~ w | x1 + x2 + x3", *flags, "--trees", "100", "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["ate"][0]["estimate"] == fit.ate().estimate["all"]


@pytest.mark.slow
def test_visits_of_one_person_are_as_if_clustered():
    data, rng = trial(150, seed=13)
    data = data.assign(SubjID=range(150)).loc[np.arange(600) // 4]
    data["y"] += data.w + rng.normal(0, 0.3, 600)
    found, told = (
        cfimp.fit("y ~ w | x1 + x2", data, trees=100, **own) for own in ({}, {"cluster": "SubjID"})
    )
    pd.testing.assert_frame_equal(found.ate(), told.ate())
    assert found.n_people == 150


@pytest.mark.parametrize("given", [{"cluster": "family"}, {"id": "family"}, {}])
def test_a_few_rows_that_belong_together_do_not_cost_the_rest(given):
    data, rng = trial(1000, seed=16)
    data = data.assign(family=range(1000)).loc[np.arange(1100) % 1000].reset_index(drop=True)
    data["w"] = rng.integers(2, size=1100)
    fit = cfimp.fit("y ~ w | x1 + x2", data.assign(y=data.w + rng.normal(size=1100)), trees=100, **given)
    assert_near(fit.ate().loc["all"], 1)
    assert fit.ate().std_error["all"] == pytest.approx(2 / np.sqrt(1100), rel=0.15)


def test_a_plain_trial_has_nothing_to_note():
    assert not build_study("y ~ w | x1 + x2", trial(200, seed=17)[0], propensity=0.5).notes


@pytest.mark.slow
def test_counted_rows_are_as_if_written_out():
    data, _ = trial(3000, seed=14)
    data = (data.assign(y=data.y + 0.3 * data.w) > 0).astype(int)
    table = data.value_counts().reset_index()
    counted = cfimp.fit("y ~ w | .", table, frequency="count", trees=100)
    assert counted.n == 3000 and list(counted.study.variables) == ["x1", "x2", "x3"]
    whole = cfimp.fit("y ~ w | .", data, trees=100)
    np.testing.assert_allclose(counted.regression().std_error, whole.regression().std_error)


@pytest.mark.slow
def test_one_curve_for_all_is_no_variation_but_two_are():
    data, rng = trial(2000, seed=15)
    data["w"] = np.exp(data.x1 / 2 + 0.4 * rng.normal(size=2000))
    shared = data.y + 3 * np.log(data.w)
    assert not cfimp.fit("y ~ w | .", data.assign(y=shared), trees=100).heterogeneity_detected
    varied = cfimp.fit("y ~ w | .", data.assign(y=shared + data.w * (data.x2 > 0)), trees=100)
    assert varied.modifiers().variables.tolist() == [("x2",)]


@pytest.mark.slow
def test_those_with_no_counterparts_get_no_number():
    data, _ = trial(1500, seed=16)
    data["w"] |= data.x2 < -0.8
    fit = cfimp.fit("y ~ w | .", data.assign(y=data.y + data.w), trees=100)
    rows = pd.DataFrame({"x1": 0.0, "x2": [-2, 1], "x3": 0.0})
    for table in (fit.predict(rows), fit.model().predict(rows), fit.subgroups("x2 > -0.8")):
        assert table.estimate.isna().tolist() == [True, False]
    assert np.isnan(fit.ate().estimate["all"]) and np.isnan(
        fit.transport(rows[:1].loc[[0] * 50]).estimate["target"]
    )
    assert_near(fit.ate().loc[fit.target], 1)
