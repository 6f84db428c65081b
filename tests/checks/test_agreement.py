"""The check of the average effect against the conventional regression."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

import cfimp
from cfimp.checks.agreement import standardised
from cfimp.study.scores import Scores

from support import said, trial


def study(kind, n=3000):
    """Return a confounded study that the conventional model describes, and its true average effect."""
    data, rng = trial(n, seed=4)
    w, x = rng.binomial(1, expit(data.x1)), data.x1.to_numpy()
    data, formula, options = data.assign(w=w), "y ~ w | x1 + x2", {}
    if kind in ("number", "sets", "dose"):
        data["w"] = w + (kind == "dose") * rng.normal(size=n)
        data["set"], options = np.arange(n) // 4, {"strata": "set"} if kind == "sets" else {}
        return formula, data.assign(y=data.y + x + 0.3 * data.w), options, 0.3
    if kind == "risk":
        return formula, data.assign(y=rng.binomial(1, expit(x + w))), {}, np.mean(expit(x + 1) - expit(x))
    rate = np.exp(0.6 * x)
    if kind in ("rate", "ratio"):
        t = rng.uniform(0.5, 3, n)
        data = data.assign(t=t, y=rng.poisson(t * rate * 1.5**w))
        truth = (0.5 * rate.mean(), np.log(1.5))[kind == "ratio"]
        return f"{formula} + offset(log(t))", data, {"scale": "ratio"} if kind == "ratio" else {}, truth
    times = rng.exponential(1 / np.array([rate * 2.0**w, 0.5 / rate, np.full(n, 0.3)]))
    data = data.assign(t=times.min(axis=0), status=times.argmin(axis=0))

    def outcome(own):
        leaving = own + 0.5 / rate
        gone = -np.expm1(-leaving)
        return np.mean(own / leaving * gone if kind == "incidence" else -own / leaving * (1 - gone / leaving))

    options = {"horizon": 1, "measure": "risk" if kind == "incidence" else "rmst"}
    formula = "Surv(t, status == 0, competing = status == 1) ~ w | x1 + x2"
    return formula, data, options, outcome(2 * rate) - outcome(rate)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["number", "sets", "dose", "risk", "rate", "ratio", "incidence", "time"])
def test_it_is_silent_on_a_right_estimate_and_warns_of_a_broken_one(kind, monkeypatch):
    formula, data, options, truth = study(kind)
    fit = cfimp.fit(formula, data, trees=60, inference=False, **options)
    theirs = standardised(fit._results)
    assert theirs.model.endswith(" regression")
    assert abs(theirs.effect - truth) < 3 * theirs.error < abs(truth)
    assert not said(fit, "disagreement")
    # The fault: the residuals of the treated are too high, as a slip in centring might make them.
    step, right = 8 * fit.ate()["std_error"]["all"], Scores.residual.func
    monkeypatch.setattr(Scores, "residual", property(lambda s: right(s) + step * s.data.w_c))
    broken = cfimp.Fit(replace(fit._results))
    assert said(broken, "disagreement").startswith("Warning")
    assert "may be a fault in cfimp" in " ".join(broken.summary().split())


@pytest.mark.slow
def test_a_regression_that_misses_a_curve_gets_a_note():
    data, rng = trial(2000)
    data["w"] = rng.binomial(1, expit(np.abs(data.x1) - 0.8))
    fit = cfimp.fit(
        "y ~ w | x1 + x2", data.assign(y=data.y + 2 * np.abs(data.x1)), trees=100, inference=False
    )
    assert said(fit, "disagreement").startswith("Note")
    assert f"{fit.regression()['estimate']['treatment']:.3f}" in said(fit, "disagreement")
