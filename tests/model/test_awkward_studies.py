"""Small and degenerate studies give finite results or one of our errors, whatever is combined."""

import warnings

import numpy as np
import pandas as pd
import pytest

import cfimp


def awkward(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.choice([40, 90, 250]))
    data = pd.DataFrame(
        {
            "a": rng.normal(size=n) * 10.0 ** rng.choice([-12, 0, 12]),
            "b": np.where(rng.random(n) < 0.7, np.nan, rng.lognormal(0, 3, n)),
            "c": rng.choice(list("pqrs"), n, p=[0.85, 0.1, 0.03, 0.02]),
            "d": 1 * (np.arange(n) < 3),
            "w": rng.normal(size=n) if rng.random() < 0.2 else 1 * (rng.random(n) < 0.4),
            "k": rng.lognormal(0, 1.5, n),
            "g": np.arange(n) % rng.choice([5, 8, 30]),
            "s": np.arange(n) // rng.choice([2, 10, 45]),
            "time": np.round(rng.exponential(3, n), rng.choice([0, 3])),
            "status": rng.choice(3, n, p=rng.dirichlet([2, 2, 1])),
        }
    )
    options = {
        name: column
        for name, column in [("weights", "k"), ("cluster", "g"), ("strata", "s")]
        if rng.random() < 0.35
    }
    outcome = rng.choice(
        ["y", "I(y > 1)", "I(w * (a > 0))", "Surv(time, status == 1, competing = status == 2)"]
    )
    data["y"] = np.where(rng.random(n) < 0.3, np.nan, rng.normal(size=n) + 3 * data.w * (data.a > 0))
    if "Surv" in outcome:
        options |= {"horizon": rng.choice([1.0, 5.0]), "measure": rng.choice(["rmst", "risk"])}
    options["missing_outcome"] = rng.choice(["drop", "adjust"])
    return f"{outcome} ~ w | {rng.choice(['a', 'a + (b + c) + d', 'c + d | a'])}", data, options


def exercise(seed, folder):
    formula, data, options = awkward(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        try:
            fit = cfimp.fit(formula, data, trees=100, threads=1, **options)
        except cfimp.CfimpError:
            return False
        fit = cfimp.load(fit.save(folder / "study.cfimp"))
        assert "nan" not in fit.summary().split()
        assert fit.importance()["debiased"].between(0, 1).all()
        assert fit.interactions()["p_value"].between(0, 1).all()
        assert np.isfinite(fit.predicted_effects).all()
        if "horizon" in options and fit.study.contrast:
            assert fit.survival()[["risk", "crude_risk"]].stack().between(0, 1).all()
    return True


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 20])
def test_results_are_finite_or_the_study_is_refused(first, tmp_path):
    assert sum(exercise(seed, tmp_path) for seed in range(first, first + 20)) >= 8
