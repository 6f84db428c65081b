"""Words for a conventional regression that gives another average effect."""

import pandas as pd

from cfimp.checks.agreement import Disagreement
from cfimp.text import numbers
from cfimp.text.caveats.phrasings import wording_of
from cfimp.text.caveats.voice import Voice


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
