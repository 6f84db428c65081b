"""Words for the facts about overlap and adjustment, those of each kind of outcome and treatment included."""

import pandas as pd

from cfimp.checks.adjustment import (
    AdditiveScale,
    DoseShape,
    NoCounterparts,
    NoOverlap,
    PoorCentering,
    ScaleMatters,
    Unconfoundedness,
)
from cfimp.checks.agreement import Disagreement
from cfimp.designs.continuous import HeavyTails
from cfimp.designs.dose import FixedDose
from cfimp.designs.two_arms import WeakOverlap
from cfimp.effects.positivity import Region
from cfimp.effects.rules import as_expression, describe
from cfimp.study.centred import VARIANCE_FLOOR
from cfimp.text import numbers
from cfimp.text.caveats.voice import Voice, first_few, wording_of
from cfimp.text.numbers import count

NAMED_REGIONS = 3

OVERLAP = "Limited overlap"
ADJUSTMENT = "Adjustment"
OVERLAP_EFFECT = "the overlap-weighted effect (the overlap row of ate())"
EXTRAPOLATED = (
    "Some kinds of {participants} almost never get one of the treatments, so their effect is extrapolated."
)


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
    rows, where = f"{voice.count(region.rows)} in one group", f"({where})"
    if region.lacks == 0 and len(arms) == 2:
        return f"All {rows} were {words.got(other.level)} {where}."
    return f"None of the {rows} was {words.got(lacking.level)} {where}."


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


@wording_of(
    NoOverlap,
    OVERLAP,
    "Baseline characteristics all but decide the treatment. Do not trust any estimate in this report.",
)
def _no_overlap(fact: NoOverlap, voice: Voice) -> str:
    return (
        f"The covariates, {voice.name(fact.closest)} most of all, leave only {fact.share:.1%} of the "
        f"variance of {voice.treatment}. Almost no comparable {voice.rows} differ in treatment, so do not "
        "trust any effect, interval or importance of this fit."
        + voice.either(" Leave out covariates that record the treatment.")
        + voice.either(
            " If it follows from the date within each stratum, as in a before-and-after or stepped-wedge "
            "study, keep the date: such a design needs a model of parallel trends, which this is not."
            if voice.study.strata_names
            else ""
        )
    )


@wording_of(WeakOverlap, OVERLAP, EXTRAPOLATED)
def _weak_overlap(fact: WeakOverlap, voice: Voice) -> str:
    sentences, share = (
        [],
        f"{fact.share:.1%}" + (f" of {voice.words.population()}" if voice.words.is_targeted else ""),
    )
    if voice.study.design.treatment.levels:
        levels = voice.study.contrast or ()
        treated, control = (voice.either(level, voice.words.arm_in_sentence(level)) for level in levels)
        sentences.append(
            f"The chance of {treated} is under {fact.limits[0]:.2g}, or that of {control} under "
            f"{1 - fact.limits[1]:.2g}, in {voice.count(fact.extreme)} ({share})."
        )
    else:
        sentences.append(
            f"The propensity is outside {fact.limits[0]:.2g} to {1 - float(f'{1 - fact.limits[1]:.2g}'):g} "
            f"in {voice.count(fact.extreme)} ({share})."
        )
    if fact.closest is not None:
        sentences.append(f"The covariate most associated with that is {voice.name(fact.closest)}.")
    if fact.clipped:
        sentences.append(
            f"In averages it was clipped, to limit their weight, for {voice.count(fact.clipped)}."
        )
    sentences.append(
        f"Effects for such {voice.rows} lean on extrapolation."
        + voice.either(f" Compare {OVERLAP_EFFECT} and the trimmed effects of sensitivity().")
    )
    return " ".join(sentences)


@wording_of(FixedDose, OVERLAP, EXTRAPOLATED)
def _fixed_dose(fact: FixedDose, voice: Voice) -> str:
    return (
        f"The covariates almost fix the dose in {voice.count(fact.rows)} ({fact.share:.1%}). In averages "
        f"its variance there was clipped to {VARIANCE_FLOOR:.0%} of the mean variance."
        + voice.either(f" Compare {OVERLAP_EFFECT}.")
    )


@wording_of(
    PoorCentering,
    ADJUSTMENT,
    "The adjustment for baseline differences was incomplete, which can bias every result.",
)
def _poor_centering(fact: PoorCentering, voice: Voice) -> str:
    sentences = [
        f"The model of the {target} predicts worse than its mean does (held-out R² {voice.signed(r2)})."
        for target, r2 in fact.r2.items()
    ]
    if fact.imbalances:
        names = first_few(
            f"{voice.name(column)}{f': {voice.level(column, level)}' if level else ''} (imbalance {size:.2f})"
            for column, level, size in fact.imbalances
        )
        sentences.append(f"After adjustment the treatment is still related to {names}.")
    other = "centering='stack'" if fact.method != "stack" else "another regressor as centering"
    sentences.append(
        f"What {voice.either('centring', 'the adjustment')} misses can bias the effect and give false "
        f"importance.{voice.either(f' Try {other}.')}"
    )
    return " ".join(sentences)


