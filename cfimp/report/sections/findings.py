"""Page one: the average effect, the verdict, the leading variables and the limits, in plain words."""

import textwrap

from cfimp.model.caveats import Caveat
from cfimp.model.fitted import Fit
from cfimp.report import numbers
from cfimp.report.blocks import Content
from cfimp.report.sections.caveats import TITLES
from cfimp.report.sections.importance import importance_picture
from cfimp.report.selection import levels_of, supported_terms
from cfimp.report.wording import SIGNIFICANCE, Wording, listing

#: What fits on one page beside the text: rows of the figure, names in a sentence, warnings, and their length.
FIGURE_ROWS = 8
NAMES = 3
MEMBERS = 5
WARNINGS = 4
WARNING_LENGTH = 260
#: Levels with a smaller share of the rows are not quoted: their extremes would be mostly chance.
QUOTED_SHARE = 0.03
CHECKS = {"calibration": "the calibration slope", "rate": "the targeting curve"}
#: Warnings whose own message needs terms that page one has not explained.
PLAIN_WARNINGS = {
    "overlap": "For some rows the covariates almost decide the treatment, so their effect is extrapolated.",
    "correlated_inputs": "Some variables stand in for each other, so each can look unimportant alone.",
    "forest_noise": "The method averages random decision trees, and had too few for a stable ranking.",
    "poor_centering": "The adjustment for covariates fitted poorly, which can bias the effect and ranking.",
    "small_sample": "With so few rows, variation is hard to detect and the ranking is unstable.",
}


def build(fit: Fit, words: Wording) -> Content:
    """Gather page one."""
    warnings = [c for c in fit.caveats if c.level == "warning" and c.code != "no_heterogeneity"]
    leader = str(fit.importance().index[0])
    return {
        "average": average_sentence(fit, words),
        "risks": risks_sentence(fit),
        "verdict": verdict_sentence(fit),
        "dissent": len(dissenting_checks(fit)),
        "ranking": _ranking(fit, words),
        "members": words.members(leader, MEMBERS),
        "leader": leader,
        "direction": _direction(fit, words),
        "figure": importance_picture(fit, words, "findings", FIGURE_ROWS, intervals=False),
        "warnings": [(TITLES[caveat.code], _plain(caveat)) for caveat in warnings[:WARNINGS]],
        "more_warnings": len(warnings[WARNINGS:]),
    }


def average_sentence(fit: Fit, words: Wording) -> str:
    """State the average effect, with a direction only if its interval excludes zero."""
    row = fit.ate().loc["all"].squeeze()
    amount = words.amount(row["estimate"], row["std_error"])
    sentence = (
        f"The estimated average effect on {words.measure} is {amount} "
        f"(95% confidence interval {words.limits(row)})"
    )
    if row["conf_low"] <= 0 <= row["conf_high"]:
        return f"{sentence}. The interval includes zero, so the direction of the effect is not established."
    direction = "higher" if row["estimate"] > 0 else "lower"
    subject = "risk" if fit.study.binary_outcome else "outcome"
    return (
        f"{sentence}: the {subject} is {direction} with {'a larger dose' if fit.study.dose else 'treatment'}."
    )


def risks_sentence(fit: Fit) -> str:
    """State a binary outcome's adjusted risks and their ratio; nothing for other outcomes."""
    effects = fit.ate()
    if "risk_ratio" not in effects.index:
        return ""
    risks, ratio = fit.risks()["estimate"], effects.loc["risk_ratio"].squeeze()
    decimals = max(2, numbers.decimals_for(ratio["std_error"]) - 1)
    return (
        f"The risk would be {numbers.percent(risks['treated'], 1)} if all were treated and "
        f"{numbers.percent(risks['control'], 1)} if none were: a risk ratio of "
        f"{numbers.number(ratio['estimate'], decimals)} "
        f"({numbers.interval(ratio['conf_low'], ratio['conf_high'], decimals)})."
    )


def verdict_sentence(fit: Fit) -> str:
    """State whether variation was detected. Not detected is never worded as absent."""
    p = numbers.p_clause(fit.heterogeneity()["p_value"]["sequential"])
    if fit.heterogeneity_detected:
        return f"There is evidence that the effect varies ({p})."
    return f"No variation in the effect was detected ({p})."


def dissenting_checks(fit: Fit) -> list[str]:
    """Name the other tests of variation that disagree with the verdict."""
    rejects = fit.heterogeneity()["p_value"] < SIGNIFICANCE
    return [name for test, name in CHECKS.items() if rejects[test] != fit.heterogeneity_detected]


def _ranking(fit: Fit, words: Wording) -> str:
    importance = fit.importance()["importance"]
    supported = supported_terms(fit).index
    shown = supported if len(supported) else importance.index[:1]
    named = listing([f"{words.term(t)} at {numbers.number(importance[t])}" for t in shown], NAMES)
    highest = f"The {'highest is' if len(importance) > 1 else 'only one ranked is'} {named}"
    if not fit.heterogeneity_detected:
        return (
            "With no variation detected, the ranking is exploratory and may reflect chance alone. "
            f"{highest}, but that is not evidence that it changes the effect."
        )
    if not fit.inference:
        return f"{highest}. Single variables were not tested in this analysis."
    if not len(supported):
        return (
            f"{highest}, but no variable or group has clear evidence of its own once the number of "
            "tests is allowed for. The ranking is tentative."
        )
    rest = " For the others the evidence is not clear." if len(supported) < len(importance) else ""
    return f"Allowing for the number of tests, the evidence supports {named}.{rest}"


def _direction(fit: Fit, words: Wording) -> str:
    """Give the range of effects across the leading variable with evidence behind it."""
    supported = supported_terms(fit).index
    if not len(supported):
        return ""
    own = fit.importance(by="variable")["importance"]
    variable = str(own.loc[list(fit.study.terms[supported[0]])].idxmax())
    levels = levels_of(fit, variable)
    levels = levels[levels["n"] >= QUOTED_SHARE * fit.n].sort_values("estimate")
    if len(levels) < 2:
        return ""
    low, high = (
        f"{words.amount(row['estimate'], row['std_error'])} where it is {row.name}"
        for row in (levels.iloc[0], levels.iloc[-1])
    )
    return f"In exploratory subgroups of {words.term(variable)}, the estimate is {low}, and {high}."


def _plain(caveat: Caveat) -> str:
    return PLAIN_WARNINGS.get(caveat.code) or textwrap.shorten(
        caveat.message, WARNING_LENGTH, placeholder=" …"
    )
