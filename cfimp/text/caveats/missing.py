"""Words for the facts about missing values and follow-up."""

from cfimp.checks.missing import (
    Imputed,
    MissingConfounders,
    MissingCovariates,
    OutcomesAdjusted,
    RowsLost,
    TellingGaps,
)
from cfimp.designs.survival.checks import (
    SMALL_CHANCE,
    ArmFollowUp,
    Censoring,
)
from cfimp.text.caveats.voice import Voice, first_few, wording_of
from cfimp.text.phrases import joined

CENSORING = "Censoring"


@wording_of(RowsLost, "Missing data")
def _rows_lost(fact: RowsLost, voice: Voice) -> str:
    study = voice.study
    reasons = ", ".join(f"{reason}: {rows:,}" for reason, rows in fact.counts.items())
    arms = ", ".join(f"{n:,}{voice.where(arm)}" for arm, n in study.provenance.left_out_by_arm.items())
    return (
        f"{sum(fact.counts.values()):,} of {voice.count(study.n + sum(fact.counts.values()))} were left out "
        f"({reasons}){f'; by arm, {arms}' if arms else ''}. If the loss depends on the outcome, the effect "
        "is biased."
    )


@wording_of(
    OutcomesAdjusted,
    "Missing data",
    "Some kinds of {participants} almost never have an outcome, so their effect is extrapolated.",
)
def _outcomes_adjusted(fact: OutcomesAdjusted, voice: Voice) -> str:
    arms = ", ".join(f"{n:,}{voice.where(arm)}" for arm, n in sorted(fact.counts.items()) if arm)
    return (
        f"{sum(fact.counts.values()):,} of {voice.count(voice.study.n)} lack the "
        f"outcome{' or a confounder' * (voice.study.drawn is not None)}{f' ({arms})' if arms else ''}. They "
        "stay in, and their loss is corrected for. The smallest estimated chance of having an outcome is "
        f"{chance(fact.least)}. The correction assumes that, given the same covariates"
        f"{', earlier outcomes' * (voice.study.visits is not None)} and treatment, the "
        "missing outcomes are like those that were seen. The data cannot test this."
    )


@wording_of(MissingCovariates, "Missing data")
def _missing_covariates(fact: MissingCovariates, voice: Voice) -> str:
    names = first_few(map("{} ({:,})".format, voice.names(fact.counts), fact.counts.values()))
    return (
        f"Those who lack a covariate stay in: {names}. Being missing is treated as a value, so it counts "
        "toward that variable's importance." + voice.either(" Check why they are missing.")
    )


@wording_of(MissingConfounders, "Missing data")
def _missing_confounders(fact: MissingConfounders, voice: Voice) -> str:
    return (
        f"{first_few(voice.names(fact.names))} would confound the effect in the {voice.count(fact.rows)} "
        "with no value of it. Their outcomes were therefore set aside, and they are described through the "
        "others. That assumes that the gaps owe nothing to the outcome."
        + voice.either(" Multiple imputation would use them too.")
    )


@wording_of(
    TellingGaps,
    "Missing data",
    "Some characteristics are missing more often with one treatment, and being missing predicts the "
    "outcome. That can bias the effect.",
)
def _telling_gaps(fact: TellingGaps, voice: Voice) -> str:
    names = first_few(
        f"{voice.name(name)} (missing in {more:.0%} against {less:.0%})"
        for name, (more, less) in fact.shares.items()
    )
    return (
        f"The share missing differs with {voice.words.design.treatment.more}, and being missing predicts "
        f"{voice.outcome}, for {names}. Being missing is adjusted for. That biases the effect if the values "
        "went unrecorded because of what happened after treatment began."
        + voice.either(" If that may be so, refit without them.")
    )


@wording_of(Imputed, "Imputed data")
def _imputed(fact: Imputed, voice: Voice) -> str:
    # White, Royston and Wood (2011) advise a copy for each percent of the information that is missing.
    more = " More copies would give steadier results." if fact.copies < 100 * fact.share else ""
    return (
        f"Results are pooled over {fact.copies:,} imputed copies, whose differences make up "
        f"{fact.share:.0%} of "
        "the average effect's variance. An imputation model that lacks the treatment's interactions hides "
        f"variation in the effect{voice.either(': impute each arm separately')}.{voice.either(more)}"
    )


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
    long_enough = "that long" + (" or, where no one lasts that long, to the event" if ends else "")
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
