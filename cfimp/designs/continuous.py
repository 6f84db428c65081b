"""An outcome that is a number."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.fact import Fact
from cfimp.base.names import listing
from cfimp.columns.codes import NO_ANSWER
from cfimp.columns.values import Remarks, Values
from cfimp.designs.survival.lookalikes import likeliest_last
from cfimp.study.kind import check_magnitude
from cfimp.study.outcome import Outcome

# Of an amount: its standard deviation over its mean, and its skewness. A gamma's of shape 8 are about these.
LEAST_VARIATION, LEAST_SKEWNESS = 0.35, 0.7
SCORE_VALUES = 11  # with no more, and none of them 0, they number the steps of a scale
HEAVY_KURTOSIS = 20  # a normal has 3 and an exponential 9; above 20, a few rows hold much of the variance


@dataclass(frozen=True)
class HeavyTails(Fact):
    """The outcome has extreme values that the models do not explain."""

    code = "poor_centering"
    kurtosis: float


class Continuous(Outcome):
    """Any outcome that is not of another kind. It must be numbers."""

    kind = "continuous"

    @classmethod
    def recognise(cls, values: Values) -> Self | None:
        return cls()

    def encode(self, values: Values, name: str, remarks: Remarks) -> Floats:
        if values.has_many_numbers():
            check_magnitude(values.data, f"outcome {name!r}")
            return values.data
        levels = values.as_factor().levels or ()
        if len(levels) < 2:
            raise CfimpError(
                f"The outcome {name!r} is constant: it is {listing(levels)} in every row used, so there is "
                "no effect to estimate. Check the column."
            )
        if (y := values.numbers()) is None:
            raise CfimpError(
                f"The outcome {name!r} has the levels {listing(levels)}, but must be a number or yes/no. "
                f"Say which level is the event, as in I({values.written} == {likeliest_last(levels)[-1]!r})."
                + (
                    " If they have an order, give it, as in ordered(x, levels = c(...))."
                    if len(levels) > 2
                    else ""
                )
                + "".join(
                    f" If {w!r} means missing, list it in missing=." for w in levels if NO_ANSWER.search(w)
                )
            )
        check_magnitude(y, f"outcome {name!r}")
        if len(levels) == 2:
            remarks.note(
                f"The outcome {name!r} has only the values {listing(levels)}, which are used as numbers. "
                f"For risks, name the event, as in I({values.written} == {levels[1]})."
            )
        return y

    def has_true_zero(self, seen: Floats) -> bool:
        """An amount, such as a cost or a count, crowds toward 0 and trails off above. A score does not."""
        seen = seen[~np.isnan(seen)]
        mean, spread, is_score = (
            seen.mean(),
            seen.std(),
            seen.min() > 0 and len(np.unique(seen)) <= SCORE_VALUES,
        )
        if seen.min() < 0 or is_score or not spread > LEAST_VARIATION * mean:
            return False
        return bool(np.mean(((seen - mean) / spread) ** 3) > LEAST_SKEWNESS)

    def checks(self, residual: Floats) -> Iterator[Fact]:
        squares = residual**2
        if (kurtosis := np.mean(squares**2) / np.mean(squares) ** 2) > HEAVY_KURTOSIS:
            yield HeavyTails(float(kurtosis))
