"""Which studies get which caveats."""

import re

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeRegressor

import cfimp

from support import QUICK, said, trial, with_effect


def test_a_sound_study_gets_no_warning():
    frame, _ = trial(1500)
    fit = cfimp.fit("y ~ w | .", with_effect(frame, frame.x1), **QUICK)
    assert [caveat.code for caveat in fit.caveats] == ["unconfoundedness", "additive_scale"]


@pytest.mark.slow
@pytest.mark.parametrize("centering", ["forest", "stack"])
def test_a_stratum_in_which_nobody_is_treated(centering):
    frame, _ = trial(1000)
    frame["ward"] = np.where(np.arange(1000) < 150, "closed", "open")
    frame.loc[frame.ward == "closed", "w"] = 0
    fit = cfimp.fit("y ~ w | .", with_effect(frame, frame.x1), trees=200, centering=centering)
    message = said(fit, "overlap")
    assert message.startswith("Warning")
    assert "Where ward is closed, none of the 150 rows was treated" in message
    assert "overlap-weighted" in message
    chance_of_own_arm = np.where(frame.w == 1, fit.centering.w_hat, 1 - fit.centering.w_hat)
    assert ("clipped" in message) == (chance_of_own_arm.min() < 0.01)
    for table in (fit.ate(), fit.importance(), fit.predict(), fit.sensitivity(), fit.heterogeneity()):
        assert np.isfinite(table).all(axis=None)
    assert fit.subgroups("ward").std_error.isna().to_dict() == {"closed": True, "open": False}


def test_what_is_missing_is_named_and_has_its_own_rows():
    frame, _ = trial(600)
    frame.loc[:59, "y"], frame.loc[100:139, "x2"] = np.nan, np.nan
    fit = cfimp.fit("y ~ w | .", frame, **QUICK)
    treated = frame.w[:60].sum()
    assert fit.n == 540
    for part in ("60 of 600", f"{treated} where w is 1", f"{60 - treated} where w is 0", "x2 (40)"):
        assert part in said(fit, "missing_data")
    assert fit.subgroups("x2").n["(missing)"] == 40
    assert list(fit.projection("x2").index) == ["Intercept", "x2", "x2[(missing)]"]


def test_identifiers_and_leaks_swept_in_by_the_dot_are_named():
    frame, rng = trial(400)
    frame = frame.assign(
        number=rng.permutation(400),
        tag=[f"p{k}" for k in range(400)],
        after=frame.y + rng.normal(0, 0.01, 400),
        income=rng.integers(10_000, 10_000_000, 400),
    )
    message = said(cfimp.fit("y ~ w | .", frame, **QUICK), "suspect_covariate")
    for part in ("number looks like an id", "tag looks like an id", "after is nearly a copy of the outcome"):
        assert part in message
    assert "income" not in message


def test_a_copy_of_the_treatment_discredits_the_fit():
    frame, _ = trial(600)
    fit = cfimp.fit("y ~ w | .", frame.assign(took=frame.w), **QUICK)
    assert "took most of all" in fit.caveats[0].message
    assert fit.supported_target is None
    assert np.isfinite(fit.ate()).all(axis=None)
    assert "took is nearly a copy of the treatment" in said(fit, "suspect_covariate")
    assert fit.summary().index("Overlap is weak") < fit.summary().index("Importance (")


def test_a_regressor_that_overfits_is_reported():
    fit = cfimp.fit(
        "y ~ w | .", trial(600)[0], propensity=0.5, **QUICK | {"centering": DecisionTreeRegressor()}
    )
    assert "outcome predicts worse than its mean" in said(fit, "poor_centering")
    assert "200 trees" in said(fit, "forest_noise")


def test_noise_is_only_a_note_where_nothing_varies():
    frame = trial(600)[0]
    fit = cfimp.fit("y ~ w | .", frame.assign(y=np.random.default_rng(0).normal(size=600)), trees=60)
    assert fit.forest_noise > 0.25 and not fit.heterogeneity_detected
    assert [caveat.level for caveat in fit.caveats if caveat.code == "forest_noise"] == ["note"]


@pytest.mark.slow
def test_ties_among_discrete_columns_are_not_repeated_rows():
    for seed in range(10):
        frame, rng = trial(600, seed=seed)
        age, region = rng.integers(30, 60, 600), rng.integers(8, size=600)
        frame = frame[["w"]].assign(y=rng.binomial(1, 0.2, 600), age=age, born=2020 - age, old=age > 45)
        frame = frame.assign(**{f"r{k}": region == k for k in range(8)}, record_id=np.arange(600))
        assert not said(cfimp.fit("y ~ w | . - record_id", frame, **QUICK | {"trees": 60}), "repeated_rows")


def test_repeats_that_a_cluster_allows_for_are_not_warned_of():
    frame = pd.concat([trial(200)[0].assign(id=range(200))] * 3)
    message = said(cfimp.fit("y ~ w | . - id", frame, **QUICK), "repeated_rows")
    assert "400 of 600 rows" in message and "cluster='id'" in message
    assert not said(cfimp.fit("y ~ w | .", frame, cluster="id", **QUICK), "repeated_rows")


@pytest.mark.parametrize("kept", ["abcd", "bcd"])
def test_dummies_are_found_among_other_indicators_with_or_without_their_reference(kept):
    frame, rng = trial(800, 1)
    level = rng.integers(4, size=800)
    frame = frame.assign(rare=np.arange(800) < 2, male=rng.integers(2, size=800))
    frame = frame.assign(
        **{name: level == "abcd".index(name) for name in kept}, smoker=rng.integers(2, size=800)
    )
    fit = cfimp.fit("y ~ w | .", frame, **QUICK)
    assert list(fit.groups.values()) == [tuple(kept)]
    assert said(fit, "dummy_columns").startswith("Warning")


@pytest.mark.slow
def test_a_propensity_that_is_right_only_on_average():
    frame, rng = trial(1000)
    frame["site"] = rng.choice(["north", "south"], 1000)
    frame["p"] = np.where(frame.site == "north", 0.3, 0.7)
    frame["w"] = rng.binomial(1, frame.p)
    for propensity, data, where in (("p", frame.assign(p=1 - frame.p), "is"), (0.5, frame, "site is")):
        fit = cfimp.fit("y ~ w | x1 + site", data, propensity=propensity, **QUICK)
        assert re.search(f"Warning.* where .*{where}", said(fit, "propensity_mismatch"))
    assert not said(cfimp.fit("y ~ w | x1 + site", frame, propensity="p", **QUICK), "propensity_mismatch")


def test_arm_codes_taken_as_a_dose_get_a_warning():
    frame, rng = trial(400)
    fit = cfimp.fit("y ~ w | .", frame.assign(w=rng.integers(4, size=400)), **QUICK)
    assert re.match("Warning.*taken as a dose.*contrast=", said(fit, "input"))


@pytest.mark.slow
def test_a_real_modifier_of_a_confounded_dose_is_not_put_down_to_a_curve():
    for seed in range(5):
        frame, rng = trial(1500, seed=seed)
        frame["w"] = np.exp(frame.x1 / 2 + 0.4 * rng.normal(size=1500))
        fit = cfimp.fit("y ~ w | .", with_effect(frame, frame.x1), trees=100, inference=False)
        assert fit.heterogeneity_detected
        assert "Warning" not in said(fit, "dose_shape")


def test_a_rare_treatment_alone_is_not_weak_overlap():
    frame, rng = trial(5000)
    fit = cfimp.fit("y ~ w | .", frame.assign(w=rng.binomial(1, 0.03, 5000)), propensity=0.03, **QUICK)
    assert not said(fit, "overlap")
