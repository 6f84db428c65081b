"""Each arm's chance and mean outcome given the covariates, for all rows.

Every contrast is centred by these, and they do not depend on which arm is the reference. So the contrasts
describe one population, and add up.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.process import one_blas_thread
from cfimp.designs.several_arms import pair_of
from cfimp.learn.centering import STRATUM_VARIANCE_FLOOR, Centering, are_probabilities, model_within
from cfimp.learn.mean_model import MeanModel, Score
from cfimp.learn.stratum_weights import left_out, likeliest_chances_within, pooled_shares, weigh_strata
from cfimp.study.strata import Strata, comparable_rows
from cfimp.study.study import Study

LEAST_CHANCE = 1e-6  # so that the chance of one of two arms can be divided by
RAKINGS = 20


@dataclass(frozen=True, eq=False)
class ArmModels:
    """Held-out ``chances[row, arm]`` and mean ``outcomes[row, arm]``, and how well the ``learners`` did.

    ``strata`` are those within which they were fitted, if any.
    """

    chances: Floats
    outcomes: Floats
    learners: list[Score]
    strata: Strata | None = None

    def centering(self, study: Study) -> Centering:
        """Return the centring of a study that is coded for one contrast."""
        assert study.contrast
        w_hat, variance = pair_of(self.chances, study.design.treatment.levels, *study.contrast)
        treated, control = (
            self.outcomes[:, study.design.treatment.levels.index(level)] for level in study.contrast
        )
        differences = treated - control
        y_hat = control + w_hat * differences
        if strata := self.strata:  # as for two arms, the stratum's mean holds that of the effects in it
            y_hat += strata.means(np.where(study.w < 2, study.w - w_hat, 0) * differences)
        overlap, weights = self._overlap(study), strata.weights if strata else None
        return Centering(y_hat, w_hat, variance, self.learners, differences, None, overlap, weights)

    def _overlap(self, study: Study) -> Floats:
        """Return the generalised overlap weight, 1 / sum(1 / chances), and its realised form."""
        treatment = study.design.treatment
        places = [
            treatment.levels.index(arm.level) for arm in sorted(treatment.every_arm, key=lambda arm: arm.code)
        ]
        received = self.chances[np.arange(study.n), np.take(places, study.w.astype(int))]
        expected = 1 / np.sum(1 / self.chances, axis=1)
        return np.array([expected, (expected / received) ** 2])


def fit_arms(study: Study, methods: Mapping[str, Any], model: MeanModel) -> ArmModels:
    """Fit the models of a study in which each arm's code is its place among the levels."""
    count, weights = len(study.design.treatment.levels), study.row_weights
    got = 1.0 * (study.w[:, None] == np.arange(count))
    if study.sampling.strata is None:
        chances, treatment = (
            (study.sampling.arm_chances, [])
            if study.sampling.arm_chances is not None
            else _chances(study, got, methods["treatment"], model)
        )
        mean, outcome = model.estimate(
            study.y, "outcome", methods["outcome"], are_probabilities(study)["outcome"]
        )
        levels = _levels(study.y - mean, got - chances, weights)
        outcomes = (mean - chances @ levels)[:, None] + levels
        outcomes += _departures(study.y - np.sum(got * outcomes, axis=1), got, model)
        return ArmModels(chances, outcomes.clip(*study.design.outcome.bounds), outcome + treatment)

    # The rows of a stratum that lacks an arm have no weight, and any finite values will do for them.
    rows = comparable_rows(study.w, study.sampling.strata, count)
    model = model_within(study, rows, model)
    chances, outcomes = np.full(got.shape, 1 / count), np.repeat(study.y[:, None], count, axis=1)
    whole, follow_outcome = weigh_strata(study)
    y, got, strata, weights = study.y[rows], got[rows], whole.subset(rows), weights[rows]
    if study.sampling.arm_chances is None:
        first, treatment = _chances_within(study, got, strata, methods["treatment"], model)
    else:
        first, treatment = study.sampling.arm_chances[rows], []
    shares = pooled_shares(got, strata) if follow_outcome else strata.means(got)
    chances[rows] = _raked(first, shares, got, strata, weights)
    means, outcome = _outcomes_within(y, got, strata, weights, methods["outcome"], model)
    residual = strata.within(y - np.sum(got * means, axis=1))
    if follow_outcome:
        change, residual = left_out(residual, strata.within(got), got / chances[rows], strata, weights)
        means += change
    outcomes[rows] = means + (y - np.sum(got * means, axis=1) - residual)[:, None]
    return ArmModels(chances, outcomes, outcome + treatment, whole)


