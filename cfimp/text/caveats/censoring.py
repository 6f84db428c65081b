"""Words for the facts about follow-up."""

import numpy as np

from cfimp.base.names import quoted
from cfimp.designs.survival.checks import (
    SMALL_CHANCE,
    ArmFollowUp,
    CensoredByStratum,
    Censoring,
)
from cfimp.designs.survival.lookalikes import marks_censoring
from cfimp.designs.survival.mistakes import OwnFollowUp, StatusWithoutTime, TimeAsNumber
from cfimp.formula.parser import parse_formula
from cfimp.study.study import Study
from cfimp.text.caveats.phrasings import wording_of
from cfimp.text.caveats.voice import Voice, first_few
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


def _outcome_as_event(study: Study) -> str:
    """Write a plain outcome as the status of a ``Surv``. One such as ``alive`` is reversed."""
    written = parse_formula(study.formula).outcome.span.text
    if not marks_censoring(study.outcome):
        return written
    word = next((level for level in study.design.outcome.levels if level.casefold() in ("yes", "y")), None)
    return f"{written} != {word!r}" if word else f"{written} == {np.nanmin(study.seen):g}"


def chance(value: float) -> str:
    """Write a probability that may be tiny."""
    return "under 0.01" if value < 0.01 else f"{value:.2f}"


@wording_of(
    TimeAsNumber,
    CENSORING,
    "The outcome looks like a follow-up time, but incomplete follow-up was not allowed for.",
)
def _time_as_number(fact: TimeAsNumber, voice: Voice) -> str:
    event = quoted(fact.status) + " == 0" * marks_censoring(fact.status)
    call = f" Write Surv({quoted(fact.time)}, {event}), and give a horizon."
    return (
        f"{voice.outcome} looks like a follow-up time, and {voice.name(fact.status)} like its status. Every "
        "time was taken as complete. If some are censored, the effect is on the length of follow-up, and not "
        f"on the time to the event.{voice.either(call)}"
    )


@wording_of(StatusWithoutTime, CENSORING)
def _status_without_time(fact: StatusWithoutTime, voice: Voice) -> str:
    outcome = f"Surv({quoted(fact.time)}, {_outcome_as_event(voice.study)})"
    call = f" Write {outcome}, with measure='risk' and a horizon."
    covariate = " If it is one, leave it out of the covariates." * fact.adjusted_for
    return (
        f"{voice.name(fact.time)} looks like a follow-up time. If those without the event were followed for "
        f"different lengths of time, the risk of {voice.outcome} does not allow for that.{covariate}"
        f"{voice.either(call)}"
    )


@wording_of(
    OwnFollowUp,
    CENSORING,
    "A characteristic looks like the outcome's own follow-up time or status. If so, no estimate here can be "
    "trusted.",
)
def _leaking_follow_up(fact: OwnFollowUp, voice: Voice) -> str:
    advice = " For a time to an event, write the outcome as Surv(time, status)." if not fact.timed else ""
    return (
        "These covariates look like a follow-up time or a status that goes with the outcome: "
        f"{first_few(voice.names(fact.columns))}. Such a column is not known before treatment, and "
        f"adjusting for it removes or distorts the effect.{voice.either(f' Leave it out.{advice}')}"
    )


@wording_of(
    CensoredByStratum,
    "Informative censoring",
    "Who left follow-up depends on both the treatment and the stratum's risk, so the effect may be biased.",
)
def _censored_by_stratum(fact: CensoredByStratum, voice: Voice) -> str:
    return (
        f"Censoring depends on the treatment and on the level of risk in the strata of "
        f"{' and '.join(voice.names(voice.study.strata_names))}. The correction for that is only "
        f"partial, so "
        "the effect may be biased. An earlier horizon leaves less to correct."
    )
