"""How closely a study's columns are associated, and the groups of modifiers that could stand in for each
other.
"""

from collections.abc import Sequence
from hashlib import sha256
from os.path import commonprefix

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse import coo_array
from scipy.spatial.distance import squareform

from cfimp.base.arrays import Floats, Mask
from cfimp.base.names import no_yes
from cfimp.base.process import one_blas_thread
from cfimp.base.weighted import coded
from cfimp.columns.covariates import group_name
from cfimp.columns.values import Column
from cfimp.study.study import Study

# Two columns observed together on fewer rows can pass that threshold by chance.
MIN_SHARED_ROWS = 20
# Ranks lie in 0..1, so a variance under this is rounding error.
NO_VARIANCE = 1e-12

# Two unrelated columns that should be 1 together in this many rows are so in none once in 20,000 times.
EXPECTED_TOGETHER = 10
SHARED_LETTERS = 3  # at the start of two names, as in race_black and race_other

# At 0.5 a proxy hides a quarter of a linear modifier's importance.
GROUPING_THRESHOLD = 0.5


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
    ranks = np.array([_ranks(x, weights) for x in X.T]).T
    with one_blas_thread():
        values = _rank_correlations(ranks, observed, weights)
    many = np.array(
        [
            is_factor and len(np.unique(x)) > 2 + np.isnan(x).any()
            for x, is_factor in zip(X.T, categorical, strict=True)
        ]
    )
    if (two := categorical & ~many).any():  # both measures are then the correlation, with its bias taken off
        present = 1.0 * observed[:, slice(1) if observed.all() else slice(None)]
        sums, squares = (present.T * power @ present for power in (weights, weights**2))
        n = sums**2 / np.where(squares > 0, squares, 1)
        adjusted = (n >= 3) * (1 - (1 - values**2) * (n - 1) / np.maximum(n - 2, 1)).clip(0)
        values = np.where(two[:, None] | two, np.sqrt(adjusted), values)
    for i, j in np.argwhere(np.triu(many[:, None] | many, 1)):
        factor, other = (i, j) if categorical[i] else (j, i)
        rows = observed[:, i] & observed[:, j]
        if rows.sum() < MIN_SHARED_ROWS:
            continue
        codes = coded(X[rows, factor])[0]
        shares = weights[rows] / weights[rows].sum()
        if categorical[other]:
            square = _cramers_v_squared(codes, coded(X[rows, other])[0], shares)
        else:
            square = _correlation_ratio_squared(codes, ranks[rows, other], shares)
        values[i, j] = np.sqrt(max(square, 0))
    upper = np.triu(np.minimum(values, 1), 1)
    return upper + upper.T + np.eye(len(upper))


def _ranks(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return weighted mid-ranks in -0.5..0.5, and 0 where `x` is missing."""
    rows = ~np.isnan(x)
    codes = coded(x[rows])[0]
    mass = np.bincount(codes, weights[rows] / weights[rows].sum())
    ranks = np.zeros(len(x))
    ranks[rows] = (np.cumsum(mass) - mass / 2 - 0.5)[codes]
    return ranks


def _rank_correlations(ranks: np.ndarray, observed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if observed.all() and len(ranks) >= MIN_SHARED_ROWS:  # the ranks then have a mean of 0 in every pair
        covariance = ranks.T * (weights / weights.sum()) @ ranks
        spreads = np.where(np.diag(covariance) > NO_VARIANCE, np.sqrt(np.diag(covariance)), np.inf)
        return np.abs(covariance) / spreads / spreads[:, None]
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
        columns = np.vstack([target, study.X.T[block]]).T
        strength[block] = column_associations(columns, np.append(False, categorical[block]), weights)[0, 1:]
    return strength


def most_associated(study: Study, target: np.ndarray, weights: np.ndarray) -> str | None:
    """Name the column that is most associated with a number, if any is at all."""
    strength = association_with(study, target, weights)
    return study.names.columns[strength.argmax()].name if strength.any() else None


def dummy_sets(study: Study) -> list[tuple[str, ...]]:
    """Return the sets of modifiers of which no row has two.

    A set counts if every row has exactly one, or if its members exclude each other beyond chance, as they
    do when a reference level is left out. A member too rare to show that must be named like the others.
    """
    names, columns = [], []
    for name, (j, *_) in study.variables.items():
        if (ones := _indicator(study.names.columns[j], study.X[:, j])) is not None:
            names.append(name)
            columns.append(ones)
    if len(names) < 2:
        return []
    indicators = np.array(columns, np.float32)
    together, counts = indicators @ indicators.T, indicators.sum(axis=1, dtype=float)
    # Commonest first, since a rare column excludes many others by chance.
    sets, free = [], np.argsort(-counts, kind="stable").tolist()
    while free:
        first = free.pop(0)
        members = _exclusive(first, free, together)
        if (total := counts[members].sum()) < study.n:
            beyond_chance = counts * (total - counts) >= EXPECTED_TOGETHER * study.n
            alike = [len(commonprefix([names[first], name])) >= SHARED_LETTERS for name in names]
            members = [j for j in members if beyond_chance[j] or alike[j]]
            if len(members) < 2 or not beyond_chance[first]:
                continue
        sets.append(tuple(names[j] for j in sorted(members)))
        free = [j for j in free if j not in members]
    return sorted(sets, key=lambda members: names.index(members[0]))


def copy_sets(study: Study) -> list[tuple[str, ...]]:
    """Return the sets of modifiers that put the rows in one order, or in the same groups."""
    sets: dict[bytes, list[str]] = {}
    for name, (j, *others) in study.variables.items():
        x = study.X[:, j]
        codes, values = pd.factorize(x)
        if len(values) > 1 and not others:
            order = np.argsort(values) if len(values) > 2 and not study.categorical[j] else values[:0]
            order = order[::-1] if len(order) and order[0] > order[-1] else order
            sets.setdefault(sha256(codes.tobytes() + order.tobytes()).digest(), []).append(name)
    return [tuple(names) for names in sets.values() if len(names) > 1]


def _exclusive(first: int, candidates: Sequence[int], together: np.ndarray) -> list[int]:
    members = [first]
    for j in candidates:
        if not together[j, members].any():
            members.append(j)
    return members


def _indicator(column: Column, values: Floats) -> Mask | None:
    """Return where a column of 0 and 1, or of no and yes, says yes."""
    if column.levels is not None:
        pair = no_yes(column.levels)
        return None if pair is None else values == column.levels.index(pair[0])
    return values == 1 if np.array_equal(np.unique(values[~np.isnan(values)]), [0, 1]) else None


def propose_groups(study: Study) -> dict[str, tuple[str, ...]]:
    """Group the modifiers by average linkage on `associations`, cut at `GROUPING_THRESHOLD`.

    Parameters
    ----------
    study : Study

    Returns
    -------
    dict
        Groups of two or more variables, labelled as in a formula: ``"(age + smokeyrs)"``.
    """
    table = associations(study)
    if len(table) < 2:
        return {}
    tree = linkage(squareform(1 - table.to_numpy(), checks=False), method="average")
    labels = fcluster(tree, 1 - GROUPING_THRESHOLD, criterion="distance")
    groups = [tuple(table.index[labels == label]) for label in dict.fromkeys(labels)]
    return {group_name(group): group for group in groups if len(group) > 1}
