"""Words for the facts about strata."""

from cfimp.checks.strata import Stratified, UnadjustedFactors
from cfimp.text.caveats.phrasings import wording_of
from cfimp.text.caveats.voice import Voice, first_few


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
