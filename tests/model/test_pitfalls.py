"""Designs on which a careless analysis is wrong, over repeated samples. benchmarks/pitfalls.py takes more."""

import re

import numpy as np
import pandas as pd
import pytest
from pitfalls import CASES, covers, fit_case

import cfimp

from support import SHARED, needs_shared, said, with_verdict

EFFECT_OF_1 = [name for name, case in CASES.items() if case[3][1] is covers]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in EFFECT_OF_1 if "clusters of 250" not in name])
def test_the_estimate_is_unbiased_and_its_error_is_its_spread(name):
    # Forests alone leave some confounding by a covariate, so that case takes the default.
    options = {} if "removed" in name else {"centering": "forest"}
    rows = pd.DataFrame([fit_case(name, seed, trees=100, **options).ate().loc["all"] for seed in range(30)])
    assert rows.estimate.mean() == pytest.approx(1, abs=3.5 * rows.std_error.mean() / np.sqrt(30))
    assert 0.65 < rows.estimate.std() / rows.std_error.mean() < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name not in EFFECT_OF_1])
def test_the_right_thing_is_said(name):
    assert sum(CASES[name][3][1](fit_case(name, seed, trees=100)) for seed in range(5)) >= 4


def test_no_learner_gets_a_leaked_weight_in_pairs():
    fit = fit_case("300 pairs", 0, trees=100)
    assert max(learner["weight"] for learner in fit.centering.learners) <= 1
    assert fit.centering.w_hat == pytest.approx(0.5, abs=0.15)


def test_no_regression_finds_an_effect_in_an_arm_without_events():
    fit = fit_case("No event among 40 treated", 0, trees=100)
    assert min(fit.calibration().p_value["mean"], fit.projection("x1").p_value["Intercept"]) > 0.05


def test_giant_clusters_are_counted_by_their_worth():
    assert "an effective number of 5.0" in said(
        fit_case("2 clusters of 250 and 50 of 6", 0, trees=100), "few_clusters"
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if "huge" in name])
def test_not_tested_is_never_worded_as_not_detected(name, tmp_path):
    fit = with_verdict(fit_case(name, 0, trees=100, inference=True), 0.5)
    text = fit.summary() + fit.report(tmp_path / "out.html").read_text(encoding="utf-8")
    assert "could not be tested" in text
    assert not re.search(r"no variation|not detected|did not do clearly better", text, re.IGNORECASE)
    assert not said(fit, "no_heterogeneity")


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(
    ("adjusted", "options"), [(" | C(schoolidk)", {"cluster": "schoolidk"}), ("", {"strata": "schoolidk"})]
)
def test_small_classes_within_schools(adjusted, options):
    data = pd.read_csv(SHARED / "data" / "star.csv.gz")
    formula = f"I(readk + mathk) ~ stark | gender + ethnicity + lunchk{adjusted}"
    fit = cfimp.fit(formula, data, contrast=("small", "regular"), trees=200, inference=False, **options)
    assert fit.ate().estimate[["all", "overlap"]].tolist() == pytest.approx([16, 16], abs=1)


@pytest.mark.slow
@needs_shared
def test_a_wrong_propensity_in_a_real_trial():
    data = pd.read_csv(SHARED / "data" / "indo_rct.csv.gz")
    formula, options = (
        "I(outcome == '1_yes') ~ rx | age + risk + gender",
        {"contrast": ("1_indomethacin", "0_placebo")},
    )
    wrong, right = (
        cfimp.fit(formula, data, propensity=p, trees=100, inference=False, **options) for p in (0.9, 0.5)
    )
    assert "is 0.90, but the arm's share is 0.49" in said(wrong, "input")
    assert wrong.ate().estimate["all"] == pytest.approx(right.ate().estimate["all"], abs=0.01)


@pytest.mark.slow
@needs_shared
def test_the_propensities_of_a_real_cohort_have_no_floor_and_its_telling_gaps_are_named():
    data = pd.read_csv(SHARED / "data" / "rhc.csv.gz")
    fit = cfimp.fit("death_d30 ~ rhc | .", data, trees=100, inference=False)
    assert np.unique(fit.centering.w_hat, return_counts=True)[1].max() <= 2
    assert fit.sensitivity().n[0.01] < fit.n
    assert re.search(r"Warning[^\[]*\[missing_data\]: The share missing.* adld3p", said(fit, "missing_data"))
