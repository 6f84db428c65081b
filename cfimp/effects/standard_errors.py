"""Standard errors and degrees of freedom that allow for weights, strata, and units of unequal influence.

They are sandwich errors, from each row's influence function. A regression on independent rows gets HC3, and
clusters get CR3, the jackknife that leaves out one cluster at a time. A stratified survey has its own.

The variance of a stratified survey, by Taylor linearisation: that between units within design strata.

Units are taken to be drawn with replacement. These are the formulas of R's survey package, with
``survey.lonely.psu = "adjust"``.

References
----------
MacKinnon and White (1985). Some heteroskedasticity-consistent covariance matrix estimators with improved
    finite sample properties. Journal of Econometrics 29(3).
MacKinnon, Nielsen and Webb (2023). Fast and reliable jackknife and bootstrap methods for cluster-robust
    inference. Journal of Applied Econometrics 38(5).
Bell and McCaffrey (2002). Bias reduction in standard errors for linear regression with multi-stage samples.
    Survey Methodology 28(2).
Lumley (2004). Analysis of complex survey samples. Journal of Statistical Software 9(8).
"""

import numpy as np

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.weighted import by_group, effective_rows, unit_codes, unit_sums, unit_variances, varies_within
from cfimp.effects.estimates import Estimate, degrees_of_freedom
from cfimp.study.centred import Centred, unusual_rows
from cfimp.study.parts import Sampling
from cfimp.study.scores import Scores

SPARSE_BELOW = 10  # events; from here on the usual interval covers about as often as it claims
NORMAL_FROM = 100  # degrees of freedom of independent rows; beyond it the t interval is under 1.3% wider
DECIDED = 1e-9  # a cluster whose leverage is this near to 1 decides a coefficient alone
MAX_PULL = 0.5  # of a cluster on its arm's mean; beyond it, the degrees of freedom widen the interval
CHUNK = 10_000  # units whose matrices are held at once


def study_degrees(sampling: Sampling) -> float:
    """Return the degrees of freedom of an estimate in which all units count alike."""
    return min(degrees_of_freedom(sampling.units), survey_degrees(sampling))


