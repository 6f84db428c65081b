"""The centred data: the one record that every estimator takes, whatever the design.

Taking from the outcome and the treatment their means given the covariates is Robinson's transformation.

How far Kish's count of effective rows misjudges a sample whose weights follow its outcomes.

That count takes heavy rows to vary as much as light ones. In a case-control sample the variance is in the
cases, who are light, so 640 of them would be counted as a handful.

References
----------
Robinson (1988). Root-N-consistent semiparametric regression. Econometrica 56(4).
Korn and Graubard (1998). Confidence intervals for proportions with small expected number of positive counts
    estimated from survey data. Survey Methodology 24(2).
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.weighted import centred_ranks, correlation, group_means

# The treatment's variance is kept above this share of its mean. In a balanced study with two arms, that is
# a propensity of 0.01.
VARIANCE_FLOOR = 0.04
# A row outside the target keeps this share of its weight, since forests and folds take none of weight 0.
LEAST_TILT = 1e-6
RARE_EVENTS = 0.2  # of the rows, with an outcome other than the commonest

RELATED_ERRORS = 4  # standard errors of a correlation


class Tilt(NamedTuple):
    """A target population, as a weight on each kind of person: the tilting function of Li et al. (2018).

    Attributes
    ----------
    target, expected
        The population's name; and h(x), such as the propensity for the treated.
    realised
        What each row turned out to add to the population, such as 1 if it was treated and 0 if not. Its mean
        given x is h(x). Averages over this owe nothing to the estimate of h, and so allow for its error.
    balancing
        The signed weights that make each arm like the population.
    """

    target: str
    expected: Floats
    realised: Floats
    balancing: Floats


@dataclass(frozen=True, eq=False)
class Centred:
    """A study's outcome and treatment, less what the covariates predict of them.

    Make one with `cfimp.designs.Design.centre`.

    Attributes
    ----------
    y, w, y_hat, w_hat
        The outcome, the treatment, and held-out estimates of their means given the covariates.
    w_variance
        The treatment's variance given the covariates.
    weights, cluster
        Sampling weights, and codes of the independent units or None if those are the rows. A row whose
        stratum has only one treatment says nothing about the effect, and has a weight of 0.
    propensity, balancing, clipped
        See `Weighting`.
    strata, inflation
        Stratum codes or None, and the factor by which a standard error enlarges each row's residual.
    seen
        The outcomes that are known, and NaN for the rest. Events are counted in these, and not in ``y``.
    contrasted
        The rows that got one of the treatments compared. Those of any other arm are centred to 0: they say
        nothing about the effect, but averages describe them too.
    target, sampling_weights, membership
        The population that is described. If that is not all, ``weights`` are the sampling weights times its
        `Tilt`, and ``membership`` is each row's realised part in it over its expected part.
    extrapolated
        By row and arm's code, whether the data have too few like that row in that arm to speak for it.
    outcome_range
        The least and the greatest outcome seen in the whole study.
    stratum_weights
        Each row's weight in the means of its stratum.
    dispersion
        See `cfimp.study.centred`. Any count of effective rows is divided by it.
    survey_strata, survey_units, exposure
        See `Sampling`, and `Outcome`.
    constant_odds, curve, uptake
        See `Centering`.
    taken_c
        With an instrument, which is then ``w``, the centred treatment that was taken.
    """

    y: Floats
    w: Floats
    y_hat: Floats
    w_hat: Floats
    w_variance: Floats
    weights: Floats
    cluster: Codes | None
    propensity: Floats
    balancing: Floats
    clipped: Mask
    strata: Codes | None
    inflation: Floats
    seen: Floats
    contrasted: Mask
    target: str
    sampling_weights: Floats
    membership: Floats
    extrapolated: Mask
    outcome_range: tuple[float, float]
    stratum_weights: Floats
    dispersion: Floats
    survey_strata: Codes | None = None
    survey_units: Floats | None = None
    exposure: Floats | None = None
    constant_odds: Floats | None = None
    curve: Floats | None = None
    uptake: Floats | None = None
    taken_c: Floats | None = None

    @property
    def compared(self) -> Mask:
        """The rows that averages describe."""
        return self.weights > 0

    @cached_property
    def population(self) -> Floats:
        """Each row's weight in the population that is described."""
        return self.weights * self.membership

    @property
    def members(self) -> Mask:
        """The rows of that population."""
        return (self.population > 0) & (self.weights > 2 * LEAST_TILT * self.sampling_weights)

    @property
    def is_uneven(self) -> bool:
        """Whether the sampling weights follow the outcome."""
        return bool((self.dispersion != 1).any())

    @cached_property
    def has_rare_events(self) -> bool:
        """Whether nearly all rows have one outcome."""
        return bool(unusual_rows(self.seen).mean() < RARE_EVENTS)

    def tilted(self, tilt: Tilt) -> Self:
        """Return the data of all rows, weighted to describe a target population."""
        expected = tilt.expected if self.weights @ tilt.expected > 0 else np.ones(self.n)  # nobody overlaps
        mean = np.average(expected, weights=self.weights)
        expected = np.maximum(expected, LEAST_TILT * mean)
        return replace(
            self,
            target=tilt.target,
            weights=self.weights * expected / mean,
            membership=tilt.realised / expected,
            balancing=tilt.balancing / expected,
        )

    def within(self, values: Floats) -> Floats:
        """Return values less the mean of their stratum, if there are strata."""
        return (
            values if self.strata is None else values - group_means(values, self.strata, self.stratum_weights)
        )

    def stratum_means(self, values: Floats) -> Floats:
        """Return the mean of the contrasted rows in each row's stratum; 0 if there are no strata."""
        if self.strata is None:
            return np.zeros(self.n)
        return group_means(values, self.strata, self.stratum_weights * self.contrasted)

    @property
    def n(self) -> int:
        """The number of rows."""
        return len(self.y)

    @cached_property
    def y_c(self) -> Floats:
        """The centred outcome."""
        return np.where(self.contrasted, self.y - self.y_hat, 0)

    @cached_property
    def w_c(self) -> Floats:
        """The centred treatment."""
        return np.where(self.contrasted, self.w - self.w_hat, 0)

    @cached_property
    def precision(self) -> Floats:
        """How much each row says about its effect: its weight, times its squared centred treatment."""
        return self.weights * self.w_c**2

    @cached_property
    def pooled_effect(self) -> float:
        """The one effect for all rows that fits best; 0 if the treatment does not vary."""
        spread = np.sum(self.precision)
        return float(np.sum(self.weights * self.w_c * self.y_c) / spread) if spread > 0 else 0.0

    def residual(self, effect: Floats | float) -> Floats:
        """Return the outcome, less its prediction under the treatment received if `effect` is right."""
        return self.y_c - effect * self.w_c

    def left_by(self, effect: Floats | float) -> Floats:
        """Return the `residual`, allowing for each row's effect being part of its stratum's mean."""
        return np.where(self.contrasted, self.y_c - self.within(effect * self.w_c), 0)

    def mean_square(self, values: Floats) -> float:
        """Return the weighted mean of the squares in the contrasted rows."""
        weights = self.weights * self.contrasted
        return float(np.average(values**2, weights=weights)) if weights.any() else 0.0

    def scores(self, effect: Floats) -> Floats:
        """Return the doubly robust scores: for each row, a noisy but unbiased reading of its effect."""
        return self.membership * effect + self.balancing * self.residual(effect)

    def subset(self, rows: Mask) -> Self:
        """Return the record of some rows. Nothing is estimated or scaled again."""
        arrays = {part.name: getattr(self, part.name) for part in fields(self)}
        at = np.flatnonzero(rows)
        cut: dict[str, Any] = {name: a.take(at, 0) for name, a in arrays.items() if isinstance(a, np.ndarray)}
        return replace(self, **cut)

    def floored(self, share: float) -> Self:
        """Return the record with the balancing weights of `floored_weighting`."""
        w = np.where(self.contrasted, self.w, self.w_hat)
        return replace(
            self, **floored_weighting(w, self.w_hat, self.w_variance, self.weights, share)._asdict()
        )


