"""A scan for variation in the effect: score tests along many simple features, with no split of the data.

Each feature has a z statistic. A variable's evidence is the mean Bayes factor of its features, and the
study's is a mean over the variables, their pairs, and all slopes at once. Flipping the signs of the units'
terms shows how large either gets by chance. That is a wild bootstrap. The features, and the way in which
their evidence is pooled, are our own.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice

import numpy as np
from scipy import sparse
from scipy.special import logsumexp, ndtri

from cfimp.base.arrays import Codes, Columns, Floats, Mask
from cfimp.base.blas import one_blas_thread
from cfimp.designs.centred import Centred
from cfimp.effects.imputations import pooled_z
from cfimp.study.units import unit_codes

# The verdict's power in benchmarks/weak.py shows the effect of the priors and the features here.
# A real feature's z is taken to have this variance beyond 1, so its Bayes factor grows as exp(0.45 z^2).
PRIOR_VARIANCE = 9.0
# Prior weights: of a numeric column's features, and of the three ways in which the effect can vary.
SLOPE, BEND, STEPS = 0.55, 0.1, 0.35
SINGLE, PAIRS, MANY = 0.85, 0.05, 0.1
JOINT_SHIFT = 1.5  # tunes the test of all slopes to a sum of z^2 about three standard deviations too high
STEP_QUANTILES = np.arange(1, 10) / 10
MAX_PAIRED = 60  # with more slopes than this, their pairs are too many for any one to stand out
MIN_FEATURE_ROWS = 5
# A feature's variance is at least this share of what equally spread outcomes would give it. Without events,
# or without treated rows, where the feature is large, its own terms show too little. The
# verdict's size in benchmarks/sweep.py shows its effect.
LEAST_VARIANCE = 0.5
FLIPS = 4000
# Beyond this many units, they are flipped in blocks. A p-value is then as good, and costs no more.
MAX_BLOCKS = 1000
# With fewer flips beyond a statistic, its p-value is extrapolated from the flip of this rank.
TAIL_FLIPS = 20
FEATURES_AT_ONCE = 64
ROUNDING = 1e-9


@dataclass(frozen=True)
class Scan:
    """The p-value against a constant effect, and each variable's against an effect constant along it."""

    p_value: float
    variables: dict[str, float]


def scan(X: Floats, categorical: Mask, variables: Mapping[str, Columns], *copies: Centred) -> Scan:
    """Test for variation along the columns of each of some `variables`, and along any of them.

    With several imputed `copies`, `X` has the rows of each in turn, and each feature's z is pooled over them.
    """
    rows = np.any([data.compared for data in copies], axis=0)
    X = X[np.tile(rows, len(copies))]
    evidence, slopes = {}, []
    with one_blas_thread():
        tests = _Tests([data.subset(rows) for data in copies])
        for name, columns in variables.items():
            parts = []
            for j in columns:
                features, slope = _features(X[:, j], categorical[j], MIN_FEATURE_ROWS * len(copies))
                parts += features
                slopes += slope
            evidence[name] = tests.evidence(iter(parts))
        ways = [(SINGLE, _log_mean(list(evidence.values())))]
        if len(slopes) > 1:
            ways.append((MANY, tests.joint_evidence(slopes)))
        if 1 < len(slopes) <= MAX_PAIRED:
            pairs = ((1.0, first * second) for k, first in enumerate(slopes) for second in slopes[:k])
            ways.append((PAIRS, tests.evidence(pairs)))
    shares, logs = map(np.array, zip(*ways, strict=True))
    whole = logsumexp(logs, axis=0, b=shares[:, None] / shares.sum())
    return Scan(
        tests.p_value(whole), {name: tests.p_value(log_bayes) for name, log_bayes in evidence.items()}
    )


