"""The probability that each variable modifies the effect, and credible sets that each hold a modifier.

The effect is taken to be a sum of single effects (SuSiE), each along one feature. The data give each single
effect a posterior over the features, which is added up by variable. Among close proxies it is shared, so that
none is likely alone and their set is.

References
----------
Wang, Sarkar, Carbonetto and Stephens (2020). A simple new approach to variable selection in regression, with
    application to genetic fine mapping. Journal of the Royal Statistical Society B 82(5).
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.process import one_blas_thread
from cfimp.base.weighted import joint_codes
from cfimp.importance.features import CELLS_AT_ONCE, Features
from cfimp.importance.scan import MAX_PAIRED, PAIRS
from cfimp.importance.score_tests import ROUNDING, score_tests
from cfimp.learn.sparse import single_effect
from cfimp.study.centred import Centred

# benchmarks/modifiers.py shows the effect of these constants.
CREDIBLE, LARGEST_SET = 0.9, 5
FIRST_ODDS, FURTHER_ODDS = 2.0, 1.0  # the prior odds of a first single effect, and of each further one
SAME_ODDS = 2.0  # that a further one is along the variable of an earlier one
LEAST_CHANCE = 0.01  # of a member of a set; with less, the data do tell it apart
# Another is sought while the last is this likely, up to so many, and one for so many rows.
LIKELY, MAX_EFFECTS, ROWS_PER_EFFECT = 0.8, 60, 8
MAX_SWEEPS, SETTLED = 12, 0.01
# Robust variances that are within this factor of the leading feature's are taken to be equal to it. Their own
# noise would otherwise decide between a strong modifier and its proxy.
ALIKE = 1.5
# Reading a cell of the features in an update takes as long as this many of their products with each other.
PRODUCTS_PER_CELL, ROWS_PER_FEATURE = 60, 10
DIGITS = 6  # so that all that is certain ties


class Posterior(NamedTuple):
    """For each imputed copy, ``chances[effect, variable]`` that a single effect is along that variable."""

    chances: Sequence[Floats]

    def probability(self, variables: Sequence[int]) -> float:
        """Return the probability that one of some variables modifies the effect."""
        none = [np.prod(1 - own[:, list(variables)].sum(axis=1).clip(max=1)) for own in self.chances]
        return round(1 - float(np.mean(none)), DIGITS)

    def credible_sets(self) -> list[tuple[int, ...]]:
        """Return small sets that each hold a modifier, surest first. No variable is in two."""
        candidates = {found for own in self.chances for effect in own for found in self._smallest(effect)}
        sets: list[tuple[int, ...]] = []
        for found in sorted(candidates, key=lambda found: (len(found), -self.probability(found), found)):
            sets += [] if any(set(found) & set(other) for other in sets) else [found]
        return sorted(sets, key=self.probability, reverse=True)

    def _smallest(self, effect: Floats) -> Iterator[tuple[int, ...]]:
        """Yield the fewest of a single effect's likeliest variables that are credible, if a few are."""
        order = tuple(np.argsort(-effect, kind="stable")[:LARGEST_SET].tolist())
        for size in range(1, len(order) + 1):
            if effect[order[size - 1]] > LEAST_CHANCE and self.probability(order[:size]) >= CREDIBLE:
                yield order[:size]
                return


