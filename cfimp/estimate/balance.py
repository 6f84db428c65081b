"""How alike the arms are, before and after weighting."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from cfimp.estimate.folds import row_weights
from cfimp.estimate.scores import Scores
from cfimp.inputs.record import Study


def baseline_table(study: Study) -> pd.DataFrame:
    """Describe each covariate by arm, under the sampling weights. A dose is divided at its median."""
    weights = row_weights(study.n, study.weights)
    treated = _upper_arm(study)
    rows = []
    for name, level, values in _features(study):
        (mean1, sd1), (mean0, sd0) = _moments(values, weights * treated), _moments(values, weights * ~treated)
        difference = _standardize(mean1 - mean0, sd1, sd0)
        rows.append((name, level, mean1, sd1, mean0, sd0, int(np.isnan(values).sum()), difference))
    columns = "variable level treated_mean treated_sd control_mean control_sd missing std_difference"
    return pd.DataFrame(rows, columns=columns.split())


def balance(study: Study, scores: Scores) -> pd.DataFrame:
    """Return standardised differences, on one scale, without and with inverse-probability weights.

    For a dose they are correlations with the dose, and with the centred dose.
    """
    weights, treated = scores.weights, study.w == 1
    inverse = weights * np.abs(scores.balancing)
    names, rows = [], []
    for name, level, values in _features(study):
        names.append(f"{name}: {level}" if level else name)
        if study.dose:
            rows.append([_correlation(values, dose, weights) for dose in (scores.w, scores.w_c)])
            continue
        (mean1, sd1), (mean0, sd0) = _moments(values, weights * treated), _moments(values, weights * ~treated)
        after = _moments(values, inverse * treated)[0] - _moments(values, inverse * ~treated)[0]
        rows.append([_standardize(difference, sd1, sd0) for difference in (mean1 - mean0, after)])
    return pd.DataFrame(rows, index=pd.Index(names, name="covariate"), columns=["before", "after"])


def _upper_arm(study: Study) -> np.ndarray:
    if not study.dose:
        return study.w == 1
    median = np.median(study.w)
    return study.w > median if median < study.w.max() else study.w == median


def _features(study: Study) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield each number, with an empty level, and an indicator of each level of each factor."""
    for column, values in zip(study.columns, study.X.T, strict=True):
        if column.levels is None:
            yield column.name, "", values
        for code, level in enumerate(column.levels or ()):
            yield column.name, level, np.where(np.isnan(values), np.nan, values == code)


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """Return the mean and standard deviation where observed; NaN if that is nowhere."""
    rows = ~np.isnan(values) & (weights > 0)
    if not rows.any():
        return np.nan, np.nan
    values, shares = values[rows], weights[rows] / weights[rows].sum()
    if np.ptp(values) == 0:
        return float(values[0]), 0.0
    mean = np.sum(shares * values)
    return float(mean), float(np.sqrt(np.sum(shares * (values - mean) ** 2) / (1 - np.sum(shares**2))))


def _standardize(difference: float, sd1: float, sd0: float) -> float:
    pooled = np.sqrt((sd1**2 + sd0**2) / 2)
    if pooled == 0:  # constant within each arm: the same in both, or a perfect separation
        return 0.0 if difference == 0 else float(np.copysign(np.inf, difference))
    return float(difference / pooled)


def _correlation(values: np.ndarray, dose: np.ndarray, weights: np.ndarray) -> float:
    rows = ~np.isnan(values)
    if not rows.any() or np.ptp(values[rows]) == 0 or np.ptp(dose[rows]) == 0:
        return 0.0
    covariance = np.cov(values[rows], dose[rows], aweights=weights[rows], ddof=0)
    return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))
