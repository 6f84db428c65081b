"""The doubly robust dose-response curve: the mean outcome had everyone been given each dose.

Each row gets a pseudo-outcome, whose residual is weighted by the dose's marginal density over its conditional
one (the generalised propensity score). A spline then smooths those along the dose.

References
----------
Kennedy, Ma, McHugh and Small (2017). Non-parametric methods for doubly robust estimation of continuous
    treatment effects. Journal of the Royal Statistical Society B 79(4).
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy.special import expit

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.seeds import Stream
from cfimp.effects.estimates import Estimate
from cfimp.effects.projection import spline_along
from cfimp.effects.standard_errors import from_influence, least_squares, mean_and_influence
from cfimp.forest import Runner
from cfimp.learn.centering import are_probabilities
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import STACK_FOLDS, compared_folds
from cfimp.learn.stacking import fit_stack
from cfimp.learn.with_treatment import with_treatment
from cfimp.study.centred import VARIANCE_FLOOR, Centred
from cfimp.study.study import Study

# Means over the covariates are taken at this many quantiles of the dose, and over at most this many rows.
DOSES, AVERAGED_ROWS = 101, 2000
MAX_WEIGHT = 10.0  # times the mean weight
DENSITY_RANGE, DENSITY_BINS = 8.0, 400  # of the dose's residual, in standard deviations
KNOTS = range(3, 10)


class DoseOutcomes(NamedTuple):
    """By row: an outcome whose mean at each dose is the curve, its weight, and its prediction at one dose."""

    dose_outcome: Floats
    dose_weight: Floats
    dose_baseline: Floats


def dose_outcomes(study: Study, data: Centred, seed: int, runner: Runner) -> DoseOutcomes:
    """Return the model's mean over all rows at each row's dose, plus that row's weighted residual."""
    (X, categorical), fold = with_treatment(study), compared_folds(data, STACK_FOLDS, seed, Stream.DOSE)
    if data.strata is not None:  # a stratum's mean dose stands for it, if it is small or held out whole
        X, categorical = np.column_stack([data.stratum_means(data.w), X]), np.append(False, categorical)
    covariates = Covariates.of(X, categorical)
    probability = are_probabilities(study)["outcome"]
    stack = fit_stack(covariates, data.y, data.weights, None, fold, seed, runner, probability)
    link = expit if probability else np.positive

    def predicted(rows: np.ndarray, like: int) -> Floats:
        """Predict some rows at the dose of the row `like`."""
        values = np.empty(len(rows))
        for k, predictor in enumerate(stack.predictors):
            inputs = covariates.inputs.take(rows[fold[rows] == k])
            inputs.columns[-1], inputs.codes[:, -1] = (
                covariates.inputs.columns[-1, like],
                covariates.inputs.codes[like, -1],
            )
            values[fold[rows] == k] = predictor.predict(inputs)
        return link(values)

    examples = np.argsort(data.w, kind="stable")[np.linspace(0, data.n - 1, DOSES).astype(int)]
    baseline = predicted(np.arange(data.n), examples[DOSES // 2])
    doses, first = np.unique(data.w[examples], return_index=True)
    some = np.random.default_rng([seed, Stream.DOSE]).permutation(np.flatnonzero(data.compared))[
        :AVERAGED_ROWS
    ]
    # A change from one dose is averaged over some rows, and the level at that dose over all.
    changes = [
        np.average(predicted(some, like) - baseline[some], weights=data.weights[some])
        for like in examples[first]
    ]
    curve = np.average(baseline, weights=data.weights) + np.interp(data.w, doses, changes)
    weights = _density_ratio(data, doses, some)
    return DoseOutcomes(curve + weights * (data.y - stack.prediction), weights, baseline)


def _density_ratio(data: Centred, doses: Floats, some: np.ndarray) -> Floats:
    """Return the density of each row's dose in the whole study, over that given its covariates."""
    scale = np.sqrt(
        np.maximum(data.w_variance, VARIANCE_FLOOR * np.average(data.w_c**2, weights=data.weights))
    )
    residual = (data.w_c / scale).clip(-DENSITY_RANGE, DENSITY_RANGE)
    mass, edges = np.histogram(residual, DENSITY_BINS, (-DENSITY_RANGE, DENSITY_RANGE), weights=data.weights)
    bandwidth = data.compared.sum() ** -0.2  # Scott's rule
    density, middles = (
        scipy.ndimage.gaussian_filter1d(mass, bandwidth / np.diff(edges)[0]),
        (edges[1:] + edges[:-1]) / 2,
    )
    given = np.interp((doses[:, None] - data.w_hat[some]) / scale[some], middles, density) / scale[some]
    whole = np.interp(data.w, doses, np.average(given, axis=1, weights=data.weights[some]))
    conditional = np.interp(residual, middles, density) / scale
    ratio = np.divide(whole, conditional, out=np.ones(data.n), where=conditional > 0).clip(max=MAX_WEIGHT)
    return ratio / np.average(ratio, weights=data.weights)


def dose_response(study: Study, data: Centred, outcomes: DoseOutcomes) -> dict[float, Estimate]:
    """Smooth the outcomes along the dose, with one knot more than Akaike's criterion chooses."""
    y, root, seen = outcomes.dose_outcome, np.sqrt(data.weights), data.w[data.compared]
    splines = [spline for count in KNOTS if (spline := spline_along(data.w, seen, count))]
    if not splines:
        raise CfimpError(f"Nearly every row has the same {study.treatment!r}, so there is no curve along it.")

    def criterion(basis: Floats) -> float:
        residual = root * (y - basis @ np.linalg.lstsq(root[:, None] * basis, root * y, rcond=None)[0])
        return len(seen) * np.log(residual @ residual + np.finfo(float).tiny) + 2 * basis.shape[1]

    best = int(np.argmin([criterion(spline.basis) for spline in splines]))
    grid, basis, points = splines[min(best + 1, len(splines) - 1)]
    # The rows over which the model is averaged are a sample too.
    sampling = from_influence(*mean_and_influence(outcomes.dose_baseline, data.weights), data).std_error
    estimates = least_squares(y, basis, data, outcomes.dose_weight, points)
    return {
        dose: estimate._replace(std_error=np.hypot(estimate.std_error, sampling))
        for dose, estimate in zip(grid, estimates, strict=True)
    }
