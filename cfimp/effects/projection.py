"""The best linear projection (BLP) of the CATE on a few covariates: least squares on the AIPW scores.

References
----------
Semenova and Chernozhukov (2021). Debiased machine learning of conditional average treatment effects and other
    causal functions. The Econometrics Journal 24(2).
"""

import numpy as np
import scipy

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.designs.scores import Scores
from cfimp.effects.regressors import Regressor, independent, model_matrix
from cfimp.effects.standard_errors import least_squares
from cfimp.effects.uncertainty import Estimate
from cfimp.effects.within_strata import project_within
from cfimp.study.regression_terms import Terms

# Less than this share of a column left over by those before it, or of a row's own variance, is rounding.
ROUNDING = 1e-9


def project(scores: Scores, terms: Terms) -> dict[str, Estimate]:
    """Regress the scores on an intercept and some terms.

    A coefficient is NaN if a single row decides it, or if it is a product, or marks missing values, and
    repeats other terms.
    """
    data = scores.data
    regressors = [Regressor("Intercept", None, np.ones(data.n)), *model_matrix(terms, data.members)]
    names = [regressor.name for regressor in regressors]
    if len(set(names)) < len(names):
        raise CfimpError("Two terms of the projection have the same name. Give each term once.")
    if len(names) >= (rows := data.members.sum()):
        raise CfimpError(f"The projection has {len(names)} coefficients for {rows} rows. Use fewer terms.")
    distinct = _distinct(regressors, data.members)
    matrix = np.column_stack([regressor.values for regressor in distinct])
    matrix, kept, decided = _without_lone_rows(matrix, data.members)
    if data.strata is not None:
        estimates = project_within(scores, matrix).estimates
    else:
        estimates = least_squares(scores.effect, matrix, data, data.balancing, None, scores)
    found = {
        distinct[at].name: estimate for at, estimate in zip(kept, estimates, strict=True) if not decided[at]
    }
    return {name: found.get(name, Estimate(np.nan, np.nan)) for name in names}


def _distinct(regressors: list[Regressor], members: Mask) -> list[Regressor]:
    """Drop the spare terms, and indicators of single rows, that repeat others. Refuse any other that does."""
    columns = [regressor.values[members].astype(float) for regressor in regressors]
    spare = [
        regressor.spare or np.count_nonzero(column) == 1
        for regressor, column in zip(regressors, columns, strict=True)
    ]
    order = np.argsort(spare, kind="stable")
    matrix = np.column_stack([columns[at] for at in order])
    matrix /= np.maximum(np.linalg.norm(matrix, axis=0), np.finfo(float).tiny)
    kept = order[independent(matrix, ROUNDING)]
    for at in np.setdiff1d(order, kept):
        if not spare[at]:
            raise CfimpError(
                f"{regressors[at].name!r} is a linear combination of the terms before it, so it has no "
                "coefficient of its own. Leave one of them out."
            )
    return [regressors[at] for at in sorted(kept)]


def _without_lone_rows(matrix: Floats, members: Mask) -> tuple[Floats, Codes, Mask]:
    """Partial out each row that has a leverage of 1, and so only fits a coefficient to itself.

    Return the regressors that are left, in which those rows are 0; their positions; and which of all the
    coefficients those rows decide. The other coefficients are as they would be in the whole regression.
    """
    scale, every = np.linalg.norm(matrix[members], axis=0), np.arange(matrix.shape[1])
    basis, triangle = np.linalg.qr(matrix[members] / scale)
    if not (lone := np.sum(basis**2, axis=1) > 1 - ROUNDING).any():
        return matrix, every, np.zeros(len(every), bool)
    # Each of these changes to the coefficients moves one lone row's fitted value by 1, and no other member's.
    changes, rows = np.linalg.solve(triangle, basis[lone].T), np.flatnonzero(members)[lone]
    moved = matrix / scale @ changes
    moved[members] = 0
    rest = matrix - moved @ matrix[rows]
    rest[rows] = 0
    pivots = scipy.linalg.qr(changes.T, mode="r", pivoting=True)[1]
    kept, sizes = np.sort(pivots[len(rows) :]), np.abs(changes)
    return rest[:, kept], kept, (sizes > np.sqrt(ROUNDING) * sizes.max(axis=0)).any(axis=1)
