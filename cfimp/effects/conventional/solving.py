"""Maximum likelihood by statsmodels, for columns that may repeat each other or separate the outcomes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.newton import limited, newton
from cfimp.base.process import ignoring, one_blas_thread
from cfimp.base.weighted import group_means, joint_codes, varies_within
from cfimp.effects.regressors import independent
from cfimp.study.links import COX, LINEAR, LOGISTIC, ORDINAL, Response

COLLINEAR = 1e-7  # R's tolerance
# A coefficient has no finite estimate if one more Newton step would still move a linear predictor by this
# much, or if its variance has grown this many times since the start.
STILL_MOVING, VANISHING = 0.01, 1e4
MAX_STEPS = 60


class Problem(NamedTuple):
    """A ``response``, the columns ``X``, the rows' ``weights``, and any ``strata`` to condition on."""

    response: Response
    X: Floats
    weights: Floats
    strata: Codes | None


class Solution(NamedTuple):
    """A fitted regression.

    Attributes
    ----------
    intercept, coefficients, variances
        The estimates, and the variances that hold if the model is right.
    influence
        Each row's part in each coefficient's error.
    collinear, infinite
        The columns that repeat earlier ones, whose coefficients are 0; and those with no finite estimate.
    information
        The rows that count for least squares; otherwise the events, or the non-events if those are fewer.
    """

    intercept: float
    coefficients: Floats
    variances: Floats
    influence: Floats
    collinear: Mask
    infinite: Mask
    information: int


@one_blas_thread()
def solve(problem: Problem) -> Solution:
    """Fit a regression, or refuse one that has more columns than information."""
    (family, y, *_), X, weights, strata = problem
    rows, count = _informative(problem), X.shape[1]
    events = int(
        len(rows) - np.bincount(joint_codes(y[rows])).max()
        if family == ORDINAL
        else np.count_nonzero(y[rows])
    )
    information = {LINEAR: len(rows), LOGISTIC: min(events, len(rows) - events)}.get(family, events)
    codes = np.zeros(len(rows), int) if strata is None or not len(rows) else joint_codes(strata[rows])
    information -= (int(codes.max(initial=0)) + 1) * (family == LINEAR)
    if count >= information:
        raise CfimpError(
            f"A {family.name} would have {count:,} coefficient{'s' * (count > 1)} for only {information:,} "
            f"{'rows' if family == LINEAR else 'events'} that can be compared."
        )
    columns = X.T.take(rows, axis=1).T
    columns -= (middle := weights[rows] @ columns / weights[rows].sum())
    norms = np.where(np.ptp(columns, axis=0) > 0, np.linalg.norm(columns, axis=0), np.inf)
    if strata is not None:
        columns -= group_means(columns, codes, weights[rows])
    triangle = np.linalg.qr(columns, "r") / norms
    kept = independent(triangle, COLLINEAR)
    coefficients, variances, influence = np.zeros(count), np.full(count, np.nan), np.zeros(X.shape)
    collinear, infinite, level = ~np.isin(range(count), kept), np.zeros(count, bool), 0.0
    if kept:
        # On orthonormal columns, the search is as easy in every direction.
        back = np.linalg.inv(np.linalg.qr(triangle[:, kept], "r")) * np.sqrt(len(rows)) / norms[kept, None]
        basis = (columns[:, kept] if len(kept) < count else columns) @ back
        found, scores, first, last = _maximum(problem, rows, codes, basis)
        level = found[-1] if len(found) > len(kept) else 0.0
        back = np.pad(back, ((0, 0), (0, len(found) - len(kept))))
        inverse = back @ _inverse(last)
        coefficients[kept], variances[kept] = back @ found, np.sum(inverse * back, axis=1)
        spread = np.zeros((count, len(found)))
        spread[kept] = inverse
        influence[rows] = scores @ spread.T
        if family != LINEAR:
            moving = np.abs(influence.sum(axis=0)) * np.ptp(columns, axis=0) > STILL_MOVING
            vanished = variances[kept] > VANISHING * np.sum(back @ _inverse(first) * back, axis=1)
            infinite[kept] = moving[kept] | vanished
    return Solution(
        float(level - middle @ coefficients),
        coefficients,
        variances,
        influence,
        collinear,
        infinite,
        information,
    )