def mean_and_influence(values: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """Return a weighted mean, and each row's contribution to its error."""
    shares = weights / weights.sum()
    mean = float(np.sum(shares * values))
    return mean, shares * (values - mean)


def target_mean(terms: Floats, data: Centred, rows: Mask | bool = True) -> tuple[float, Floats]:
    """Return the mean of some `terms` in the target population, or in its `rows`, and its influence."""
    shares = data.weights * rows / np.sum(data.population * rows)
    mean = float(np.sum(shares * terms))
    return mean, shares * (terms - data.membership * mean)


def from_influence(value: float, influence: Floats, data: Centred, loading: Floats | None = None) -> Estimate:
    """Add up the rows' contributions to an average's error by unit. A single unit gives no standard error.

    `loading` is how much each row's outcome counts in the average: by default, its balancing weight. A
    cluster's sum is divided by one less its share of the weight, as leaving it out would show (CR3).
    """
    loading = data.weights * data.balancing if loading is None else loading
    rows = data.compared
    errors, cluster = (influence * data.inflation)[rows], None if data.cluster is None else data.cluster[rows]
    sums = unit_sums(errors, cluster)
    if len(sums) < 2:
        return Estimate(value, np.nan, degrees_of_freedom(cluster))
    if data.survey_strata is None:
        std_error = float(np.sqrt(_sandwich_variance(sums, cluster, data)))
    else:
        std_error = float(np.sqrt(survey_variance(influence * data.inflation * rows, data)))
    return Estimate(value, std_error, satterthwaite_degrees(loading[rows], errors, cluster, data))


def _sandwich_variance(sums: Floats, cluster: Codes | None, data: Centred) -> float:
    """Return an average's variance from each unit's sum of influences. `cluster` is of the compared rows."""
    units = len(sums)
    if cluster is None:
        return np.sum(sums**2) * units / (units - 1)
    # One of a few treated clusters is much of its own arm's mean, however little it is of the study.
    own = np.abs(data.weights * data.balancing * data.w_c)
    size, pull = (unit_sums(v[data.compared], cluster) / (v.sum() or 1) for v in (data.population, own))
    if size.max() > 1 - DECIDED:
        return np.nan
    whole = unit_sums(1.0 * varies_within(data.w[data.compared], cluster), cluster) == 0
    leverage = np.maximum(size, whole * pull.clip(max=MAX_PULL))
    return np.sum((sums / (1 - leverage)) ** 2) * (units - 1) / units


def unusual_share(data: Centred, rows: Mask, weights: Floats) -> float:
    """Return the weighted share of some `rows` whose outcome is not the commonest.

    Where sampling followed the outcome, what is commonest in the population may be rare in the sample.
    """
    unusual = unusual_rows(data.seen[rows], data.sampling_weights[rows] if data.is_uneven else None)
    return float(np.average(unusual, weights=weights))


def least_error(loading: Floats, data: Centred) -> float:
    """Return the least standard error of a sum in which each row's outcome has this `loading`.

    That is 0, unless the rows that count most have too few events to show their own spread. They are then
    taken to have the spread of all rows.
    """
    shares = loading**2
    if not shares.any():
        return 0.0
    # Where sampling followed the outcome, a row's weight is its own and not that of the rows like it.
    size, kin = (
        effective_rows(shares) / np.mean(data.dispersion),
        data.sampling_weights if data.is_uneven else 1.0,
    )
    events = size * unusual_share(data, np.ones(data.n, bool), shares / np.where(kin > 0, kin, 1))
    spread = data.mean_square(data.residual(data.pooled_effect) * data.inflation)
    return float(np.sqrt(spread * shares @ data.dispersion)) if events < SPARSE_BELOW else 0.0


def score_variances(
    loadings: Floats, residual: Floats, data: Centred, floor: float, even: float | None = None
) -> Floats:
    """Return the variances of some score statistics, ``loadings @ residual``, along their principal axes.

    They are sandwich estimates. But if the few events miss the rows where a loading is large, its terms show
    too little spread. So each is at least the variance under equally spread outcomes, which may be given as
    `even`; or unless events are rare, the share `floor` of that.
    """
    sums = loadings * residual
    if data.cluster is not None:
        units = unit_codes(data.n, data.cluster)
        sums = np.array([np.bincount(units, own) for own in sums])
    if even is None:
        even = (
            np.average(residual**2, weights=data.precision)
            * np.einsum("ij,ij->j", loadings, loadings)
            @ data.dispersion
            / len(sums)
        )
    return np.maximum(np.linalg.eigvalsh(sums @ sums.T), even * (1 if data.has_rare_events else floor))


def least_squares(
    y: Floats,
    regressors: Floats,
    data: Centred,
    noise: Floats | None = None,
    points: Floats | None = None,
    scores: Scores | None = None,
) -> list[Estimate]:
    """Regress `y` on regressors of full rank, with HC3 errors or, for clusters, CR3.

    `noise` is the signed factor with which the outcome's noise enters each `y`, if that is not 1. The result
    is the coefficients, or the fitted values at the rows of `points`. If `y` are the terms of some `scores`,
    the regression is in their population, and allows for extrapolation.
    """
    rows = data.compared
    y, regressors, data = y[rows], regressors[rows], data.subset(rows)
    scale = np.abs(regressors).max(axis=0)  # so that a column's unit cannot make it look like rounding error
    regressors, points = regressors / scale, (np.eye(len(scale)) if points is None else points) / scale
    root = np.sqrt(data.weights)
    solver = np.linalg.pinv(regressors * root[:, None]) * root  # takes y to the coefficients
    membership = np.ones(data.n) if scores is None else data.membership
    if (membership != 1).any():
        solver = np.linalg.pinv(solver @ (membership[:, None] * regressors)) @ solver
    coefficients = solver @ y
    residual = (y - membership * (regressors @ coefficients)) * data.inflation
    std_error = _regression_errors(y, regressors, membership, solver, points, data)
    scores = scores and scores.subset(rows)
    noise = np.ones(data.n) if noise is None else noise[rows]
    estimates = []
    for point, error in zip(points, std_error, strict=True):
        loading = point @ solver
        error = np.maximum(error, least_error(loading * noise, data))
        error = error if scores is None else np.hypot(error, scores.extrapolation_error(loading * membership))
        size = np.abs(point).max()
        degrees = satterthwaite_degrees(loading * noise / size, loading * residual / size, data.cluster, data)
        estimates.append(Estimate(float(point @ coefficients), float(error), degrees))
    return estimates


def _regression_errors(
    y: Floats, regressors: Floats, membership: Floats, solver: Floats, points: Floats, data: Centred
) -> Floats:
    """Return the standard errors at `points` of a regression whose coefficients are ``solver @ y``."""
    if data.cluster is None and data.strata is None and data.survey_strata is None:
        return _hc3_errors(y, regressors, membership, solver, points)
    residual = (y - membership * (regressors @ (solver @ y))) * data.inflation
    if data.survey_strata is None:
        return _jackknife(regressors, membership, residual, data, points)
    if data.cluster is None:
        residual /= 1 - membership * np.einsum("ij,ji->i", regressors, solver)
    errors = np.sqrt([survey_variance(loading * residual, data) for loading in points @ solver])
    if data.cluster is None:
        return errors
    return np.where(np.isnan(_jackknife(regressors, membership, residual, data, points)), np.nan, errors)


def _hc3_errors(y: Floats, regressors: Floats, membership: Floats, solver: Floats, points: Floats) -> Floats:
    """Return those errors for independent rows, from the change in the coefficients without each row."""
    regressors = membership[:, None] * regressors
    changes = solver * ((y - regressors @ (solver @ y)) / (1 - np.einsum("ij,ji->i", regressors, solver)))
    return np.sqrt(np.sum(points @ (changes @ changes.T) * points, axis=1))


def satterthwaite_degrees(loading: Floats, errors: Floats, cluster: Codes | None, data: Centred) -> float:
    """Return Satterthwaite's degrees of freedom, in the manner of Bell and McCaffrey (2002).

    They are one less than the units when all count alike, and fall toward 1 as one comes to dominate.
    """
    if not loading.any():
        return degrees_of_freedom(cluster)
    degrees = min(max(effective_rows(unit_variances(loading, errors, cluster)) - 1, 1), survey_degrees(data))
    if cluster is None and errors.any():
        # A few events, or a few huge outcomes, can also hold most of the variance.
        unevenness = 1 / effective_rows((errors / np.abs(errors).max()) ** 2) - 1 / len(errors)
        degrees = min(degrees, 2 / unevenness) if unevenness > 0 else degrees
    return np.inf if cluster is None and degrees > NORMAL_FROM else degrees


def _jackknife(
    regressors: Floats, membership: Floats, residual: Floats, data: Centred, points: Floats
) -> Floats:
    """Return errors from the change at `points` as each unit is left out; NaN if one unit decides them."""
    units = unit_codes(data.n, data.cluster)
    count = units.max() + 1
    weighted = regressors * data.weights[:, None]
    regressors = membership[:, None] * regressors
    whole = weighted.T @ regressors
    members = by_group(units, np.ones(data.n)).tocsr()
    variance = np.zeros(len(points))
    for start in range(0, count, CHUNK):
        part = members[start : start + CHUNK]
        unit_grams = np.stack([part @ (weighted * column[:, None]) for column in regressors.T], axis=1)
        rest = whole - unit_grams
        inverse = np.linalg.pinv(rest, rcond=DECIDED, hermitian=True)
        changes = np.einsum("gij,gj->gi", inverse, part @ (weighted * residual[:, None]))
        lost = np.abs(np.einsum("gij,gji->gi", inverse, rest) - 1) > np.sqrt(DECIDED)
        variance += np.where(
            (points != 0) @ lost.any(axis=0), np.nan, np.sum((changes @ points.T) ** 2, axis=0)
        )
    return np.sqrt(variance * (count - 1) / count)


def survey_variance(influence: Floats, data: Centred | Sampling) -> float:
    """Return the variance of a sum of the rows' influences. A unit that has no row here counts as 0."""
    assert data.survey_strata is not None and data.survey_units is not None
    units = unit_codes(len(influence), data.cluster if isinstance(data, Centred) else data.units)
    first = np.unique(units, return_index=True)[1]
    sums, strata, drawn = np.bincount(units, influence), data.survey_strata[first], data.survey_units[first]
    means = np.bincount(strata, sums)[strata] / drawn
    return max(
        float(np.sum(np.where(drawn > 1, drawn / np.maximum(drawn - 1, 1) * (sums - means), sums) * sums)), 0
    )


def survey_degrees(design: Centred | Sampling) -> float:
    """Return the units less the strata, of those that have a row, as R's degf; infinity outside a survey."""
    if (strata := design.survey_strata) is None:
        return np.inf
    units = unit_codes(len(strata), design.cluster if isinstance(design, Centred) else design.units)
    return float(max(len(np.unique(units)) - len(np.unique(strata)), 1))
