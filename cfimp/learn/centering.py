"""The nuisance functions: the mean outcome m(x) = E[Y | x] and the propensity score pi(x) = E[W | x].

They are learnt from all covariates and any strata. As in double machine learning (DML), each row's estimates
are held out: by cross-fitting, or for a forest, out of bag.

References
----------
Chernozhukov et al. (2018). Double/debiased machine learning for treatment and structural parameters. The
    Econometrics Journal 21(1).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import orth, svdvals
from scipy.special import expit, logit

from cfimp.base.arrays import Floats, Mask
from cfimp.base.process import one_blas_thread
from cfimp.base.weighted import varies_within
from cfimp.designs.two_arms import inverse_weighting
from cfimp.forest import Sample
from cfimp.learn.linear import linear_columns
from cfimp.learn.mean_model import MeanModel, Score
from cfimp.learn.stratum_weights import (
    chances_within,
    left_out,
    likeliest_chances_within,
    pooled_shares,
    weigh_strata,
)
from cfimp.learn.user_models import classifies, methods_for
from cfimp.study.centred import Centred
from cfimp.study.strata import SMALL_STRATUM, Strata, stratum_columns
from cfimp.study.study import Study
from cfimp.study.treatment import PROPENSITY_CLIP, chance_limits

# Within strata, a row's variance of the treatment is at least this share of that of its stratum.
STRATUM_VARIANCE_FLOOR = 0.2
# If a linear model leaves under this share of the treatment's variance within strata, it shows no effect.
LEFT_TO_COMPARE = 0.01
# Intraclass correlations: of a score on which sets were matched, and at most of the outcome's residuals.
MATCHED, SHARED = 0.5, 0.2


@dataclass(frozen=True)
class Centering:
    """What is subtracted from the outcome and the treatment, and how well each learner did.

    Attributes
    ----------
    y_hat, w_hat : numpy.ndarray
        Held-out estimates of E[Y | X] and E[W | X]. With strata, each includes the stratum's own mean.
    w_variance : numpy.ndarray
        Var(W | X): ``w_hat * (1 - w_hat)`` for two arms; a regression of the squared residual for a dose.
    learners : list of dict
        ``target`` ("outcome" or "treatment"), ``learner``, held-out ``r2``, and ``weight`` in the stack.
        The last entry for a target is that of the final estimate. A given propensity has no entry.
    differences : numpy.ndarray or None
        With several arms, the held-out difference between the two that are compared, by the models that all
        contrasts share. ``y_hat`` and ``w_hat`` are then means among the rows of those two arms.
    calibrated : numpy.ndarray or None
        For two arms, the propensity that the balancing weights use, if that is not ``w_hat``.
    common_overlap : numpy.ndarray or None
        With several arms, the expected and the realised weight of each row in the population that overlaps
        them all.
    stratum_weights : numpy.ndarray or None
        With strata, each row's weight in the means of its own.
    constant_odds : numpy.ndarray or None
        If cases were matched with controls, each row's mean outcome given its set, under one odds ratio.
    curve : numpy.ndarray or None
        If the response to a dose bends, what that adds to each row's centred outcome.
    across : bool
        Whether ``y_hat`` was learnt across the strata, which then enter only ``w_hat``. See `_across_sets`.
    taken_hat, uptake : numpy.ndarray or None
        With an instrument, each row's chance of taking the treatment, and that of being a complier.
    """

    y_hat: np.ndarray
    w_hat: np.ndarray
    w_variance: np.ndarray
    learners: list[dict[str, Any]]
    differences: np.ndarray | None = None
    calibrated: np.ndarray | None = None
    common_overlap: np.ndarray | None = None
    stratum_weights: np.ndarray | None = None
    constant_odds: np.ndarray | None = None
    curve: np.ndarray | None = None
    across: bool = False
    taken_hat: np.ndarray | None = None
    uptake: np.ndarray | None = None

    def apply(self, study: Study) -> Centred:
        """Return the study's centred data."""
        models, known = (self.y_hat, self.w_hat, self.w_variance), study.sampling.propensity is not None
        weighting = None
        if self.calibrated is not None:
            weighting = inverse_weighting(study.w, self.w_hat, self.calibrated, study.row_weights)
        data = study.design.centre(
            study.y,
            study.w,
            *models,
            study.sampling.weights,
            study.sampling.units,
            known,
            study.sampling.strata,
            study.y_seen,
            weighting,
            self.stratum_weights,
        )
        return replace(
            replace(data, strata=None, inflation=np.ones(study.n)) if self.across else data,
            survey_strata=study.sampling.survey_strata,
            survey_units=study.sampling.survey_units,
            exposure=study.design.outcome.exposure,
            constant_odds=self.constant_odds,
            curve=self.curve,
            uptake=self.uptake,
            taken_c=None
            if study.uptake is None or self.taken_hat is None
            else study.uptake.taken - self.taken_hat,
        )