@one_blas_thread()
def two_stage(problem: Problem, taken: Floats) -> Solution:
    """Fit least squares on the columns `taken`, for which the last columns of the problem are instruments."""
    response, X, weights, strata = problem
    counted = weights * ~np.isnan(response.y)
    both, codes = np.hstack([X, taken]), np.zeros(len(X), int) if strata is None else strata
    given, wanted = np.hsplit(both - group_means(both, codes, counted), [X.shape[1]])
    root, given = np.sqrt(counted)[:, None], given / np.maximum(np.abs(given).max(axis=0), COLLINEAR)
    left = wanted - given @ np.linalg.lstsq(root * given, root * wanted, rcond=COLLINEAR)[0]
    problem = problem._replace(X=np.hstack([X[:, : -taken.shape[1]], taken - left]))
    # With this outcome the coefficients are the same, and the residuals are those of the treatment taken.
    y = response.y - left @ solve(problem).coefficients[-taken.shape[1] :]
    return solve(problem._replace(response=response._replace(y=y)))


def _inverse(information: Floats) -> Floats:
    """Invert it. A direction of which nothing is known gets a huge variance, and not none."""
    values, vectors = np.linalg.eigh(information)
    return vectors / values.clip(np.finfo(float).eps * max(values.max(), 1e-200)) @ vectors.T


def _informative(problem: Problem) -> Codes:
    """Return the rows that enter the likelihood."""
    (family, y, time, _), _, weights, strata = problem
    rows = np.flatnonzero(~np.isnan(y) & (weights > 0))
    codes = np.zeros(len(rows), int) if strata is None else strata[rows]
    if family == COX:
        assert time is not None
        first = pd.Series(np.where(y[rows] > 0, time[rows], np.inf)).groupby(codes).transform("min")
        return rows[time[rows] >= first.to_numpy()]
    if strata is None or family == LINEAR:
        return rows
    return rows[
        varies_within(y[rows], codes) if family == LOGISTIC else np.bincount(codes, y[rows])[codes] > 0
    ]


def _maximum(
    problem: Problem, rows: Codes, strata: Codes, X: Floats
) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the coefficients, any intercept last; the rows' scores; and the first and last information."""
    family, y, time, _ = problem.response
    y, weights, time = y[rows], problem.weights[rows], np.ones(len(rows)) if time is None else time[rows]
    if family == LINEAR:
        y = y - group_means(y, strata, weights)
        information = X.T * weights @ X
        slopes = np.linalg.solve(information, weights * y @ X)
        residual = y - X @ slopes
        noise = max(weights @ residual**2 / (len(y) - len(slopes) - strata.max() - 1), 1e-200)
        return slopes, (weights * residual / noise)[:, None] * X, information / noise, information / noise
    from cfimp.effects.conventional import likelihoods

    if family == ORDINAL:
        ordinal = likelihoods.ProportionalOdds(joint_codes(y), X, weights)

        def step_at(params: Floats) -> tuple[Floats, float]:
            point = ordinal.at(params)
            return limited(_inverse(point.information) @ point.scores.sum(axis=0), np.inf)

        with np.errstate(all="ignore"):
            found = newton(step_at, ordinal.start, 1e-8, lambda params: -ordinal.at(params).value, MAX_STEPS)
        return (
            found,
            ordinal.at(found).scores,
            ordinal.at(ordinal.start).information,
            ordinal.at(found).information,
        )
    start, level = np.zeros(X.shape[1]), np.zeros(X.shape[1])
    options: dict[str, Any] = {"method": "minimize", "min_method": "trust-exact", "gtol": 1e-9}
    unit = 1.0 if family in (COX, LOGISTIC) else np.average(y, weights=weights)
    if family == COX or problem.strata is not None:
        kinds = {COX: likelihoods.Cox, LOGISTIC: likelihoods.ConditionalLogit}
        model = kinds.get(family, likelihoods.ConditionalPoisson)(y / unit, X, weights, strata, time)
    else:
        model = likelihoods.glm(
            y / unit, np.column_stack([X, np.ones(len(y))]), weights, time, family == LOGISTIC
        )
        start = np.append(start, family.link.index_of(np.average(y / unit, weights=weights, keepdims=True)))
        level, options["max_start_irls"] = np.append(level, np.log(unit / time.mean())), 0
    with np.errstate(all="ignore"), ignoring(""):  # whether it converged is judged afterwards
        found = model.fit(start, maxiter=MAX_STEPS, disp=False, skip_hessian=True, **options).params
        return found + level, model.score_obs(found), -model.hessian(start), -model.hessian(found)