class Weighting(NamedTuple):
    """The weights that make rows with different treatments alike.

    Attributes
    ----------
    propensity
        The treatment's mean given the covariates, as the weights use it.
    balancing
        Signed inverse-probability weights: the centred treatment over its variance.
    clipped
        The rows whose weight was limited.
    """

    propensity: Floats
    balancing: Floats
    clipped: Mask


def floored_weighting(
    w: Floats, w_hat: Floats, w_variance: Floats, weights: Floats, share: float
) -> Weighting:
    """Return balancing weights for which the treatment's variance is at least `share` of its mean."""
    floor = share * float(np.average((w - w_hat) ** 2, weights=weights))
    return Weighting(w_hat, (w - w_hat) / np.maximum(w_variance, floor), w_variance < floor)


def unusual_rows(seen: Floats, weights: Floats | None = None) -> Mask:
    """Return the rows that are known not to have the commonest outcome: the events, if those are rarer."""
    known = ~np.isnan(seen)
    values, counts = np.unique(seen[known], return_counts=True)
    if weights is not None:
        counts = np.bincount(np.searchsorted(values, seen[known]), weights[known])
    return known & (seen != values[counts.argmax()]) if known.any() else known


def dispersion(seen: Floats, arms: Sequence[Mask], weights: Floats) -> Floats:
    """Return, by row, the variance of its arm's weighted mean over what Kish's count would make it.

    That is 1 unless the weights clearly go with the outcomes' distance from their mean.
    """
    factors, known = np.ones(len(seen)), ~np.isnan(seen) & (weights > 0)
    if not known.any() or np.ptp(weights[known]) == 0 or np.ptp(seen[known]) == 0:
        return factors

    def squares(rows: Mask) -> Floats:
        return (seen[rows] - np.average(seen[rows], weights=weights[rows])) ** 2

    link = correlation(centred_ranks(squares(known)), np.log(weights[known]), factors[known])
    if abs(link) * np.sqrt(known.sum()) > RELATED_ERRORS:
        for arm in arms:
            rows = arm & known if len(np.unique(seen[arm & known])) > 1 else known
            k = weights[rows]
            factors[arm] = np.average(squares(rows), weights=k**2) / np.average(squares(rows), weights=k)
    return factors