@one_blas_thread()
def single_effects(features: Features, data: Centred, variables: int, comparisons: int) -> Floats:
    """Return ``chances[effect, variable]``. The prior allows for a study's several `comparisons`."""
    if not len(features.owner):
        return np.zeros((0, variables))
    fit = _Fit(features, data, comparisons)
    for _ in range(2):  # the first variances are those under a constant effect
        fit.weigh()
        while len(fit.chances) < min(MAX_EFFECTS, data.n // ROWS_PER_EFFECT + 1) and fit.is_full():
            fit.update(len(fit.chances), greedy=True)
        for _ in range(MAX_SWEEPS):
            if max(map(fit.update, range(len(fit.chances)))) < SETTLED:
                break
    # An effect that is neither likely nor the likeliest of the rest only repeats that one.
    order = sorted(fit.chances, key=np.sum, reverse=True)
    chances = order[: sum(own.sum() > LIKELY for own in order) + 1]
    by_variable = [np.bincount(features.owner, own, variables).astype(float) for own in chances]
    return np.vstack([_joined(by_variable), *fit.product(variables)])


def _joined(effects: Sequence[Floats]) -> Floats:
    """Join the single effects that are one variable's, as a prior that favours those already in would.

    A curve takes several. If they counted apart, each would be another chance for the modifier's proxies.
    """
    joined, counts = np.zeros(np.shape(effects)), np.zeros(len(effects))
    for k, effect in enumerate(effects):
        both = joined * effect
        same = SAME_ODDS * len(effect) * counts * both.sum(axis=1)
        other = effect * np.prod(1 - joined.clip(max=1), axis=0)
        total = max(1 - effect.sum(), 0) + same.sum() + other.sum()
        both /= both.sum(axis=1, keepdims=True).clip(np.finfo(float).tiny)
        joined += (same / total)[:, None] * (both - joined)
        counts += same / total
        joined[k], counts[k] = other / total, other.sum() / total
    return joined


class _Fit:
    """Iterative Bayesian stepwise selection: each effect is fitted in turn to what the others leave."""

    def __init__(self, features: Features, data: Centred, comparisons: int) -> None:
        self._features, self._data, self._comparisons = features, data, comparisons
        self._log_prior = np.log(features.prior / len(np.unique(features.owner)))
        self._left = _Left(features, data)
        self._means = features.sums(data.precision / (data.precision.sum() or 1))
        whole = self._sizes = features.moment(data.precision, self._means, 2)
        if data.strata is not None:
            strata = joint_codes(data.strata)
            loading = (
                data.weights * data.w_c / np.sqrt(np.bincount(strata, data.weights).clip(ROUNDING))[strata]
            )
            self._sizes = np.maximum(whole - features.squares_by(strata, loading, self._means), whole / 10)
        self._sizes = np.where(whole > ROUNDING * data.precision.sum(), self._sizes, np.inf)
        self.chances: list[Floats] = []
        self._slopes: list[Floats] = []
        self._total = np.zeros(len(self._sizes))

    def weigh(self) -> None:
        """Find each feature's robust variance, over that of independent and equally spread rows."""
        tests = score_tests(self._features, self._data, self._left.residual(self._total))
        self._inflation = np.maximum(tests.variances / self._sizes / self._left.noise(self._total), ROUNDING)

    def is_full(self) -> bool:
        """Say whether all effects so far are likely."""
        return all(own.sum() > LIKELY for own in self.chances)

    def update(self, k: int, greedy: bool = False) -> float:
        """Fit effect k, which may be a new one. Return how far its probabilities moved.

        A `greedy` start gives it all to the likeliest feature. Among many equal modifiers, every effect would
        otherwise stay spread over them all.
        """
        if k == len(self.chances):
            self.chances.append(np.zeros(len(self._sizes)))
            self._slopes.append(np.zeros(len(self._sizes)))
        noise, others = self._left.noise(self._total), self._total - self._slopes[k]
        slopes = self._left.sums(others) / self._sizes
        squares = slopes**2 * np.nan_to_num(self._sizes, posinf=0) / noise
        robust = squares / self._inflation
        usual = self._inflation[np.argmax(squares * (robust >= robust.max() / 2))]
        is_alike = np.abs(np.log(self._inflation / usual)) < np.log(ALIKE)
        odds = (FURTHER_ODDS if k else FIRST_ODDS) / self._comparisons
        chances, kept = single_effect(np.where(is_alike, squares / usual, robust), self._log_prior, odds)
        moved = np.abs(chances - self.chances[k]).sum()
        shares = chances.sum() * (np.arange(len(chances)) == chances.argmax()) if greedy else chances
        self.chances[k], self._slopes[k] = chances, shares * kept * slopes
        self._total = others + self._slopes[k]
        return float(moved)

    def product(self, variables: int) -> list[Floats]:
        """Return the two variables' chances in a last effect: the product of two columns' slopes."""
        features, data = self._features, self._data
        if not 1 < len(features.leading) <= MAX_PAIRED:
            return []
        slopes = features.values(features.leading) - self._means[features.leading]
        terms, owner = (
            data.weights * data.w_c * self._left.residual(self._total),
            features.owner[features.leading],
        )
        even = data.weights * data.precision * np.sum(terms**2) / (data.weights @ data.precision or 1)
        first, second = np.triu_indices(len(owner), 1)
        sums, squares = (slopes.T * terms) @ slopes, slopes**2
        variances = np.maximum(*((squares.T * spread) @ squares for spread in (terms**2, even)))
        if data.cluster is not None:
            inflation = self._inflation[features.leading].clip(1)
            variances *= np.maximum.outer(inflation, inflation)
        z = (sums / np.sqrt(np.where(variances > 0, variances, np.inf)))[first, second]
        chances = single_effect(z**2, np.full(len(z), -np.log(len(z))), PAIRS / self._comparisons)[0]
        likelier = np.bincount(np.append(first, second), np.tile(chances, 2))
        swapped = likelier[second] > likelier[first]
        sides = np.where(swapped, second, first), np.where(swapped, first, second)
        return [np.bincount(owner[side], chances, variables).astype(float) for side in sides]


class _Left:
    """What some slopes on the features leave of the outcome, beside a constant effect.

    It reads the rows until that has cost about as much as the features' products with each other, and from
    then on needs only those.
    """

    def __init__(self, features: Features, data: Centred) -> None:
        self._features, self._data, self._whole = features, data, data.residual(data.pooled_effect)
        self._shares, self._loading = data.precision / (data.precision.sum() or 1), data.weights * data.w_c
        count, self._reads = len(features.owner), 0
        is_dense = data.strata is None and count < data.n / ROWS_PER_FEATURE
        self._most_reads = (
            data.n * count**2 / PRODUCTS_PER_CELL / max(features.bins.nnz, 1) if is_dense else np.inf
        )

    def residual(self, slopes: Floats) -> Floats:
        """Return it in each row."""
        data = self._data
        fitted = data.within(data.w_c * self._features.fitted(slopes)) * data.contrasted
        return self._whole - fitted + data.w_c * (self._loading @ fitted) / (data.precision.sum() or 1)

    def noise(self, slopes: Floats) -> float:
        """Return its mean square, under the precision."""
        if self._reads <= self._most_reads:
            return float(self._shares @ self.residual(slopes) ** 2) or 1.0
        both = np.append(-slopes, 1)
        return max(float(both @ self._products[1] @ both), ROUNDING * self._products[1][-1, -1]) or 1.0

    def sums(self, slopes: Floats) -> Floats:
        """Return its score along each feature."""
        self._reads += 1
        if self._reads <= self._most_reads:
            return self._features.sums(self._loading * self.residual(slopes))
        return self._products[0][:-1] @ np.append(-slopes, 1)

    @cached_property
    def _products(self) -> Floats:
        """Of the features times the treatment, and of the outcome: under the weights, and the precision."""
        data, features = self._data, self._features
        means, by_row, shapes = features.sums(self._shares), features.bins.tocsr(), features.shapes
        products, size = np.zeros((2, len(means) + 1, len(means) + 1)), CELLS_AT_ONCE // 8 // len(means) + 1
        for rows in (slice(start, start + size) for start in range(0, data.n, size)):
            values = ((by_row[rows] @ shapes).toarray() - means) * data.w_c[rows, None]
            values = np.column_stack([values, self._whole[rows]])
            for total, weights in zip(products, (data.weights, self._shares), strict=True):
                weighted = values * np.sqrt(weights[rows, None])
                total += weighted.T @ weighted
        return products
