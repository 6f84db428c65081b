"""An estimate, its interval and its test, and the table in which every estimate is shown."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import stdtr, stdtrit

from cfimp.base.errors import CfimpError

#: The level of every test that is called a finding. It matches the 95% intervals, and journals' convention.
SIGNIFICANCE = 0.05
SMALLEST_INVERTED_P = 1e-15  # a level any nearer to 1 is 1 in floating point
USUAL_LEVEL = 0.95  # the standard error that is shown is the one that would give this interval's width


class Estimate(NamedTuple):
    """A value, its standard error, and the degrees of freedom of its t distribution.

    The interval and the test of a ``ratio`` are made on the log scale. Where a standard error is no guide,
    ``limits`` gives the interval at any level, and the test is the one that agrees with it.
    """

    value: float
    std_error: float
    df: float = np.inf
    ratio: bool = False
    limits: Callable[[float], tuple[float, float]] | None = None

    @property
    def one_sided_p(self) -> float:
        """The p-value against a true value of 0 or less."""
        return float(stdtr(self.df, -self.value / self.std_error)) if self.std_error > 0 else 1.0


def critical_value(level: float, df: Any = np.inf) -> Any:
    """Return the multiple of a standard error that gives a two-sided interval at ``level``."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise CfimpError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    return stdtrit(df, (1 + level) / 2)


def widened(estimate: Estimate, error: float) -> Estimate:
    """Return an estimate with a further, independent source of error, which is normal."""
    if not error:
        return estimate
    value, exact = estimate.value, estimate.limits

    def limits(level: float) -> tuple[float, float]:
        assert exact is not None
        to, back, slope = (np.log, np.exp, 1 / value) if estimate.ratio else (np.positive, np.positive, 1.0)
        with np.errstate(divide="ignore", over="ignore"):
            below, above = np.hypot(to(exact(level)) - to(value), critical_value(level) * error * slope)
            return float(back(to(value) - below)), float(back(to(value) + above))

    total = float(np.hypot(estimate.std_error, error))
    df = (
        estimate.df * (total / estimate.std_error) ** 4 if estimate.std_error > 0 else np.inf
    )  # Satterthwaite
    return Estimate(value, total, df, estimate.ratio, None if exact is None else limits)


def interval_columns(
    value: np.ndarray, std_error: np.ndarray, df: Any, level: float
) -> dict[str, np.ndarray]:
    """Return the five columns of an estimate, with a two-sided test of 0."""
    margin = critical_value(level, df) * std_error
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.where((value == 0) & (std_error == 0), 0, np.abs(value) / std_error)
    return {
        "estimate": value,
        "std_error": std_error,
        "conf_low": value - margin,
        "conf_high": value + margin,
        "p_value": 2 * stdtr(df, -statistic),
    }


def estimate_table(rows: Mapping[Any, Estimate], level: float, name: str | None = None) -> pd.DataFrame:
    """Return one row for each estimate, in an index called ``name``."""
    value, std_error, df = np.array([row[:3] for row in rows.values()], dtype=float).reshape(-1, 3).T
    table = pd.DataFrame(interval_columns(value, std_error, df, level), index=pd.Index(list(rows), name=name))
    if (ratio := np.array([row.ratio and row.limits is None for row in rows.values()], bool)).any():
        logs = interval_columns(np.log(value[ratio]), std_error[ratio] / value[ratio], df[ratio], level)
        table.loc[ratio, "p_value"] = logs["p_value"]
        with np.errstate(over="ignore"):
            for limit in ("conf_low", "conf_high"):
                table.loc[ratio, limit] = np.exp(logs[limit])
    for at, row in enumerate(rows.values()):
        if row.limits is not None:
            table.iloc[at, 2:] = [*row.limits(level), _inverted_p(row.limits, float(row.ratio))]
    return table


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """Turn estimates of log ratios into those of ratios. The test stays that of a ratio of 1."""
    with np.errstate(over="ignore"):
        ratios = table.assign(**{name: np.exp(table[name]) for name in ("estimate", "conf_low", "conf_high")})
    return ratios.assign(std_error=ratios["estimate"] * table["std_error"])


def _inverted_p(limits: Callable[[float], tuple[float, float]], null: float) -> float:
    """Return one less the level at which an interval reaches `null`."""

    def outside(log_p: float) -> float:
        low, high = limits(-np.expm1(log_p))
        return max(low - null, null - high)

    least, most = np.log(SMALLEST_INVERTED_P), -SMALLEST_INVERTED_P
    if np.isnan(outside(most)):
        return np.nan
    if outside(most) <= 0 or outside(least) > 0:
        return 1.0 if outside(most) <= 0 else SMALLEST_INVERTED_P
    return float(np.exp(brentq(outside, least, most)))


def degrees_of_freedom(cluster: np.ndarray | None) -> float:
    """Return the degrees of freedom of the reference t distribution."""
    return np.inf if cluster is None else max(len(np.unique(cluster)) - 1, 1)


def on_even_scale(estimate: Estimate) -> tuple[float, float]:
    """Return a value and its standard error, on the scale on which its interval is even."""
    if not estimate.ratio:
        return estimate.value, estimate.std_error
    with np.errstate(divide="ignore", invalid="ignore"):
        if estimate.limits is None:
            return np.log(estimate.value), estimate.std_error / estimate.value
        width = np.ptp(np.log(estimate.limits(USUAL_LEVEL)))
        return np.log(estimate.value), width / 2 / critical_value(USUAL_LEVEL)
