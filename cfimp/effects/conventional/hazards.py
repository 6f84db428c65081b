"""The test of proportional hazards, and the hazard ratio by period.

References
----------
Grambsch and Therneau (1994). Proportional hazards tests and diagnostics based on weighted residuals.
    Biometrika 81(3).
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np

from cfimp.base.errors import CfimpError
from cfimp.base.process import one_blas_thread
from cfimp.base.weighted import joint_codes, unit_sums
from cfimp.designs.survival.risk_sets import kaplan_meier
from cfimp.effects.conventional.regression import TREATMENT, Regression, regress, regression_columns
from cfimp.effects.estimates import Estimate
from cfimp.study.study import Study


@one_blas_thread()
def drift(study: Study, model: Regression, terms: str | Sequence[str] | None) -> Estimate:
    """Return the score for a trend in the treatment's log hazard ratio, on the Kaplan-Meier scale of time.

    Its variance is robust if the model's is.
    """
    from cfimp.effects.conventional.likelihoods import LEAST_INDEX, Cox

    _, events, time, _ = study.design.outcome.response(study)
    assert time is not None
    adjusted, (treatment, *arms), _ = regression_columns(study, np.ones(study.n, bool), terms, None)
    kept = [one.values for one in (*adjusted, *arms) if np.isfinite(model.coefficients[one.name].value)]
    X, strata = np.column_stack([treatment.values, *kept]).astype(float), study.sampling.strata
    strata = joint_codes(strata) if strata is not None and model.conditional else np.zeros(study.n, int)
    cox = Cox(events, (X - X.mean(axis=0)) / X.std(axis=0), study.row_weights, strata, time)
    times, surviving = kaplan_meier(time, events > 0)
    clock = 1 - np.append(1, surviving)[np.searchsorted(times, time)]
    clock -= clock[events > 0].mean()
    index = model.index.rest + model.index.given
    plain, timed, squared = (
        cox.evaluate((index - index.max()).clip(LEAST_INDEX), clock**k) for k in range(3)
    )
    nuisance = np.linalg.lstsq(plain.information, timed.information[0])[0]
    scores = timed.scores[:, 0] - plain.scores @ nuisance
    variance = squared.information[0, 0] - timed.information[0] @ nuisance
    if model.robust:
        variance = np.sum(unit_sums(scores - scores.mean(), study.sampling.units) ** 2)
    error = float(np.sqrt(variance)) if variance > 1e-9 else np.nan
    return Estimate(float(scores.sum()), error, model.coefficients[TREATMENT].df)


def halfway(study: Study) -> float:
    """Return the median time of the events, to two digits."""
    _, events, time, _ = study.design.outcome.response(study)
    assert time is not None
    return float(f"{np.median(time[events > 0]):.2g}")


def by_period(study: Study, terms: str | Sequence[str] | None, cuts: Sequence[float]) -> dict[str, Estimate]:
    """Return the treatment's log hazard ratio in each period, among those still at risk at its start."""
    response, rows = study.design.outcome.response(study), {}
    time = response.time
    assert time is not None
    for start, end in pairwise([-np.inf, *cuts, np.inf]):
        name = " ".join(
            f"{word} {at:g}" for word, at in (("after", start), ("up to", end)) if np.isfinite(at)
        )
        own = response._replace(y=np.where(time > start, response.y * (time <= end), np.nan))
        rows[name] = Estimate(np.nan, np.nan)
        with suppress(CfimpError):
            rows[name] = regress(study, terms, response=own).coefficients[TREATMENT]
    return rows
