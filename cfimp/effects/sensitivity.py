"""How the average effect stands up to trimming by propensity, and to unmeasured confounding (the E-value).

References
----------
VanderWeele and Ding (2017). Sensitivity analysis in observational research: introducing the E-value. Annals
    of Internal Medicine 167(4).
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from cfimp.base.arrays import Floats
from cfimp.effects.averages import average_effect, risk_ratio
from cfimp.effects.estimates import Estimate, estimate_table
from cfimp.effects.rubin import pooled
from cfimp.effects.subgroups import is_comparable
from cfimp.study.scores import Scores

# Arms that do not overlap at all can give any effect. Its E-value stops here, short of overflow.
MAX_LOG_RATIO = 300.0


def sensitivity(copies: Sequence[Scores], level: float) -> pd.DataFrame:
    """Return the effect and its E-values in the rows that each amount of trimming keeps.

    They are pooled over any imputed `copies`. A trim that leaves nothing to compare has no row.
    """
    effects, ratios, sizes = {}, {}, []
    trims = [scores.design.treatment.trimmed(scores.data) for scores in copies]
    for trim in trims[0]:
        parts = [scores.subset(kept[trim]) for scores, kept in zip(copies, trims, strict=True)]
        if all(is_comparable(part.data) for part in parts):
            effects[trim], found = (
                pooled(list(map(average_effect, parts))),
                list(filter(None, map(risk_ratio, parts))),
            )
            ratio = pooled(found) if len(found) == len(parts) else None
            ratios[trim] = _log_ratios(ratio, effects[trim], copies[0], level)
            sizes.append(round(np.mean([part.data.n for part in parts])))
    table = estimate_table(effects, level, "trim").assign(n=sizes)
    table["e_value"] = [e_value(estimate) for estimate, _, _ in ratios.values()]
    table["e_value_limit"] = [e_value(max(low, -high, 0)) for _, low, high in ratios.values()]
    return table


def e_value(log_ratio: float) -> float:
    """Return the E-value: the least risk ratio, with treatment and outcome, that could explain one away.

    Examples
    --------
    >>> round(e_value(np.log(2)), 2)
    3.41
    """
    ratio = np.exp(min(abs(log_ratio), MAX_LOG_RATIO))
    return float(ratio + np.sqrt(ratio * (ratio - 1)))


def _log_ratios(ratio: Estimate | None, effect: Estimate, scores: Scores, level: float) -> Floats:
    """Return the log risk ratio and its limits, or without one, their approximation from `effect`."""
    values = estimate_table({0: ratio or effect}, level)[["estimate", "conf_low", "conf_high"]].to_numpy()[0]
    if ratio is not None:
        with np.errstate(divide="ignore"):
            return np.log(values)
    return values * log_ratio_per_effect(scores)


def log_ratio_per_effect(scores: Scores) -> float:
    """Return the log risk ratio that an effect of 1 amounts to; for a dose, over one standard deviation."""
    data, design = scores.data, scores.design
    y, weights = data.y, data.weights
    if not design.outcome.mean_is_probability:  # adjusted outcomes have the right mean, but too much spread
        y, weights = np.nan_to_num(data.seen), weights * ~np.isnan(data.seen)
    return design.treatment.step(data) * design.outcome.log_ratio_per_unit(y, weights)
