"""Subgroups by cut-points, expressions and pairs; their counts; and the test for interaction."""

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.oneway import anova_oneway

import cfimp
from cfimp.base.weighted import group_means
from cfimp.designs.binary import Binary
from cfimp.designs.continuous import Continuous
from cfimp.designs.two_arms import TwoArms
from cfimp.effects.subgroup_bins import Subgroup
from cfimp.effects.subgroups import Divided, subgroup_table
from cfimp.study.design import Design
from cfimp.study.scores import Scores

from support import QUICK, assert_size, trial


@pytest.fixture(scope="module")
def study():
    data, rng = trial(1200)
    data = data.assign(age=rng.integers(20, 80, 1200).astype(float), sex=rng.choice(["f", "m"], 1200))
    data["y"] = 1 * (rng.random(1200) < 0.3 + 0.3 * data.w * (data.age > 45))
    data.loc[:19, "age"] = np.nan
    return data, cfimp.fit("y ~ w | age + sex + log(x1^2)", data, propensity=0.5, **QUICK)


def test_counts_and_effects_are_those_of_pandas(study):
    data, fit = study
    table = fit.subgroups(["age", "sex"], bins=[45, 65]).drop("(missing)", level="age")
    parts = data.assign(score=fit.scores.effect, events=data.y * data.w).groupby(
        [pd.cut(data.age, [0, 45, 65, 99]), "sex"], observed=True
    )
    assert table.index[2] == ("over 45 to 65", "f")
    np.testing.assert_allclose(table["estimate"], parts.score.mean())
    np.testing.assert_array_equal(table[["n_treated", "events_treated"]], parts[["w", "events"]].sum())
    np.testing.assert_array_equal(table["events_treated"] + table["events_control"], parts.y.sum())
    np.testing.assert_allclose(table["mean_treated"] - table["mean_control"], table["estimate"])


def test_an_expression_is_a_cut_point(study):
    _, fit = study
    np.testing.assert_allclose(fit.subgroups("age > 45"), fit.subgroups("age", bins=[-np.inf, 45, np.inf]))


def test_the_test_for_interaction_is_welchs(study):
    data, fit = study
    for cuts in ([45], [35, 50, 65]):
        groups = [
            band
            for _, band in pd.Series(fit.scores.effect).groupby(
                pd.cut(data.age, [0, *cuts, 99]), observed=True
            )
        ]
        assert fit.subgroups("age", bins=cuts)["p_interaction"].iloc[0] == pytest.approx(
            anova_oneway(groups).pvalue
        )


@pytest.mark.parametrize(
    ("by", "bins", "message"),
    [
        ("age", [65, 45], "rise"),
        ("age", [200], "one subgroup"),
        ("sex", [1], "factor"),
        ("bmi > 3", 4, "not a covariate"),
        ("x1 > 0", 4, "only as log"),
        (["age", "age"], 4, "twice"),
        (["age", "sex", "x1"], 4, "list of two"),
        ("age", {"sex": 2}, "bins names"),
    ],
)
def test_a_division_that_cannot_be_made_is_refused(study, by, bins, message):
    with pytest.raises(cfimp.CfimpError, match=message):
        study[1].subgroups(by, bins=bins)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["clusters", "pairs", "ratio"])
def test_the_test_for_interaction_keeps_its_size(design):
    rng, n, rejected = np.random.default_rng(0), 480, []
    for _ in range(600 if design == "clusters" else 250):
        unit = np.arange(n) // (2 if design == "pairs" else 24)
        w = np.arange(n) % 2.0 if design == "pairs" else rng.integers(2, size=n).astype(float)
        level = rng.choice(3, n, p=[0.6, 0.3, 0.1])
        y = rng.normal(size=n) + w * (1 + rng.normal(size=n)[unit] * (design == "clusters"))
        outcome, y_hat = (
            Continuous(),
            group_means(y, unit, np.ones(n)) if design == "pairs" else np.full(n, 0.5),
        )
        if design == "ratio":
            y_hat = 0.75 * np.array([0.2, 0.4, 0.6])[level]
            outcome, y = Binary("1"), 1.0 * (rng.random(n) < y_hat / 0.75 * (1 - w / 2))
        kinds, half = Design(outcome, TwoArms("1", "0")), np.full(n, 0.5)
        units = {
            "cluster": None if design == "ratio" else unit,
            "strata": unit if design == "pairs" else None,
        }
        scores = Scores(
            kinds,
            kinds.centre(y, w, y_hat, half, half / 2, **units),
            np.full(n, -0.15 if design == "ratio" else 1.0),
        )
        groups = [Subgroup(k, level == k) for k in range(3)]
        table = subgroup_table(
            [Divided(scores, groups)], "ratio" if design == "ratio" else "difference", 0.95
        )
        rejected.append(table["p_interaction"].iloc[0] < 0.05)
    assert_size(rejected)
    assert any(rejected)
