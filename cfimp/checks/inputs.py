"""What was decided or noticed while the data and the formula were read."""

from collections.abc import Iterator
from dataclasses import dataclass

from cfimp.base.fact import Fact
from cfimp.designs.dose_shape import shared_curve
from cfimp.designs.gaps import with_gaps_set_aside
from cfimp.designs.given_propensity import with_checked_propensity
from cfimp.results import Results
from cfimp.study.people import repeated_rows
from cfimp.study.strata import with_strata
from cfimp.study.values import Remarks


@dataclass(frozen=True)
class InputRemark(Fact):
    """A remark that was worded as it arose, since it quotes values that a fit does not keep."""

    code = "input"
    message: str


def earlier_faults(results: Results) -> Iterator[Fact]:
    """Pass on what an earlier release only warned of. Also look for what would now be analysed otherwise."""
    study = results.study
    yield from (InputRemark(message, serious=True) for message in study.provenance.warnings)
    if not results.is_earlier:
        return
    mended = with_gaps_set_aside(with_strata(with_checked_propensity(study)), remarks := Remarks())
    for fault, is_found in {
        "A propensity that the data contradict": study.sampling.propensity is not None
        and mended.sampling.propensity is None,
        "A group that needs comparing within": mended.strata_names != study.strata_names,
        "A confounder with gaps": mended.drawn is not None or remarks.doubts,
        "A curved response to the dose": not study.design.treatment.arms
        and shared_curve(results.basis.data) is not None,
        "A row that repeats another": repeated_rows(study),
    }.items():
        if is_found:
            yield InputRemark(
                f"{fault} was not allowed for by the release that made this fit. Fit again.", serious=True
            )


def input_notes(results: Results) -> Iterator[Fact]:
    """Pass on the decisions that were taken."""
    return map(InputRemark, results.study.notes)
