"""Baseline risk: the outcome that the modifiers predict, blind to treatment, and the effect's slope along it.

It is the mean at the study's usual mix of treatments. A model of the controls alone would fit their noise,
which then passes for variation in the effect (Burke et al. 2014).

References
----------
Burke, Hayward, Nelson and Kent (2014). Using internally developed risk models to assess heterogeneity in
    treatment effects in clinical trials. Circulation: Cardiovascular Quality and Outcomes 7(1).
"""

from dataclasses import dataclass

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.seeds import Stream
from cfimp.base.weighted import standard_deviation
from cfimp.designs.scales import SCALES
from cfimp.effects.estimates import Estimate
from cfimp.effects.standard_errors import score_variances
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.folds import STACK_FOLDS, compared_folds
from cfimp.learn.link_models import Outcomes, variance_function
from cfimp.learn.stacking import fit_stack
from cfimp.study.centred import Centred
from cfimp.study.links import Link
from cfimp.study.study import Study

# benchmarks/risk.py shows what a link gains, and benchmarks/validate.py what it costs elsewhere.
# A link is used if its slope has this coefficient of variation. With less, it is as good as straight.
LEAST_CURVATURE = 0.15
# A measurement has a positive mean, whatever its noise, if these shares of its values and of its means are.
POSITIVE_VALUES, POSITIVE_MEANS = 0.8, 0.95
ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Baseline:
    """A study's baseline risk, or for an outcome that is no risk, its baseline mean.

    Attributes
    ----------
    link, mean
        The link of the outcome's mean, and each row's held-out mean given its modifiers.
    data
        The centred data of all, whose slopes are differences.
    rest
        What the other covariates and any strata add to that mean.
    possible
        The same link; or for a number with no true zero that mostly keeps one sign, the logarithm.
    logged
        Whether the effect that may follow it is the logarithm of a ratio.
    """

    link: Link
    mean: Floats
    data: Centred
    rest: Floats
    possible: Link
    logged: bool

    @property
    def can_be_followed(self) -> bool:
        """Whether the effect can be a function of it. Only a link keeps the means of a ratio above 0."""
        return self.link.is_curved or not self.logged

    def shapes(self, mean: Floats) -> tuple[Floats, Floats]:
        """Return the `Link.shapes` of some means, on the effect's scale if they can be."""
        return self.link.shapes(mean, self.logged and self.can_be_followed)

    def outcomes(self, differences: Floats | float) -> Outcomes:
        """Return the outcomes at the usual mix of treatments, if the effects are those `differences`."""
        return Outcomes(_at_usual_mix(self.data, differences), self.data.weights, self.mean)

    def precision(self, data: Centred, effect: Floats | float) -> Floats:
        """Return the rows' weights, over the variance that goes with their risk."""
        weights = data.weights * data.contrasted
        return weights / variance_function(self.link.slope(self.mean), data.left_by(effect), weights)


def usual_mix(data: Centred) -> float:
    """Return the share that is treated, or the mean dose."""
    return float(np.average(data.w_hat, weights=data.weights))


def baseline_of(study: Study, data: Centred, seed: int) -> Baseline:
    """Return the baseline. The centring gives it, unless that knows more than the modifiers."""
    y, link = _at_usual_mix(data, data.pooled_effect), study.design.outcome.link
    mean = whole = y - data.residual(data.pooled_effect)
    if study.names.adjust_only or data.strata is not None:
        covariates, is_share = Covariates.of(*study.modifiers), bool(np.isfinite(link.high - link.low))
        fold = compared_folds(data, STACK_FOLDS, seed, Stream.BASELINE)
        start, span = (link.low, link.high - link.low) if is_share else (0, 1)
        share = ((y - start) / span).clip(0, 1) if is_share else y
        stack = fit_stack(covariates, share, data.weights, None, fold, seed, Runner(1), is_share)
        mean = start + span * stack.prediction
    outcome, possible = study.design.outcome, _possible(link, data, mean)
    sign = -1 if possible.high == 0 else 1
    link = (
        possible
        if link.is_curved or study.scale == "ratio" or outcome.has_true_zero(sign * study.seen)
        else Link()
    )
    return Baseline(link, link.within(mean), data, whole - mean, possible, SCALES[study.scale].logged)


def _at_usual_mix(data: Centred, differences: Floats | float) -> Floats:
    return data.y_hat - (data.w_hat - usual_mix(data)) * differences + data.residual(differences)


def _possible(link: Link, data: Centred, mean: Floats) -> Link:
    """Return the outcome's own `link`, or the log if it keeps one sign; or else, the identity."""
    seen = data.seen[~np.isnan(data.seen)]
    for sign, logarithm in () if link.is_curved else ((1, Link(low=0.0)), (-1, Link(high=0.0))):
        values, means = np.mean(sign * seen >= 0), np.mean(sign * mean[data.compared] > 0)
        if values == 1 or (values >= POSITIVE_VALUES and means >= POSITIVE_MEANS):
            link = logarithm
    level = float(np.average(mean, weights=data.weights))
    if not (link.is_curved and max(link.low, seen.min()) < level < min(link.high, seen.max())):
        return Link()
    link = link.reaching(seen, level)
    slope = link.slope(link.within(mean))
    spread = standard_deviation(slope, data.weights) / np.average(slope, weights=data.weights)
    return link if spread >= LEAST_CURVATURE else Link()


def slope_along(
    direction: Floats, data: Centred, precision: Floats, beside: Floats | None = None
) -> Estimate:
    """Return the effect's slope on a `direction`, with a robust error, which may be infinite.

    This is a weighted regression of the centred outcome on the centred treatment times the direction, a
    constant, and any effects `beside` it. Without those, the error is a score test's, and holds if there is
    no slope. With them, it is Wald's, which tells apart directions that all fit far better than none.
    """
    known = [np.ones(data.n), *([] if beside is None else [beside - beside.mean()])]
    columns = data.within(data.w_c[:, None] * np.column_stack([direction - direction.mean(), *known]))
    root = np.sqrt(precision)[:, None]
    tested, others = np.column_stack([data.y_c, columns[:, 0]]) * root, columns[:, 1:] * root
    others = others / np.linalg.norm(others, axis=0).clip(np.finfo(float).tiny)
    residual, column = (tested - others @ np.linalg.lstsq(others, tested, rcond=ROUNDING)[0]).T
    size = column @ column
    if size <= ROUNDING**2 * np.sum((root[:, 0] * data.w_c * direction) ** 2):
        return Estimate(0.0, np.inf)
    slope = column @ residual / size
    if beside is not None:
        residual = residual - slope * column
    even = size * np.average(residual**2, weights=(root[:, 0] * data.w_c) ** 2 / (data.weights + ROUNDING))
    variance = score_variances(column[None], residual, data, 1, even)[0]
    return Estimate(float(slope), float(np.sqrt(variance) / size) or np.inf)
