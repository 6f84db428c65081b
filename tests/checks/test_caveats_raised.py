"""Which studies get which caveats."""

import numpy as np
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
    assert "None of the 150 rows in one group was exposed (ward is closed)" in message
    for table in (fit.ate().loc[["treated"]], fit.importance(), fit.sensitivity(), fit.heterogeneity()):
        assert np.isfinite(table).all(axis=None)
    assert fit.subgroups("ward").std_error.isna().to_dict() == {"closed": True, "open": False}


def test_what_is_missing_is_named_and_has_its_own_rows():
    frame, _ = trial(600)
    frame.loc[:59, "y"], frame.loc[100:139, "x2"] = np.nan, np.nan
    fit = cfimp.fit("y ~ w | .", frame, missing_outcome="drop", **QUICK)
    treated = frame.w[:60].sum()
    assert fit.n == 540
    for part in ("60 of 600", f"{treated} where w is 1", f"{60 - treated} where w is 0", "x2 (40)"):
        assert part in said(fit, "missing_data")
    assert fit.subgroups("x2").n["(missing)"] == 40
    assert list(fit.projection("x2").index) == ["Intercept", "x2", "x2[(missing)]"]


def test_a_copy_of_the_treatment_stops_the_fit_unless_a_target_is_named():
    frame = trial(600)[0].eval("took = w")
    with pytest.raises(cfimp.CfimpError, match="'took' most of all, all but decide"):
        cfimp.fit("y ~ w | took + .", frame, **QUICK)
    fit = cfimp.fit("y ~ w | took + .", frame, target="all", **QUICK)
    assert "took most of all" in fit.caveats[0].message and fit.supported_target is None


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
    assert said(fit, "dummy_columns").startswith("Note")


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
