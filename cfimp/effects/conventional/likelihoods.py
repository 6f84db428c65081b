"""The models that statsmodels maximises: its own GLM, and likelihoods from which the strata's levels cancel.

Its own versions of those take no weights, and loop in Python over times or strata. The robust errors of its
Cox model also treat ties as Breslow does, whichever way it was fitted.

References
----------
Therneau and Grambsch (2000). Modeling Survival Data: Extending the Cox Model. Springer.
Hong (2013). On computing the distribution function for the Poisson binomial distribution. Computational
    Statistics and Data Analysis 59.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit, logit
from statsmodels.base.model import LikelihoodModel
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from cfimp.base.arrays import Codes, Floats
from cfimp.base.newton import limited, newton
from cfimp.designs.survival.risk_sets import EfronTies

LEAST_INDEX = -300.0  # below the highest; its exponential can still be squared
FURTHEST = 33.0  # a risk with these log odds is still under 1 in floating point


class _Logit(families.links.Logit):
    def inverse(self, index: Floats) -> Floats:
        return expit(np.clip(index, -FURTHEST, FURTHEST))


class _Log(families.links.Log):
    def inverse(self, index: Floats) -> Floats:
        return np.exp(np.clip(index, -FURTHEST, FURTHEST))


def glm(y: Floats, X: Floats, weights: Floats, time: Floats, is_logistic: bool) -> GLM:
    """Return a logistic or a Poisson model whose means stay finite and off their bounds at any step."""
    family = families.Binomial(_Logit()) if is_logistic else families.Poisson(_Log())
    return GLM(y, X, family, offset=np.log(time / time.mean()), var_weights=weights, hasconst=True)


class Point(NamedTuple):
    """The log-likelihood at some coefficients, each row's part in its gradient, and the information."""

    value: float
    scores: Floats
    information: Floats


class StratifiedLikelihood(LikelihoodModel):
    """A model of rows with ``weights`` and a ``time``, in ``strata`` that are numbered from 0."""

    def __init__(self, y: Floats, X: Floats, weights: Floats, strata: Codes, time: Floats) -> None:
        super().__init__(y, X, hasconst=False)
        self.weights, self.strata, self.time = weights, strata, time
        self._members = sparse.csr_array((np.ones(len(y)), (strata, np.arange(len(y)))))
        self._last: tuple[bytes, Point] | None = None

    def evaluate(self, index: Floats) -> Point:
        """Return the likelihood, given each row's linear predictor less the highest of its stratum."""
        raise NotImplementedError

    def loglike(self, params: Floats) -> float:
        return self._at(params).value

    def score_obs(self, params: Floats) -> Floats:
        return self._at(params).scores

    def score(self, params: Floats) -> Floats:
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Floats) -> Floats:
        return -self._at(params).information

    def _at(self, params: Floats) -> Point:
        if self._last is None or self._last[0] != params.tobytes():
            index = pd.Series(self.exog @ params)
            index -= index.groupby(self.strata).transform("max")
            self._last = params.tobytes(), self.evaluate(index.to_numpy().clip(LEAST_INDEX))
        return self._last[1]


class ConditionalPoisson(StratifiedLikelihood):
    """The counts of each stratum, given their total. It gives what an intercept for each would."""

    def evaluate(self, index: Floats) -> Point:
        X, counts, sizes = self.exog, self.weights * self.endog, self.weights * self.time * np.exp(index)
        shares = sizes / (self._members @ sizes)[self.strata]
        expected = shares * (self._members @ counts)[self.strata]
        centred = X - (self._members @ (shares[:, None] * X))[self.strata]
        information = centred.T @ (expected[:, None] * centred)
        return Point(float(counts @ np.log(shares)), (counts - expected)[:, None] * centred, information)


