"""Several arms against a reference, in one population."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from questions import arms_study

import cfimp
from cfimp.cli import main

from support import QUICK, SHARED, assert_near, needs_shared

OPTIONS = {"trees": 200, "inference": False, "benefit": "higher"}


@pytest.fixture(scope="module")
def data():
    return arms_study("one arm varies", 1800, np.random.default_rng(0))[0]


@pytest.fixture(scope="module")
def fit(data):
    return cfimp.fit("y ~ w | .", data, reference="usual", **OPTIONS)


def averages(fit):
    return fit.ate().xs("all", level="target")


@pytest.mark.slow
def test_each_contrast_is_of_the_whole_population(data, fit):
    assert_near(averages(fit), [1, -0.5])
    among_two = 1 + data.x1[data.w != "B"].mean()
    assert abs(averages(fit)["estimate"]["A"] - 1) < abs(averages(fit)["estimate"]["A"] - among_two)
    assert fit["A"].n == len(data)


def test_a_modifier_is_credited_to_its_own_arm(fit):
    assert fit.heterogeneity_detected and not fit["B"].heterogeneity_detected
    assert fit.importance().loc["A"].index[0] == "x1"


@pytest.mark.slow
def test_another_reference_gives_the_implied_effects(data, fit):
    first, second = (
        averages(fit)["estimate"],
        averages(cfimp.fit("y ~ w | .", data, reference="A", **OPTIONS))["estimate"],
    )
    np.testing.assert_allclose(second[["usual", "B"]], [-first["A"], first["B"] - first["A"]], atol=1e-9)


def test_a_rule_chooses_among_all_arms(data, fit):
    assert fit.policy(depth=1).predict(data.head(2).assign(x1=[-2.5, 2])).tolist() == ["usual", "A"]
    assert set(fit.policy(cost={"A": 9, "B": -2}).predict()) == {"B"}


@pytest.mark.slow
def test_saving_and_pickling_keep_every_arm(data, fit, tmp_path):
    for copy in (cfimp.load(fit.save(tmp_path / "a.cfimp")), pickle.loads(pickle.dumps(fit))):
        assert copy.summary() == fit.summary()
        pd.testing.assert_frame_equal(copy.predict(data.head()), fit.predict(data.head()))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit["B"])).ate(), fit["B"].ate())


def test_arms_are_compared_within_sites():
    data = arms_study("constant, in sites", 1200, np.random.default_rng(0))[0]
    assert_near(
        averages(cfimp.fit("y ~ w | .", data, reference="usual", strata="site", **OPTIONS)), [1, -0.5]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "reference="),
        ({"reference": "C"}, "reference names 'C'"),
        ({"reference": "A", "contrast": ("A", "B")}, "not both"),
        ({"reference": "A", "propensity": 0.5}, "'equal'"),
        ({"reference": "A", "propensity": {"A": 0.5, "B": 0.5}}, "each arm's chance once"),
        ({"reference": "A", "propensity": {"A": 0.5, "B": 0.5, "usual": 0.5}}, "add up to 1"),
    ],
)
def test_mistakes_are_named(data, options, message):
    with pytest.raises(cfimp.CfimpError, match=message):
        cfimp.fit("y ~ w | .", data, **options, **QUICK)


def test_the_reference_is_no_contrast(fit):
    with pytest.raises(KeyError, match="Choose from 'A', 'B'"):
        fit["usual"]


@pytest.mark.slow
def test_the_command_line(data, tmp_path, capsys):
    file, saved = str(tmp_path / "a.csv"), str(tmp_path / "a.cfimp")
    arm = np.random.default_rng(0).choice(["A", "B", "usual"], 400, p=[0.3, 0.3, 0.4])
    data.head(400).assign(y=np.exp(data.y / 4), w=arm).to_csv(file, index=False)
    design = (
        "--reference usual --scale ratio --benefit higher --level-label w:A=aspirin --trees 100 "
        "--no-inference"
    )
    chances = [word for arm in ("A=0.3", "B=0.3", "usual=0.4") for word in ("--propensity", arm)]
    assert (
        main(["fit", file, "y ~ w | x1", *design.split(), *chances, "--save", saved, "--format", "json"]) == 0
    )
    result, fit = json.loads(capsys.readouterr().out), cfimp.load(saved)
    assert (result["reference"], result["scale"]) == ("usual", "ratio")
    np.testing.assert_array_equal(
        np.array([row["estimate"] for row in result["ate"]], float), fit.ate()["estimate"]
    )
    np.testing.assert_allclose(fit["A"].study.sampling.propensity, 3 / 7)
    assert main(["predict", saved, file]) == 0
    assert capsys.readouterr().out.splitlines()[401].startswith("B,1,")
    assert main(["policy", saved, "--depth", "1", "--cost", "A=9", "--cost", "B=-9"]) == 0
    assert capsys.readouterr().out.startswith("Give B to everyone.")
    flags = ["--subgroup", "x1=0,1", "--label", "x1=Zinc", "--participants", "mice"]
    assert main(["report", saved, "--out", str(tmp_path / "a.html"), *flags]) == 0
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert all(
        text in page for text in ("Zinc (prespecified)", "over 0 to 1", "400 mice", "aspirin against usual")
    )


@pytest.mark.slow
@needs_shared
def test_actg175_agrees_with_grf():
    """The figures are those of grf's multi_arm_causal_forest."""
    covariates = "age wtkg hemo homo drugs karnof oprior z30 preanti race gender str2 symptom cd40 cd80"
    formula = "I(cd420 - cd40) ~ arms | " + " + ".join(covariates.split())
    table = averages(cfimp.fit(formula, SHARED / "data/actg175.csv.gz", reference=0, **OPTIONS))
    assert np.all(abs(table["estimate"] - [73.3, 37.3, 43.5]) < np.array([7.1, 6.2, 6.5]) / 2)
