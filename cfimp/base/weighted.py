"""Weighted sums, means and spreads, by row or by independent unit: a cluster, or else a row."""

import numpy as np
from scipy.sparse import coo_array, csc_array
from scipy.sparse.csgraph import connected_components

FEW_VALUES = 64  # are found sooner by searching than by sorting the rows


def coded(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each value's position among the distinct ones, in their order, and the counts of those."""
    if values.dtype.kind == "i" and len(values) and values.min() >= 0 and values.max() < 4 * len(values):
        counts = np.bincount(values)
        return (np.cumsum(counts > 0) - 1).take(values), counts[counts > 0]
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= FEW_VALUES and values.dtype.kind in "fiu":
        return np.searchsorted(distinct, values), counts
    return np.unique(values, return_inverse=True)[1], counts


def unit_codes(n: int, cluster: np.ndarray | None) -> np.ndarray:
    """Number the independent units from 0: clusters when there are some, else rows."""
    return np.arange(n) if cluster is None else coded(cluster)[0]


def unit_sums(values: np.ndarray, cluster: np.ndarray | None) -> np.ndarray:
    """Add up `values` within each independent unit."""
    return values if cluster is None else np.bincount(unit_codes(len(values), cluster), values)


def row_weights(n: int, weights: np.ndarray | None) -> np.ndarray:
    """Return the weights scaled to a mean of 1, or ones."""
    return np.ones(n) if weights is None else weights / weights.mean()


def effective_rows(weights: np.ndarray) -> float:
    """Return Kish's number of equally weighted rows that carry as much information."""
    return float(weights.sum() ** 2 / np.sum(weights**2))


def effective_units(weights: np.ndarray, cluster: np.ndarray | None) -> float:
    """Return the number of units of equal size that carry as much information as these."""
    return effective_rows(unit_sums(weights, cluster))


def by_group(codes: np.ndarray, weights: np.ndarray, groups: int | None = None) -> csc_array:
    """Return the matrix that takes rows to their groups' weighted sums."""
    shape = None if groups is None else (groups, len(codes))
    return csc_array((weights, codes, np.arange(len(codes) + 1)), shape)


def group_means(values: np.ndarray, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return, for each row, the weighted mean of its group; 0 for a group with no weight."""
    total = np.bincount(codes, weights).astype(float)
    total[total <= 0] = 1
    if values.ndim == 1:
        return (np.bincount(codes, weights * values) / total)[codes]
    return (by_group(codes, weights, len(total)) @ values / total[:, None])[codes]


def joint_codes(*columns: np.ndarray) -> np.ndarray:
    """Number the combinations of some columns' values from 0, in their order. Missing is a value."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        if codes.max(initial=0) + 1 >= len(codes):  # every row has its own code already
            break
        column_codes = coded(column)[0]
        codes = coded(codes * (column_codes.max() + 1) + column_codes)[0]
    return codes.astype(np.int64)


def joined_units(units: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Number the units anew, as one wherever their rows share a link. A negative link joins nothing."""
    count, linked = units.max() + 1, links >= 0
    size = count + links.max() + 1
    graph = coo_array((np.ones(linked.sum()), (units[linked], count + links[linked])), shape=(size, size))
    return joint_codes(connected_components(graph, directed=False)[1][units])


def varies_within(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Return the rows whose group has more than one value."""
    example = np.empty(codes.max() + 1)
    example[codes] = values
    return (np.bincount(codes, values != example[codes]) > 0)[codes]


def unit_variances(loading: np.ndarray, errors: np.ndarray, cluster: np.ndarray | None) -> np.ndarray:
    """Return each unit's expected share of the variance of a sum of `errors`.

    Row i's error is taken to be `loading[i]` times a noise of variance 1, and the noises of one cluster to
    be equally correlated. That correlation is estimated, with equal weight for each cluster.
    """
    independent = unit_sums(loading**2, cluster)
    if cluster is None:
        return independent
    whole = unit_sums(np.abs(loading), cluster) ** 2
    shared, scale = whole - independent, 1 / np.where(whole > 0, whole, np.inf)
    expected = np.sum(scale * shared) * np.sum(errors**2)
    if not expected > 0:
        return independent
    products = unit_sums(errors, cluster) ** 2 - unit_sums(errors**2, cluster)
    return independent + np.clip(np.sum(scale * products) * independent.sum() / expected, 0, 1) * shared


def moments(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the mean and standard deviation where observed; NaN if that is nowhere."""
    rows = ~np.isnan(values) & (weights > 0)
    if not rows.any():
        return np.nan, np.nan
    values, shares = values[rows], weights[rows] / weights[rows].sum()
    if np.ptp(values) == 0:
        return float(values[0]), 0.0
    mean = np.sum(shares * values)
    return float(mean), float(np.sqrt(np.sum(shares * (values - mean) ** 2) / (1 - np.sum(shares**2))))


def standardize(difference: float, sd1: float, sd0: float) -> float:
    """Return a difference between two groups in their pooled standard deviation."""
    pooled = np.sqrt((sd1**2 + sd0**2) / 2)
    if pooled == 0:  # constant within each arm: the same in both, or a perfect separation
        return 0.0 if difference == 0 else float(np.copysign(np.inf, difference))
    return float(difference / pooled)


def correlation(values: np.ndarray, other: np.ndarray, weights: np.ndarray) -> float:
    """Return the correlation where `values` is observed; 0 if either side is constant there."""
    rows = ~np.isnan(values) & (weights > 0)
    if not rows.any() or np.ptp(values[rows]) == 0 or np.ptp(other[rows]) == 0:
        return 0.0
    covariance = np.cov(values[rows], other[rows], aweights=weights[rows], ddof=0)
    return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))


def standard_deviation(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the standard deviation of complete values."""
    return float(np.sqrt(np.cov(values, aweights=weights)))


def centred_ranks(values: np.ndarray) -> np.ndarray:
    """Return ranks as shares of 1, less their median. Ties share one, and a missing value has 0."""
    known, ranks = ~np.isnan(values), np.zeros(len(values))
    codes, counts = coded(values[known])
    ranks[known] = ((np.cumsum(counts) - counts / 2) / known.sum())[codes]
    return ranks - known * np.median(ranks[known])
