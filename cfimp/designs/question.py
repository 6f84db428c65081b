"""The arguments of `cfimp.fit` that say what is asked about the outcome, and of whom."""

import math
from dataclasses import dataclass
from numbers import Real

from cfimp.base.errors import Mistakes
from cfimp.designs.scales import SCALES
from cfimp.designs.survival.outcomes import MEASURES
from cfimp.designs.treatment import TARGETS

CHOICES = {"measure": tuple(MEASURES), "missing_outcome": ("drop", "adjust"), "scale": tuple(SCALES)}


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
