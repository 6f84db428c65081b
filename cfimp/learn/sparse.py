"""A Bayesian learner for weak signals: a sum of a few single effects, each a slope, a step or a level.

Where the data cannot say which column matters, selection gambles on one or on none. This learner averages
over them all by their probabilities, as in the sum of single effects (SuSiE) model.

References
----------
Wang, Sarkar, Carbonetto and Stephens (2020). A simple new approach to variable selection in regression, with
    application to genetic fine mapping. Journal of the Royal Statistical Society B 82(5).
"""

from functools import partial

import numpy as np
from scipy.special import softmax

from cfimp.base.arrays import Floats
from cfimp.base.memo import kept_with
from cfimp.kernel._terms import Shape
from cfimp.learn.covariates import Covariates
from cfimp.learn.terms import Terms, evaluate

EFFECTS, SWEEPS = 4, 4
PRIOR_VARIANCE = 9.0  # of an effect that is not nil, in squared standard errors
SLOPE_SHARE = 0.6  # of a numeric column's prior probability; its steps share the rest
STEPS = tuple(np.arange(1, 10) / 10)  # quantiles
SLOPE_BOUND = 3.0  # standard deviations; a few far-out rows would otherwise be the whole slope
# The most cells that one fit reads. With that many rows, a signal that matters is no longer weak.
MAX_CELLS, MIN_FITTED_ROWS = 4_000_000, 2000
NEGLIGIBLE = 0.02  # standard errors; a term with a smaller coefficient is left out


def fit_sparse(covariates: Covariates, rows: np.ndarray, y: Floats, weights: Floats, logistic: bool) -> Terms:
    """Fit `y` in some `rows`, which are in random order. There is no `logistic` form."""
    assert not logistic
    factors, prior = kept_with(covariates, _candidates, partial(_candidates, covariates))
    rows = rows[: max(MAX_CELLS // max(len(factors), 1), MIN_FITTED_ROWS)]
    y, shares = y[rows], weights[rows] / weights[rows].sum()
    mean, root = float(shares @ y), np.sqrt(shares)
    values = evaluate(factors, covariates.inputs.columns.take(rows, axis=1), np.float32)
    means = values @ shares.astype(np.float32)
    values -= means[:, None]
    values *= root.astype(np.float32)
    lengths = np.sqrt(np.einsum("ij,ij->i", values, values))
    varies = lengths > 1e-4
    if not varies.any() or np.ptp(y) == 0:
        return Terms.constant(mean)
    lengths, spread = np.where(varies, lengths, np.inf), np.linalg.norm(root * (y - mean))
    residual = (root * (y - mean) / spread).astype(np.float32)
    # Where a few outlying outcomes decide a slope, its standard error is larger than the usual one.
    left = (residual - (values @ residual / lengths**2)[:, None] * values) ** 2
    robust = len(y) * np.einsum("ij,ij,ij->i", values, values, left) / lengths**2
    unequal = np.sqrt(np.maximum(robust / left.sum(axis=1).clip(1e-8), 1))
    prior = np.where(varies, np.log(prior / prior[varies].sum()), -np.inf)

    slopes, fitted = np.zeros((EFFECTS, len(factors))), np.zeros((EFFECTS, len(y)), np.float32)
    for effect in list(range(EFFECTS)) * SWEEPS:
        error = max(np.linalg.norm(residual), 1e-4) / np.sqrt(len(y))
        residual += fitted[effect]
        z = values @ residual / lengths / error / unequal
        chances, kept = single_effect(z**2, prior, 1.0)
        slopes[effect] = chances * kept * z * error * unequal
        fitted[effect] = (slopes[effect] / lengths).astype(np.float32) @ values
        residual -= fitted[effect]
    used = np.abs(slopes.sum(axis=0)) > NEGLIGIBLE * error / np.sqrt(len(factors))
    coefficients = spread * (slopes.sum(axis=0) / lengths)[used]
    return Terms.of(mean - means[used] @ coefficients, factors[used], coefficients)


def single_effect(squares: Floats, log_prior: Floats, odds: float) -> tuple[Floats, float]:
    """Return each feature's posterior probability given its z^2, and the share of its slope that is kept.

    `odds` are the prior odds that there is an effect at all.
    """
    variance = max(PRIOR_VARIANCE, squares.max())
    kept = variance / (1 + variance)
    log_bayes = (kept * squares - np.log1p(variance)) / 2
    return softmax(np.append(log_prior + np.log(odds) + log_bayes, 0))[:-1], kept


def _candidates(covariates: Covariates) -> tuple[Floats, Floats]:
    """Return the factors and their prior weights, which add up to 1 for each column."""
    rows = []
    for column, shape, knot in covariates.linear_factors:
        knots = covariates.knots(int(column), STEPS) if shape == Shape.LINEAR else ()
        if len(knots) < 2:
            rows.append((column, shape, knot, 1.0))
            continue
        rows.append((column, Shape.BOUNDED, SLOPE_BOUND, SLOPE_SHARE))
        rows += [(column, Shape.STEP, knot, (1 - SLOPE_SHARE) / len(knots)) for knot in knots]
    table = np.array(rows, float).reshape(-1, 4)
    columns = table[:, 0].astype(int)
    return table[:, :3], table[:, 3] / np.bincount(columns, table[:, 3])[columns]