@wording_of(HeavyTails, ADJUSTMENT)
def _heavy_tails(fact: HeavyTails, voice: Voice) -> str:
    return (
        f"What {voice.either('centring', 'the adjustment')} leaves of {voice.outcome} has heavy tails "
        f"(kurtosis {fact.kurtosis:.0f}; a normal distribution has 3), so a few {voice.rows} can sway the "
        "importances." + voice.either(" Check the extreme outcomes, or transform the outcome.")
    )


@wording_of(Unconfoundedness, "Confounding")
def _unconfoundedness(fact: Unconfoundedness, voice: Voice) -> str:
    if fact.known:
        return (
            "The chance of each treatment was given as known. If treatment was randomised with that "
            "probability, there is no confounding by design. "
            + voice.either(
                "Check that every covariate was measured", "The covariates must have been measured"
            )
            + " before it."
        )
    covariates = count(len(voice.study.variables) + len(voice.study.names.adjust_only), "covariate")
    return (
        f"The effects are causal only if no common cause of {voice.treatment} and {voice.outcome} is missing "
        f"from the {covariates}, and no covariate was affected by the treatment. The data cannot test this."
        + voice.either(
            " confounding_bounds() and sensitivity() say how strong a missing cause would have to be."
        )
    )


@wording_of(AdditiveScale, "Scale")
def _additive_scale(fact: AdditiveScale, voice: Voice) -> str:
    advice = (
        "A constant ratio gives differences that vary with the outcome expected without treatment"
        f"{voice.either(': compare both in scales() and baseline_risk()')}."
        if fact.has_ratio
        else "An effect that varies on this scale may be constant on another"
        f"{voice.either(': refit on that scale to see')}."
    )
    outcome = voice.words.design.outcome
    name = voice.outcome if outcome.subject is None else voice.either("the event", voice.outcome)
    measure = outcome.measure(name) if voice.reader or outcome.subject else name
    opening = voice.either(
        f"Effects are differences in {measure}, not ratios.",
        f"Importance refers to differences in {measure}, and not to ratios.",
    )
    return f"{opening} {advice}"


@wording_of(ScaleMatters, "The scale matters")
def _scale_matters(fact: ScaleMatters, voice: Voice) -> str:
    study, as_difference = voice.study, fact.difference < fact.ratio
    outcome = voice.words.design.outcome
    names = [f"a difference ({voice.p(fact.difference)})", f"a ratio ({voice.p(fact.ratio)})"]
    found, not_found = names if as_difference else names[::-1]
    higher = "at higher risk" if outcome.mean_is_probability else f"with a higher expected {outcome.noun}"
    if fact.narrowly:
        meaning = "The two p-values are close, so little should be read into that."
    elif as_difference:
        meaning = (
            f"Those {higher} may gain or lose more only because they have more at stake, so a "
            f"characteristic that seems to modify the effect may merely predict the {outcome.noun}."
        )
    else:
        meaning = f"The same absolute change may simply be a smaller share for those {higher}."
    other = "ratio" if study.scale == "difference" else "difference"
    return (
        f"Variation in the effect was detected as {found}, but not as {not_found}. {meaning}"
        + voice.either(f" Refit with scale={other!r} to see that scale in full.")
    )


@wording_of(DoseShape, "Curved response")
def _dose_shape(fact: DoseShape, voice: Voice) -> str:
    return (
        f"The response of {voice.outcome} to {voice.treatment} is not a straight line. Average effects are "
        "its mean slope at the doses that were taken. The test of variation, the importances and each "
        "one's predicted "
        "effect are of departures from one curve for all." + voice.either(" See that in dose_response().")
    )


@wording_of(Disagreement, "A conventional model disagrees")
def _disagreement(fact: Disagreement, voice: Voice) -> str:
    shown = voice.words.on(fact.scale)
    decimals = shown.decimals(pd.DataFrame({"std_error": [fact.ours.std_error]}))
    theirs, ours = (
        numbers.with_unit(numbers.number(value * shown.factor, decimals), shown.unit)
        for value in (fact.theirs, fact.ours.value)
    )
    opening = (
        f"A {fact.model} on the same covariates implies a {shown.name} of {theirs}, against {ours} here."
    )
    if not fact.serious:
        return (
            f"{opening} It predicts the outcomes clearly worse, so the likely cause is a curve or an "
            "interaction that it leaves out."
        )
    return (
        f"{opening} That is more than chance explains, and it predicts the outcomes about as well, so either "
        "may be wrong."
    ) + voice.either(
        " Look at balance() and sensitivity(), and at regression() with splines and interactions. If those "
        "do not explain it, report both estimates: it may be a fault in cfimp."
    )
