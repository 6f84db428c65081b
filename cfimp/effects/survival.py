"""Each arm's risk of the event over time: adjusted, crude, and with the numbers still followed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cfimp.base.arrays import Mask
from cfimp.designs.survival.curves import RiskCurves
from cfimp.effects.averages import arm_means
from cfimp.effects.estimates import Estimate, estimate_table
from cfimp.effects.positivity import extrapolated_effect_sd
from cfimp.effects.rubin import pooled_rows
from cfimp.effects.sensitivity import log_ratio_per_effect
from cfimp.effects.subgroups import is_comparable
from cfimp.study.scores import Scores


def _risks(
    curves: RiskCurves, scores: Scores, subgroups: Sequence[Mask | None] = (None,)
) -> list[dict[tuple[int, str], Estimate]]:
    """Return, for each time, the risks by subgroup and arm. None stands for all rows."""
    outcome, times, crude = scores.design.outcome, curves.times, curves.crude
    # If the fit itself is of the risk, its own models are phased in, so that the curves end at its risks.
    last, reached = curves.scores(scores, -1), np.mean(crude, axis=0) / np.mean(crude, axis=0)[-1]
    at_horizon = scores if outcome.mean_is_probability else last
    extrapolation_sd = extrapolated_effect_sd(last, 1 / log_ratio_per_effect(last))
    extrapolation_sd = scores.extrapolation_sd if outcome.mean_is_probability else extrapolation_sd

    def risks(now: Scores) -> dict[tuple[int, str], Estimate]:
        parts = (now if rows is None else now.subset(rows & now.data.compared) for rows in subgroups)
        return {
            (at, arm): risk
            for at, part in enumerate(parts)
            if is_comparable(part.data)
            for arm, risk in arm_means(part).items()
        }

    estimates = []
    for k in range(len(times) - 1):
        now = curves.scores(scores, k)
        y_hat = now.data.y_hat + reached[k] * (at_horizon.data.y_hat - last.data.y_hat)
        tau = now.tau + reached[k] * (at_horizon.tau - last.tau)
        estimates.append(
            risks(
                replace(
                    now,
                    data=replace(now.data, y_hat=y_hat),
                    tau=tau,
                    extrapolation_sd=reached[k] * extrapolation_sd,
                )
            )
        )
    return [*estimates, risks(replace(at_horizon, extrapolation_sd=extrapolation_sd))]


def _curve(estimates: dict[float, Estimate], level: float) -> pd.DataFrame:
    table = (
        estimate_table(estimates, level, "time").drop(columns="p_value").rename(columns={"estimate": "risk"})
    )
    table["risk"] = table["risk"][::-1].cummin()[::-1]  # a risk cannot fall, though an estimate of it can
    table["conf_low"] = np.minimum(table["conf_low"], table["risk"])
    table[["risk", "conf_low", "conf_high"]] = table[["risk", "conf_low", "conf_high"]].clip(0, 1)
    return table


def subgroup_curves(
    copies: Sequence[tuple[RiskCurves, Scores]], subgroups: Sequence[Sequence[Mask]], level: float
) -> list[pd.DataFrame]:
    """Return the adjusted risks by arm and time in each subgroup, whose rows are given for each copy."""
    by_copy = (_risks(*copy, rows) for copy, rows in zip(copies, subgroups, strict=True))
    estimates, unknown = list(map(pooled_rows, zip(*by_copy, strict=True))), Estimate(np.nan, np.nan)
    curves, scores = copies[0]
    return [
        pd.concat(
            {
                arm.role: _curve(
                    {
                        t: now.get((at, arm.role), unknown)
                        for t, now in zip(curves.times, estimates, strict=True)
                    },
                    level,
                )
                for arm in scores.design.treatment.arms
            },
            names=["arm"],
        )
        for at in range(len(subgroups[0]))
    ]


def survival_table(copies: Sequence[tuple[RiskCurves, Scores]], level: float) -> pd.DataFrame:
    """Return a row for each arm and time, pooled over any imputed `copies`."""
    (curves, scores), tables = copies[0], {}
    estimates = list(map(pooled_rows, zip(*(_risks(*copy) for copy in copies), strict=True)))
    arms, times, crude = (
        scores.design.treatment.arms,
        curves.times,
        np.mean([c.crude for c, _ in copies], axis=0),
    )
    for arm, at_risk, unadjusted in zip(arms, curves.at_risk, crude, strict=True):
        table = _curve({t: both[0, arm.role] for t, both in zip(times, estimates, strict=True)}, level)
        tables[arm.role] = table.assign(crude_risk=unadjusted, at_risk=at_risk).loc[curves.wanted]
    return pd.concat(tables, names=["arm"])
