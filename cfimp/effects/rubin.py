"""Rubin's rules: one estimate from those of each imputed copy of the data.

References
----------
Barnard and Rubin (1999). Small-sample degrees of freedom with multiple imputation. Biometrika 86(4).
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
from scipy.special import ndtr, ndtri, stdtr

from cfimp.base.arrays import Floats
from cfimp.effects.estimates import Estimate, critical_value

K = TypeVar("K")
P_RANGE = (1e-300, 1 - 1e-15)  # so that each p-value has a finite z


def between(values: Floats) -> Floats:
    """Return each copy's part in the error that imputation adds. The squares add up to its variance."""
    count = len(values)
    return (values - values[0] - np.mean(values - values[0], axis=0)) * np.sqrt(
        (1 + 1 / count) / max(count - 1, 1)
    )


def rubin(values: Floats, errors: Any, degrees: float = np.inf) -> tuple[Any, Any, Any]:
    """Return the value, its standard error and its degrees of freedom. The first axis is that of the copies.

    `degrees` are those that complete data would have. Where all copies agree, nothing changes.
    """
    if len(values) == 1:
        return values[0], errors[0], degrees
    added = np.sum(between(values) ** 2, axis=0)
    total = np.mean(np.square(errors), axis=0) + added
    with np.errstate(divide="ignore", invalid="ignore"):
        share = added / total
        observed = (1 - 2 / (degrees + 3)) * degrees * (1 - share)
        pooled_degrees = np.where(added > 0, 1 / (share**2 / (len(values) - 1) + 1 / observed), degrees)
    return values[0] + np.mean(values - values[0], axis=0), np.sqrt(total), np.maximum(pooled_degrees, 1)


def pooled_z(statistics: Floats) -> Floats:
    """Return normal statistics from each copy's, by Rubin's rules with a variance of 1 within copies."""
    value, error, degrees = rubin(statistics, np.ones_like(statistics))
    tail = stdtr(degrees, -np.abs(value) / error).clip(np.finfo(float).tiny)
    return np.where(np.isinf(degrees), value, -np.sign(value) * ndtri(tail))


def pooled(estimates: Sequence[Estimate]) -> Estimate:
    """Pool the copies' estimates of one thing; ratios on the log scale. Any exact limits are widened."""
    first = estimates[0]
    if len(estimates) == 1:
        return first
    values, errors, degrees = np.array([estimate[:3] for estimate in estimates], float).T
    ratio = any(estimate.ratio for estimate in estimates)
    to, back = (np.log, np.exp) if ratio else (np.positive, np.positive)
    values, errors = to(values), errors / (values if ratio else 1)
    value, error, df = map(float, rubin(values, errors, float(np.median(degrees))))

    def limits(level: float) -> tuple[float, float]:
        with np.errstate(divide="ignore", over="ignore"):
            margins = [
                np.full(2, critical_value(level, one.df) * own)
                if one.limits is None
                else to(one.limits(level)) - middle
                for one, middle, own in zip(estimates, values, errors, strict=True)
            ]
            added = critical_value(level, len(values) - 1) * np.linalg.norm(between(values))
            below, above = np.sqrt(np.mean(np.square(margins), axis=0) + added**2)
            return float(back(value - below)), float(back(value + above))

    is_exact = np.isfinite(error) and any(estimate.limits is not None for estimate in estimates)
    return Estimate(
        float(back(value)), error * (back(value) if ratio else 1), df, ratio, limits if is_exact else None
    )


def by_key(tables: Sequence[Mapping[K, Any]], pool: Callable[[list[Any]], Any]) -> dict[K, Any]:
    """Pool each entry that all copies have."""
    shared = (key for key in tables[0] if all(key in table for table in tables))
    return {key: pool([table[key] for table in tables]) for key in shared}


def pooled_rows(tables: Sequence[Mapping[K, Estimate]]) -> dict[K, Estimate]:
    """Pool each estimate that all copies have."""
    return by_key(tables, pooled)


def pooled_p(p_values: Sequence[float]) -> float:
    """Pool one-sided p-values through their z statistics."""
    if len(p_values) == 1:
        return p_values[0]
    return float(ndtr(pooled_z(ndtri(np.clip(p_values, *P_RANGE)))))


def pooled_curve(curves: Sequence[Mapping[float, Estimate]]) -> dict[float, Estimate]:
    """Pool curves at the points of the first. The others' points differ if their variable was imputed."""

    def at(point: float, curve: Mapping[float, Estimate]) -> Estimate:
        if point in curve:
            return curve[point]
        values, errors, degrees = np.array([estimate[:3] for estimate in curve.values()]).T
        value, error = (float(np.interp(point, list(curve), part)) for part in (values, errors))
        return Estimate(value, error, float(degrees[np.abs(np.array(list(curve)) - point).argmin()]))

    return {point: pooled([at(point, curve) for curve in curves]) for point in curves[0]}
