import json
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from acic import ACTG175
from censoring import CASES, COLUMNS, MODIFIED, Case, truth
from pandas.testing import assert_frame_equal

import cfimp
from cfimp import CfimpError
from cfimp.cli import main

from support import QUICK, SHARED, assert_near, needs_shared, said

RIGHT = f"w | {' + '.join(COLUMNS)}"
SURV = f"Surv(time, status) ~ {RIGHT}"


@pytest.fixture(scope="module")
def data():
    return Case("rmst").draw(0)


def quick(formula, data, **options):
    return cfimp.fit(formula, data, **QUICK | {"trees": 60, "horizon": 1} | options)


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["rmst", "risk"])
def test_without_censoring_before_the_horizon_the_results_are_those_of_a_plain_outcome(data, measure):
    data = data.assign(status=data.status | (data.time < 0.8))
    plain = "pmin(numeric(time), 0.8)" if measure == "rmst" else "I(time <= 0.8)"
    timed = cfimp.fit(SURV, data, horizon=0.8, measure=measure, trees=100)
    other = cfimp.fit(f"{plain} ~ {RIGHT}", data, trees=100, benefit=timed.study.benefit)
    for table in ("crude", "calibration", "interactions"):
        assert_frame_equal(getattr(timed, table)(), getattr(other, table)(), check_exact=True)
    assert_frame_equal(timed.importance().iloc[:, :4], other.importance().iloc[:, :4], check_exact=True)
    np.testing.assert_array_equal(timed.study.y, other.study.y)
    # Only the link of the outcome's models differs.
    assert (abs(timed.ate()["estimate"] - other.ate()["estimate"]) < 0.2 * other.ate()["std_error"]).all()
    assert np.corrcoef(timed.predicted_effects, other.predicted_effects)[0, 1] > 0.95
    assert "No one was censored" in said(timed, "censoring")


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_average_effect_is_right_also_when_one_model_is_wrong(name):
    case = replace(CASES[name], n=12_000)
    fit = case.fit(case.draw(0), trees=60, inference=False)
    assert_near(fit.ate()[:1], truth(CASES[name]))


@pytest.mark.slow
def test_censoring_that_is_ignored_would_be_noticed():
    data = Case("risk", n=12_000).draw(0)
    blind = cfimp.fit("Surv(time, status) ~ w | x1", data, horizon=1, measure="risk", **QUICK | {"trees": 60})
    assert abs(blind.ate()["estimate"]["all"] - truth(Case("risk"))) > 3 * blind.ate()["std_error"]["all"]


@pytest.mark.slow
@pytest.mark.parametrize("measure", ["rmst", "risk"])
def test_the_curves_follow_the_truth_and_end_at_the_fits_risks(measure):
    case = Case(measure, competing=True, n=5000)
    fit = case.fit(case.draw(1), trees=100)
    table = fit.survival()
    assert list(table.index.names) == ["arm", "time"] and len(table) == 2 * 61
    assert list(table) == ["risk", "std_error", "conf_low", "conf_high", "crude_risk", "at_risk"]
    for arm, code in (("treated", 1), ("control", 0)):
        curve, full = table.loc[arm], Case("rmst", competing=True, n=200_000).draw(0, code)["full"]
        assert curve["risk"].is_monotonic_increasing and curve["at_risk"].iloc[0] == np.sum(
            fit.study.w == code
        )
        assert (curve["conf_low"] <= curve["risk"]).all() and (curve["risk"] <= curve["conf_high"]).all()
        assert_near(
            curve[10::10].rename(columns={"risk": "estimate"}),
            [np.mean(full < t) for t in curve.index[10::10]],
        )
    assert_frame_equal(fit.survival([0.5]), table.loc[(slice(None), [0.5]), :], check_index_type=False)
    if measure == "risk":
        np.testing.assert_allclose(table.xs(1.0, level="time").iloc[:, :4], fit.risks().iloc[:, :4])
    assert -np.diff(fit.means()["estimate"])[0] == pytest.approx(fit.ate()["estimate"]["all"])


@pytest.mark.slow
def test_modifiers_are_found_and_all_survives_saving(tmp_path):
    data = MODIFIED.draw(0).assign(
        k=np.linspace(1, 2, 2000), ward=np.arange(2000) // 5, site=np.arange(2000) // 100
    )
    data.loc[:99, "x5"] = np.nan
    labels = {"time": "Follow-up (years)", "status": "relapse <b>"}
    options = {"weights": "k", "cluster": "ward", "strata": "site", "groups": {"Both": ["x2", "x3"]}}
    fit = MODIFIED.fit(data, trees=200, labels=labels, **options)
    assert fit.heterogeneity_detected and set(fit.importance().index[:3]) == {"Both", "x2", "x3"}
    for copy in (cfimp.load(fit.save(tmp_path / "study.cfimp")), pickle.loads(pickle.dumps(fit))):
        for table in ("survival", "ate", "crude", "predict", "learners"):
            assert_frame_equal(getattr(copy, table)(), getattr(fit, table)(), check_exact=True)
        assert copy.caveats == fit.caveats
    page = fit.report(tmp_path / "study.html").read_text(encoding="utf-8")
    assert (
        "the mean time free of relapse &lt;b&gt; up to 1\u00a0year" in page and 'id="figure-survival"' in page
    )


