"""What matched cases and controls would show if the odds ratio were the same for all.

Their difference in the share of cases would still vary, and be largest where the other risk factors leave it
most open who is the case. So the effect's variation is measured from the fit of a conditional logistic
regression with no interaction. Fitting that to the rows that are then tested errs toward finding nothing.

References
----------
MacKay (1992). Bayesian interpolation. Neural Computation 4(3).
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.newton import limited, newton
from cfimp.base.process import one_blas_thread
from cfimp.base.weighted import group_means, joint_codes, varies_within
from cfimp.kernel._terms import Shape
from cfimp.learn.centering import Centering
from cfimp.learn.covariates import Covariates
from cfimp.learn.terms import evaluate
from cfimp.study.study import Study

# The prior variance of the log odds ratio for a standard deviation. That of the covariates starts here, and
# is then estimated. benchmarks/matched.py shows the size and the power that result.
PRIOR_VARIANCE, LEAST_VARIANCE = 4.0, 1e-4
MAX_STEPS, SETTLED = 40, 1e-3
# A set with more cases, and more controls, is dealt into parts. That loses about 2% of its information, and
# keeps the time from growing faster than the rows.
MOST_CASES = 25


def with_constant_odds(study: Study, centering: Centering) -> Centering:
    """Add each row's mean outcome under one odds ratio, if cases were matched with controls."""
    if (sets := study.matched_sets) is None:
        return centering
    cases = study.seen > 0
    parts = _parts(np.where(np.isnan(study.seen), -1, sets.codes), cases)
    rows, expected = ~np.isnan(study.seen) & varies_within(cases, parts), study.y.copy()
    if rows.any():
        with one_blas_thread():
            residual = _residuals(cases[rows], _columns(study, centering, rows), joint_codes(parts[rows]))
        expected[rows] -= residual * study.y[cases].mean()
    return replace(centering, constant_odds=expected)


def _parts(sets: Codes, cases: Mask) -> Codes:
    sets = joint_codes(sets)
    counts = np.ceil(np.minimum(np.bincount(sets, cases), np.bincount(sets, ~cases)) / MOST_CASES).clip(1)
    shuffled = pd.Series(sets).sample(frac=1, random_state=0)
    places = shuffled.groupby([shuffled, cases[shuffled.index]]).cumcount().sort_index()
    return joint_codes(sets, places.to_numpy() % counts[sets])


def _columns(study: Study, centering: Centering, rows: Mask) -> list[Floats]:
    """Return those of the treatment, of the learners' prediction, of the covariates and of their squares."""
    covariates, arms = Covariates.of(study.X, study.categorical), study.design.treatment.every_arm
    treatments = np.array([study.w == arm.code for arm in arms[1:]] or [study.w], float)
    data, factors = centering.apply(study), covariates.factors
    # It is learnt only from the rows that can be compared, and in the others it is the outcome itself.
    learnt = data.within(data.y_hat - data.pooled_effect * data.w_hat) * data.compared
    kinds = (covariates.linear_factors, factors[factors[:, 1] == Shape.SQUARE])
    blocks = [treatments, learnt[None], *(evaluate(kind, covariates.inputs.columns) for kind in kinds)]
    return [block[:, rows].T for block in blocks]


def _residuals(cases: Mask, blocks: list[Floats], sets: Codes) -> Floats:
    """Fit by Newton's method, with a ridge penalty for each block of columns by MacKay's (1992) update."""
    from cfimp.effects.conventional.likelihoods import ConditionalLogit

    ones, X = np.ones(len(cases)), np.hstack(blocks)
    X = (X - group_means(X, sets, ones)) / np.where(np.ptp(X, axis=0) > 0, X.std(axis=0), np.inf)
    block = np.repeat(np.arange(len(blocks)), [part.shape[1] for part in blocks])
    model = ConditionalLogit(cases.astype(float), X, ones, sets, ones)
    variances, errors = np.full(len(block), PRIOR_VARIANCE), np.zeros(len(block))

    def step_at(slopes: Floats) -> tuple[Floats, float]:
        if errors.any():
            squares, determined = (np.bincount(block, v)[block] for v in (slopes**2, 1 - errors / variances))
            estimated = (squares / determined.clip(LEAST_VARIANCE)).clip(LEAST_VARIANCE, PRIOR_VARIANCE)
            variances[:] = np.where(block > 0, estimated, PRIOR_VARIANCE)
        covariance = np.linalg.inv(np.diag(1 / variances) - model.hessian(slopes))
        errors[:] = covariance.diagonal()
        return limited(covariance @ (model.score(slopes) - slopes / variances), np.inf)

    def loss(slopes: Floats) -> float:
        return float(np.sum(slopes**2 / variances)) / 2 - model.loglike(slopes)

    return model.residuals(newton(step_at, np.zeros(len(block)), SETTLED, loss, MAX_STEPS))
