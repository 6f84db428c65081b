"""Weighted means, spreads and correlations of columns that may have missing values."""

import numpy as np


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
    _, codes, counts = np.unique(values[known], return_inverse=True, return_counts=True)
    ranks[known] = ((np.cumsum(counts) - counts / 2) / known.sum())[codes]
    return ranks - known * np.median(ranks[known])
