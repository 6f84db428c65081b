"""The part of the effect that models of the outcome imply, such as a constant odds ratio does.

The effect's own learners see only the noisiest part of the data. With a constant odds ratio the difference
follows a risk that many covariates share, which they cannot find, but a model of the outcome already knows.

The rival hypotheses are averaged by their posterior probabilities: that the effect is constant on the link's
scale; that it changes with the baseline in some other proportion; that each arm has its own regression; and
that the learners have missed nothing. That mixture is our own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from cfimp.base.arrays import Codes, Floats
from cfimp.base.process import one_blas_thread
from cfimp.effects.baseline import Baseline, slope_along, usual_mix
from cfimp.forest import Runner
from cfimp.learn.covariates import Covariates
from cfimp.learn.link_models import LinkModel, Outcomes, likeliest_ridge, stacked_model
from cfimp.learn.stacking import closest_mix
from cfimp.study.centred import Centred, unusual_rows
from cfimp.study.design import Design
from cfimp.study.links import Link

# The constants here were chosen on the "tuning" designs of benchmarks/risk.py, which shows their effect.
# The prior odds of each hypothesis, against the learners having missed nothing. The last is small because the
# arms' difference holds the noise of the other folds, which makes its held-out slope seem surer than it is.
LINK_ODDS, BASELINE_ODDS, ARMS_ODDS = 5.0, 0.1, 0.002
FORETOLD_SD = 0.1  # the prior standard deviation of a slope that a hypothesis foretells, as a share of it
FREE_SLOPE = 3.0  # that of a slope which it does not, in standard errors
# A part is left out if its spread is under this many standard errors of the average effect.
# benchmarks/devices.py shows the gain from these models, and from each arm's own.
NEGLIGIBLE = 0.4
PROVEN = 0.9  # a link's held-out loss, over that of a straight line
LEAST_IN_ARM = 30  # rows with an outcome other than the commonest, for a regression in that arm alone


class Implied(NamedTuple):
    """A part of the effect: multiples of a ``model``'s mean, and of its link's slope there.

    If the effect is ``logged``, they are multiples of the mean's logarithm and of that logarithm's slope.
    """

    model: LinkModel
    on_mean: float
    on_slope: float
    logged: bool

    def of_index(self, index: Floats) -> Floats:
        """Return the part, given the index of the model's mean."""
        level, slope = self.model.link.shapes(self.model.link.mean(index), self.logged)
        return self.on_mean * level + self.on_slope * slope


class Hypothesis(NamedTuple):
    """The effect may follow a ``direction``, with these prior ``odds`` and any ``foretold`` slope."""

    direction: Floats
    odds: float
    foretold: float | None


def baseline_hypotheses(baseline: Baseline, mean: Floats, data: Centred) -> list[Hypothesis]:
    """Return the hypotheses that the effect follows the baseline `mean`, and the link's slope there."""
    level, slope = baseline.shapes(mean)
    constant = data.pooled_effect * data.precision.sum() / (data.precision @ slope or 1)
    return [Hypothesis(level, BASELINE_ODDS, None), Hypothesis(slope, LINK_ODDS, float(constant))]


def expected_slopes(
    hypotheses: Sequence[Hypothesis], data: Centred, precision: Floats, learnt: Floats
) -> Floats:
    """Return the posterior mean of the slope on each direction. `learnt` has the learners' effects.

    All are 0 if together they would make no difference that matters.
    """
    evidence, slopes = np.full(len(hypotheses), -np.inf), np.zeros(len(hypotheses))
    with one_blas_thread():
        for k, (direction, odds, foretold) in enumerate(hypotheses):
            value, error = slope_along(direction, data, precision, learnt)[:2]
            if np.isfinite(error):
                z, prior = value / error, 0.0 if foretold is None else foretold / error
                variance = max(FREE_SLOPE, abs(z)) ** 2 if foretold is None else (FORETOLD_SD * prior) ** 2
                evidence[k] = (
                    np.log(odds) + (z**2 - (z - prior) ** 2 / (1 + variance) - np.log1p(variance)) / 2
                )
                slopes[k] = error * (prior + (z - prior) * variance / (1 + variance))
    slopes *= softmax(np.append(evidence, 0))[:-1]
    part = along(hypotheses, slopes)
    spread = data.precision @ (part - data.precision @ part / (data.precision.sum() or 1)) ** 2
    return slopes * (spread > NEGLIGIBLE**2 * data.mean_square(data.left_by(learnt)))


def along(hypotheses: Sequence[Hypothesis], slopes: Floats) -> Floats:
    """Return the sum of the directions times their slopes."""
    return np.sum(
        [slope * hypothesis.direction for hypothesis, slope in zip(hypotheses, slopes, strict=True)], axis=0
    )


