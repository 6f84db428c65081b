"""A penalised linear learner: ridge regression, or for a 0/1 target, ridge logistic regression.

Many covariates that each matter a little, as in a table of clinical measurements, defeat trees and
forward selection. This learner adds them all up.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logit

from cfimp.base.arrays import Floats
from cfimp.base.newton import newton
from cfimp.kernel._terms import Shape
from cfimp.learn.covariates import Covariates
from cfimp.learn.terms import Terms, evaluate

PENALTIES = np.logspace(-2, 6, 17)  # in rows of a standardised column
# The most cells that one fit reads. A linear model gains little from more.
MAX_CELLS = 4_000_000
MIN_FITTED_ROWS = 2000
MAX_NEWTON_STEPS = 30
CONVERGED = 1e-3  # a smaller gain in the log-likelihood changes no prediction that matters


def linear_columns(covariates: Covariates, columns: Floats | None = None) -> Floats:
    """Return a column for each linear factor, in all rows or in those whose `columns` are given."""
    columns = covariates.inputs.columns if columns is None else columns
    return evaluate(covariates.linear_factors, columns).T * _sizes(covariates)


def fit_linear(covariates: Covariates, rows: np.ndarray, y: Floats, weights: Floats, logistic: bool) -> Terms:
    """Fit `y`, or its log odds, in some `rows`, which are in random order."""
    rows = rows[: max(MAX_CELLS // max(len(covariates.linear_factors), 1), MIN_FITTED_ROWS)]
    columns = linear_columns(covariates, covariates.inputs.columns.take(rows, axis=1))
    y, weights = y[rows], weights[rows] / weights[rows].mean()
    intercept, slopes, penalty = ridge(columns, y, weights)
    if logistic:
        # The log-likelihood's curvature is p (1 - p) times that of squares, so this shrinks as much.
        intercept, slopes = logistic_ridge(columns, y, weights, penalty * float(np.var(y)))
    return Terms.of(intercept, covariates.linear_factors, slopes * _sizes(covariates))


def ridge(
    columns: Floats, y: Floats, weights: Floats, absorbed: Floats | None = None
) -> tuple[float, Floats, float]:
    """Return the intercept, the slopes, and the penalty that predicts left-out rows best.

    This is scikit-learn's RidgeCV, whose checks of its input cost more than a small fit does. If the means of
    strata were taken out, `absorbed` is each row's share of its own: a row is no test of its partner's fit.
    """
    shares, root = weights / weights.sum(), np.sqrt(weights)
    level, means = shares @ y, shares @ columns
    if not columns.shape[1] or np.ptp(y) == 0:
        return float(level), np.zeros(columns.shape[1]), 1.0
    centred, target = (columns - means) * root[:, None], (y - level) * root
    sizes, rotated, back = _components(centred)
    inverses, moments = 1 / (sizes[:, None] + PENALTIES), target @ rotated
    own = shares if absorbed is None else absorbed
    left = (1 - own[:, None] - rotated**2 @ inverses).clip(np.finfo(float).eps)
    errors = (target[:, None] - rotated @ (inverses * moments[:, None])) / left
    best = np.sum(errors**2, axis=0).argmin()
    slopes = back(inverses[:, best] * moments)
    return float(level - means @ slopes), slopes, float(PENALTIES[best])


def _components(columns: Floats) -> tuple[Floats, Floats, Callable[[Floats], Floats]]:
    """Return the principal components' sums of squares, their values, and what takes slopes on them back.

    With more columns than rows, there are only as many components as rows, and those are found from the rows.
    """
    if columns.shape[1] <= len(columns):
        sizes, axes = np.linalg.eigh(columns.T @ columns)
        return sizes.clip(0), columns @ axes, axes.__matmul__
    sizes, axes = np.linalg.eigh(columns @ columns.T)
    kept = sizes > sizes[-1] * len(sizes) * np.finfo(float).eps
    sizes, axes = sizes[kept], axes[:, kept]
    return sizes, axes * np.sqrt(sizes), lambda slopes: axes @ (slopes / np.sqrt(sizes)) @ columns


def logistic_ridge(columns: Floats, y: Floats, weights: Floats, penalty: float) -> tuple[float, Floats]:
    """Return the intercept and the slopes of the log odds, by Newton's method."""
    if columns.shape[1] > len(columns):
        _, rotated, back = _components(columns)
        intercept, slopes = logistic_ridge(rotated, y, weights, penalty)
        return intercept, back(slopes)
    fitted = np.append(log_odds(np.average(y, weights=weights), len(y)), np.zeros(columns.shape[1]))
    design = np.column_stack([np.ones(len(y)), columns])
    penalties = np.append(0, np.full(columns.shape[1], penalty))

    def loss(coefficients: Floats) -> float:
        return float(penalties @ coefficients**2 / 2 + weights @ log_loss(y, design @ coefficients))

    def step_at(coefficients: Floats) -> tuple[Floats, float]:
        chance = expit(design @ coefficients)
        gradient = (weights * (y - chance)) @ design - penalties * coefficients
        curved = design * np.sqrt(weights * chance * (1 - chance))[:, None]
        step = np.linalg.solve(curved.T @ curved + np.diag(penalties + np.finfo(float).eps), gradient)
        return step, float(gradient @ step)

    if columns.shape[1] and np.ptp(y) > 0:
        fitted = newton(step_at, fitted, CONVERGED, loss, MAX_NEWTON_STEPS)
    return float(fitted[0]), fitted[1:]


def log_loss(y: Floats, odds: Floats) -> Floats:
    """Return minus the log-likelihood of each `y`, which may lie between 0 and 1, given its log `odds`."""
    return (1 - y) * odds - log_expit(odds)


def log_odds(share: Any, rows: int) -> Any:
    """Return the log odds of a share of some rows, with half a row added to each side to keep it finite."""
    return logit((share * rows + 0.5) / (rows + 1))


def _sizes(covariates: Covariates) -> Floats:
    """An indicator is taken as 0 or 2, so that a balanced one varies as much as a number."""
    return np.where(covariates.linear_factors[:, 1] == Shape.LINEAR, 1.0, 2.0)