def centering_methods(study: Study, centering: Any) -> dict[str, Any]:
    """Return the method for the outcome and, unless its mean was given, for the treatment."""
    given = study.sampling.given_propensity is not None
    return methods_for(
        centering, {role: p for role, p in are_probabilities(study).items() if role == "outcome" or not given}
    )


def center(study: Study, methods: Mapping[str, Any], model: MeanModel) -> Centering:
    """Estimate the conditional means of the outcome and the treatment.

    `methods` is from `centering_methods`. `model` has all the study's rows and covariates.
    """
    if study.sampling.strata is not None:
        return _center_within(study, methods, model)
    probability = are_probabilities(study)
    y_hat, learners = model.estimate(study.y, "outcome", methods["outcome"], probability["outcome"])
    if (w_hat := study.sampling.given_propensity) is None:
        w_hat, more = model.estimate(study.w, "treatment", methods["treatment"], probability["treatment"])
        learners += more
    return Centering(y_hat, w_hat, _variance(study, model, study.w, w_hat), learners)


def _center_within(study: Study, methods: Mapping[str, Any], model: MeanModel) -> Centering:
    """Centre within strata. The rows of one with a single treatment are centred to 0, and teach nothing."""
    whole, follow_outcome = weigh_strata(study)
    rows, has_arms = varies_within(study.w, whole.codes), are_probabilities(study)["treatment"]
    model = model_within(study, rows, model)
    y, w, strata, weights = study.y[rows], study.w[rows], whole.subset(rows), study.row_weights[rows]

    learners: list[Score] = []
    if study.sampling.given_propensity is not None:
        chance = chances_within(w, logit(study.sampling.given_propensity[rows]), strata)
    else:
        difference, learners = model.estimate_within(w, "treatment", methods["treatment"], strata)
        chance = likeliest_chances_within(w, difference, strata) if has_arms else strata.means(w) + difference

    # The outcome's mean holds the effect times the treatment's mean, which is no sum of a stratum's part and
    # a row's. So a first estimate of that term is taken out before the outcome is learnt, and put back after.
    y_left, w_left = (strata.within(v) - model.linear_within(v, strata) for v in (y, w))
    spread = np.sum(weights * w_left**2)
    identified = spread > LEFT_TO_COMPARE * np.sum(weights * strata.within(w) ** 2)
    effect = np.sum(weights * w_left * y_left) / spread if identified else 0.0
    is_selected = follow_outcome or study.matched_sets
    if across := None if is_selected else _across_sets(y - effect * w, strata, methods["outcome"], model):
        residual, scores = across
    else:
        difference, scores = model.estimate_within(y, "outcome", methods["outcome"], strata, effect * w)
        residual = strata.within(y - effect * w) - difference
    w_c = w - chance

    variance, calibrated = (
        _within_variance(w, chance, _variance(study, model, w, chance), strata, weights),
        None,
    )
    balancing = w_c / variance
    if follow_outcome and has_arms:
        pooled = expit(logit(chance) - logit(strata.means(w)) + logit(pooled_shares(w, strata)))
        pooled = pooled.clip(*chance_limits(w, weights, *PROPENSITY_CLIP))
        variance, calibrated = pooled * (1 - pooled), np.full(study.n, 0.5)
        calibrated[rows], balancing = pooled, (w - pooled) / variance
    if follow_outcome and identified:
        change, residual = left_out(residual, w_c[:, None], balancing[:, None], strata, weights)
        effect += change[0]

    y_hat, w_hat, w_variance = study.y.copy(), study.w.copy(), np.zeros(study.n)
    y_hat[rows], w_hat[rows], w_variance[rows] = y - residual - effect * w_c, chance, variance
    return Centering(
        y_hat,
        w_hat,
        w_variance,
        scores + learners,
        calibrated=calibrated,
        stratum_weights=whole.weights,
        across=bool(across),
    )


