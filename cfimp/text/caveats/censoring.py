"""Words for the facts about follow-up."""

from cfimp.designs.survival.checks import (
    SMALL_CHANCE,
    ArmFollowUp,
    Censoring,
)
from cfimp.text.caveats.phrasings import wording_of
from cfimp.text.caveats.voice import Voice
from cfimp.text.phrases import joined

CENSORING = "Censoring"


@wording_of(
    Censoring,
    CENSORING,
    "In some groups few were followed to the end of the period, so the effect leans on extrapolation.",
)
def _censoring(fact: Censoring, voice: Voice) -> str:
    arms = (
        dict(sorted(fact.arms.items())) if voice.study.design.treatment.levels else fact.arms
    )  # alike in every contrast
    censored = joined(
        [
            f"{arm.censored / arm.rows:.0%} of the {voice.rows}{voice.where(level)}"
            for level, arm in arms.items()
        ]
    )
    followed = joined([f"{arm.followed:,}" for arm in arms.values()])
    ends = [_end_of(level, arm, voice) for level, arm in arms.items() if arm.end is not None]
    if not any(arm.censored for arm in fact.arms.values()):
        whole = (
            f"No one was censored before the horizon, where {followed} were still followed and event-free."
        )
        return " ".join([whole, *ends])
    long_enough = "that long" + " or, where no one lasts that long, to the event" * bool(ends)
    sentences = [
        f"Follow-up ended before the horizon, with no event, for {censored}. At the horizon, {followed} were "
        "still followed.",
        *ends,
        f"The smallest estimated chance of being followed {long_enough} is {chance(fact.least)}.",
    ]
    if fact.unlikely:
        sentences.append(f"It is under {SMALL_CHANCE:g} for {voice.count(fact.unlikely)}.")
    sentences.append(
        "The adjustment assumes that, given the same covariates and treatment, those who were "
        "censored had the same prospects as those who were not. The data cannot test this."
    )
    if fact.serious:
        sentences.append(
            "Where so few are followed, results are extrapolated."
            + voice.either(" Choose an earlier horizon.")
        )
    return " ".join(sentences)


def _end_of(level: str, arm: ArmFollowUp, voice: Voice) -> str:
    """Say that an arm's curve reaches its end before the horizon, and whether that can be relied on."""
    unit = voice.study.design.outcome.time_unit
    when = f"{arm.end:,.6g} {unit}" if unit else f"time {arm.end:,.6g}"
    start = f"Of the {voice.rows}{voice.where(level)}, none who was followed stayed event-free beyond {when}"
    if arm.last_share is None:
        return f"{start}, so later times are known."
    return (
        f"{start}, but so many were censored that the last one stands for {arm.last_share:.0%} of them, and "
        "others may have lasted longer."
    )


def chance(value: float) -> str:
    """Write a probability that may be tiny."""
    return "under 0.01" if value < 0.01 else f"{value:.2f}"
