"""The scales on which an effect can vary. Each gives centred data whose slope is the effect on that scale.

The ratio scale is linearised by a construction of our own, so that the same estimators serve for it.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.newton import limited, newton
from cfimp.designs.continuous import Continuous
from cfimp.designs.dose import Dose
from cfimp.study.centred import VARIANCE_FLOOR, Centred
from cfimp.study.design import Design
from cfimp.study.strata import LARGE_STRATUM, comparable_rows
from cfimp.study.study import Study

# Where the data are divided by a row's expected outcome, that is kept above this share of its mean.
BASELINE_FLOOR = 0.05
MAX_LOG_RATIO = 7.0  # about a thousandfold
CONVERGED = 1e-9


class Scale:
    """The scale of differences, on which the centred data need no change."""

    #: The key of this scale in a study and in a saved fit.
    kind: ClassVar[str] = "difference"
    #: Whether slopes are logarithms of the effects that users see.
    logged: ClassVar[bool] = False
    #: Whether the data are an approximation, which is best near the true effects.
    is_linearised: ClassVar[bool] = False

    def refusal(self, study: Study) -> str:
        """Say why a study has no effect on this scale, and what to do; or return nothing."""
        return ""

    def design(self, design: Design) -> Design:
        """Return the design that goes with `centred`."""
        return design

    def centred(self, data: Centred, expansion_point: Floats | None = None) -> Centred:
        """Return data whose slope is the effect, exactly so near any `expansion_point`.

        If cases were matched with controls, the slope varies only as far as the odds ratio does. That of a
        dose varies only as far as it departs from any curve that all share.
        """
        if data.curve is not None:
            return replace(data, y_hat=data.y_hat + data.curve, curve=None)
        linear = self._linear(data, expansion_point)
        if data.constant_odds is None:
            return linear
        point = np.full(data.n, linear.pooled_effect) if expansion_point is None else expansion_point
        expected = self._linear(replace(data, y=data.constant_odds), point)
        implied = expected.residual(expected.pooled_effect) * data.compared
        return replace(linear, y_hat=linear.y_hat + implied, constant_odds=None)

    def _linear(self, data: Centred, expansion_point: Floats | None) -> Centred:
        return data

    def shown(self, slopes: Floats) -> Floats:
        """Return the effects that users see."""
        return slopes

    def differences(self, data: Centred, slopes: Floats) -> Floats:
        """Return the differences in the mean outcome that slopes on this scale amount to."""
        return slopes


class Ratio(Scale):
    """The slope is the logarithm of the ratio of the arms' means.

    If that is t, the outcome of a treated row times exp(-t) has the mean of a control's. What is left of the
    difference between the arms, over that mean, is to first order the error in t.
    """

    kind = "ratio"
    logged = is_linearised = True

    def refusal(self, study: Study) -> str:
        treatment, seen = study.design.treatment, study.seen
        if not treatment.offers("ratio"):
            return treatment.refusals["ratio"]
        if study.uptake:
            return "With an instrument, effects are differences. Leave out scale='ratio'."
        if negative := int(np.sum(seen < 0)):
            return (
                f"scale='ratio' needs an outcome that is never negative, but {study.outcome!r} is negative "
                f"in {negative:,} of {study.n:,} rows. Use scale='difference', or an outcome such as a "
                "count, a cost or the final value of a measurement."
            )
        if study.sampling.strata is not None:
            seen = seen * comparable_rows(study.w, study.sampling.strata, len(study.design.treatment.levels))
        for arm in treatment.every_arm:
            if not (seen[study.w == arm.code] > 0).any():
                return (
                    "scale='ratio' needs an event in each arm, but there is no event, or no outcome above "
                    f"0, among the rows compared where {study.treatment!r} is {arm.level!r}. The ratio "
                    "would be 0 or infinite. Use scale='difference'."
                )
        return ""

    def design(self, design: Design) -> Design:
        return Design(Continuous(), Dose())  # a plain slope of one number on another

    def _linear(self, data: Centred, expansion_point: Floats | None) -> Centred:
        if expansion_point is not None:
            return _linearised(data, expansion_point)

        def step_at(overall: Floats) -> tuple[Floats, float]:
            step, size = limited(_linearised(data, np.full(data.n, overall)).pooled_effect - overall)
            return (0 * step, 0) if size < CONVERGED or abs(overall + step) > MAX_LOG_RATIO else (step, size)

        return _linearised(data, np.full(data.n, newton(step_at, np.zeros(1), 0)))

    def shown(self, slopes: Floats) -> Floats:
        return np.exp(slopes)

    def differences(self, data: Centred, slopes: Floats) -> Floats:
        ratio = np.exp(slopes.clip(-MAX_LOG_RATIO, MAX_LOG_RATIO))
        return _untreated(data, ratio).clip(0) * (ratio - 1)


class Compliers(Scale):
    """The slope is the effect among compliers, where the arms are those of an instrument Z.

    Let D be the treatment taken, g its rise with Z, and t a first estimate. With all three centred, the slope
    of Y - t D + t g Z on g Z is the effect: exactly so if either g or t is right.
    """

    is_linearised = True

    def design(self, design: Design) -> Design:
        return Design(Continuous(), Dose())

    def _linear(self, data: Centred, expansion_point: Floats | None) -> Centred:
        assert data.uptake is not None and data.taken_c is not None
        w, zeros = data.uptake * data.w_c, np.zeros(data.n)
        if expansion_point is None:
            expansion_point = zeros + (data.weights * w) @ data.y_c / ((data.weights * w) @ data.taken_c)
        y = data.y_c - expansion_point * (data.taken_c - w)
        linear = replace(data, y=y, w=w, y_hat=zeros, w_hat=zeros, uptake=None, taken_c=None)
        return replace(
            linear, w_variance=data.uptake**2 * data.w_variance, balancing=data.balancing / data.uptake
        )

    def differences(self, data: Centred, slopes: Floats) -> Floats:
        assert data.uptake is not None
        return data.uptake * slopes


SCALES = {scale.kind: scale for scale in (Scale(), Ratio())}


def own_scale(study: Study) -> Scale:
    """Return the scale that the study is fitted on."""
    return SCALES[study.scale] if study.uptake is None else Compliers()


def other_scale(study: Study) -> Scale | None:
    """Return the scale that the study was not fitted on, if it has one. A ratio needs a true zero."""
    if study.uptake or study.scale != "ratio" and not study.design.outcome.has_true_zero(study.seen):
        return None
    others = (scale for scale in SCALES.values() if scale.kind != study.scale and not scale.refusal(study))
    return next(others, None)


def _untreated(data: Centred, ratio: Floats) -> Floats:
    """Return the mean outcome without treatment, if the arms' means have this ratio."""
    return data.y_hat / (1 + data.w_hat * (ratio - 1))


