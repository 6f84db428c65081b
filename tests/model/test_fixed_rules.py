"""The value of a rule that the study did not choose."""

import json

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import cfimp
from cfimp import CfimpError
from cfimp.cli import main

from support import QUICK, assert_near, trial, with_effect

OPTIONS = QUICK | {"benefit": "higher"}


def study(seed):
    """Treatment adds 1 where x1 > 0, and takes away 0.5 elsewhere."""
    data, rng = trial(1500, seed=seed)
    data = data.assign(g=rng.choice(list("ab"), 1500), x2=data.x2.mask(data.x3 > 1.5))
    return with_effect(data, np.where(data.x1 > 0, 1, -0.5))


@pytest.fixture(scope="module")
def fit():
    return cfimp.fit("y ~ w | .", study(0), **OPTIONS)


def test_a_condition_has_its_true_value(fit):
    assert_near(fit.rule_value("x1 > 0"), [0.5, 0.25, 0, 0.25])
    assert_near(fit.rule_value("x1 <= 0", cost=0.1), [-0.3, 0.15, 0, -0.45])
    assert_near(fit.rule_value("x2 > 99 | isna(x2)").iloc[:1], [0.25 * 0.067])
    everyone = fit.rule_value("x1 > -99")
    assert everyone["estimate"]["rule"] == pytest.approx(fit.means()["estimate"]["treated"], abs=1e-3)
    assert everyone["estimate"]["gain"] == 0


def test_another_studys_rule_is_its_condition(fit):
    other = cfimp.fit("y ~ w | x3 + g + x1", study(1), **OPTIONS).policy(depth=1)
    assert_frame_equal(fit.rule_value(other), fit.rule_value(f"x1 > {other.tree.condition.cut}"))
    with pytest.raises(CfimpError, match="asks about 'x1'"):
        cfimp.fit("y ~ w | x3", study(0), **OPTIONS).rule_value(other)
    with pytest.raises(CfimpError, match="would flatter"):
        fit.rule_value(fit.policy(depth=1))


@pytest.mark.slow
def test_several_arms_take_a_condition_each(tmp_path, capsys):
    data, rng = trial(1800)
    arm = rng.choice(["A", "B", "usual"], 1800)
    data = data.assign(w=arm, y=data.y + (arm == "A") * np.sign(data.x1) - (arm == "B") * np.sign(data.x1))
    fit = cfimp.fit("y ~ w | .", data, reference="usual", **OPTIONS)
    table = fit.rule_value({"A": "x1 > 0", "B": "x1 > -99"})
    assert_near(table.loc[["rule", "all: A", "all: B"]], [1, 0, 0])
    with pytest.raises(CfimpError, match="say who gets which"):
        fit.rule_value("x1 > 0")
    command = ["policy", str(fit.save(tmp_path / "arms.cfimp")), "--format", "json", "--rule", "A: x1 > 0"]
    assert main([*command, "--rule", "B: x1 > -99"]) == 0
    assert json.loads(capsys.readouterr().out)["value"][0]["estimate"] == pytest.approx(table.iloc[0, 0])
    assert main([*command, "--depth", "1"]) != 0


@pytest.mark.slow
def test_imputed_copies_are_pooled():
    data, rng = study(0).drop(columns="x2"), np.random.default_rng(0)
    copies = [data.assign(x1=data.x1.mask(data.x3 > 0.5, rng.normal(size=1500))) for _ in range(3)]
    pooled = cfimp.fit("y ~ w | .", copies, **OPTIONS).rule_value("x1 > 0").loc["rule"]
    each = [cfimp.fit("y ~ w | .", copy, **OPTIONS).rule_value("x1 > 0").loc["rule"] for copy in copies]
    values, errors = np.array([row[:2] for row in each]).T
    rubin = np.sqrt(np.mean(errors**2) + 4 / 3 * values.var(ddof=1))
    assert list(pooled[:2]) == pytest.approx([values.mean(), rubin], rel=0.05)


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ("x2 > 0", "where a value is missing"),
        ("x1", "not true or false"),
        ("g", "not true or false"),
        ("age < 70", "'age' is not a covariate"),
        ({"new": "x1 > 0"}, "the arms are"),
        (None, "rule must be"),
    ],
)
def test_mistakes_are_named(fit, rule, cause):
    with pytest.raises(CfimpError, match=cause):
        fit.rule_value(rule)
