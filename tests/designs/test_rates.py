"""Counts over person-time, against Poisson regression and known truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from pandas.testing import assert_frame_equal
from sampling import followed

import cfimp
from cfimp.designs.build import build_study

from support import QUICK, SHARED, assert_near, needs_shared, said

RATE = "events ~ w | x1 + x2 + offset(log(years))"
FAST = QUICK | {"trees": 50}
DATA = followed(np.random.default_rng(0), only_some=True)


@pytest.fixture(scope="module")
def fit():
    return cfimp.fit(RATE, DATA, propensity=0.5, scale="ratio", trees=100, benefit="lower")


@pytest.mark.slow
def test_the_ratio_is_that_of_poisson_regression_and_follow_up_is_no_modifier(fit):
    model = smf.glm("events ~ w", DATA, family=sm.families.Poisson(), exposure=DATA.years).fit()
    ratio = fit.ate().loc["rate_ratio"]
    assert np.log(ratio.estimate) == pytest.approx(model.params["w"], abs=0.03)
    assert ratio.std_error / ratio.estimate == pytest.approx(model.bse["w"], rel=0.15)
    assert_near(fit.means(), [0.8, 0.4])
    assert_near(fit.subgroups("x1 > 0"), 2)
    assert fit.predict(DATA[["x1", "x2"]]).estimate.to_numpy() == pytest.approx(2, abs=0.5)
    assert fit.scales().p_value.min() > 0.01


def test_the_crude_rates_are_events_over_person_time(fit):
    sums = DATA.groupby("w")[["events", "years"]].sum()
    assert fit.crude().estimate.iloc[0] == pytest.approx((sums.events / sums.years).diff().iloc[1])
    assert f"{sums.events[1]:,} events in {sums.years[1]:,.0f} years" in " ".join(fit.summary().split())


@pytest.mark.slow
def test_a_rate_is_saved_and_reported(fit, tmp_path):
    loaded = cfimp.load(fit.save(tmp_path / "a.cfimp"))
    assert_frame_equal(loaded.ate(), fit.ate(), check_exact=True)
    page = loaded.report(tmp_path / "a.html").read_text("utf-8")
    assert all(words in page for words in ("time at risk", "rate ratio", "per year", "doubly robust rate"))
    assert "number needed" not in page and "lost at random" not in page


def test_averages_describe_people_and_not_person_time():
    rng = np.random.default_rng(1)
    data = followed(rng, 3000).assign(years=lambda d: np.where(d.x1 > 0, 8, 1) * rng.uniform(0.5, 1.5, 3000))
    data["events"] = rng.poisson(data.years * (0.5 + data.w * (data.x1 > 0)))
    assert_near(cfimp.fit(RATE, data, **FAST).ate().loc[["all"]], 0.5)


def test_a_time_that_the_event_ends():
    rng = np.random.default_rng(2)
    time = rng.exponential(1 / (0.5 * 2.0**DATA.w))
    data = DATA.assign(events=time < DATA.years, years=np.minimum(time, DATA.years))
    assert_near(cfimp.fit(RATE, data, **FAST).means(), [1, 0.5])


@pytest.mark.slow
def test_people_who_are_their_own_controls_with_gaps():
    rng = np.random.default_rng(3)
    data = DATA.assign(id=DATA.index // 2, w=DATA.index % 2, years=rng.uniform(1, 3, 2000))
    data["years"] /= 1 + 2 * data.w
    data["events"] = rng.poisson(data.years * 2**data.w * rng.gamma(2, 0.5, 1000)[data.id])
    data.loc[::11, "years"] = np.nan
    fit = cfimp.fit(RATE, data, strata="id", missing_outcome="adjust", **FAST)
    assert_near(fit.ate().loc[["rate_ratio"]], 2)
    assert "182 of 2,000 rows lack" in said(fit, "missing_data")


@pytest.mark.parametrize(
    "formula",
    [
        "events ~ w + offset(log(years)) | .",
        "events ~ w | . | offset(log(years * 1))",
        "events ~ w | . - years + offset(t)",
    ],
)
def test_the_offset_may_stand_anywhere_and_is_no_covariate(formula):
    study = build_study(formula, DATA.assign(t=np.log(DATA.years)) if "(t)" in formula else DATA)
    assert list(study.variables) == ["x1", "x2"]
    np.testing.assert_allclose(study.y, DATA.events / DATA.years)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (RATE, {"years": 0, "events": 1}, r"is 0, though there is an event, in 1 row \(index 3\)"),
        (RATE, {"years": -1}, "time at risk 'years' is negative"),
        (RATE, {"events": -1}, "count 'events' is negative"),
        ("events ~ w | x1 + offset(years)", {"years": 400}, r"write offset\(log\(years\)\)"),
        ("events ~ w | x1 + offset(log10(years))", {}, "natural logarithm"),
        ("events ~ w | x1 + offset(log(end))", {}, "is a date"),
        ("Surv(years, events > 0) ~ w | x1 + offset(log(years))", {}, "its own time at risk"),
    ],
)
def test_bad_input(formula, change, message):
    data = DATA.assign(end=pd.date_range("2001-01-01", periods=len(DATA)))
    for name, value in change.items():
        data.loc[3, name] = value
    with pytest.raises(cfimp.CfimpError, match=message):
        build_study(formula, data)


def test_no_time_and_no_event_stays_in():
    data = pd.concat([DATA, DATA[:5].assign(years=0, events=0)], ignore_index=True)
    assert build_study(RATE, data).n == 2005


@needs_shared
@pytest.mark.parametrize("seed", range(2))
def test_a_real_trial_in_which_a_few_are_expected_to_die_early(seed):
    colon = pd.read_csv(SHARED / "data/colon.csv.gz").query("rx != 'Lev'").eval("w = rx != 'Obs'")
    formula = "status ~ w | age + sex + nodes + obstruct + offset(log(time))"
    ratio = cfimp.fit(formula, colon, propensity=0.5, seed=seed, **FAST).ate().loc["rate_ratio"]
    model = smf.glm("status ~ w", colon, family=sm.families.Poisson(), exposure=colon.time).fit()
    assert np.log(ratio.estimate) == pytest.approx(model.params.iloc[1], abs=model.bse.iloc[1])
    assert ratio.std_error / ratio.estimate < 1.5 * model.bse.iloc[1]


@pytest.mark.slow
def test_an_arm_with_no_event_has_poissons_limit_and_a_subgroup_with_no_time_has_none():
    data = DATA[:600].assign(events=lambda d: d.events * (1 - d.w), years=lambda d: 1 + 2 * d.w)
    limit = cfimp.fit(RATE, data, propensity=0.5, **FAST).means().conf_high["treated"]
    assert limit == pytest.approx(-np.log(0.025) / data.years[data.w == 1].sum(), rel=0.05)
    unseen = DATA[:600].assign(years=lambda d: d.years * (d.x2 < 1), events=lambda d: d.events * (d.x2 < 1))
    fit = cfimp.fit(RATE, unseen, **FAST)
    assert fit.subgroups("x2 < 1").p_value.isna().tolist() == [True, False]
    assert said(fit, "missing_data").startswith("Warning")
