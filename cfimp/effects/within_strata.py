"""Differences in the effect between rows, when treatments are compared within strata.

Taking out a stratum's mean gives each row a part of its neighbours' effects: in a pair, half. A plain
regression of the scores would therefore understate any difference between the rows of one stratum. The mixing
is known, so it is undone here. The correction is our own.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.weighted import unit_codes
from cfimp.effects.estimates import Estimate, widened
from cfimp.effects.standard_errors import from_influence, least_error
from cfimp.study.scores import Scores

MAX_LEVERAGE = 0.9  # a unit with more all but decides a coefficient
LEAST_KEPT = 0.1  # of a difference in the effect; if the mixing keeps less, undoing it only magnifies error
NEGLIGIBLE = 1e-9


class Projection(NamedTuple):
    """Some ``estimates``, the ``scores`` of a model with them, and each row's part in their errors."""

    estimates: list[Estimate]
    scores: Scores
    influences: Floats


def project_within(scores: Scores, regressors: Floats, points: Floats | None = None) -> Projection:
    """Project the effect on some regressors.

    The estimates are the coefficients, or the fitted values at the rows of `points`. One is NaN if the mixing
    hides it, as it does that of the period in a crossover of two periods. Its error is NaN if a single unit
    decides it.
    """
    data, root = scores.data, np.sqrt(scores.data.population.clip(0))[:, None]
    scale = np.maximum(np.abs(regressors).max(axis=0), np.finfo(float).tiny)
    # In an orthonormal basis, the mixing's singular values are the shares of a signal that it keeps.
    _, sizes, axes = np.linalg.svd(root * regressors / scale, full_matrices=False)
    used = sizes > NEGLIGIBLE * sizes[0]
    to_coefficients = axes[used].T / sizes[used] / scale[:, None]
    basis = regressors @ to_coefficients
    if points is not None:
        to_coefficients = points @ to_coefficients
    solve = basis.T * data.weights
    mixed = data.balancing[:, None] * data.within(data.w_c[:, None] * basis)
    left, kept, right = np.linalg.svd(solve @ mixed)
    seen = kept > LEAST_KEPT * kept[0]
    unmix = (right[seen].T / kept[seen]) @ left[:, seen].T @ solve
    hidden = np.linalg.norm(to_coefficients @ right[~seen].T, axis=1) > LEAST_KEPT * np.linalg.norm(
        to_coefficients, axis=1
    )

    refined = replace(scores, tau=scores.tau + basis @ (unmix @ scores.correction))
    people = solve * data.membership
    fitted = np.linalg.solve(people @ basis, people @ refined.tau)
    loadings = to_coefficients @ unmix * data.balancing
    influences = to_coefficients @ people * (refined.tau - basis @ fitted) + loadings * refined.residual
    # A unit's residuals are shrunk by its leverage, as in any regression.
    units = unit_codes(data.n, data.cluster)
    leverage = np.bincount(units, np.einsum("ij,ji->i", mixed, unmix))[units]
    share = np.bincount(units, data.population)[units] / data.population.sum()
    influences *= np.maximum((1 - share) / (1 - leverage.clip(0, MAX_LEVERAGE)), 1)
    estimates = []
    for value, influence, loading, lost, exposure in zip(
        to_coefficients @ fitted, influences, loadings, hidden, to_coefficients @ people, strict=True
    ):
        estimate = from_influence(float(value), influence, data, loading)
        estimate = estimate._replace(std_error=np.maximum(estimate.std_error, least_error(loading, data)))
        if lost or np.sum(loading[leverage > MAX_LEVERAGE] ** 2) > np.sum(loading**2) / 2:
            estimate = Estimate(np.nan if lost else estimate.value, np.nan)
        estimates.append(widened(estimate, scores.extrapolation_error(exposure)))
    return Projection(estimates, refined, influences)