@pytest.mark.slow
def test_a_dose_has_effects_but_no_curves(data, tmp_path):
    fit = quick("Surv(time, status) ~ x4 | x1 + w", data)
    assert fit.ate()["conf_high"]["all"] < 0
    with pytest.raises(CfimpError, match="no arms"):
        fit.survival()
    assert "figure-survival" not in fit.report(tmp_path / "dose.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_no_event_in_an_arm_does_not_give_a_tiny_p_value():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"x": rng.normal(size=1200), "w": 1 * (np.arange(1200) < 40), "time": rng.uniform(0, 2, 1200)}
    )
    data["status"] = (data.w == 0) & (rng.random(1200) < 0.05)
    for measure in ("risk", "rmst"):
        fit = quick("Surv(time, status) ~ w | x", data, measure=measure, centering="stack")
        assert fit.ate()["p_value"]["all"] > 0.1 and said(fit, "few_events")
        assert fit.survival([1]).loc["treated", "conf_high"].item() > 0.09


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outcome", "change"),
    [
        ("Surv(time, status == 1)", {}),
        ("survival::Surv(event = status, time = time)", {}),
        ("Surv(time, status)", {"status": lambda d: d.status + 1}),
        ("Surv(time, status)", {"status": lambda d: d.status == 1}),
        ("Surv(time, status)", {"status": lambda d: d.status.map({0: "no", 1: "yes"})}),
        ("Surv(time, status == 'dead')", {"status": lambda d: d.status.map({0: "alive", 1: "dead"})}),
        ("Surv(end - start, status)", {"end": lambda d: d.start + pd.to_timedelta(d.time, unit="D")}),
    ],
)
def test_ways_to_write_the_same_outcome(data, outcome, change):
    data = data.assign(time=np.floor(data.time * 10), start=pd.date_range("2020-01-01", periods=1000))
    data.loc[:4, "time"] = np.nan
    assert (data.time == 0).any()
    fit, expected = (
        quick(f"{outcome} ~ {RIGHT}", data.assign(**change), horizon=9),
        quick(SURV, data, horizon=9),
    )
    assert_frame_equal(fit.ate(), expected.ate())
    assert "5 rows lack a time or a status" in " ".join(fit.study.notes)
    assert any("As in R" in note for note in fit.study.notes) == (2 in set(data.assign(**change).status))


def test_a_subgroup_that_nobody_outlasts_is_not_given_a_risk_of_100_percent():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"late": np.arange(1200) % 4 == 0, "w": rng.integers(2, size=1200), "x": rng.random(1200)}
    )
    event, end = rng.exponential(20, 1200), rng.uniform(0, np.where(data.late & (data.w == 1), 0.95, 3))
    data = data.assign(time=np.minimum(event, end), status=event < end)
    table = quick("Surv(time, status) ~ w | late + x", data, measure="risk").subgroups("late")
    assert (
        (table["estimate"].abs() < 0.15).all()
        and (table["conf_low"] < 0).all()
        and (table["conf_high"] > 0).all()
    )


def test_a_horizon_at_the_first_visit(data):
    fit = quick(SURV, data.assign(time=np.ceil(2 * data.time)), measure="risk")
    crude = ((data.time <= 0.5) & (data.status == 1)).groupby(data.w).mean()
    np.testing.assert_allclose(fit.survival([1])["crude_risk"], crude[::-1])


def test_the_dot_leaves_out_the_time_and_the_status(data):
    assert list(quick("Surv(time, status) ~ w | . - full", data).study.variables) == COLUMNS


