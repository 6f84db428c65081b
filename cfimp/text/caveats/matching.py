"""Words for the fact that sets were matched on the outcome."""

from cfimp.checks.matching import MatchedOnOutcome
from cfimp.text.caveats.phrasings import wording_of
from cfimp.text.caveats.voice import Voice

ON_THE_TEST = {
    True: "The test of variation and the importances are of that ratio.",
    False: "This fit's test can find variation even if that ratio is constant, so fit the study again.",
}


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
