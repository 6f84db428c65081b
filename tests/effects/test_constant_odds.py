"""Where cases were matched with controls, the effect varies only if the odds ratio does."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from matched import FORMULA, Design, draw
from scipy.special import softmax

import cfimp

from support import QUICK, said

FAST = QUICK | {"trees": 50}
STRONG = Design(sets=1500, controls=3, risk=1, bend=0.15, confounding=0.5)
CONSTANT = draw(STRONG, np.random.default_rng(0))


def without_odds(fit):
    """Return the fit as format 2 stored it, with no model of one odds ratio."""
    basis = fit._results.basis
    nuisance = replace(basis.nuisance, centering=replace(basis.nuisance.centering, constant_odds=None))
    basis = replace(basis, nuisance=nuisance)
    deferred = type(fit._results.deferred)(basis, fit._results.deferred._runner)
    return cfimp.Fit(replace(fit._results, basis=basis, deferred=deferred))


@pytest.fixture(scope="module")
def constant():
    return cfimp.fit(FORMULA, CONSTANT, strata="set", **FAST)


def test_each_rows_chance_of_being_the_case_is_near_the_true_one(constant):
    index = STRONG.effect * CONSTANT.w + STRONG.risk * CONSTANT.x1 + STRONG.bend * CONSTANT.x1**2
    truth, found = softmax(index.to_numpy().reshape(-1, 4), axis=1), constant.centering.constant_odds
    assert found.reshape(-1, 4).sum(axis=1) == pytest.approx(1)
    assert np.std(found - truth.ravel()) < 0.03


@pytest.mark.slow
def test_a_strong_risk_factor_is_no_modifier_on_either_scale(constant):
    for scale in ("difference", "ratio"):
        assert constant.interactions(scale=scale).p_value["x1"] > 0.001
    assert constant.scales().p_value.min() > 0.001
    assert "are of that ratio" in said(constant, "case_control") and not said(constant, "additive_scale")


@pytest.mark.slow
def test_an_earlier_fit_took_it_for_one_and_says_to_fit_again(constant):
    earlier = without_odds(constant)
    assert earlier.interactions().p_value["x1"] < 1e-6
    assert "fit the study again" in said(earlier, "case_control")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "change"),
    [
        ({"cluster": "set"}, {}),
        ({"strata": "set", "scale": "ratio"}, {}),
        ({"strata": "set"}, {"set": lambda data: data.set % 5}),  # frequency matching, in large sets
        ({"strata": "set"}, {"x3": lambda data: data.x3.mask(data.x2 > 1)}),
    ],
)
def test_a_modifier_is_found_and_the_risk_factor_is_not(options, change):
    data = draw(STRONG._replace(modifier="x2"), np.random.default_rng(1)).assign(**change)
    p_values = cfimp.fit(FORMULA, data, **options, **FAST).interactions().p_value
    assert p_values["x2"] < 1e-3 < p_values["x1"]


@pytest.mark.slow
def test_a_dose_and_three_arms_each_have_a_constant_odds_ratio():
    rng, data = np.random.default_rng(2), CONSTANT.copy()
    arms = data.assign(w=np.where(data.w, rng.choice(["b", "c"], len(data)), "a"))
    data["w"] = rng.normal(size=len(data)) + data.y * STRONG.effect / 2
    fits = [
        cfimp.fit(FORMULA, data, strata="set", **FAST),
        cfimp.fit(FORMULA, arms, cluster="set", reference="a", **FAST)["b"],
    ]
    assert all(fit.interactions().p_value["x1"] > 0.001 for fit in fits)


@pytest.mark.slow
def test_the_report_of_three_matched_arms_says_what_was_tested(tmp_path):
    data = CONSTANT[:1200].assign(w=lambda data: data.w * (1 + (data.x3 > 0)))
    fit = cfimp.fit("y ~ w | age + x1 + x2", data, cluster="set", reference=0, scale="ratio", **FAST)
    page = fit.report(tmp_path / "a.html").read_text("utf-8")
    assert "one odds ratio for all" in page and "by linearising a multiplicative model" not in page


@pytest.mark.slow
def test_the_effects_do_not_follow_baseline_risk():
    data = draw(Design(sets=700, risk=1, modifier="x2"), np.random.default_rng(5))
    fit = cfimp.fit(FORMULA, data, strata="set", trees=200)
    assert ("effect", "outcome models") not in fit.learners().index
    assert "risk difference is the same" not in " ".join(fit.summary().split())


def test_a_treatment_that_every_case_has_leaves_finite_chances():
    data = CONSTANT[:400].assign(w=lambda data: data.w | data.y)
    assert np.isfinite(cfimp.fit(FORMULA, data, strata="set", **FAST).centering.constant_odds).all()


@pytest.mark.slow
def test_it_is_saved_and_pickled(constant, tmp_path):
    constant.save(tmp_path / "a.cfimp")
    for copy in (cfimp.load(tmp_path / "a.cfimp"), pickle.loads(pickle.dumps(constant))):
        assert np.array_equal(copy.centering.constant_odds, constant.centering.constant_odds)
        assert copy.summary() == constant.summary()
