"""The sentence for a difference that follows baseline risk."""

import math

import numpy as np
import pandas as pd

from cfimp.effects.estimates import SIGNIFICANCE
from cfimp.text import numbers
from cfimp.text.phrases import capitalised
from cfimp.text.protocols import FittedContrast
from cfimp.text.subgroups import is_showable
from cfimp.text.wording import Wording

#: The standard errors by which a quarter's effect must differ from another's, or from 0, to count.
CLEAR_GAP = 1.0


def follows_risk(fit: FittedContrast) -> bool:
    """Say whether the difference between arms varies, and the risk test rejects."""
    varies = fit.study.design.treatment.arms and fit.scales()["detected"].get("difference")
    return bool(varies and fit._risk_p < SIGNIFICANCE / fit.study.comparisons)


def risk_sentence(fit: FittedContrast, words: Wording, average: pd.Series, table: pd.DataFrame) -> str:
    """Say who gains more, if the `table` of the quarters of risk bears that out; or else nothing.

    `average` is the average difference.
    """
    varies, ends, sign = fit.scales()["detected"], table.iloc[[0, -1]], np.sign(average["estimate"])
    (low, high), errors = sign * ends["estimate"], ends["std_error"].to_numpy()
    if not (is_showable(ends).all() and abs(high - low) > CLEAR_GAP * np.hypot(*errors)):
        return ""
    outcome, shown = words.design.outcome, words.on("difference")
    gradient, decimals = outcome.risk_gradient, shown.decimals(ends)
    decimals = max(decimals, 1) if words.design.has_risks else decimals
    first, last = (shown.phrase(row, decimals) for _, row in ends.iloc[:: gradient or 1].iterrows())
    if gradient:
        who = f"those at {'higher' if (high > low) == (gradient > 0) else 'lower'} risk"
        quarters = f"{first} in the quarter at lowest baseline risk, and {last} in the quarter at highest"
    else:
        who = f"those whose {outcome.noun} would otherwise be {'higher' if high > low else 'lower'}"
        quarters = f"{first} in the quarter where that is lowest, and {last} where it is highest"
    needed = ""
    if average["conf_low"] * average["conf_high"] <= 0 or ([low, high] < -CLEAR_GAP * errors).any():
        along = "baseline risk" if gradient else f"the {outcome.noun} expected without treatment"
        claim = f"the effect changes with {along}"
    else:
        is_harm = fit.study.benefit and sign != fit.study.better
        claim = f"{who} {'lose' if is_harm else 'gain'} more"
        if words.design.has_risks:
            lowest, highest = (_needed(row, sign) for _, row in ends.iterrows())
            name = "harm" if is_harm else "treat"
            needed = f" The number needed to {name} is {lowest} at lowest risk, and {highest} at highest."
        claim += ", if the change is for the better" if fit.study.benefit is None else ""
        if high > low and not varies.get("ratio", True):
            claim = f"as a constant {words.on('ratio').name} would imply, {claim}"
    return f"{capitalised(claim)}: the {shown.name} is {quarters}.{needed}"


def _needed(row: pd.Series, sign: float) -> str:
    """Write a number needed to treat for an effect of this `sign`, with its limits."""
    weakest, value, strongest = sorted(sign * row[["conf_low", "estimate", "conf_high"]])
    if strongest <= 0:
        return "not defined"
    least = numbers.count(math.ceil(1 / strongest))
    if weakest <= 0:
        return f"at least {least}"
    return f"{numbers.count(math.ceil(1 / value))} ({least} to {numbers.count(math.ceil(1 / weakest))})"
