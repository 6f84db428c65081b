"""What a study with an instrument assumes, and whether the instrument is strong enough."""

from collections.abc import Iterator
from dataclasses import dataclass

from cfimp.base.fact import Fact
from cfimp.effects.compliers import complier_share
from cfimp.results import Results

STRONG = 10  # the first stage's F, by the usual rule


@dataclass(frozen=True)
class Instrumented(Fact):
    """Exclusion, and no defiers.

    The instrument ``is_randomised``, or is taken to be so given the covariates.
    """

    code = "instrument"
    is_randomised: bool


@dataclass(frozen=True)
class WeakInstrument(Fact):
    """The ``share`` of compliers is small beside its error: the first stage has this ``f``."""

    code = "weak_instrument"
    share: float
    f: float


def weak_instrument(results: Results) -> Iterator[Fact]:
    """Measure the first stage."""
    if results.study.uptake is not None:
        share = complier_share(results.basis.data)
        if share.value**2 < STRONG * share.std_error**2:
            yield WeakInstrument(share.value, (share.value / share.std_error) ** 2, serious=True)