def _linearised(data: Centred, expansion_point: Floats) -> Centred:
    ratio = np.exp(expansion_point)
    baseline = _untreated(data, ratio)
    left = np.where(data.w == 1, data.y / ratio, data.y) - baseline
    left -= data.stratum_means(left)
    # If an outcome's variance goes with its mean, this share of the baseline is what a row says of its ratio.
    share = 1 / (data.w_hat + (1 - data.w_hat) / ratio)
    if data.strata is not None:  # so that the centred treatments of a small stratum still add up to 0
        small = np.bincount(data.strata)[data.strata] < LARGE_STRATUM
        baseline, share = (
            np.where(small & data.compared, data.stratum_means(v), v) for v in (baseline, share)
        )
    baseline = np.maximum(baseline, BASELINE_FLOOR * np.average(np.abs(baseline), weights=data.weights))
    stretch, zeros = np.sqrt(baseline * share), np.zeros(data.n)
    w, level = stretch * data.w_c, np.average(expansion_point, weights=data.weights)
    y = stretch * left / baseline + level * w + data.within((expansion_point - level) * w)
    linear = replace(data, y=y, w=w, y_hat=zeros, w_hat=zeros, w_variance=stretch**2 * data.w_variance)
    return linear.floored(VARIANCE_FLOOR)
