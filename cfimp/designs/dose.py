"""A treatment that is an amount."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.fact import Fact
from cfimp.base.names import listing
from cfimp.designs.centred import VARIANCE_FLOOR, Centred, Weighting, floored_weighting
from cfimp.designs.coding import MIN_ARM_ROWS, check_magnitude
from cfimp.designs.treatment import EXTREME_SHARE, Clip, Treatment
from cfimp.formula.part import Entry
from cfimp.study.doubts import Reading, as_numbers
from cfimp.study.moments import correlation, standard_deviation
from cfimp.study.scope import Scope
from cfimp.study.study import Study
from cfimp.study.units import effective_rows
from cfimp.study.values import Values

if TYPE_CHECKING:
    from cfimp.designs.scores import Scores


MAKE_ARMS = (
    "Cut the dose in two, as in I(dose > median(dose)); or if it has few values, compare two with contrast=."
)
MAX_ARM_CODES = 6  # up to this many numbers counted off from 0 or 1 are more often arms than amounts


@dataclass(frozen=True)
class FixedDose(Fact):
    """The covariates almost fix the dose in some ``rows``, a ``share`` of all."""

    code = "overlap"
    rows: int
    share: float


class Dose(Treatment):
    """A number with three or more values. Its effect is a slope."""

    kind = "dose"
    mean_is_probability = False
    refusals = {
        "known propensity": "propensity is a probability of treatment, which a dose lacks. Omit it or give "
        "contrast.",
        "propensity plot": "The treatment is a dose, so there are no arms and no propensity to plot.",
        "baseline risk": "A dose has no untreated arm, so no baseline risk. Use subgroups() instead.",
        "ratio": f"scale='ratio' compares two arms, which a dose lacks. {MAKE_ARMS} If the outcome is always "
        "above 0, you can instead take its logarithm.",
        "rule": f"A rule chooses between arms, which a dose lacks. {MAKE_ARMS}",
        "means by arm": f"A dose has no arms, so no mean or curve of risk for each. {MAKE_ARMS}",
    }
    more = "a larger dose"
    no_chance = "had a dose that their characteristics all but fixed"
    imbalance_name = "Absolute correlation with the dose"

    @classmethod
    def recognise(cls, values: Values, name: str, contrast: Sequence[object] | None) -> Self | None:
        return cls() if contrast is None and values.has_many_numbers() else None

    def encode(self, values: Values) -> Floats:
        return values.data

    def check(self, w: Floats, name: str) -> None:
        counts = np.unique(w, return_counts=True)[1]
        if len(w) < 2 * MIN_ARM_ROWS or len(w) - counts.max() < MIN_ARM_ROWS:
            raise CfimpError(
                f"Too few rows for the dose {name!r}: it needs {2 * MIN_ARM_ROWS} usable rows, of which "
                f"{MIN_ARM_ROWS} differ from the commonest dose, and {len(w):,} rows are usable."
            )
        check_magnitude(w, f"treatment {name!r}")

    def remark(self, w: Floats, entry: Entry, scope: Scope) -> None:
        doses, name = np.unique(w), entry.name
        like_codes = len(doses) <= MAX_ARM_CODES and doses[0] in (0, 1) and (np.diff(doses) == 1).all()
        if like_codes and entry.expression is None and not scope.declares(name):
            scope.remarks.doubt(
                f"The treatment {name!r} has the values {listing(doses.astype(int).tolist())}.",
                Reading(
                    f"they name arms, to be compared with {doses[0]:g}",
                    arguments={"reference": int(doses[0])},
                ),
                as_numbers("they are doses, and the effect is for each unit", entry.span),
            )
        scope.remarks.note(
            f"The treatment {name!r} has {len(doses):,} numeric values, and is taken as a dose: effects are "
            "per unit."
        )

    def variance(self, w: Floats, w_hat: Floats, regress: Callable[[Floats], Floats]) -> Floats:
        return regress((w - w_hat) ** 2)

    def weighting(self, w: Floats, w_hat: Floats, variance: Floats, weights: Floats, clip: Clip) -> Weighting:
        return floored_weighting(w, w_hat, variance, weights, VARIANCE_FLOOR)

    def target_refusal(self, target: str) -> str:
        return (
            f"target={target!r} names an arm, which a dose lacks. Use target='overlap' for those whose dose "
            "could have been another, or compare two doses with contrast=."
        ) * (target in ("treated", "control"))

    def unlikely(self, data: Centred) -> Mask:
        return np.column_stack([np.zeros(data.n, bool), data.clipped])

    def trimmed(self, data: Centred) -> dict[float, Mask]:
        return {0.0: data.compared}

    def step(self, data: Centred) -> float:
        return standard_deviation(data.w, data.weights)

    def upper_half(self, w: Floats) -> Mask:
        median = np.median(w)
        return w > median if median < w.max() else w == median

    def imbalance(self, values: Floats, data: Centred) -> tuple[float, float]:
        """Return the correlations with the dose, and with the centred dose."""
        return correlation(values, data.w, data.sampling_weights), correlation(values, data.w_c, data.weights)

    def imbalance_variance(self, data: Centred) -> float:
        return 1 / effective_rows(data.weights)

    def checks(self, study: Study, scores: Scores) -> Iterator[Fact]:
        data = scores.data
        if study.target != "overlap" and (share := float(data.clipped.mean())):
            yield FixedDose(int(data.clipped.sum()), share, serious=share >= EXTREME_SHARE)

    def comparison(self, name: str, arms: str) -> str:
        return f"one unit more of {name}"

    def per(self, unit: str) -> str:
        return f" per {unit or 'unit of dose'}"

    def summary(self, w: Floats) -> str:
        return "a dose; effects are per unit"

    def overlap_condition(self, data: Centred, spread: Callable[[float, float], str]) -> str:
        return "The dose must vary among those with the same covariates."
