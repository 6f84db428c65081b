"""How closely a study's columns are associated, whatever their types."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from cfimp.base.blas import one_blas_thread
from cfimp.study.study import Study

# Two columns observed together on fewer rows can pass that threshold by chance.
MIN_SHARED_ROWS = 20
# Ranks lie in 0..1, so a variance under this is rounding error.
NO_VARIANCE = 1e-12


def associations(study: Study) -> pd.DataFrame:
    """Measure the association, from 0 to 1, of every two modifiers.

    Two numeric or ordered columns get the absolute rank correlation; a factor and such a column, the
    correlation ratio of the ranks; two factors, Cramér's V. The last two are corrected for the number of
    levels. Each is weighted and uses the rows where both are observed. A variable with several columns
    takes its largest value.

    Parameters
    ----------
    study : Study

    Returns
    -------
    pandas.DataFrame
        Symmetric, with one row and one column for each modifier variable.
    """
    by_column = column_associations(*study.modifiers, study.row_weights)
    members = [list(columns) for columns in study.variables.values()]
    by_row = np.array([by_column[columns].max(axis=0) for columns in members])
    values = np.array([by_row[:, columns].max(axis=1) for columns in members])
    return pd.DataFrame(values, index=list(study.variables), columns=list(study.variables))


def column_associations(X: np.ndarray, categorical: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Compute the measures of `associations` between the columns of `X`."""
    observed = ~np.isnan(X)
    ranks = np.column_stack([_ranks(x, weights) for x in X.T])
    with one_blas_thread():
        values = _rank_correlations(ranks, observed, weights)
    for i, j in combinations(range(X.shape[1]), 2):
        if not (categorical[i] or categorical[j]):
            continue
        factor, other = (i, j) if categorical[i] else (j, i)
        rows = observed[:, i] & observed[:, j]
        if rows.sum() < MIN_SHARED_ROWS:
            continue
        codes = np.unique(X[rows, factor], return_inverse=True)[1]
        shares = weights[rows] / weights[rows].sum()
        if categorical[other]:
            square = _cramers_v_squared(codes, np.unique(X[rows, other], return_inverse=True)[1], shares)
        else:
            square = _correlation_ratio_squared(codes, ranks[rows, other], shares)
        values[i, j] = np.sqrt(max(square, 0))
    upper = np.triu(np.minimum(values, 1), 1)
    return upper + upper.T + np.eye(len(upper))


def _ranks(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return weighted mid-ranks in -0.5..0.5, and 0 where `x` is missing."""
    rows = ~np.isnan(x)
    codes = np.unique(x[rows], return_inverse=True)[1]
    mass = np.bincount(codes, weights[rows] / weights[rows].sum())
    ranks = np.zeros(len(x))
    ranks[rows] = (np.cumsum(mass) - mass / 2 - 0.5)[codes]
    return ranks


def _rank_correlations(ranks: np.ndarray, observed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    present = observed.astype(float)
    enough = present.T @ present >= MIN_SHARED_ROWS
    mass = np.where(enough, (present.T * weights) @ present, 1)
    weighted = ranks.T * weights
    mean = weighted @ present / mass  # [i, j]: of column i, where j is observed too
    variance = (weighted * ranks.T) @ present / mass - mean**2
    covariance = weighted @ ranks / mass - mean * mean.T
    usable = enough & (variance > NO_VARIANCE) & (variance.T > NO_VARIANCE)
    return np.where(usable, np.abs(covariance) / np.sqrt(np.where(usable, variance * variance.T, 1)), 0)


def _correlation_ratio_squared(codes: np.ndarray, values: np.ndarray, shares: np.ndarray) -> float:
    centred = values - np.sum(shares * values)
    total = np.sum(shares * centred**2)
    n, levels = 1 / np.sum(shares**2), codes.max() + 1
    if total <= NO_VARIANCE or n < levels + 1:
        return 0.0
    between = np.sum(np.bincount(codes, shares * centred) ** 2 / np.bincount(codes, shares).clip(1e-300))
    return float(1 - (1 - between / total) * (n - 1) / (n - levels))


def _cramers_v_squared(first: np.ndarray, second: np.ndarray, shares: np.ndarray) -> float:
    """Apply Bergsma's correction, with the effective number of rows."""
    n, rows, columns = (1 / np.sum(shares**2), first.max(), second.max())  # levels, less one
    if n < max(rows, columns) + 2 or min(rows, columns) == 0:
        return 0.0
    cells = coo_array((shares, (first, second)))
    cells.sum_duplicates()
    expected = np.bincount(first, shares)[cells.row] * np.bincount(second, shares)[cells.col]
    phi_squared = np.sum(cells.data**2 / expected) - 1 - rows * columns / (n - 1)
    return float(phi_squared / min(rows - rows**2 / (n - 1), columns - columns**2 / (n - 1)))


def association_with(study: Study, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return each column's association, from 0 to 1, with a number."""
    # In blocks, because the measure is computed for every pair in a block; a costly factor goes alone.
    categorical, strength = study.categorical, np.zeros(len(study.names.columns))
    numeric = np.flatnonzero(~categorical)
    blocks = [*np.array_split(numeric, len(numeric) // 32 + 1), *np.flatnonzero(categorical)[:, None]]
    for block in blocks:
        columns = np.column_stack([target, study.X[:, block]])
        strength[block] = column_associations(columns, np.append(False, categorical[block]), weights)[0, 1:]
    return strength


def most_associated(study: Study, target: np.ndarray, weights: np.ndarray) -> str | None:
    """Name the column that is most associated with a number, if any is at all."""
    strength = association_with(study, target, weights)
    return study.names.columns[strength.argmax()].name if strength.any() else None
