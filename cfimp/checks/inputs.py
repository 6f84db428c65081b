"""What was decided or noticed while the data and the formula were read."""

from collections.abc import Iterator
from dataclasses import dataclass

from cfimp.base.fact import Fact
from cfimp.results import Results


@dataclass(frozen=True)
class InputRemark(Fact):
    """A remark that was worded as it arose, since it quotes values that a fit does not keep."""

    code = "input"
    message: str


def input_warnings(results: Results) -> Iterator[Fact]:
    """Pass on the faults that were found and not mended."""
    return (InputRemark(message, serious=True) for message in results.study.provenance.warnings)


def input_notes(results: Results) -> Iterator[Fact]:
    """Pass on the decisions that were taken."""
    return map(InputRemark, results.study.notes)
