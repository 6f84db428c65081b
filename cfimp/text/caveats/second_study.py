"""Words for what limits a test of a model in a second study."""

from cfimp.checks.second_study import OutsideRange, SameRows
from cfimp.text.caveats.phrasings import wording_of
from cfimp.text.caveats.voice import Voice, first_few


@wording_of(SameRows, "Not a second study")
def _same_rows(fact: SameRows, voice: Voice) -> str:
    return f"Many or all of these {voice.rows} seem to be those on whom the model was fitted."


@wording_of(OutsideRange, "Outside the model's range")
def _outside_range(fact: OutsideRange, voice: Voice) -> str:
    return (
        f"In {voice.count(fact.rows)} ({fact.rows / voice.study.n:.1%}), the value of "
        f"{first_few(voice.names(fact.columns))} is unlike any in the model's study, so their effects are "
        "extrapolated." + voice.either(" Check the units and the coding.")
    )
