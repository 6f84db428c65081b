"""Every kind of outcome and treatment, and the arguments of `cfimp.fit` that choose among them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

from cfimp.base.errors import Mistakes
from cfimp.columns.values import Values
from cfimp.designs.binary import Binary
from cfimp.designs.continuous import Continuous
from cfimp.designs.dose import Dose
from cfimp.designs.ordinal import Ordinal
from cfimp.designs.rate import Rate
from cfimp.designs.scales import SCALES
from cfimp.designs.several_arms import OneOfSeveral
from cfimp.designs.survival.outcomes import MEASURES
from cfimp.designs.two_arms import TwoArms
from cfimp.study.outcome import Outcome
from cfimp.study.treatment import TARGETS, Treatment

CHOICES = {"measure": tuple(MEASURES), "missing_outcome": ("drop", "adjust"), "scale": tuple(SCALES)}

#: Every kind, in the order in which they are tried. `Continuous` and `TwoArms` take what the others leave.
OUTCOMES: tuple[type[Outcome], ...] = (*MEASURES.values(), Rate, Ordinal, Binary, Continuous)
TREATMENTS: tuple[type[Treatment], ...] = (Dose, TwoArms, OneOfSeveral)


@dataclass(frozen=True)
class Question:
    """See `cfimp.fit`."""

    horizon: float | None = None
    measure: str = "rmst"
    missing_outcome: str = "adjust"
    benefit: str | None = None
    scale: str = "difference"
    target: str | None = None

    def check(self, mistakes: Mistakes, timed: bool | None) -> None:
        """Record each unusable argument. `timed` is whether the outcome is a ``Surv``, if known."""
        for name, choices in CHOICES.items():
            if not isinstance(value := getattr(self, name), str) or value not in choices:
                mistakes.add(f"{name} must be {' or '.join(map(repr, choices))}, not {value!r}.")
        if self.benefit is not None and not (
            isinstance(self.benefit, str) and self.benefit in ("higher", "lower")
        ):
            mistakes.add(
                f"benefit must say which outcome is better, 'higher' or 'lower', not {self.benefit!r}."
            )
        if self.target is not None and not (isinstance(self.target, str) and self.target in TARGETS):
            mistakes.add(
                "target must say whom the results describe: 'all' (the ATE), 'treated' (ATT), 'control' "
                "(ATC) or "
                f"'overlap' (ATO), not {self.target!r}."
            )
        horizon = self.horizon
        usable = isinstance(horizon, Real) and not isinstance(horizon, bool) and 0 < float(horizon) < math.inf
        if horizon is not None and not usable:
            mistakes.add(f"horizon must be a number above 0, in the unit of the times, not {horizon!r}.")
        if timed is False and (horizon is not None or str(self.measure) == "risk"):
            mistakes.add(
                "horizon and measure are for a time to an event. Write the outcome as Surv(time, status), "
                "or leave them out: a yes/no outcome gives risks without them."
            )


def recognise_outcome(values: Values) -> Outcome:
    """Return the first kind of outcome that the values are."""
    return next(filter(None, (kind.recognise(values) for kind in OUTCOMES)))


def recognise_treatment(values: Values, name: str, contrast: Sequence[object] | None) -> Treatment:
    """Return the first kind of treatment that the values are."""
    return next(filter(None, (kind.recognise(values, name, contrast) for kind in TREATMENTS)))
