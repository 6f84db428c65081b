"""Differences in the effect between rows, when treatments are compared within strata.

Taking out a stratum's mean gives each row a part of its neighbours' effects: in a pair, half. A plain
regression of the scores would therefore understate any difference between the rows of one stratum. The mixing
is known, so it is undone here. The correction is our own.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cfimp.base.arrays import Floats
from cfimp.base.weighted import unit_codes
from cfimp.effects.estimates import Estimate, widened
from cfimp.effects.standard_errors import from_influence, least_error
from cfimp.study.scores import Scores

MAX_LEVERAGE = 0.9  # a unit with more all but decides a coefficient
LEAST_KEPT = 0.1  # of a difference in the effect; if the mixing keeps less, undoing it only magnifies error
NEGLIGIBLE = 1e-9
MANY_INDICATORS = 50  # are kept sparse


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
    data = scores.data
    # In an orthonormal basis, the mixing's singular values are the shares of a signal that it keeps.
    design, to_basis, to_coefficients = _orthonormal(regressors, data.population.clip(0))
    if points is not None:
        to_coefficients = points @ to_coefficients
    solve = design.T * data.weights
    written = regressors if sparse.issparse(design) else design
    mixed = data.balancing[:, None] * data.within(data.w_c[:, None] * written)
    left, kept, right = np.linalg.svd(to_basis.T @ (solve @ mixed) @ to_basis)
    seen = kept > LEAST_KEPT * kept[0]
    inverse = (right[seen].T / kept[seen]) @ left[:, seen].T @ to_basis.T
    unmix = to_basis @ inverse @ solve
    hidden = np.linalg.norm(to_coefficients @ right[~seen].T, axis=1) > LEAST_KEPT * np.linalg.norm(
        to_coefficients, axis=1
    )

    refined = replace(scores, tau=scores.tau + design @ (unmix @ scores.correction))
    people = solve * data.membership
    fitted = np.linalg.solve(to_basis.T @ (people @ design) @ to_basis, people @ refined.tau @ to_basis)
    loadings = np.multiply(to_coefficients @ inverse @ solve, data.balancing, order="C")
    exposures = np.ascontiguousarray(to_coefficients @ to_basis.T @ people)
    influences = exposures * (refined.tau - design @ (to_basis @ fitted))
    influences += loadings * refined.residual
    # A unit's residuals are shrunk by its leverage, as in any regression.
    units = unit_codes(data.n, data.cluster)
    leverage = np.bincount(units, np.einsum("ij,ji->i", mixed, unmix))[units]
    share = np.bincount(units, data.population)[units] / data.population.sum()
    influences *= np.maximum((1 - share) / (1 - leverage.clip(0, MAX_LEVERAGE)), 1)
    estimates = []
    for value, influence, loading, lost, exposure in zip(
        to_coefficients @ fitted, influences, loadings, hidden, exposures, strict=True
    ):
        estimate = from_influence(float(value), influence, data, loading)
        estimate = estimate._replace(std_error=np.maximum(estimate.std_error, least_error(loading, data)))
        if lost or np.sum(loading[leverage > MAX_LEVERAGE] ** 2) > np.sum(loading**2) / 2:
            estimate = Estimate(np.nan if lost else estimate.value, np.nan)
        estimates.append(widened(estimate, scores.extrapolation_error(exposure)))
    return Projection(estimates, refined, influences)


def _orthonormal(regressors: Floats, weights: Floats) -> tuple[Any, Floats, Floats]:
    """Return a design, and what takes it and the regressors to one basis, orthonormal under the weights."""
    is_thin = regressors.shape[1] >= MANY_INDICATORS and ((regressors == 0) | (regressors == 1)).all()
    if is_thin and weights.min(where=weights > 0, initial=np.inf) > 10 * NEGLIGIBLE * weights.sum():
        design = sparse.csr_array(regressors)
        squares, axes = np.linalg.eigh((design.T * weights @ design).toarray())
        used = squares > NEGLIGIBLE * squares[-1]
        to_basis = axes[:, used] / np.sqrt(squares[used])
        return design, to_basis, to_basis
    scale = np.maximum(np.abs(regressors).max(axis=0), np.finfo(float).tiny)
    _, sizes, axes = np.linalg.svd(np.sqrt(weights)[:, None] * regressors / scale, full_matrices=False)
    used = sizes > NEGLIGIBLE * sizes[0]
    to_coefficients = axes[used].T / sizes[used] / scale[:, None]
    return regressors @ to_coefficients, np.eye(used.sum()), to_coefficients
