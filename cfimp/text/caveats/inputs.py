"""Words for what was noticed in the input."""

import re

from cfimp.checks.inputs import InputRemark
from cfimp.text.caveats.phrasings import wording_of
from cfimp.text.caveats.voice import Voice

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
