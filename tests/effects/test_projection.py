"""Projections on interactions and curves, and those in which a coefficient has no estimate."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import cfimp
from cfimp.effects.projection import project
from cfimp.study.regression_terms import read_terms

from support import QUICK

N = 240
RNG, ROW = np.random.default_rng(0), np.arange(N)
AGE, BMI = RNG.normal(size=(2, N))
DATA = pd.DataFrame(
    {
        "w": ROW % 2,
        "y": ROW % 2 * AGE + RNG.normal(0, 0.3, N),
        "whole": AGE,
        "age": np.where(ROW == 1, np.nan, AGE),
        "site": np.where(ROW == 1, "alone", np.where(ROW % 3, "north", "south")),
        "ward": np.where(ROW == 1, "z", np.where(ROW % 5, "a", "b")),
        "rare": np.where((ROW == 1) | (ROW % 12 == 0), "yes", "no"),  # one is treated
        "bmi": np.where(ROW % 7, BMI, np.nan),
        "waist": np.where(ROW % 7, RNG.normal(size=N), np.nan),
        "measured": np.where(ROW % 7, "yes", "no"),
        "k": RNG.uniform(0.5, 2, N),
        "block": ROW // 4,
    }
)


def fitted(**options):
    formula = "y ~ w | whole + age + site + ward + rare + bmi + waist + measured"
    return cfimp.fit(formula, DATA, **QUICK | {"trees": 40, "threads": 1, "propensity": 0.5} | options)


@pytest.fixture(scope="module")
def fit():
    return fitted()


@pytest.mark.parametrize(
    ("terms", "regression", "rows", "unknown"),
    [
        ("age", "age", ROW != 1, ["age[(missing)]"]),
        ("site", "site", ROW != 1, ["site[alone]"]),
        ("site + ward + age", "site + ward + age", ROW != 1, ["site[alone]", "ward[z]", "age[(missing)]"]),
        ("bmi + waist", "bmi + bmi_gap + waist", ROW >= 0, ["waist[(missing)]"]),
        ("bmi + measured", "bmi + I(1 - bmi_gap)", ROW >= 0, ["bmi[(missing)]"]),
    ],
)
def test_the_other_coefficients_are_those_of_least_squares(fit, terms, regression, rows, unknown):
    table = fit.projection(terms)
    data = DATA.assign(score=fit.scores.effect, bmi_gap=1 * DATA.bmi.isna())
    expected = smf.ols(f"score ~ {regression}", data.fillna(data.mean(numeric_only=True))[rows]).fit(
        "pinv", "HC3"
    )
    assert table.loc[unknown].isna().all(axis=None)
    np.testing.assert_allclose(
        table.drop(unknown)[["estimate", "std_error"]].T, [expected.params, expected.bse]
    )


@pytest.mark.parametrize("options", [{"weights": "k", "cluster": "block"}, {"strata": "block"}])
def test_with_weights_clusters_or_strata_one_missing_value_changes_little(options):
    fit = fitted(**options | {"propensity": None})
    table, whole = (
        fit.projection("age + ward + bmi + waist"),
        fit.projection("whole + I(ward == 'b') + bmi + waist"),
    )
    assert list(table.index[table.std_error.isna()]) == ["age[(missing)]", "ward[z]", "waist[(missing)]"]
    assert abs(table.estimate["age"] - whole.estimate["whole"]) < whole.std_error["whole"] / 2
    assert table.std_error["age"] == pytest.approx(whole.std_error["whole"], rel=0.1)


def test_a_level_with_one_row_in_the_target_population(fit):
    data = fit.scores.data
    scores = replace(fit.scores, data=data.tilted(fit.scores.design.treatment.tilt("treated", data)))
    found = project(scores, read_terms(fit.study, "whole + rare"))
    X, weights = np.column_stack([np.ones(N), AGE, DATA.rare == "yes"]), scores.data.weights
    solved = np.linalg.solve(X.T * (weights * scores.data.membership) @ X, X.T @ (weights * scores.effect))
    assert found["whole"].value == pytest.approx(solved[1]) and 0 < found["whole"].std_error < 0.2
    assert np.isnan(found["rare[yes]"].value)


@pytest.fixture(scope="module")
def shapes():
    rng = np.random.default_rng(5)
    data = pd.DataFrame(rng.normal(size=(500, 3)), columns=["a", "b", "y"])
    data = data.assign(g=rng.choice(list("pqr"), 500), h=rng.choice(list("uv"), 500), w=np.arange(500) % 2)
    fit = cfimp.fit("y ~ w | a + b + g + h", data, propensity=0.5, trees=40, inference=False)
    return fit, data.assign(score=fit.scores.effect)


@pytest.mark.parametrize(
    ("terms", "same"),
    [
        ("a * g", None),
        ("g / a", None),
        ("g + g:h", None),
        ("(a + b + h)^2", "(a + b + h)**2"),
        (". - b", "a + g + h"),
        ("h + bs(a, df = 5)", None),
        ("bs(a, knots = c(-1, 1), degree = 2)", "bs(a, knots=[-1, 1], degree=2)"),
        ("poly(a, 2, raw = TRUE)", "a + I(a**2)"),
    ],
)
def test_interactions_and_curves_equal_those_of_statsmodels(shapes, terms, same):
    fit, data = shapes
    table, expected = fit.projection(terms), smf.ols(f"score ~ {same or terms}", data).fit(cov_type="HC3")
    np.testing.assert_allclose(np.sort(table["estimate"]), np.sort(expected.params), rtol=1e-7)
    np.testing.assert_allclose(np.sort(table["std_error"]), np.sort(expected.bse), rtol=1e-7)


def test_products_are_named_by_their_parts(shapes):
    assert list(shapes[0].projection("a * g").index) == ["Intercept", "a", "g[q]", "g[r]", "a:g[q]", "a:g[r]"]


@pytest.mark.parametrize(
    ("terms", "shares"), [("ns(a, 3)", [0, 1 / 3, 2 / 3, 1]), ("rcs(a, 3)", [0.1, 0.5, 0.9])]
)
def test_a_natural_spline_gives_the_change_from_its_first_knot(shapes, terms, shares):
    fit, data = shapes
    knots = np.quantile(data.a, shares)

    def truncated_powers(x):
        cubes = np.maximum(x[:, None] - knots, 0) ** 3
        steps = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
        return np.column_stack([np.ones(len(x)), x, steps[:, :-1] - steps[:, -1:]])

    heights = truncated_powers(knots) @ np.linalg.lstsq(truncated_powers(data.a.to_numpy()), data.score)[0]
    np.testing.assert_allclose(fit.projection(terms)["estimate"], [heights[0], *(heights[1:] - heights[0])])
