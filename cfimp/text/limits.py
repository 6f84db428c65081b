"""The limits of a study, the gravest first. Page one has the first three."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cfimp.base.fact import Fact
from cfimp.checks.adjustment import NoCounterparts, ScaleMatters
from cfimp.checks.covariates import CorrelatedModifiers, DummyColumns
from cfimp.checks.ranking import ForestNoise, NoHeterogeneity, NotTested
from cfimp.checks.strata import MatchedOnOutcome
from cfimp.designs.dose import FixedDose
from cfimp.designs.two_arms import WeakOverlap
from cfimp.text import numbers
from cfimp.text.answer import Answer
from cfimp.text.caveats import brief_of, title_of
from cfimp.text.contrast import Contrast
from cfimp.text.narrative import Narrative

#: Facts that the answer or another limit states, or that limit only the ranking.
ELSEWHERE = (NoHeterogeneity, NotTested, NoCounterparts, ForestNoise, CorrelatedModifiers, DummyColumns)
#: The codes of warnings that come after what the design assumes.
LESSER = ("missing_data", "small_sample", "few_clusters")
BRIEF_LENGTH = 170  # characters
NOTABLE_LOSS = 0.05  # the share of unknown outcomes from which they are a limit
MOST_TIMES = 20  # beyond which a covariate is too weak to be a measure


class Limit(NamedTuple):
    """A ``title``, a ``brief`` wording for page one, any ``full`` one, and any ``fact`` behind it."""

    title: str
    brief: str
    full: str = ""
    fact: Fact | None = None


def limits_of(answer: Answer) -> list[Limit]:
    """Return them all. What the design assumes is always among the first three."""
    narrative, grave, lesser = answer.narrative, list[Limit](), list[Limit]()
    for fact, caveat in narrative.caveats:
        if fact.serious and not isinstance(fact, (*ELSEWHERE, ScaleMatters)):
            is_lesser = fact.code in LESSER or isinstance(fact, WeakOverlap | FixedDose | MatchedOnOutcome)
            brief = brief_of(fact, caveat, narrative.words, BRIEF_LENGTH)
            (lesser if is_lesser else grave).append(Limit(title_of(fact), brief, caveat.prose, fact))
    grave = [*_population(narrative), *grave]
    return [*grave[:2], *_assumed(narrative), *grave[2:], *_sampling(narrative), *lesser, *_reading(answer)]


def _population(narrative: Narrative) -> Iterator[Limit]:
    words = narrative.words
    if any(isinstance(fact, NoCounterparts) for fact, _ in narrative.caveats) or narrative.redirected:
        brief = f"Some {words.participants} had no counterparts to be compared with, so "
        if words.is_targeted:
            brief += f"the results describe only {words.population()}."
        else:
            brief += "their effect is extrapolated."
        choice = " That choice was not prespecified." * narrative.redirected
        yield Limit("Population", brief + choice, narrative.population + choice)


def _assumed(narrative: Narrative) -> Iterator[Limit]:
    words, first = narrative.words, narrative.contrasts[0]
    if narrative.study.uptake:
        also = (
            "" if narrative.randomised else " It must also be as good as random, given the characteristics."
        )
        yield Limit(
            "The instrument",
            f"The compliers' effect assumes that {words.treatment} acted only through the treatment, and "
            f"made no one less likely to take it.{also}",
        )
    elif not narrative.randomised:
        brief = "The effects are causal only if no confounder went unmeasured."
        if not narrative.several and (bounds := first.bounds) and "times" in bounds:
            size = (
                strength(first, bounds) if bounds["times"] < MOST_TIMES else "far stronger than any measured"
            )
            brief += f" To undo the average effect, such a confounder would have to be {size}."
        yield Limit("Confounding", brief)


def strength(contrast: Contrast, bounds: dict[str, float]) -> str:
    """Say how strong a confounder must be to undo an effect, beside the strongest that was measured."""
    name, times = contrast.words.mention(contrast.fit._strongest_confounder), bounds["times"]
    size = (
        f"{numbers.number(times, int(times < 10))} times"
        if times >= 0.95
        else "under a tenth"
        if times < 0.095
        else numbers.percent(round(times, 1))
    )
    return f"{size} as strong as {name}, the strongest measured"


def _sampling(narrative: Narrative) -> Iterator[Limit]:
    words, study = narrative.words, narrative.study
    if (prevalence := study.sampling.prevalence) is not None:
        yield Limit(
            "Prevalence", f"Every risk assumes that {100 * prevalence:g}% of the population are cases."
        )
    count = max(int(np.isnan(contrast.fit.study.seen).sum()) for contrast in narrative.contrasts)
    if count >= NOTABLE_LOSS * study.n:
        yield Limit(
            "Unknown outcomes",
            f"The outcome{words.design.outcome.deadline} is not known for "
            f"{'up to ' * bool(narrative.member)}{words.people(count)}. They are assumed to have fared like "
            "similar ones who were followed.",
        )


def _reading(answer: Answer) -> Iterator[Limit]:
    kinds = {finding.kind for finding in answer.findings}
    if kinds & {"differs", "planned", "varies", "other scale"}:
        yield Limit(
            "Interpretation",
            "The variation needs confirming, and a characteristic that predicts the effect may not cause it.",
        )
    elif "risk" in kinds and answer.words.design.outcome.risk_gradient:
        yield Limit(
            "Interpretation", "The absolute effect can follow risk even if the treatment acts alike in all."
        )
