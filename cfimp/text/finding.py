"""The one finding on variation, chosen from the evidence as a whole, and the passage for each kind."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np

from cfimp.effects.estimates import SIGNIFICANCE
from cfimp.text import numbers
from cfimp.text.contrast import CLEAR_GAP, Contrast
from cfimp.text.phrases import NOT_DETECTED, NOT_TESTED, capitalised, joined
from cfimp.text.subgroups import Block

NAMED = 3  # findings in a sentence, and variables of one finding


class Finding(NamedTuple):
    """Its ``kind``, the ``claim``, a sentence of ``detail``, and the subgroups that are ``quoted`` there."""

    kind: Literal["untested", "none", "risk", "differs", "planned", "varies", "other scale"]
    claim: str
    detail: str = ""
    quoted: Block | None = None

    @property
    def is_something(self) -> bool:
        """Whether any variation is claimed."""
        return self.kind not in ("untested", "none")


def finding_of(contrast: Contrast, planned: Sequence[Block] = ()) -> Finding:
    """Choose it, given the subgroups that were prespecified."""
    verdict, words, p = contrast.verdict, contrast.words, numbers.p_clause(contrast.verdict.p_value)
    scales = contrast.fit.scales().iloc[: 1 if contrast.matched or not verdict.tested else None]
    is_more = contrast.modifiers and scales["detected"].get("ratio", True)  # than a constant ratio implies
    if contrast.by_risk and (words.design.outcome.risk_gradient or not is_more):
        relative = on_scale(contrast, "ratio") if "ratio" in scales.index else ""
        return Finding("risk", along_risk(contrast), along(contrast, also=True) if is_more else relative)
    if contrast.modifiers or (verdict.detected and contrast.only_variable):
        quoted = contrast.quoted
        return Finding(
            "differs", along(contrast, test=f" ({p})"), quoted.quotation(words) if quoted else "", quoted
        )
    if firm := holding(planned):
        return Finding("planned", as_planned(planned), firm[0].quotation(words), firm[0])
    if verdict.detected:
        return Finding(
            "varies", f"The effect varied ({p}), but no one characteristic was shown to account for that."
        )
    if scales["detected"].any():
        own, other = (on_scale(contrast, str(kind)) for kind in scales.index)
        return Finding("other scale", f"{own[:-1]}, but t{other[1:]}")
    if not verdict.tested:
        return Finding("untested", f"{capitalised(NOT_TESTED)}, because the study is too small.")
    return Finding("none", f"{capitalised(NOT_DETECTED)} ({p}).", missable(contrast))


def on_scale(contrast: Contrast, scale: str) -> str:
    """State the verdict on one scale."""
    p_value, detected = contrast.fit.scales().loc[scale]
    effect = "relative effect" if scale == "ratio" else "absolute effect"
    return f"The {effect} {'varied' if detected else 'was not shown to vary'} ({numbers.p_clause(p_value)})."


def missable(contrast: Contrast) -> str:
    """Say how large a difference the study could have missed."""
    if not math.isfinite(size := contrast.detectable):
        return ""
    gap = contrast.words.effect_scale.gap(size)
    measure = "" if contrast.win_odds is None else f" in the {contrast.words.effect_scale.name}"
    return f"The study could have missed a difference between subgroups of {gap}{measure}."


def along(contrast: Contrast, most: int = NAMED, also: bool = False, test: str = "") -> str:
    """Name the variables of the findings, and no other."""
    words, findings = contrast.words, list(contrast.findings["variables"]) or [contrast.only_variable]
    # Where both scales vary, they need not do so with the same characteristics.
    is_ambiguous = words.design.outcome.ratio_row and len(contrast.fit.scales()) > 1 and not contrast.matched
    subject = f"The {words.effect_scale.name if is_ambiguous else 'effect'}"
    subject += " also" * also
    if contrast.matched and not contrast.matched.is_tested:
        subject = f"A test that is unreliable for matched sets suggests that {subject.lower()}"
    if len(findings) == 1 and len(findings[0]) > 1:
        first, others = words.mention(findings[0][0]), _any_of(contrast, findings[0][1:])
        return f"{subject} varied{test}, most likely with {first}, though {others} may account for it."
    names = [
        ("either " if len(own) > 1 else "") + _any_of(contrast, own)
        for own in sorted(findings, key=lambda own: len(own) > 1)
    ]
    return f"{subject} {'varied' if is_ambiguous else 'differed'} with {joined(names, most)}{test}."


def _any_of(contrast: Contrast, variables: Sequence[str]) -> str:
    return joined([contrast.words.mention(name) for name in variables], NAMED, "or")


def along_risk(contrast: Contrast) -> str:
    """Give the difference in the lowest and the highest quarter of baseline risk."""
    words, study, sign = contrast.words, contrast.fit.study, contrast.sign
    outcome, shown = words.design.outcome, words.on("difference")
    ends = contrast.baseline_risk("difference").iloc[[0, -1]].iloc[:: outcome.risk_gradient or 1]
    basis, quarter = "baseline risk", "at lowest risk"
    if not outcome.risk_gradient:
        basis, quarter = (
            f"the {outcome.noun} predicted {words.with_arm(words.arms[-1].level)}",
            "predicted lowest",
        )
    rows, claim = [row for _, row in ends.iterrows()], "The effect differed"
    if sign and (sign * ends["estimate"] >= -CLEAR_GAP * ends["std_error"]).all():
        effect = "effect" if study.benefit is None else "benefit" if sign == study.better else "harm"
        claim = f"The absolute {effect} {'rose' if sign * np.diff(ends['estimate']) > 0 else 'fell'}"
    decimals = max(shown.decimals(ends), 1) if words.design.has_risks else shown.decimals(ends)
    p = numbers.p_clause(contrast.fit.scales()["p_value"]["difference"])
    return (
        f"{claim} with {basis} ({p}): the difference was {shown.phrase(rows[0], decimals)} in the quarter "
        f"{quarter}, and {shown.cell(rows[1], decimals)} in the highest."
    )


def adjusted_p(block: Block, planned: Sequence[Block]) -> float:
    """Return the p-value of a prespecified interaction, allowing for their number."""
    return min(block.p_value * len(planned) * block.fit.study.comparisons, 1)


def holding(planned: Sequence[Block]) -> list[Block]:
    """Return the prespecified interactions that hold, the clearest first."""
    firm = (block for block in planned if adjusted_p(block, planned) < SIGNIFICANCE)
    return sorted(firm, key=lambda block: block.p_value)


def as_planned(planned: Sequence[Block]) -> str:
    """Name those."""
    tests = [f"{one.mention} ({numbers.p_clause(adjusted_p(one, planned))})" for one in holding(planned)]
    if len(planned) == 1:
        return f"In the one prespecified comparison, the effect differed by {tests[0]}."
    count = numbers.spelt(len(planned), "prespecified comparison").lower()
    return f"Allowing for {count}, the effect differed by {joined(tests, NAMED)}."