class ConditionalLogit(StratifiedLikelihood):
    """The cases of each stratum, given their number. The rows of a stratum have one weight.

    The chance of that number comes from its characteristic function, which is exact to rounding and takes
    far fewer steps than the usual recursion.
    """

    def residuals(self, params: Floats) -> Floats:
        """Return each outcome less its chance. They are the scores of a constant, times any weights."""
        index, ones = self.exog @ params, np.ones((len(self.endog), 1))
        constant = ConditionalLogit(self.endog, ones, self.weights, self.strata, self.time)
        return constant.evaluate(index).scores[:, 0]

    def evaluate(self, index: Floats) -> Point:
        X, y, strata, members = self.exog, self.endog, self.strata, self._members
        cases, sizes = members @ y, np.bincount(strata)
        index = self._centred(index, cases, sizes)
        # The length of the Fourier inversion. Counts this far from the mode are too rare to cause aliasing.
        modulus = int(min(sizes.max() + 1, 20 + 8 * np.sqrt(np.minimum(cases, sizes - cases).max()))) | 1
        chance, angles = expit(index), 2 * np.pi * np.arange(modulus // 2 + 1) / modulus

        def tilted(angle: float) -> tuple[np.ndarray, np.ndarray]:
            """Return one term of each stratum's sum, and each row's chance of being a case in that term."""
            turned = chance * np.exp(1j * angle)
            factors = 1 - chance + turned
            return (1 + (angle > 0)) * np.exp(
                members @ np.log(factors) - 1j * angle * cases
            ), turned / factors

        total, expected = np.zeros(len(cases)), np.zeros(len(y))
        for term, own in map(tilted, angles):
            total, expected = total + term.real, expected + (term[strata] * own).real
        expected /= total[strata]
        weights = members @ self.weights / sizes
        variance, information = np.zeros(len(y)), np.zeros((X.shape[1],) * 2)
        for term, own in map(tilted, angles):
            term, shift = term * weights / total, members.multiply(own - expected) @ X
            variance += (term[strata] * own * (1 - own)).real
            information += (shift.T @ (term[:, None] * shift)).real
        value = self.weights @ (y * index - np.logaddexp(0, index)) - weights @ np.log(total / modulus)
        scores = (self.weights * (y - expected))[:, None] * X
        return Point(float(value), scores, information + X.T @ (variance[:, None] * X))

    def _centred(self, index: Floats, cases: Floats, sizes: Codes) -> Floats:
        """Shift each stratum until it expects about its own number of cases. That changes no result."""

        def step_at(index: Floats) -> tuple[Floats, float]:
            chance = expit(index)
            excess, slope = cases - self._members @ chance, self._members @ (chance * (1 - chance))
            return limited(excess / slope.clip(np.finfo(float).eps), 2)[0][self.strata], np.abs(excess).max()

        start = index + (logit(cases / sizes) - self._members @ index / sizes)[self.strata]
        return newton(step_at, start, 0.1)


class Cox(StratifiedLikelihood):
    """The partial likelihood with Efron's ties."""

    def __init__(self, y: Floats, X: Floats, weights: Floats, strata: Codes, time: Floats) -> None:
        super().__init__(y, X, weights, strata, time)
        self._sets = EfronTies(y, weights, strata, time)

    def evaluate(self, index: Floats, clock: Floats | float = 1.0) -> Point:
        """Each event counts by the ``clock``, a function of its time."""
        X, sets, risk = self.exog, self._sets, (self.weights * np.exp(index))[:, None]
        totals, counted = sets.at_risk(np.column_stack([risk, risk * X])), sets.weights * clock
        means, hazard = totals[:, 1:] / totals[:, :1], counted[:, None] / totals[:, :1]
        met = risk * sets.met(np.column_stack([hazard, hazard * means]))
        expected, events = met[:, :1] * X, self.weights * self.endog * clock
        usual = sets.tied(self.endog[:, None] * means) / sets.ties[:, None]
        scores = events[:, None] * (X - usual) - expected + met[:, 1:]
        value = events @ index - counted @ np.log(totals[:, 0])
        return Point(float(value), scores, X.T @ expected - means.T @ (counted[:, None] * means))


class ProportionalOdds:
    """The cumulative logit model of `codes` from 0. The parameters are the slopes, and then the cut-points.

    That of statsmodels takes no weights, and has no information matrix but by differences.
    """

    def __init__(self, codes: Codes, X: Floats, weights: Floats) -> None:
        self._weights, count = weights, codes.max()
        self._beyond = [np.where(codes == count, np.inf, 0), np.where(codes == 0, -np.inf, 0)]
        #: Times the parameters, these give the log odds of being at most in one's category, and below it.
        self._bounds = [np.column_stack([-X, np.equal.outer(codes - k, np.arange(count))]) for k in (0, 1)]
        self.start = np.append(
            np.zeros(X.shape[1]), logit(np.bincount(codes, weights).cumsum()[:-1] / weights.sum())
        )

    def at(self, params: Floats) -> Point:
        """Return the likelihood."""
        cumulative = [
            expit(bound @ params + end) for bound, end in zip(self._bounds, self._beyond, strict=True)
        ]
        chance = (cumulative[0] - cumulative[1]).clip(np.finfo(float).tiny)
        slopes = [sign * p * (1 - p) / chance for sign, p in zip((1, -1), cumulative, strict=True)]
        scores = slopes[0][:, None] * self._bounds[0] + slopes[1][:, None] * self._bounds[1]
        information = scores.T * self._weights @ scores
        for slope, p, bound in zip(slopes, cumulative, self._bounds, strict=True):
            information -= bound.T * (self._weights * slope * (1 - 2 * p)) @ bound
        return Point(float(self._weights @ np.log(chance)), self._weights[:, None] * scores, information)
