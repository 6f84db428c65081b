"""The test for interaction, that some subgroups have the same effect: Welch's analysis of variance.

References
----------
Welch (1951). On the comparison of several mean values: an alternative approach. Biometrika 38.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc

from cfimp.base.arrays import Floats
from cfimp.effects.few_events import USUAL_LEVEL
from cfimp.effects.uncertainty import Estimate, critical_value


def equality_p(estimates: Sequence[Estimate], sizes: Floats, by_unit: Floats | None, shared: Floats) -> float:
    """Return the p-value of Welch's analysis of variance, on the log scale for ratios; NaN if there is none.

    Each estimate rests on `sizes` rows. If they share clusters or strata, ``by_unit[estimate, unit]`` is each
    unit's part in each error, and gives their correlation. ``shared[estimate, source]`` is the part of
    each standard error, from 0 to 1, that comes from a source other than sampling, which all have in common.
    """
    values, errors = np.array([on_even_scale(estimate) for estimate in estimates]).reshape(-1, 2).T
    usable = np.isfinite(values) & np.isfinite(errors)
    if (count := int(usable.sum())) < 2:
        return np.nan
    degrees = np.minimum([estimate.df for estimate in estimates], sizes - 1)[usable]
    values, errors, correlation = values[usable], errors[usable], np.eye(count)
    if by_unit is not None:
        directions = by_unit[usable] / np.maximum(
            np.linalg.norm(by_unit[usable], axis=1, keepdims=True), 1e-300
        )
        correlation = np.where(correlation, 1, directions @ directions.T)
    independent = np.array_equal(correlation, np.eye(count))
    sampled = np.sqrt(np.maximum(1 - np.sum(shared[usable] ** 2, axis=1), 0))
    correlation = correlation * np.outer(sampled, sampled) + shared[usable] @ shared[usable].T
    differences, largest = np.diff(np.eye(count), axis=0), errors.max()
    covariance = differences @ (correlation * np.outer(errors / largest, errors / largest)) @ differences.T
    if np.linalg.matrix_rank(covariance, hermitian=True) < count - 1:
        return np.nan
    gaps = differences @ values / largest
    statistic = gaps @ np.linalg.solve(covariance, gaps) / (count - 1)
    shares = (largest / errors) ** 2 / np.sum((largest / errors) ** 2)
    doubt = np.sum((1 - shares) ** 2 / degrees) / (count**2 - 1)
    p_value = fdtrc(count - 1, 1 / (3 * doubt), statistic / (1 + 2 * (count - 2) * doubt))
    if by_unit is None or independent:
        return float(p_value)
    # A covariance that is estimated from a few units also calls for Hotelling's allowance.
    units = min(np.count_nonzero(by_unit.any(axis=0)) - 1, max(np.median(degrees), count))
    left = units - count + 2
    return float(max(p_value, fdtrc(count - 1, left, statistic * left / units))) if left > 0 else np.nan


def on_even_scale(estimate: Estimate) -> tuple[float, float]:
    """Return a value and its standard error, on the scale on which its interval is even."""
    if not estimate.ratio:
        return estimate.value, estimate.std_error
    with np.errstate(divide="ignore", invalid="ignore"):
        if estimate.limits is None:
            return np.log(estimate.value), estimate.std_error / estimate.value
        width = np.ptp(np.log(estimate.limits(USUAL_LEVEL)))
        return np.log(estimate.value), width / 2 / critical_value(USUAL_LEVEL)
