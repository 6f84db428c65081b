"""The mixed model for repeated measures (MMRM): each visit has its own coefficients, and any covariance.

statsmodels has no model with an unstructured covariance of the errors. This one is fitted by REML, through
the EM algorithm.

References
----------
Jennrich and Schluchter (1986). Unbalanced repeated-measures models with structured covariance matrices.
    Biometrics 42(4).
"""

from collections.abc import Sequence

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.process import one_blas_thread
from cfimp.base.weighted import joint_codes
from cfimp.effects.conventional.solving import Solution

MAX_COEFFICIENTS, MAX_STEPS, CONVERGED = 600, 2000, 1e-8


@one_blas_thread()
def over_visits(
    alone: Solution, X: Floats, outcomes: Floats, weights: Floats, visits: Sequence[int]
) -> Solution:
    """Return the mean of some `visits`' coefficients, given the regression of their own outcomes `alone`."""
    kept, seen, count = ~alone.collinear, ~np.isnan(outcomes), outcomes.shape[1]
    middle, spread, unit = X[:, kept].mean(axis=0), X[:, kept].std(axis=0), np.nanstd(outcomes)
    columns = np.column_stack([(X[:, kept] - middle) / spread, np.ones(len(X))])
    if (size := count * columns.shape[1]) > MAX_COEFFICIENTS:
        raise CfimpError(f"A mixed model would have {size:,} coefficients; the limit is {MAX_COEFFICIENTS}.")
    y, pattern = np.nan_to_num(outcomes - np.nanmean(outcomes)) / unit, joint_codes(*seen.T)
    groups = [pattern == k for k in range(pattern.max() + 1)]
    masks = np.array([np.outer(own := seen[rows][0], own) for rows in groups])
    sizes = np.bincount(pattern, weights * seen.any(axis=1))
    xx, xy, yy = (
        np.array([a[rows].T * weights[rows] @ b[rows] for rows in groups])
        for a, b in ((columns, columns), (columns, y), (y, y))
    )
    covariance = np.eye(count)
    for _ in range(MAX_STEPS):
        precisions = np.linalg.pinv(covariance * masks, hermitian=True)
        information = np.einsum("gjk,gab->jakb", precisions, xx, optimize=True).reshape(size, size)
        variance = np.linalg.pinv(information, rcond=1e-10, hermitian=True)
        slopes = (variance @ (xy @ precisions).sum(axis=0).T.ravel()).reshape(count, -1)
        # The expected squares of the errors: those seen, the coefficients' own, and those of the visits
        # missed.
        squares = yy - slopes @ xy - (slopes @ xy).transpose(0, 2, 1) + slopes @ xx @ slopes.T
        squares += np.tensordot(xx, variance.reshape(*slopes.shape, *slopes.shape), ([1, 2], [1, 3]))
        gain = covariance @ precisions
        missed = sizes[:, None, None] * (covariance - gain @ covariance)
        before, covariance = (
            covariance,
            (gain @ squares @ gain.transpose(0, 2, 1) + missed).sum(axis=0) / sizes.sum(),
        )
        if np.abs(covariance - before).max() < CONVERGED:
            break
    mean = np.kron(np.isin(range(count), visits) / len(visits), np.diag(unit / np.append(spread, 1)))
    residuals = np.einsum("ijk,ik->ij", precisions[pattern], y - columns @ slopes.T)
    scores = (weights[:, None, None] * residuals[:, :, None] * columns[:, None]).reshape(len(X), size)
    coefficients, variances, influence = alone.coefficients.copy(), alone.variances.copy(), np.zeros(X.shape)
    coefficients[kept], variances[kept] = (mean @ slopes.ravel())[:-1], np.diag(mean @ variance @ mean.T)[:-1]
    influence[:, kept] = scores @ (variance @ mean.T)[:, :-1]
    intercept = np.nanmean(outcomes) + mean[-1] @ slopes.ravel() - middle @ coefficients[kept]
    return alone._replace(
        intercept=float(intercept), coefficients=coefficients, variances=variances, influence=influence
    )
