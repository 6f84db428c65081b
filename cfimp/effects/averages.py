"""Average treatment effects: crude, doubly robust (AIPW) in several populations, and as risks.

The populations are everyone (ATE), the treated (ATT), the controls (ATC), and that of the overlap weights
(ATO). The last effect is the slope of the centred outcome on the centred treatment.

References
----------
Robins, Rotnitzky and Zhao (1994). Estimation of regression coefficients when some regressors are not always
    observed. Journal of the American Statistical Association 89(427).
Li, Morgan and Zaslavsky (2018). Balancing covariates via propensity score weighting. Journal of the American
    Statistical Association 113(521).
"""

from dataclasses import replace

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.designs.centred import Centred
from cfimp.designs.scores import Scores
from cfimp.effects.few_events import guard_difference, guard_means, guard_ratio
from cfimp.effects.standard_errors import from_influence, least_squares, mean_and_influence
from cfimp.effects.uncertainty import Estimate
from cfimp.study.study import Study


def average_effects(scores: Scores) -> dict[str, Estimate]:
    """Return the effect in all rows, in each arm that the treatment has, and weighted by overlap."""
    data = scores.data
    return {
        "all": average_effect(scores),
        **{arm.role: _effect_in_arm(scores, arm.code) for arm in scores.design.treatment.arms},
        "overlap": guard_difference(
            _slope(data.y_c, data.w_c, data), scores, data.weights * data.w_c, data.weights * data.w_variance
        ),
    }


def average_effect(scores: Scores) -> Estimate:
    """Return the AIPW estimate of the average treatment effect."""
    data = scores.data
    usual = from_influence(*mean_and_influence(scores.effect, data.weights), data)
    return guard_difference(usual, scores, data.weights * data.balancing)


def crude_effect(study: Study, scores: Scores) -> Estimate:
    """Return the unadjusted slope of the outcome on the treatment: for two arms, the difference in means.

    It ignores any strata. It leaves out missing outcomes, and allows for censoring as Kaplan and Meier do.
    """
    data, design = scores.data, scores.design
    y = design.outcome.unadjusted(study)
    y, weights = np.nan_to_num(y), study.row_weights * ~np.isnan(y) * data.contrasted
    y_hat, w_hat = (np.full(data.n, np.average(values, weights=weights)) for values in (y, data.w))
    crude = replace(
        data, y=y, y_hat=y_hat, w_hat=w_hat, weights=weights, strata=None, inflation=np.ones(data.n)
    )
    unadjusted = Scores(scores.design, crude, np.full(data.n, crude.pooled_effect))
    return guard_difference(_slope(y, data.w, crude), unadjusted, weights * crude.w_c)


def arm_means(scores: Scores) -> dict[str, Estimate]:
    """Return the mean outcome had everyone been in each arm."""
    data, arms = scores.data, scores.design.treatment.arms
    usual = [
        from_influence(
            *mean_and_influence(scores.potential(arm.code), data.weights),
            data,
            data.weights * data.balancing * (data.w == arm.code),
        )
        for arm in arms
    ]
    return dict(zip((arm.role for arm in arms), guard_means(usual, scores), strict=True))


def risk_ratio(scores: Scores) -> Estimate | None:
    """Return the `mean_ratio`, if the means are risks."""
    return mean_ratio(scores) if scores.design.has_risks else None


def mean_ratio(scores: Scores) -> Estimate | None:
    """Return the ratio of two arms' adjusted means, unless an arm has no event or no positive mean."""
    data = scores.data
    if not all(np.nansum(data.seen[data.compared & (data.w == a)]) for a in (1, 0)):
        return None
    (treated, above), (control, below) = (
        mean_and_influence(scores.potential(a), data.weights) for a in (1, 0)
    )
    if min(treated, control) <= 0:
        return guard_ratio(None, scores)
    ratio = treated / control
    influence = ratio * (above / treated - below / control)
    return guard_ratio(from_influence(ratio, influence, data)._replace(ratio=True), scores)


def _slope(y: Floats, w: Floats, data: Centred) -> Estimate:
    return least_squares(y, np.column_stack([np.ones(len(w)), w - w.mean()]), data)[1]


def _effect_in_arm(scores: Scores, arm: int) -> Estimate:
    """Compare an arm with its prediction in the other, whose error the other arm's rows measure."""
    data = scores.data
    in_arm = data.w == arm
    chance, other = (
        scores.design.treatment.chance_of(code, data.propensity, data) for code in (arm, 1 - arm)
    )
    loading = data.weights * chance * data.balancing
    if data.strata is None:
        gap = data.y - scores.predicted(1 - arm)
        seen, seen_influence = mean_and_influence(gap, data.weights * in_arm)
        error, error_influence = mean_and_influence(gap, data.weights * (data.w == 1 - arm) * chance / other)
        value, influence = (1 if arm else -1) * (seen - error), seen_influence - error_influence
    else:  # a stratum with one treatment has a propensity of 0 or 1, and no odds
        value, influence = mean_and_influence(scores.tau, data.weights * in_arm)
        correction = loading * scores.residual / np.sum(loading * data.w_c)
        value += float(correction.sum())
        influence += correction - loading * data.w_c * correction.sum() / np.sum(loading * data.w_c)
    return guard_difference(
        from_influence(value, influence, data, loading), scores, loading, data.weights * chance
    )
