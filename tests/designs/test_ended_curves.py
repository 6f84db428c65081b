"""A horizon beyond the time by which a whole arm has had the event."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from statsmodels.duration.survfunc import SurvfuncRight

import cfimp
from cfimp import CfimpError
from cfimp.designs.build import build_study
from cfimp.designs.kinds import Question
from cfimp.designs.survival.checks import censoring
from cfimp.designs.survival.life_table import LifeTable

from support import QUICK, assert_near, said

RECOVERY, HORIZON = "Surv(time, recovered) ~ w | x", 28
OPTIONS = QUICK | {"trees": 40, "threads": 1, "horizon": HORIZON}


def recoveries(arms=2, slowest=60, censored=True, n=400):
    """Arm 1 recovers by day 20. Drop-out stops at day 10, so the last rows are seen whatever the draw."""
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=n), np.arange(n) % arms
    full = np.where(w == 1, 20, slowest) * rng.beta(2 * np.exp(0.4 * x), 3)
    lost = np.where(censored & (rng.random(n) < 0.3), rng.uniform(0, 10, n), np.inf)
    return pd.DataFrame({"x": x, "w": w, "time": np.minimum(full, lost), "recovered": full <= lost})


def kaplan_meier(rows):
    """Return the restricted mean and the risk."""
    curve = SurvfuncRight(rows.time, rows.recovered)
    within = curve.surv_times <= HORIZON
    survival = np.append(1, curve.surv_prob[within])
    return survival @ np.diff([0, *curve.surv_times[within], HORIZON]), 1 - survival[-1]


def test_without_censoring_the_means_are_those_of_the_plain_times():
    data = recoveries(censored=False)
    fit = cfimp.fit(RECOVERY, data, **OPTIONS)
    plain = cfimp.fit("pmin(time, 28) ~ w | x", data, **OPTIONS | {"horizon": None})
    assert_frame_equal(fit.means(), plain.means())
    assert_frame_equal(fit.subgroups("x")[["estimate"]], plain.subgroups("x")[["estimate"]])
    assert said(fit, "censoring").startswith("Note") and "later times are known" in said(fit, "censoring")


@pytest.mark.parametrize(("measure", "slowest"), [("rmst", 60), ("risk", 60), ("rmst", 25)])
def test_with_censoring_the_means_are_near_kaplan_meiers(measure, slowest, tmp_path):
    data = recoveries(slowest=slowest)
    fit = cfimp.fit(RECOVERY, data, measure=measure, **OPTIONS)
    means, risks = np.transpose([kaplan_meier(data[data.w == arm]) for arm in (1, 0)])
    expected = means if measure == "rmst" else risks
    assert fit.crude()["estimate"].item() == pytest.approx(expected[0] - expected[1])
    assert (abs(fit.means()["estimate"] - expected) < fit.means()["std_error"]).all()
    curve = fit.survival([21, HORIZON])
    np.testing.assert_allclose(curve.loc["treated", ["risk", "crude_risk"]], 1, atol=0.002)
    assert said(fit, "censoring").startswith("Note")
    assert_frame_equal(cfimp.load(fit.save(tmp_path / "fit.cfimp")).survival([21, HORIZON]), curve)


@pytest.mark.slow
def test_several_arms_and_their_report(tmp_path):
    data = recoveries(arms=3, n=300)
    fit = cfimp.fit(RECOVERY, data, reference=1, **OPTIONS)
    means = data.groupby("w")[["time", "recovered"]].apply(lambda rows: kaplan_meier(rows)[0])
    assert_near(fit.ate().xs("all", level=-1), means[[0, 2]].to_numpy() - means[1])
    page = fit.report(tmp_path / "arms.html").read_text(encoding="utf-8")
    assert 'id="figure-survival"' in page and "later times are known" in page


def test_a_competing_event_can_end_a_curve_and_rounded_times_keep_that_end():
    time = np.arange(1.0, 41)
    status, rng = np.resize([0, 1, 1, 2], 40), np.random.default_rng(0)
    table = LifeTable(time, status, np.ones(40), 50, np.empty(0), rng.normal(size=(3, 1, 40)), 8)
    risks = table.risks(np.array([40, 50]))
    np.testing.assert_allclose(risks[:, 0], risks[:, 1])
    # The chance of seeing an exit, with no covariates, is the share of exits that were seen.
    assert LifeTable(time, status, np.ones(40), 50, np.empty(0)).followed() == pytest.approx(0.75, abs=0.001)


@pytest.mark.parametrize(
    ("lost", "horizon", "share", "warns"),
    [
        (slice(50, 99), 150, 0.5, True),  # the curve falls from a half to 0 at one event
        (slice(0, 10), 150, None, False),
        (slice(0, 10), 99.5, None, False),  # one is still followed, as nearly all had the event
        (slice(50, 99), 99.5, None, True),
    ],
)
def test_the_end_of_a_curve_is_doubted_only_if_much_rests_on_it(lost, horizon, share, warns):
    seen = np.ones(100, bool)
    seen[lost] = False
    time = np.append(np.arange(1, 101), np.full(100, 200))
    data = pd.DataFrame(
        {"time": time, "recovered": np.append(seen, seen), "w": 1 * (time < 200), "x": time % 7}
    )
    study = build_study(RECOVERY, data, question=Question(horizon))
    fact = censoring(study, study.design.outcome.time, study.design.outcome.status, horizon, np.ones(200))
    assert fact.serious == warns and fact.arms["1"].last_share == pytest.approx(share)


def test_what_is_not_known_or_cannot_differ_is_refused():
    data = recoveries()
    last = data[data.w == 1].nlargest(1, "time")
    for censored in (data.drop(last.index), data):  # alone at the last time, or tied with an event
        with pytest.raises(CfimpError, match="beyond the follow-up of arm '1'"):
            build_study(
                RECOVERY, pd.concat([censored, last.assign(recovered=False)]), question=Question(HORIZON)
            )
    with pytest.raises(CfimpError, match="100% whatever the treatment"):
        build_study(RECOVERY, recoveries(slowest=25), question=Question(HORIZON, "risk"))
    with pytest.raises(CfimpError, match=r"horizon=\d+ \(0 and \d+ still followed"):
        build_study(RECOVERY, data)
