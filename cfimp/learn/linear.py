"""A penalised linear learner: ridge regression, or for a 0/1 target, ridge logistic regression.

Many covariates that each matter a little, as in a table of clinical measurements, defeat trees and
forward selection. This learner adds them all up.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logit

from cfimp.base.arrays import Floats
from cfimp.base.newton import newton
from cfimp.kernel._terms import Shape
from cfimp.learn.covariates import Covariates
from cfimp.learn.levels import Levels, are_many
from cfimp.learn.terms import Terms, evaluate

PENALTIES = np.logspace(-2, 6, 17)  # in rows of a standardised column
# The most cells that one fit reads. A linear model gains little from more.
MAX_CELLS = 4_000_000
MIN_FITTED_ROWS = 2000
INDICATOR = 2.0  # its size, at which one that half the rows have is standardised
MAX_NEWTON_STEPS = 30
CONVERGED = 1e-3  # a smaller gain in the log-likelihood changes no prediction that matters


def linear_columns(covariates: Covariates) -> Floats:
    """Return a column for each linear factor."""
    return _columns(covariates.linear_factors, covariates.inputs.columns)


def _columns(factors: Floats, inputs: Floats) -> Floats:
    columns = evaluate(factors, inputs).T
    columns *= _sizes(factors)
    return columns


def fit_linear(covariates: Covariates, rows: np.ndarray, y: Floats, weights: Floats, logistic: bool) -> Terms:
    """Fit `y`, or its log odds, in some `rows`, which are in random order."""
    factors, levels = covariates.linear_factors, None
    rows = rows[: max(MAX_CELLS // max(len(factors), 1), MIN_FITTED_ROWS)]
    inputs = covariates.inputs.columns.take(rows, axis=1)
    largest = np.bincount(factors[:, 0].astype(int), minlength=1).argmax()
    own = (factors[:, 0] == largest) & (factors[:, 1] == Shape.LEVEL)
    if are_many(count := int(own.sum()), len(factors) - count):
        codes = np.searchsorted(factors[own, 2], inputs[largest])
        codes[factors[own, 2].take(codes, mode="clip") != inputs[largest]] = count
        levels = Levels(codes, count, INDICATOR)
        factors = np.vstack([factors[~own], factors[own]])
    columns = _columns(factors[:-count] if levels else factors, inputs)
    y, weights = y[rows], weights[rows] / weights[rows].mean()
    intercept, slopes, penalty = ridge(columns, y, weights, levels=levels)
    if logistic:
        # The log-likelihood's curvature is p (1 - p) times that of squares, so this shrinks as much.
        intercept, slopes = logistic_ridge(columns, y, weights, penalty * float(np.var(y)), levels)
    return Terms.of(intercept, factors, slopes * _sizes(factors))


def ridge(
    columns: Floats, y: Floats, weights: Floats, absorbed: Floats | None = None, levels: Levels | None = None
) -> tuple[float, Floats, float]:
    """Return the intercept, the slopes, and the penalty that predicts left-out rows best.

    This is scikit-learn's RidgeCV, whose checks of its input cost more than a small fit does. If the means of
    strata were taken out, `absorbed` is each row's share of its own: a row is no test of its partner's fit.
    """
    shares, root = weights / weights.sum(), np.sqrt(weights)
    level, means = shares @ y, shares @ columns
    if not (count := columns.shape[1] + (levels.number if levels else 0)) or np.ptp(y) == 0:
        return float(level), np.zeros(count), 1.0
    centred, target = columns - means, (y - level) * root
    if levels:
        intercept, slopes, penalty = _ridge_with(levels, centred, y - level, weights)
        return float(level + intercept - means @ slopes[: len(means)]), slopes, penalty
    centred *= root[:, None]
    sizes, rotated, back = _components(centred)
    inverses, moments = 1 / (sizes[:, None] + PENALTIES), target @ rotated
    own = shares if absorbed is None else absorbed
    errors = target - (inverses.T * moments) @ rotated.T
    errors /= (1 - own - inverses.T @ np.square(rotated, out=rotated).T).clip(np.finfo(float).eps)
    best = np.einsum("ij,ij->i", errors, errors).argmin()
    slopes = back(inverses[:, best] * moments)
    return float(level - means @ slopes), slopes, float(PENALTIES[best])


def _ridge_with(levels: Levels, columns: Floats, y: Floats, weights: Floats) -> tuple[float, Floats, float]:
    design, fits = np.column_stack([np.ones(len(y)), columns]), []
    sums = levels.sums(design, weights * y)
    for penalty in PENALTIES.tolist():
        solve, leverage = levels.solver(design, weights, penalty)
        slopes = solve(sums)
        errors = (y - levels.fitted(design, slopes)) / (1 - leverage).clip(np.finfo(float).eps)
        fits.append((weights @ errors**2, penalty, slopes))
    _, penalty, slopes = min(fits)
    return slopes[0], slopes[1:], penalty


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


def logistic_ridge(
    columns: Floats, y: Floats, weights: Floats, penalty: float, levels: Levels | None = None
) -> tuple[float, Floats]:
    """Return the intercept and the slopes of the log odds, by Newton's method."""
    if columns.shape[1] > len(columns) and not levels:
        _, rotated, back = _components(columns)
        intercept, slopes = logistic_ridge(rotated, y, weights, penalty)
        return intercept, back(slopes)
    count = columns.shape[1] + (levels.number if levels else 0)
    fitted = np.append(log_odds(np.average(y, weights=weights), len(y)), np.zeros(count))
    design = np.vstack([np.ones(len(y)), columns.T]).T
    penalties, curved = np.append(0, np.full(count, penalty)), np.empty_like(design)
    odds = partial(levels.fitted if levels else np.matmul, design)

    def loss(coefficients: Floats) -> float:
        return float(penalties @ coefficients**2 / 2 + weights @ log_loss(y, odds(coefficients)))

    def step_at(coefficients: Floats) -> tuple[Floats, float]:
        chance = expit(odds(coefficients))
        pulls, masses = weights * (y - chance), weights * chance * (1 - chance)
        gradient = (levels.sums(design, pulls) if levels else pulls @ design) - penalties * coefficients
        if levels:
            step = levels.solver(design, masses, penalty)[0](gradient)
        else:
            np.multiply(design, np.sqrt(masses)[:, None], out=curved)
            step = np.linalg.solve(curved.T @ curved + np.diag(penalties + np.finfo(float).eps), gradient)
        return step, float(gradient @ step)

    if count and np.ptp(y) > 0:
        fitted = newton(step_at, fitted, CONVERGED, loss, MAX_NEWTON_STEPS)
    return float(fitted[0]), fitted[1:]


def log_loss(y: Floats, odds: Floats) -> Floats:
    """Return minus the log-likelihood of each `y`, which may lie between 0 and 1, given its log `odds`."""
    return (1 - y) * odds - log_expit(odds)


def log_odds(share: Any, rows: int) -> Any:
    """Return the log odds of a share of some rows, with half a row added to each side to keep it finite."""
    return logit((share * rows + 0.5) / (rows + 1))


def _sizes(factors: Floats) -> Floats:
    return np.where(factors[:, 1] == Shape.LINEAR, 1.0, INDICATOR)
