"""Words for what was noticed in the input."""

from cfimp.checks.inputs import InputRemark
from cfimp.text.caveats.phrasings import wording_of
from cfimp.text.caveats.voice import Voice


@wording_of(
    InputRemark, "Data and formula", "Some of the data, or of the formula, looked wrong and needs checking."
)
def _remark(fact: InputRemark, voice: Voice) -> str:
    return fact.message