@pytest.mark.parametrize(
    ("formula", "change", "options", "cause"),
    [
        (SURV, {"time": lambda d: d.time - 0.05}, {}, "negative in"),
        (SURV, {"time": "soon"}, {}, "holds text"),
        (SURV, {"time": lambda d: pd.date_range("2020-01-01", periods=len(d))}, {}, "is a date"),
        (SURV, {"status": lambda d: d.index % 3}, {}, r"status == 2, competing = status == 1"),
        (SURV, {"status": lambda d: d.status.map({0: "living", 1: "dead"})}, {}, "status == 'dead'"),
        (SURV, {"status": lambda d: np.array(["alive", "dead", "lost"])[d.index % 3]}, {}, r"== 'dead'\)"),
        (SURV, {"status": 0}, {}, "No row has the event"),
        (SURV, {}, {"horizon": 1e-6}, "No row has the event before"),
        (SURV, {"time": lambda d: d.time.clip(upper=0.9 + d.w)}, {}, "beyond the follow-up of arm '0'"),
        (SURV, {}, {"horizon": None}, r"horizon=0\.\d+ \(\d+ and \d+ still followed"),
        (SURV, {}, {"horizon": -1, "measure": "hazard"}, "(?s)'rmst' or 'risk'.*above 0"),
        (f"Surv(x1, time, status) ~ {RIGHT}", {}, {}, "start, stop, status"),
        (f"Surv(time, status, type = 'left') ~ {RIGHT}", {}, {}, "right-censored"),
        (f"Surv(time, status, competing = status) ~ {RIGHT}", {}, {}, "Both the event"),
        (f"Surv(time, status, rival = x1) ~ {RIGHT}", {}, {}, "no argument 'rival'"),
        (f"{SURV} + log(time)", {}, {}, "outcome's time"),
        (f"I(Surv(time, status)) ~ {RIGHT}", {}, {"horizon": None}, "whole outcome"),
        (f"time ~ {RIGHT}", {}, {}, "for a time to an event"),
    ],
)
def test_mistakes_are_named(data, formula, change, options, cause):
    with pytest.raises(CfimpError, match=cause):
        quick(formula, data.assign(**change), **options)


@pytest.mark.slow
def test_the_caveat_counts_and_warns(data):
    text = said(quick(SURV, data, horizon=0.5), "censoring")
    treated = data[data.w == 1]
    share = np.mean((treated.status == 0) & (treated.time < 0.5))
    assert text.startswith("Note") and f"{share:.0%} of the rows where w is 1" in text
    assert f"{np.sum(treated.time >= 0.5)} and" in text and "smallest estimated chance" in text
    late = data.groupby("w").time.nlargest(3).min()
    assert "Choose an earlier horizon" in said(quick(SURV, data, horizon=late), "censoring")


@pytest.mark.slow
def test_the_command_line(data, tmp_path, capsys):
    data.to_csv(tmp_path / "study.csv", index=False)
    flags = ["--horizon", "1", "--measure", "risk", "--trees", "60", "--no-inference", "--format", "json"]
    assert main(["fit", str(tmp_path / "study.csv"), SURV, *flags]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["horizon"] == 1 and result["survival"][-1]["risk"] == result["means"][1]["estimate"]


COLON = "sex + age + obstruct + perfor + adhere + nodes + differ + extent + surg"
ACTG = ACTG175.partition("|")[2]


# The figures are from R's survival 3.5-3 and grf 2.6.1.
@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(
    ("name", "formula", "contrast", "horizon", "means", "risks", "grf"),
    [
        (
            "colon",
            f"Surv(time, status) ~ rx | {COLON}",
            ("Lev+5FU", "Obs"),
            1826,
            (1450.514, 1339.075),
            (0.3659853, 0.4743315),
            [(106.3, 44.4), (-0.102, 0.038)],
        ),
        (
            "actg175",
            f"Surv(days, cens) ~ arms | {ACTG}",
            (1, 0),
            900,
            (840.1277, 763.6573),
            (0.1805493, 0.3498688),
            [(80.9, 12.1), (-0.177, 0.027)],
        ),
        (
            "pbc",
            "Surv(time, status == 2, competing = status == 1) ~ trt | age + bili",
            (1, 2),
            2922,
            None,
            (0.4372573, 0.3828712),
            [],
        ),
    ],
)
def test_real_trials(name, formula, contrast, horizon, means, risks, grf):
    data = pd.read_csv(SHARED / "data" / f"{name}.csv.gz")
    options = {"contrast": contrast, "horizon": horizon, "propensity": 0.5, "trees": 200}
    fits = [cfimp.fit(formula, data, measure=measure, **options) for measure in ("rmst", "risk")]
    np.testing.assert_allclose(fits[0].survival([horizon])["crude_risk"], risks, rtol=1e-6)
    if means:
        assert fits[0].crude()["estimate"].item() == pytest.approx(means[0] - means[1], abs=1e-3)
    for fit, (estimate, error) in zip(fits, grf, strict=False):
        assert fit.ate()["estimate"]["all"] == pytest.approx(estimate, abs=error / 2)
        assert fit.ate()["std_error"]["all"] == pytest.approx(error, rel=0.1)
