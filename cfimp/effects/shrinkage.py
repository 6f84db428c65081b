"""Empirical Bayes: each subgroup's effect, shrunk toward what the model of the effect says of it.

This is the model of Fay and Herriot. A subgroup's true effect is the model's mean there, plus a shift that
all share, plus a normal departure. The departures' standard deviation has a half-Cauchy prior, and is
integrated out, so the interval allows for not knowing how much to shrink.

References
----------
Fay and Herriot (1979). Estimates of income for small places. Journal of the American Statistical Association
    74(366).
Gelman (2006). Prior distributions for variance parameters in hierarchical models. Bayesian Analysis 1(3).
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from cfimp.base.arrays import Floats
from cfimp.effects.estimates import Estimate, critical_value, on_even_scale

COLUMNS = ("shrunk", "shrunk_low", "shrunk_high")
# The tuning designs of benchmarks/shrinkage.py chose these two.
PRIOR_SCALE = 1.5  # standard errors of the average effect
# The model learnt from the same rows. Its error in a subgroup is taken to be this multiple of its departure
# from the average, and at most the subgroup's own standard error.
MODEL_ERROR = 2.0
POINTS = 200  # of equal prior weight


def shrunken(effects: Sequence[Estimate], modelled: Floats, overall: Estimate, level: float) -> Floats:
    """Return the `COLUMNS` of each subgroup; NaN for one that has no standard error.

    `modelled` is the model's effect in each, as a logarithm if the `effects` are ratios.
    """
    values, errors = np.array([on_even_scale(effect) for effect in effects]).reshape(-1, 2).T
    usable, table = np.isfinite(values + errors) & (errors > 0), np.full((len(effects), 3), np.nan)
    if not usable.any():
        return table
    # An estimate with few degrees of freedom, or with exact limits, is worth what its interval says.
    errors = np.array([_worth(effect, error, level) for effect, error in zip(effects, errors, strict=True)])
    shared = np.nan_to_num(_worth(overall, on_even_scale(overall)[1], level), posinf=0)
    known = usable & np.isfinite(modelled)
    modelled = np.where(known, modelled, np.mean(modelled[known]) if known.any() else 0)
    mean, error = _posterior(values[usable], errors[usable], modelled[usable], shared)
    table[usable] = mean[:, None] + critical_value(level) * np.outer(error, [0, -1, 1])
    # A normal prior has no room for one subgroup that truly differs from the rest. With the plain estimate's
    # one-sided limit, even that subgroup is missed at most about twice as often as the level says.
    reach = ndtri(max(2 * level - 1, 0.5)) * errors
    table[:, 1], table[:, 2] = (
        np.minimum(table[:, 1], values - reach),
        np.maximum(table[:, 2], values + reach),
    )
    with np.errstate(over="ignore"):
        return np.exp(table) if any(effect.ratio for effect in effects) else table


def _worth(estimate: Estimate, error: float, level: float) -> float:
    if estimate.limits is None or not np.isfinite(error):
        return error * critical_value(level, estimate.df) / critical_value(level)
    return error if estimate.ratio else float(np.ptp(estimate.limits(level)) / 2 / critical_value(level))


def _posterior(values: Floats, errors: Floats, modelled: Floats, shared: float) -> tuple[Floats, Floats]:
    """Return the means and standard deviations. The shift that all share is known no better than `shared`."""
    unit = errors.min()
    values, variances, modelled, shared = values / unit, (errors / unit) ** 2, modelled / unit, shared / unit
    quantiles = np.tan(np.pi / 2 * (np.arange(POINTS) + 0.5) / POINTS)
    spreads = PRIOR_SCALE * np.sum(1 / variances) ** -0.5 * quantiles
    precision = 1 / (variances + spreads[:, None] ** 2)  # by spread and subgroup
    total = precision.sum(axis=1, keepdims=True)
    departures = values - modelled - np.sum(precision * (values - modelled), axis=1, keepdims=True) / total
    fit = np.sum(np.log(precision) - precision * departures**2, axis=1) - np.log(total[:, 0])
    chance = np.exp((fit - fit.max()) / 2)
    chance /= chance.sum()
    pull = variances * precision
    means = values - pull * departures
    mean = chance @ means
    variance = chance @ (
        (1 - pull) * variances + pull**2 * np.maximum(1 / total, shared**2) + (means - mean) ** 2
    )
    learnt = MODEL_ERROR * (modelled - np.average(modelled, weights=1 / variances))
    return unit * mean, unit * np.sqrt(variance + (chance @ pull) ** 2 * np.minimum(variances, learnt**2))
