"""Words for those who are never in one of the arms, and for what to do about them."""

from cfimp.checks.adjustment import NoCounterparts
from cfimp.effects.rules import as_expression, describe
from cfimp.effects.support import Region
from cfimp.text import numbers
from cfimp.text.caveats.phrasings import wording_of
from cfimp.text.caveats.voice import Voice

NAMED_REGIONS = 3


def who_lacks(fact: NoCounterparts, voice: Voice, most: int = NAMED_REGIONS) -> str:
    """Say who is never in an arm, or almost never, with their number."""
    sentences = [_region(region, voice) for region in fact.regions[:most]]
    if len(fact.regions) > 1:
        groups = "these groups" if len(fact.regions) <= most else f"{len(fact.regions)} such groups"
        sentences.append(f"In all, {voice.count(fact.absent)} are in {groups}.")
    if fact.unlikely:
        others = (
            f"Another {fact.unlikely:,}"
            if fact.regions
            else f"Of the {voice.count(voice.study.n)}, {fact.unlikely:,}"
        )
        sentences.append(f"{others} {voice.study.design.treatment.no_chance}.")
    return " ".join(sentences)


def _region(region: Region, voice: Voice) -> str:
    study, words, arms = voice.study, voice.words, voice.study.design.treatment.every_arm
    where = voice.either(describe(region.path, study), words.path(region.path))
    lacking, other = sorted(arms[:2], key=lambda arm: arm.code != region.lacks)
    if region.lacks == 0 and len(arms) == 2:
        return f"Where {where}, all {voice.count(region.rows)} were {words.got(other.level)}."
    return f"Where {where}, none of the {voice.count(region.rows)} was {words.got(lacking.level)}."


@wording_of(NoCounterparts, "No one to compare with")
def _no_counterparts(fact: NoCounterparts, voice: Voice) -> str:
    words, target = voice.words, voice.study.target or "all"
    opening = f"{who_lacks(fact, voice)} The data say nothing of the effect in them."
    if not fact.share:
        return f"{opening} They are outside the population that is described, {words.population()}."
    share = numbers.percent(fact.share) if fact.share >= 0.01 else "under 1%"
    consequence = (
        f"They are {share} of {words.population()}, so "
        f"{'part of the' if target in fact.supported else 'the'} "
        "average effect there is extrapolated, and its interval is widened by a guess at the error."
    )
    return f"{opening} {consequence}{voice.either(_remedy(fact, voice, target))}"


def _remedy(fact: NoCounterparts, voice: Voice, target: str) -> str:
    choices = []
    if target not in fact.supported:
        choices.append(f"target={fact.supported[0]!r}, for {voice.words.population(fact.supported[0])}")
    if fact.regions:
        conditions = [f"!({as_expression(region.path, voice.study)})" for region in fact.regions]
        given = [] if voice.study.subset is None else [f"({voice.study.subset})"]
        choices.append(f"subset={' & '.join([*given, *conditions])!r}, to leave them out")
    return f" Refit with {'; or with '.join(choices)}."
