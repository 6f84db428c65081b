"""A treatment that is an amount.

One curved response to a dose, which would otherwise pass for an effect that varies.

The effect of a dose is a slope. If the response bends, the slope is flatter for those who tend to get doses
from its flat part, and whatever predicts the dose seems to modify its effect. So variation is measured from
the curve that all share.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import scipy
from scipy.special import chdtrc

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.fact import Fact
from cfimp.base.names import listing
from cfimp.base.weighted import correlation, effective_rows, standard_deviation, unit_sums
from cfimp.columns.doubts import Reading, as_numbers
from cfimp.columns.scope import Scope
from cfimp.columns.values import Values
from cfimp.formula.part import Entry
from cfimp.study.centred import VARIANCE_FLOOR, Centred, Weighting, floored_weighting
from cfimp.study.kind import MIN_ARM_ROWS, check_magnitude
from cfimp.study.study import Study
from cfimp.study.treatment import EXTREME_SHARE, Clip, Treatment

if TYPE_CHECKING:
    from cfimp.study.scores import Scores


MAKE_ARMS = (
    "Cut the dose in two, as in I(dose > median(dose)); or if it has few values, compare two with contrast=."
)
MAX_ARM_CODES = 6  # up to this many numbers counted off from 0 or 1 are more often arms than amounts

KNOTS = (0.2, 0.5, 0.8)  # quantiles
# The p-values at which there is a curve; and at which either that or variation is needed beside the other.
# benchmarks/questions.py shows their effect.
ALONE, BESIDE = 0.05, 0.01
SPREAD_POINTS, RANK_TOLERANCE = 20, 1e-8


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
            if target in ("treated", "control")
            else ""
        )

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


def shared_curve(data: Centred) -> Floats | None:
    """Return what the bend of one curve adds to each centred outcome; None if the response is straight.

    Variation along the expected dose looks much like a bend. Only the dose's own scatter tells them apart.
    """
    root, spread = np.sqrt(data.weights), np.sqrt(data.w_variance.clip(data.w_variance.mean() / 100))
    scatter = np.quantile(
        (data.w_c / spread)[data.compared], (np.arange(SPREAD_POINTS) + 0.5) / SPREAD_POINTS
    )
    basis, along = _splines(data.w), _splines(data.w_hat)(data.w_hat)
    expected = sum(basis(data.w_hat + spread * step) for step in scatter) / SPREAD_POINTS
    known = np.column_stack([data.w_c, data.within(np.column_stack([along, expected]))])

    def beyond_known(values: Floats) -> Floats:
        return values - known @ np.linalg.lstsq(root[:, None] * known, (values.T * root).T, rcond=None)[0]

    def independent(columns: Floats) -> Floats:
        columns = beyond_known(data.within(columns))
        _, sizes, axes = np.linalg.svd(root[:, None] * columns, full_matrices=False)
        return columns @ axes[sizes > RANK_TOLERANCE * np.linalg.norm(root)].T

    outcome, curve = beyond_known(data.y_c), independent(basis(data.w))
    variation, count = independent(data.w_c[:, None] / spread.mean() * along), curve.shape[1]
    if not count:
        return None
    alone = _regress(root * outcome, root[:, None] * curve, data.cluster)
    both = _regress(root * outcome, root[:, None] * np.column_stack([curve, variation]), data.cluster)
    fitted, level = (both, BESIDE) if _p_value(*both, slice(count, None)) < BESIDE else (alone, ALONE)
    return curve @ fitted[0][:count] * data.compared if _p_value(*fitted, slice(count)) < level else None


def _p_value(coefficients: Floats, covariance: Floats, tested: slice) -> float:
    own = coefficients[tested]
    return (
        float(chdtrc(len(own), max(own @ np.linalg.pinv(covariance[tested, tested]) @ own, 0)))
        if len(own)
        else 1.0
    )


def _splines(values: Floats) -> Callable[[Floats], Floats]:
    """Return a quadratic spline's basis, with knots among some values."""
    low, high = values.min(), values.max()
    if low == high:
        return lambda at: np.ones((len(at), 1))
    inner = [knot for knot in np.unique(np.quantile(values, KNOTS)) if low < knot < high]
    return scipy.interpolate.BSpline([*[low] * 3, *inner, *[high] * 3], np.eye(len(inner) + 3), 2)


def _regress(y: Floats, regressors: Floats, cluster: Codes | None) -> tuple[Floats, Floats]:
    """Return least-squares coefficients and their covariance, robust to unequal variances and clusters."""
    solver = np.linalg.pinv(regressors)
    coefficients = solver @ y
    leverage = np.minimum(np.einsum("ij,ji->i", regressors, solver), 0.99)
    errors = solver * (y - regressors @ coefficients) / (1 - leverage)
    sums = np.array([unit_sums(row, cluster) for row in errors])
    return coefficients, sums @ sums.T
