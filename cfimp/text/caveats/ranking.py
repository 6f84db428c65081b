"""Words for the limits of the ranking."""

from cfimp.checks.ranking import CorrectionMatters, ForestNoise, NoHeterogeneity, NotTested
from cfimp.text.caveats.voice import Voice, first_few, wording_of
from cfimp.text.phrases import NOT_DETECTED, NOT_TESTED, capitalised


@wording_of(NoHeterogeneity, "Exploratory ranking")
def _no_heterogeneity(fact: NoHeterogeneity, voice: Voice) -> str:
    return (
        f"{capitalised(NOT_DETECTED)} ({voice.p(fact.p_value)}), so the importances may rank noise. "
        + voice.either("Report the average effect, and treat the ranking as exploratory. ")
        + "The effect may still vary, by less than this study can detect."
    )


@wording_of(
    ForestNoise,
    "Randomness of the method",
    "The method has a random part, and was run too briefly for the importances to be stable.",
)
def _forest_noise(fact: ForestNoise, voice: Voice) -> str:
    return (
        f"With {fact.trees:,} trees, a change of seed alone moves the predicted effects by {fact.share:.1%} "
        "of their variance. That share is subtracted, but small importances are imprecise."
        + voice.either(f" Refit with more trees: {4 * fact.trees:,} would cut it to about a quarter.")
    )


@wording_of(CorrectionMatters, "The correction matters")
def _correction_matters(fact: CorrectionMatters, voice: Voice) -> str:
    moved = first_few(
        f"{voice.name(term)} ({voice.signed(shares.uncorrected)} uncorrected, "
        f"{voice.signed(shares.importance)} corrected)"
        for term, shares in fact.terms.items()
    )
    return (
        f"The correction changes the importance of {moved}. This happens when a variable is related to both "
        "the effect and the treatment received." + voice.either(" Report the corrected value.")
    )


@wording_of(
    NotTested,
    "Not tested",
    "The study is too small for the test of variation. The effect may vary greatly, or not at all.",
)
def _not_tested(fact: NotTested, voice: Voice) -> str:
    reason = (
        f"they need {voice.count(fact.needed)} on each side of the mean treatment, and one side has "
        f"{fact.rows:,}"
        if fact.rows < fact.needed
        else "there are too few clusters, or too little variation in the modifiers"
    )
    return (
        f"{capitalised(NOT_TESTED)}, because the test's trees could hardly grow: {reason}. A simpler scan "
        "found nothing, but has little power here. The effect may vary greatly, or not at all, and the "
        "importances may rank noise."
        + voice.either(" Check a few modifiers chosen beforehand, with subgroups() or projection().")
    )
