"""Words for the facts about missing values."""

from cfimp.checks.missing import (
    Imputed,
    MissingConfounders,
    MissingCovariates,
    OutcomesAdjusted,
    RowsLost,
    TellingGaps,
)
from cfimp.text.caveats.censoring import chance
from cfimp.text.caveats.phrasings import wording_of
from cfimp.text.caveats.voice import Voice, first_few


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
        f"{chance(fact.least)}. The correction assumes that, given the same covariates and treatment, the "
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
    more = " More copies would give steadier results." * (fact.copies < 100 * fact.share)
    return (
        f"Results are pooled over {fact.copies:,} imputed copies, whose differences make up "
        f"{fact.share:.0%} of "
        "the average effect's variance. An imputation model that lacks the treatment's interactions hides "
        f"variation in the effect{voice.either(': impute each arm separately')}.{voice.either(more)}"
    )