@dataclass(frozen=True)
class OutcomeModels:
    """Cross-fits models of the outcome on the modifiers' ``covariates``, without each ``fold``."""

    covariates: Covariates
    fold: Codes
    seed: int
    runner: Runner

    def fit(
        self, baseline: Baseline | None, data: Centred, learnt: Floats, design: Design, recentre: bool
    ) -> tuple[Centred, list[Implied], Floats]:
        """Return the data, the parts that are implied, and their held-out sum.

        `learnt` has the learners' effects. If the outcome may be centred again, these models have a share in
        that, by how well they predict it.
        """
        if baseline is None or not baseline.can_be_followed:
            return data, [], np.zeros(data.n)
        link, hypotheses, centrings = baseline.link, [], []
        parts: list[list[Implied]] = []  # for each hypothesis, those that add up to its direction
        first = baseline_hypotheses(baseline, baseline.mean, data)
        if expected_slopes(first, data, baseline.precision(data, learnt), learnt).any():
            outcomes = baseline.outcomes(baseline.data.pooled_effect if baseline.logged else learnt)
            shared = stacked_model(link, self.covariates, outcomes, self.fold, self.seed, self.runner)
            mean = shared.held_out(self.covariates.inputs, self.fold)
            hypotheses += baseline_hypotheses(baseline, mean, data)
            parts += [[Implied(shared, 1, 0, baseline.logged)], [Implied(shared, 0, 1, baseline.logged)]]
            centrings.append((mean + (data.w_hat - usual_mix(data)) * learnt, learnt))
        if (
            recentre
            and baseline.possible.is_curved
            and design.treatment.arms
            and (arms := self._by_arm(baseline, data, learnt))
        ):
            (control, untreated), (treated, mean) = arms
            hypotheses.append(Hypothesis(mean - untreated, ARMS_ODDS, 1.0))
            parts.append([Implied(control, -1, 0, False), Implied(treated, 1, 0, False)])
            centrings.append((untreated + data.w_hat * (mean - untreated), mean - untreated))
        if not hypotheses:
            return data, [], np.zeros(data.n)
        if recentre:
            y_hat = _recentred(data, learnt, [(baseline.rest + mean, effect) for mean, effect in centrings])
            data = replace(data, y_hat=y_hat.clip(*design.outcome.bounds))
        slopes = expected_slopes(hypotheses, data, baseline.precision(data, learnt), learnt)
        return data, _merged(parts, slopes), along(hypotheses, slopes)

    def _by_arm(self, baseline: Baseline, data: Centred, learnt: Floats) -> list[tuple[LinkModel, Floats]]:
        """Return the controls' own regression and that of the treated, with held-out means; or nothing.

        Each has the baseline's link or the identity, whichever predicts its outcomes better.
        """
        arms, fold = [(data.w == code) & data.compared for code in (0, 1)], self.fold
        if any(
            unusual_rows(data.seen[rows]).sum() < LEAST_IN_ARM or np.ptp(fold[rows]) == 0 for rows in arms
        ):
            return []
        y, links = data.y - baseline.rest, (baseline.possible, Link())
        outcomes = (Outcomes(y, data.weights * rows, y - data.left_by(learnt)) for rows in arms)
        models = [likeliest_ridge(links, self.covariates, arm, fold, self.seed) for arm in outcomes]
        # A log link changes if a constant is added. So without a true zero, it must predict clearly better.
        is_proven = baseline.link.is_curved or min(loss for _, _, loss in models) < PROVEN
        return [(model, mean) for model, mean, _ in models] if is_proven else []


def _recentred(data: Centred, learnt: Floats, rivals: Sequence[tuple[Floats, Floats]]) -> Floats:
    """Move the outcome's centring toward some `rivals`, each of which comes with its own effects."""
    steps = np.column_stack([y_hat - data.y_hat for y_hat, _ in rivals])
    changes = steps + np.column_stack([data.w_c * (effect - learnt) for _, effect in rivals])
    with one_blas_thread():
        shares = closest_mix(changes, data.left_by(learnt), data.weights, 1.0)
        return data.y_hat + steps @ (shares / max(shares.sum(), 1))


def _merged(parts: Sequence[Sequence[Implied]], slopes: Floats) -> list[Implied]:
    """Return the hypotheses' parts times their slopes, with each model once."""
    merged: dict[int, Implied] = {}
    for some, slope in zip(parts, slopes.tolist(), strict=True):
        for model, on_mean, on_slope, logged in some if slope else ():
            before = merged.get(id(model), Implied(model, 0, 0, logged))
            merged[id(model)] = Implied(
                model, before.on_mean + slope * on_mean, before.on_slope + slope * on_slope, logged
            )
    return list(merged.values())
