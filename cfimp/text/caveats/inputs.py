"""Words for what was noticed in the input of a fit, or of a second study."""

import re

from cfimp.checks.inputs import InputRemark
from cfimp.checks.second_study import OutsideRange, SameRows
from cfimp.text.caveats.voice import Voice, first_few, wording_of

#: An argument or a call to write.
ADVICE = re.compile(r"\b[a-z_]+=(?!=)|\b(as in|[Ww]rite) \S+\(")


@wording_of(
    InputRemark, "Data and formula", "Some of the data, or of the formula, looked wrong and needs checking."
)
def _remark(fact: InputRemark, voice: Voice) -> str:
    """A remark is worded for the analyst. The reader gets it without its last sentence, if that is advice."""
    told, _, last = fact.message.rpartition(". ")
    return voice.either(
        fact.message, voice.words.discreet(f"{told}." if told and ADVICE.search(last) else fact.message)
    )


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
