"""Words for the facts about strata."""

from cfimp.checks.strata import MatchedOnOutcome, Stratified, UnadjustedFactors
from cfimp.text.caveats.voice import Voice, first_few, wording_of

ON_THE_TEST = {
    True: "The test of variation and the importances are of that ratio.",
    False: "This fit's test can find variation even if that ratio is constant, so fit the study again.",
}


@wording_of(
    Stratified,
    "Strata",
    "Most {participants} are in strata that lack a treatment. The average effect does not describe them.",
)
def _stratified(fact: Stratified, voice: Voice) -> str:
    study = voice.study
    names = " and ".join(voice.names(study.strata_names))
    sentences = [f"Treatments were compared only within the {fact.count:,} strata of {names}."]
    if fact.idle:
        lack = (
            "an arm is missing. Those cannot compare all arms"
            if len(study.design.treatment.levels) > 2
            else "the treatment does not vary. Those say nothing about the effect"
        )
        sentences.append(
            f"In {fact.idle:,} of them, with {voice.count(fact.idle_rows)}, {lack}, so averages "
            f"describe the other {voice.count(study.n - fact.idle_rows)}."
        )
    if fact.mixed:
        sentences.append(
            "In strata this small, predicted effects are drawn toward those of others in the stratum, by "
            "up to half. Subgroups and linear summaries are corrected for that."
        )
    if study.sampling.units is not None and (
        whole := [name for name in study.strata_names if name in study.variables]
    ):
        sentences.append(
            f"Where a stratum is kept whole, no forest can learn its own effect, so the importance of "
            f"{first_few(voice.names(whole))} may be understated."
        )
    return " ".join(sentences)


@wording_of(UnadjustedFactors, "Not adjusted for")
def _unadjusted_factors(fact: UnadjustedFactors, voice: Voice) -> str:
    names = first_few(voice.names(fact.names))
    if fact.partly:
        return (
            f"The levels of {names} are small, and cut across the strata too finely to join them. The models "
            "adjust for them, but may do so only in part."
        )
    return (
        f"The effect could not be adjusted for {names}, since the treatment or the outcome is constant, or "
        "nearly so, within the levels. Whatever else differs between them can bias it, unless the treatment "
        "was randomised. If whole levels were treated together, they should be "
        f"{voice.either('given as cluster=, and not as a covariate', 'analysed as clusters')}."
    )


@wording_of(
    MatchedOnOutcome, "Matched on the outcome", "Cases were matched with controls, so the data give no risks."
)
def _matched(fact: MatchedOnOutcome, voice: Voice) -> str:
    return (
        f"The groups by {' and '.join(voice.names(fact.columns))} differ far less in their cases than chance "
        "allows, so cases seem to have been matched with controls. The share of cases was then chosen, and "
        "no risk, risk difference or risk ratio can be estimated: only the odds ratio within sets. "
        f"{ON_THE_TEST[fact.is_tested]} "
        + voice.either(
            "If you know each row's chance of being sampled, give its inverse as weights=, and the sets as "
            "cluster=. If they were not matched, give matched=False."
        )
    ).strip()