def _features(
    x: Floats, categorical: bool, least: int
) -> tuple[list[tuple[float, np.ndarray]], list[Floats]]:
    """Return a column's features with their prior weights, and any one slope. A mark needs `least` rows."""
    missing = np.isnan(x)
    values, codes, counts = np.unique(x[~missing], return_inverse=True, return_counts=True)
    features: list[tuple[float, np.ndarray]] = []
    if categorical or len(values) <= 2:
        common = values[np.argsort(-counts, kind="stable")[: 1 if len(values) == 2 else None]]
        features += [(1 / len(common), x == level) for level in common]
        slope = (x == common[0]) - np.mean(x == common[0]) if len(common) else np.zeros(len(x))
    else:
        below, slope = np.cumsum(counts), np.zeros(len(x))
        slope[~missing] = ndtri((below - counts / 2) / below[-1])[codes]
        cuts = np.unique(np.searchsorted(below, STEP_QUANTILES * below[-1]).clip(max=len(values) - 2))
        features += [(SLOPE, slope), (BEND, slope**2), *((STEPS / len(cuts), x > values[k]) for k in cuts)]
    features.append((missing.mean(), missing))
    least = min(least, len(x) // 2)
    features = [
        feature
        for feature in features
        if feature[1].dtype != bool or least <= feature[1].sum() <= len(x) - least
    ]
    return features, [slope.astype(np.float32)] if features and slope.any() else []


def _log_mean(logs: list[Floats]) -> Floats:
    return logsumexp(logs, axis=0) - np.log(len(logs))


@lru_cache(1)
def _flips(units: int) -> tuple[Codes, np.ndarray]:
    """Return each unit's block, and the blocks' signs in each flip. The fit's seed has no part in them."""
    rng, blocks = np.random.default_rng(0), min(units, MAX_BLOCKS)
    return rng.permutation(units) % blocks, rng.integers(2, size=(blocks, FLIPS), dtype=np.int8) * np.float32(
        2
    ) - 1


class _Tests:
    """Log Bayes factors, each as an array: that of the data, then those of the flips."""

    def __init__(self, copies: Sequence[Centred]) -> None:
        units = unit_codes(copies[0].n, copies[0].cluster)
        block, self._signs = _flips(int(units.max()) + 1)
        self._copies = [_Terms(data, units, block[units]) for data in copies]
        self._batch_size = min(max(2**22 // (len(units) * len(copies)), 1), FEATURES_AT_ONCE)

    def evidence(self, features: Iterator[tuple[float, np.ndarray]]) -> Floats:
        """Return the log of the weighted mean Bayes factor of some features; 0 if there are none."""
        total, mass = np.full(FLIPS + 1, -np.inf), 0.0
        while batch := list(islice(features, self._batch_size)):
            weights = np.array([weight for weight, _ in batch])
            observed, flipped = self._z([values for _, values in batch])
            rate = PRIOR_VARIANCE / (1 + PRIOR_VARIANCE) / 2
            # No flip's z is large enough to overflow, but the data's can be.
            chance = weights.astype(np.float32) @ np.exp(rate * (flipped @ self._signs) ** 2)
            total = np.logaddexp(total, np.append(logsumexp(rate * observed**2, b=weights), np.log(chance)))
            mass += weights.sum()
        return total - np.log(mass * np.sqrt(1 + PRIOR_VARIANCE)) if mass else np.zeros(FLIPS + 1)

    def joint_evidence(self, slopes: list[Floats]) -> Floats:
        """Return the log Bayes factor for a little variation along all of some slopes: by the sum of z^2."""
        size = self._batch_size
        parts = [self._z(slopes[start : start + size]) for start in range(0, len(slopes), size)]
        observed, flipped = map(np.concatenate, zip(*parts, strict=True))
        sizes = np.linalg.svd(flipped, compute_uv=False).astype(float) ** 2
        if not sizes.any():
            return np.zeros(FLIPS + 1)
        # The second limit keeps the mean under the flips finite, however the slopes are correlated.
        rate = min(JOINT_SHIFT / np.linalg.norm(sizes), 0.9 / sizes[0]) / 2
        squares = np.append(np.sum(observed**2), np.sum((flipped @ self._signs) ** 2, axis=0))
        return rate * squares + np.sum(np.log1p(-2 * rate * sizes)) / 2

    def p_value(self, evidence: Floats) -> float:
        """Return the share of flips with as much evidence as the data."""
        observed, flips = evidence[0], np.sort(evidence[1:])
        beyond = FLIPS - np.searchsorted(flips, observed - 1e-4)
        if beyond >= TAIL_FLIPS:
            return float((beyond + 1) / (FLIPS + 1))
        # By chance, ten times the Bayes factor is at least ten times as rare.
        extrapolated = TAIL_FLIPS / FLIPS * np.exp(flips[-TAIL_FLIPS] - observed)
        return float(max(extrapolated, 2.0 ** (1 - len(self._signs)), np.finfo(float).tiny))

    def _z(self, features: list[np.ndarray]) -> tuple[Floats, np.ndarray]:
        """Return each feature's z, and its blocks' sums, scaled so that their flips have a variance of 1."""
        parts = np.split(np.array(features, float), len(self._copies), axis=1)
        statistics, sums = zip(
            *(terms.z(part) for terms, part in zip(self._copies, parts, strict=True)), strict=True
        )
        blocks = np.mean(sums, axis=0)
        lengths = np.linalg.norm(blocks, axis=1, keepdims=True)
        return pooled_z(np.array(statistics)), (blocks / lengths.clip(np.sqrt(ROUNDING))).astype(np.float32)


class _Terms:
    """Each row's term in the score tests of one copy of the data."""

    def __init__(self, data: Centred, units: Codes, blocks: Codes) -> None:
        residual = data.residual(data.pooled_effect)
        terms = data.weights * data.w_c * residual
        scale = np.sqrt(np.mean(terms**2)) or 1.0
        self._terms = terms / scale
        self._shares = data.precision / (data.precision.sum() or 1)
        spread = np.sum(terms**2) / (np.sum(data.weights**2 * data.w_variance) or 1)
        self._expected = spread * data.weights**2 * data.w_variance / scale**2
        self._skew = np.mean(self._terms**3)
        self._by_block = self._added_up_by(blocks)
        self._by_cluster = None if data.cluster is None else self._added_up_by(units)

    def _added_up_by(self, codes: Codes) -> sparse.csc_array:
        return sparse.csc_array((self._terms, (codes, np.arange(len(codes)))))

    def z(self, features: Floats) -> tuple[Floats, Floats]:
        """Return each feature's z, and its blocks' sums."""
        centred = features - (features @ self._shares)[:, None]
        squares, blocks = centred**2, np.array([self._by_block @ feature for feature in centred])
        sums, variances = blocks.sum(axis=1), squares @ self._terms**2
        if self._by_cluster is not None:
            variances = np.sum((self._by_cluster @ centred.T) ** 2, axis=0)
        # Where the terms are skewed, as with rare events, a sum that is low by chance has a low variance too.
        lean = self._skew * np.einsum("ij,ij->i", squares, centred) / squares.sum(axis=1).clip(ROUNDING)
        variances = np.max(
            [variances, variances - lean * sums, LEAST_VARIANCE * (squares @ self._expected)], axis=0
        )
        return sums / np.sqrt(variances.clip(ROUNDING)), blocks
