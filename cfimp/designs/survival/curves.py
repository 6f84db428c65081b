"""What each arm's risk over time is estimated from: pseudo-outcomes, predictions and numbers at risk."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.designs.survival.outcomes import RiskByHorizon, TimeToEvent
from cfimp.study.censoring import LossModel
from cfimp.study.scores import Scores
from cfimp.study.study import Study

# By default the horizon is divided into this many steps, among which are its halves, thirds, quarters and
# fifths. Each takes memory for every row, so a large study has fewer.
STEPS, FEWER_STEPS, LARGE_STUDY = 60, 12, 200_000
MAX_TIMES = 1000
LEVEL_STEPS = 3  # the strata's levels are allowed for at this many times, and interpolated between them


class RiskCurves:
    """The risk by each of some times, as if each were the horizon.

    Attributes
    ----------
    wanted, times
        The times that were asked for; and those with the horizon.
    crude, at_risk
        For each of the two arms, by time: the unadjusted risk, and the number still followed.
    """

    def __init__(self, study: Study, loss: LossModel | None, given: Any) -> None:
        if not isinstance(outcome := study.design.outcome, TimeToEvent):
            raise CfimpError("survival() needs a time to an event. Write the outcome as Surv(time, status).")
        study.design.treatment.require("means by arm")
        assert loss is not None and loss.hazards is not None
        risk, hazards = (
            RiskByHorizon(outcome.time, outcome.status, outcome.horizon, outcome.names),
            loss.hazards,
        )
        self._risk, self.wanted = risk, _times(given, risk.time, risk.horizon)
        times = self.times = np.unique(np.append(self.wanted, risk.horizon))
        groups, tables = study.design.groups(study.w), risk.life_tables(study, *hazards)
        self._adjusted = np.empty((study.n, len(times)))
        for rows, table in zip(groups, tables, strict=True):
            self._adjusted[rows] = table.risks(times)
        if study.sampling.strata is not None and study.y_seen is not None:
            knots = np.linspace(0, risk.horizon, LEVEL_STEPS + 1)
            for knot, is_knot in zip(knots[1:], np.eye(len(knots))[1:], strict=True):
                shifts = risk.level_shifts(study, tables, knot)
                self._adjusted += np.outer(shifts, np.interp(times, knots, is_knot))
        compared = range(len(study.design.treatment.arms))  # any other arms come after these
        self._predicted = [tables[k].predicted_risks(hazards.relative[:, k], times) for k in compared]
        tables, weights = risk.life_tables(study), study.row_weights
        self.crude = [
            np.average(tables[k].risks(times), axis=0, weights=weights[groups[k]]).clip(0, 1).round(12)
            for k in compared
        ]
        self.at_risk = [risk.at_risk(groups[k], times) for k in compared]

    def scores(self, like: Scores, k: int) -> Scores:
        """Return the scores of the risk by the time `k`, with the weights of the fit's scores, `like`."""
        risk = replace(self._risk, horizon=self.times[k])
        treated, control = (risks[:, k].astype(float) for risks in self._predicted)
        data, tau, y = like.data, treated - control, self._adjusted[:, k]
        y_hat = control + data.w_hat * tau
        y_hat += data.stratum_means(y - y_hat)  # as in the fit, a stratum has its own mean
        data = replace(data, y=y, y_hat=y_hat, seen=risk.known())
        return replace(
            like, design=replace(like.design, outcome=risk), data=data, tau=tau, extrapolation_sd=0.0
        )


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