def _across_sets(
    y: Floats, strata: Strata, method: Any, model: MeanModel
) -> tuple[Floats, list[Score]] | None:
    """Return held-out residuals across small sets, if those were matched on covariates and share little else.

    Taking out a set's mean gives each row a part of its partners' effects. If they were matched on a score,
    every variable in the score then seems to modify the effect.
    """
    sizes, count = np.bincount(strata.codes)[strata.codes], len(np.unique(strata.codes))
    if np.median(sizes) > SMALL_STRATUM or classifies(method) or not len(model.covariates.linear_factors):
        return None
    expected = (len(y) - count) / (len(y) - 1)  # the share of any variance that chance leaves within sets
    columns = linear_columns(model.covariates)
    columns = columns[:, strata.within(columns).var(axis=0) > LEFT_TO_COMPARE * columns.var(axis=0)]
    with one_blas_thread():
        axes = orth(columns - columns.mean(axis=0))
        if not axes.size or svdvals(strata.within(axes))[-1] ** 2 > (1 - MATCHED) * expected:
            return None
    mean, scores = model.estimate(y, "outcome", method, False)
    is_little = np.var(strata.within(y - mean)) > (1 - SHARED) * expected * np.var(y - mean)
    return (y - mean, scores) if is_little else None


def model_within(study: Study, rows: Mask, whole: MeanModel) -> MeanModel:
    """Return the model of some rows. The strata's columns are constants, so that there is always a column."""
    X = np.where(stratum_columns(study), 0, study.X[rows])
    sampling = (
        None if part is None else part[rows] for part in (study.sampling.weights, study.sampling.units)
    )
    return replace(whole, sample=Sample(X, study.categorical, *sampling))


def _variance(study: Study, model: MeanModel, w: Floats, w_hat: Floats) -> Floats:
    return study.design.treatment.variance(
        w, w_hat, lambda values: model.forest(values, "treatment variance")
    )


def are_probabilities(study: Study) -> dict[str, bool]:
    """Say whether the outcome's mean, and the treatment's, can be learnt as a probability."""
    design = study.design
    # An adjusted outcome can lie outside 0 to 1.
    return {
        "outcome": design.outcome.mean_is_probability and study.y_seen is None,
        "treatment": design.treatment.mean_is_probability,
    }


def _within_variance(w: Floats, w_hat: Floats, variance: Floats, strata: Strata, weights: Floats) -> Floats:
    """Keep the treatment's variance clear of 0, and scale it so that the balancing weights add up.

    A small stratum has few rows to share a large weight with.
    """
    squares = (w - w_hat) ** 2
    stratum_variance = strata.means(strata.within(w) ** 2)
    unexplained = max(np.sum(weights * squares) / np.sum(weights * stratum_variance), np.finfo(float).eps)
    variance = np.maximum(variance, STRATUM_VARIANCE_FLOOR * unexplained * stratum_variance)
    return variance * np.average(squares / variance, weights=weights)
