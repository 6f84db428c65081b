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
from cfimp.effects.arm_means import adjusted_mean
from cfimp.effects.compliers import complier_effect
from cfimp.effects.estimates import USUAL_LEVEL, Estimate, critical_value, widened
from cfimp.effects.few_events import guard_difference, guard_means, guard_ratio
from cfimp.effects.standard_errors import from_influence, least_squares, target_mean
from cfimp.study.centred import Centred
from cfimp.study.scores import Scores
from cfimp.study.study import Study
from cfimp.study.treatment import COMPLIERS


def average_effects(scores: Scores) -> dict[str, Estimate]:
    """Return, from the scores of all, the effect in all, in each arm's people, and weighted by overlap."""
    return {
        "all": average_effect(scores),
        **{arm.role: average_effect(scores.tilted(arm.role)) for arm in scores.design.treatment.arms},
        "overlap": overlap_effect(scores),
    }


def average_effect(scores: Scores) -> Estimate:
    """Return the AIPW estimate of the average effect in the population that the scores describe."""
    data = scores.data
    if data.population.sum() <= 0:
        return Estimate(np.nan, np.nan)
    if data.target == COMPLIERS and data.uptake is not None:
        return complier_effect(scores)
    value, influence = target_mean(scores.effect, data)
    usual = from_influence(_difference(scores, value), influence, data)
    guarded = guard_difference(usual, scores, data.weights * data.balancing)
    return widened(guarded, scores.extrapolation_error(data.population / data.population.sum()))


def overlap_effect(scores: Scores) -> Estimate:
    """Return the effect under overlap weights, from the scores of all, with a regression's standard error."""
    tilted, data = scores.tilted("overlap"), scores.data
    slope = slope_on(data.y_c, data.w_c, data)
    usual = slope._replace(value=_difference(tilted, slope.value))
    return guard_difference(usual, tilted, tilted.data.weights * tilted.data.balancing)


def _difference(scores: Scores, slope: float) -> float:
    """Return the difference between the arms' means; if there are no arms, the `slope`."""
    return adjusted_mean(scores, 1) - adjusted_mean(scores, 0) if scores.design.treatment.arms else slope


def crude_effect(study: Study, scores: Scores) -> Estimate:
    """Return the unadjusted slope of the outcome on the treatment: for two arms, the difference in means.

    It ignores any strata. It leaves out missing outcomes, and allows for censoring as Kaplan and Meier do.
    """
    data, design = scores.data, scores.design
    y = design.outcome.unadjusted(study)
    y, weights = np.nan_to_num(y), study.row_weights * ~np.isnan(y) * data.contrasted
    y_hat, w_hat = (np.full(data.n, np.average(values, weights=weights)) for values in (y, data.w))
    w_c = data.w - w_hat
    balancing = w_c / np.average(w_c**2, weights=weights)
    crude = replace(
        data, y=y, y_hat=y_hat, w_hat=w_hat, weights=weights, strata=None, inflation=np.ones(data.n)
    )
    crude = replace(crude, propensity=w_hat, balancing=balancing, target="crude")
    unadjusted = Scores(scores.design, crude, np.full(data.n, crude.pooled_effect))
    return guard_difference(slope_on(y, data.w, crude), unadjusted, weights * crude.w_c)


def arm_means(scores: Scores) -> dict[str, Estimate]:
    """Return the mean outcome had the whole population described been in each arm."""
    data, arms = scores.data, scores.design.treatment.arms
    usual = [
        from_influence(
            adjusted_mean(scores, arm.code),
            target_mean(scores.potential(arm.code), data)[1],
            data,
            data.weights * data.balancing * (data.w == arm.code),
        )
        for arm in arms
    ]
    shares = data.population / data.population.sum()
    return {
        arm.role: widened(mean, scores.extrapolation_error(shares, [arm.code]))
        for arm, mean in zip(arms, guard_means(usual, scores), strict=True)
    }


def risk_ratio(scores: Scores) -> Estimate | None:
    """Return the `mean_ratio`, if the means are risks or rates."""
    return mean_ratio(scores) if scores.design.outcome.ratio_row and scores.design.treatment.arms else None


def mean_ratio(scores: Scores) -> Estimate | None:
    """Return the ratio of two arms' adjusted means, unless an arm has no event or no positive mean."""
    data = scores.data
    if data.population.sum() <= 0 or not all(
        np.nansum(data.seen[data.compared & (data.w == a)]) for a in (1, 0)
    ):
        return None
    treated, control = means = [adjusted_mean(scores, code) for code in (1, 0)]
    if min(means) <= 0:
        return guard_ratio(None, scores)
    above, below = (target_mean(scores.potential(code), data)[1] for code in (1, 0))
    ratio, shares = treated / control, data.population / data.population.sum()
    usual = from_influence(ratio, ratio * (above / treated - below / control), data)._replace(ratio=True)
    doubts = [
        scores.extrapolation_error(shares, [code]) / mean for code, mean in zip((1, 0), means, strict=True)
    ]
    # The error on the log scale is log(1 + z SE / mean) / z, which keeps the upper 95% limit.
    reach = critical_value(USUAL_LEVEL)
    logged = np.log1p(reach * np.array(doubts)) / reach
    return widened(guard_ratio(usual, scores) or usual, ratio * float(np.linalg.norm(logged)))


def slope_on(y: Floats, w: Floats, data: Centred) -> Estimate:
    """Return the slope of a weighted regression with an intercept."""
    return least_squares(y, np.column_stack([np.ones(len(w)), w - w.mean()]), data)[1]