def _chances(study: Study, got: Floats, method: Any, model: MeanModel) -> tuple[Floats, list[Score]]:
    """Learn each arm against the rest, and scale the chances to add up to 1."""
    chances, scores = zip(
        *(model.estimate(in_arm, "treatment", method, True) for in_arm in got.T), strict=True
    )
    kept = np.maximum(np.column_stack(chances), LEAST_CHANCE)
    return kept / kept.sum(axis=1, keepdims=True), _by_arm(study, scores)


def _chances_within(
    study: Study, got: Floats, strata: Strata, method: Any, model: MeanModel
) -> tuple[Floats, list[Score]]:
    gaps, scores = zip(
        *(model.estimate_within(in_arm, "treatment", method, strata) for in_arm in got.T), strict=True
    )
    chances = [likeliest_chances_within(in_arm, gap, strata) for in_arm, gap in zip(got.T, gaps, strict=True)]
    return np.column_stack(chances), _by_arm(study, scores)


def _by_arm(study: Study, scores: tuple[list[Score], ...]) -> list[Score]:
    pairs = zip(study.design.treatment.levels, scores, strict=True)
    return [score | {"target": f"treatment {level}"} for level, arm_scores in pairs for score in arm_scores]


def _raked(chances: Floats, shares: Floats, got: Floats, strata: Strata, weights: Floats) -> Floats:
    """Make the chances add up to 1 in each row, and to each arm's `shares` in each stratum.

    A small stratum has few rows to share a large weight with, so they are then kept clear of 0, and scaled so
    that each arm's inverse weights add up to the whole study.
    """
    for _ in range(RAKINGS):
        chances = chances / chances.sum(axis=1, keepdims=True)
        chances *= shares / strata.means(chances)
    chances = np.maximum(chances, STRATUM_VARIANCE_FLOOR * shares)
    return chances * np.average(got / chances, axis=0, weights=weights)


def _outcomes_within(
    y: Floats, got: Floats, strata: Strata, weights: Floats, method: Any, model: MeanModel
) -> tuple[Floats, list[Score]]:
    """Return each row's mean outcome in each arm, but for its stratum's level."""
    y_left, *left = (strata.within(v) - model.linear_within(v, strata) for v in (y, *got.T))
    levels = _levels(y_left, np.column_stack(left) - np.mean(left, axis=0)[:, None], weights)
    shared, scores = model.estimate_within(y, "outcome", method, strata, got @ levels)
    outcomes = shared[:, None] + levels
    return outcomes + _departures(strata.within(y - np.sum(got * outcomes, axis=1)), got, model), scores


def _levels(y: Floats, centred: Floats, weights: Floats) -> Floats:
    """Return each arm's constant effect, up to a common term, from centred outcomes and indicators."""
    root = np.sqrt(weights)
    with one_blas_thread():
        return np.linalg.lstsq(root[:, None] * centred, root * y, rcond=1e-8)[0].astype(float)


def _departures(residual: Floats, got: Floats, model: MeanModel) -> Floats:
    """Learn, from each arm's own rows, how its outcome departs from the model that the arms share."""
    return np.column_stack([model.among(residual, in_arm > 0) for in_arm in got.T])
