"""How the average effect stands up to trimming, and to a confounder that was not measured."""

import numpy as np
import pandas as pd

from cfimp.estimate.effects import average_effect, risk_ratio
from cfimp.estimate.scores import Scores
from cfimp.estimate.subgroups import is_comparable
from cfimp.estimate.uncertainty import Estimate, critical_value, estimate_table

TRIMS = (0.0, 0.01, 0.05, 0.1)  # none, and the usual rules of thumb
# VanderWeele and Ding (2017): a standardised difference d is like a risk ratio of exp(0.91 d).
LOG_RATIO_PER_SD = 0.91
# Arms that do not overlap at all can give any effect. Its E-value stops here, short of overflow.
MAX_LOG_RATIO = 300.0


def sensitivity(scores: Scores, binary_outcome: bool, level: float) -> pd.DataFrame:
    """Return the effect and its E-values among the rows with a propensity from ``trim`` to 1 - ``trim``.

    A trim that leaves nothing to compare has no row, and a dose has only the untrimmed one.
    """
    kept = {0.0: np.ones(len(scores.y), bool)}
    if not scores.dose:
        kept = {trim: (scores.w_hat >= trim) & (scores.w_hat <= 1 - trim) for trim in TRIMS}
    kept = {trim: rows for trim, rows in kept.items() if is_comparable(scores, rows)}
    effects = {trim: average_effect(scores, rows) for trim, rows in kept.items()}
    table = estimate_table(effects, level, "trim")
    table["n"] = [int(rows.sum()) for rows in kept.values()]
    ratios = [_log_ratio(scores, rows, effects[trim], binary_outcome) for trim, rows in kept.items()]
    table["e_value"] = [e_value(ratio.value) for ratio in ratios]
    table["e_value_limit"] = [
        e_value(max(abs(ratio.value) - critical_value(level, ratio.df) * ratio.std_error, 0))
        for ratio in ratios
    ]
    return table


def e_value(log_ratio: float) -> float:
    """Return the least risk ratio, with both treatment and outcome, that could explain a ratio away.

    Examples
    --------
    >>> round(e_value(np.log(2)), 2)
    3.41
    """
    ratio = np.exp(min(abs(log_ratio), MAX_LOG_RATIO))
    return float(ratio + np.sqrt(ratio * (ratio - 1)))


def _log_ratio(scores: Scores, rows: np.ndarray, effect: Estimate, binary_outcome: bool) -> Estimate:
    if binary_outcome and not scores.dose and (ratio := risk_ratio(scores, rows)) is not None:
        return Estimate(np.log(ratio.value), ratio.std_error / ratio.value, ratio.df)
    step = _sd(scores.w, scores.weights) if scores.dose else 1.0
    scale = LOG_RATIO_PER_SD * step / _sd(scores.y, scores.weights)
    return Estimate(scale * effect.value, scale * effect.std_error, effect.df)


def _sd(values: np.ndarray, weights: np.ndarray) -> float:
    return float(np.sqrt(np.cov(values, aweights=weights)))
