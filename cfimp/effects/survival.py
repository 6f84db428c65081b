"""Each arm's risk of the event over time: adjusted, crude, and with the numbers still followed."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.designs.life_table import Hazards
from cfimp.designs.scores import Scores
from cfimp.designs.time_to_event import RiskByHorizon, life_tables
from cfimp.effects.averages import arm_means
from cfimp.effects.uncertainty import estimate_table
from cfimp.study.study import Study
from cfimp.study.units import row_weights

# By default the horizon is divided into this many steps, among which are its halves, thirds, quarters and
# fifths. Each takes memory for every row, so a large study has fewer.
STEPS, FEWER_STEPS, LARGE_STUDY = 60, 12, 200_000
MAX_TIMES = 1000


def survival_table(study: Study, scores: Scores, hazards: Hazards, times: Any, level: float) -> pd.DataFrame:
    """Return a row for each arm and time."""
    outcome, arms = scores.design.outcome, scores.design.treatment.arms
    assert study.horizon is not None and study.time is not None and study.status is not None
    time, status = study.time, study.status
    wanted = _times(times, time, study.horizon)
    times = np.unique(np.append(wanted, study.horizon))
    groups, weights = scores.design.groups(study.w), row_weights(study.n, study.weights)
    adjusted, predicted, crude = np.empty((study.n, len(times))), [], []
    for k, (rows, table) in enumerate(zip(groups, life_tables(study, groups, hazards), strict=True)):
        adjusted[rows] = table.risks(times)
        if k < len(arms):
            predicted.append(table.predicted_risks(hazards.relative[:, k], times))
    groups = groups[: len(arms)]  # any others are not compared here
    for rows, table in zip(groups, life_tables(study, groups, None), strict=True):
        crude.append(np.average(table.risks(times), axis=0, weights=weights[rows]).clip(0, 1).round(12))

    def at(k: int) -> Scores:
        risk = RiskByHorizon(times[k], study.surv_names)
        treated, control = (own[:, k].astype(float) for own in predicted)
        data, tau = scores.data, treated - control
        y_hat = control + data.w_hat * tau
        y_hat += data.stratum_means(adjusted[:, k] - y_hat)  # as in the fit, a stratum has its own mean
        data = replace(data, y=adjusted[:, k], y_hat=y_hat, seen=risk.known(time, status))
        return Scores(replace(scores.design, outcome=risk), data, tau, scores.known_propensity)

    # If the fit itself is of the risk, its own models are phased in, so that the curves end at its risks.
    last, reached = at(-1), np.mean(crude, axis=0) / np.mean(crude, axis=0)[-1]
    own = scores if outcome.mean_is_probability else last
    estimates = []
    for k in range(len(times) - 1):
        now = at(k)
        y_hat = now.data.y_hat + reached[k] * (own.data.y_hat - last.data.y_hat)
        tau = now.tau + reached[k] * (own.tau - last.tau)
        estimates.append(arm_means(replace(now, data=replace(now.data, y_hat=y_hat), tau=tau)))
    estimates.append(arm_means(own))

    tables = {}
    for arm, rows, unadjusted in zip(arms, groups, crude, strict=True):
        table = estimate_table(
            {t: both[arm.role] for t, both in zip(times, estimates, strict=True)}, level, "time"
        )
        table = table.drop(columns="p_value").rename(columns={"estimate": "risk"})
        # A risk cannot fall, though an estimate of it can.
        table["risk"] = table["risk"][::-1].cummin()[::-1]
        table["conf_low"] = np.minimum(table["conf_low"], table["risk"])
        table[["risk", "conf_low", "conf_high"]] = table[["risk", "conf_low", "conf_high"]].clip(0, 1)
        at_risk = rows.sum() - np.searchsorted(np.sort(time[rows]), times)
        tables[arm.role] = table.assign(crude_risk=unadjusted, at_risk=at_risk).loc[wanted]
    return pd.concat(tables, names=["arm"])


def _times(given: Any, time: Floats, horizon: float) -> Floats:
    if given is None:
        seen = np.unique(np.append(time[time < horizon], [0, horizon]))
        steps = STEPS if len(time) <= LARGE_STUDY else FEWER_STEPS
        return seen if len(seen) <= steps else np.append(horizon * np.arange(steps) / steps, horizon)
    try:
        times = np.unique(np.asarray(given, float))
    except (TypeError, ValueError):
        times = np.empty(0)
    if not 0 < len(times) <= MAX_TIMES or not ((times >= 0) & (times <= horizon)).all():
        raise CfimpError(
            f"times must be up to {MAX_TIMES:,} numbers from 0 to the horizon, {horizon:g}. For later times, "
            "fit again with a later horizon."
        )
    return times
