"""Calibrate an estimated propensity, so that its weights balance the covariates.

A propensity that predicts well is shrunk toward its mean, and leaves part of each imbalance. So each arm's
weights are tilted, no further than needed, until that arm matches the other: entropy balancing, with a
tolerance. The two arms are tilted separately. That balances the weights for the treated and for the controls,
and so also their sum, which are the weights for all.

A given propensity, for rows whose weights depend on their treatment.

A propensity describes people. Weights that undo a sampling by treatment restore it, but others change it: if
the treated are followed three times as long, three quarters of the person-time of a 1:1 trial is treated.

References
----------
Hainmueller (2012). Entropy balancing for causal effects: a multivariate reweighting method to produce
    balanced samples in observational studies. Political Analysis 20(1).
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

from cfimp.base.arrays import Floats, Mask
from cfimp.base.process import one_blas_thread
from cfimp.base.weighted import effective_rows, moments
from cfimp.designs.propensity_check import MISMATCH_LEVEL, agreement
from cfimp.kernel._terms import Shape
from cfimp.learn.covariates import Covariates
from cfimp.learn.linear import linear_columns
from cfimp.learn.mean_model import MeanModel
from cfimp.study.centred import Centred
from cfimp.study.study import Study
from cfimp.study.treatment import PROPENSITY_CLIP, chance_limits

# The standardised difference that may remain: half the usual limit, or in a small arm its standard error.
TOLERANCE = 0.05  # benchmarks/devices.py shows the gain from balancing
# Among n rows, none carries more than this over the root of n of its arm's weight. A held-out propensity is
# now and then far too sure, and one such row would then decide the estimate.
LARGEST_SHARE = 1.0
# With sampling weights, no more columns start out of balance than one for so many effective rows. Balancing
# many chance differences takes weight from the heaviest rows, which is a bias if those differ in outcome.
ROWS_PER_COLUMN = 10
# A small ridge penalty keeps the tilt finite where no weights can balance a covariate.
RIDGE = 0.02
# The tilt is cut back by this factor, at most so many times, until it keeps this share of the effective rows.
CUTBACK, MAX_CUTBACKS, LEAST_KEPT = 0.7, 20, 0.5

# The level of the test for converting a propensity. A misfit that it misses gives a second-order bias.
CONVERTED_BELOW = 0.01
CONVERTED = (
    "The weights depend on the treatment, so the weighted rows have another propensity than the one given. "
    "It was estimated from that one, and from each arm's weights."
)


def calibrated_propensity(data: Centred, absent: Mask, covariates: Covariates | None) -> Floats:
    """Return the propensity that each row's own weight is to use.

    ``absent[row, code]`` says that nobody like that row is in that arm, so the row stands for no one in it.
    Without `covariates`, the weights are only limited, and not tilted.
    """
    low, high = chance_limits(data.w, data.weights, *PROPENSITY_CLIP)
    columns, spreads = (None, 1.0) if covariates is None else _standardised(covariates, data)
    propensity = data.w_hat.copy()
    for code, chance, least in ((1, data.w_hat, low), (0, 1 - data.w_hat, 1 - high)):
        rows, others = data.w == code, (data.w != code) & ~data.extrapolated[:, code]
        # Each row stands for itself, and for this many rows of the other arm.
        odds = (1 / np.maximum(chance[rows], least) - 1) * ~absent[rows, 1 - code]
        if columns is not None and others.any() and odds.any():
            weights, wanted = data.weights[rows], data.weights[others]
            gaps = columns[rows] - np.average(columns[others], axis=0, weights=wanted)
            most = (
                LARGEST_SHARE / np.sqrt(min(np.count_nonzero(odds), others.sum())) * weights / weights.mean()
            )
            shares = _truncated(
                _tilted(_truncated(weights * odds, most), gaps, spreads, np.ptp(weights) > 0), most
            )
            odds = np.minimum(shares * wanted.sum() / weights, 1 / least - 1)
        propensity[rows] = 1 / (1 + odds) if code else odds / (1 + odds)
    return propensity


def _standardised(covariates: Covariates, data: Centred) -> tuple[Floats, Floats]:
    """Return columns whose means are what the table of balance compares, and each one's standard deviation.

    That table takes the rows that have a value, and scales by the two arms' pooled standard deviation.
    """
    columns = linear_columns(covariates)
    spreads = np.ones(columns.shape[1])
    for at, (j, shape, _) in enumerate(covariates.linear_factors):
        lacking = np.isnan(covariates.inputs.columns[int(j)]) & (shape != Shape.MISSING)
        values, share = np.where(lacking, np.nan, columns[:, at]), np.average(~lacking, weights=data.weights)
        (mean, first), (_, second) = (moments(values, data.weights * (data.w == code)) for code in (0, 1))
        pooled = np.hypot(first, second) / np.sqrt(2)
        columns[:, at] = np.nan_to_num(values - mean) / (pooled * share) if pooled > 0 else 0
        spreads[at] = share**-0.5
    return columns, spreads


def _truncated(weights: Floats, most: Floats) -> Floats:
    """Return the weights as shares of 1, with the largest cut to their `most` and the others scaled up."""
    shares = weights / weights.sum()
    cut = np.zeros(len(shares), bool)
    while (over := ~cut & (shares > most)).any() and shares[~(cut | over)].any():
        cut |= over
        shares = np.where(cut, most, shares * (1 - most[cut].sum()) / shares[~cut].sum())
    return shares


def _tilted(weights: Floats, gaps: Floats, spreads: Floats | float, is_weighted: bool = False) -> Floats:
    """Return the shares with the least KL divergence from `weights` that keep each mean of `gaps` near 0."""
    size, count = effective_rows(weights), gaps.shape[1]
    tolerance = np.maximum(TOLERANCE, np.full(count, size**-0.5) * spreads)
    with np.errstate(divide="ignore"):
        start = np.log(weights / weights.sum())
    if is_weighted:
        with one_blas_thread():
            excess = np.sort(np.abs(np.exp(start) @ gaps) / tolerance)[::-1]
        tolerance *= excess[int(size / ROWS_PER_COLUMN) :].max(initial=1)

    def dual(both: Floats) -> tuple[float, Floats]:
        """The slopes are split into their positive and negative parts, which makes the penalty smooth."""
        slopes = both[:count] - both[count:]
        logs = start + gaps @ slopes
        gradient = softmax(logs) @ gaps + RIDGE * slopes
        value = logsumexp(logs) + RIDGE * slopes @ slopes / 2 + np.tile(tolerance, 2) @ both
        return value, np.append(tolerance + gradient, tolerance - gradient)

    with one_blas_thread():
        if not (np.abs(np.exp(start) @ gaps) > tolerance).any():
            return np.exp(start)
        both = minimize(dual, np.zeros(2 * count), jac=True, bounds=[(0, None)] * (2 * count), tol=1e-10).x
        tilt = gaps @ (both[:count] - both[count:])
    for _ in range(MAX_CUTBACKS):
        if effective_rows(shares := softmax(start + tilt)) >= LEAST_KEPT * size:
            break
        tilt *= CUTBACK
    return shares


def for_weighted_rows(study: Study, model: MeanModel) -> Study | None:
    """Return the study with the propensity of its weighted rows; None if that is the one that was given."""
    sampling, given = study.sampling, study.sampling.given_propensity
    if given is None or sampling.weights is None:
        return None
    chances = np.column_stack([1 - given, given]) if sampling.arm_chances is None else sampling.arm_chances
    arms = study.w == np.arange(chances.shape[1])[:, None]

    def p_value(weights: Floats) -> float:
        pairs = zip(arms[1:], chances.T[1:], strict=True)
        return min(agreement(study, rows, chance, weights).p_value for rows, chance in pairs)

    weights = sampling.weights
    if (weighted := p_value(weights)) > CONVERTED_BELOW or p_value(np.ones(study.n)) < max(
        weighted, MISMATCH_LEVEL
    ):
        return None
    unweighted = replace(model, sample=model.sample.reweighted(np.ones(study.n)))
    means = [unweighted.among(weights, rows).clip(weights[rows].min(), weights[rows].max()) for rows in arms]
    chances = chances * np.column_stack(means)
    chances /= chances.sum(axis=1, keepdims=True)
    by_arm = None if sampling.arm_chances is None else chances
    return replace(study, sampling=replace(sampling, propensity=chances[:, 1], arm_chances=by_arm))
