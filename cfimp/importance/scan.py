"""A scan for variation in the effect: score tests along many simple features, with no split of the data.

Each feature has a z statistic. A variable's evidence is the mean Bayes factor of its features, and the
study's is a mean over the variables, their pairs, and all slopes at once. Flipping the signs of the units'
terms shows how large either gets by chance. That is a wild bootstrap. The features, and the way in which
their evidence is pooled, are our own.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.special import logsumexp

from cfimp.base.arrays import Codes, Columns, Floats, Mask
from cfimp.base.process import one_blas_thread
from cfimp.base.weighted import unit_codes
from cfimp.effects.rubin import pooled_z
from cfimp.importance.features import Features
from cfimp.importance.score_tests import ROUNDING, score_tests
from cfimp.study.centred import Centred

# The verdict's power in benchmarks/weak.py shows the effect of the priors here.
# A real feature's z is taken to have this variance beyond 1, so its Bayes factor grows as exp(0.45 z^2).
PRIOR_VARIANCE = 9.0
# benchmarks/devices.py shows the gain from the pairs, and from the test of many slopes.
SINGLE, PAIRS, MANY = 0.85, 0.05, 0.1  # the prior weights of three ways in which the effect can vary
JOINT_SHIFT = 1.5  # tunes the test of all slopes to a sum of z^2 about three standard deviations too high
MAX_PAIRED = 60  # with more slopes than this, their pairs are too many for any one to stand out
FLIPS = 4000
# Beyond this many units, they are flipped in blocks. A p-value is then as good, and costs no more.
MAX_BLOCKS = 1000
# With fewer flips beyond a statistic, its p-value is extrapolated from the flip of this rank.
TAIL_FLIPS = 20
FEATURES_AT_ONCE = 256


@dataclass(frozen=True)
class Scan:
    """The p-value against a constant effect, and each variable's against an effect constant along it."""

    p_value: float
    variables: dict[str, float]


@one_blas_thread()
def scan(X: Floats, categorical: Mask, variables: Mapping[str, Columns], *copies: Centred) -> Scan:
    """Test for variation along the columns of each of some `variables`, and along any of them.

    With several imputed `copies`, `X` has the rows of each in turn, and each feature's z is pooled over them.
    """
    rows = np.any([data.compared for data in copies], axis=0)
    features = Features.of(
        X if rows.all() else X[np.tile(rows, len(copies))], categorical, variables, len(copies)
    )
    flips = _Flips([data.subset(rows) for data in copies])
    z, blocks = flips.statistics(features)
    by_variable = flips.evidence(z, blocks, features.owner, features.prior, len(variables))
    ways, count = [(SINGLE, logsumexp(by_variable, axis=0) - np.log(len(variables)))], len(features.leading)
    if count > 1:
        ways.append((MANY, flips.joint_evidence(z[features.leading], blocks[features.leading])))
    if 1 < count <= MAX_PAIRED:
        slopes = features.values(features.leading)
        slopes -= slopes.mean(axis=0)
        parts = [flips.statistics(Features.given(slopes[:, :k] * slopes[:, [k]])) for k in range(1, count)]
        z, blocks = map(np.concatenate, zip(*parts, strict=True))
        ways.append(
            (PAIRS, flips.evidence(z, blocks, np.zeros(len(z), int), np.full(len(z), 1 / len(z)), 1)[0])
        )
    shares, logs = map(np.array, zip(*ways, strict=True))
    whole = logsumexp(logs, axis=0, b=shares[:, None] / shares.sum())
    return Scan(flips.p_value(whole), dict(zip(variables, map(flips.p_value, by_variable), strict=True)))


@lru_cache(1)
def _signs(units: int) -> tuple[Codes, np.ndarray]:
    """Return each unit's block, and the blocks' signs in each flip. The fit's seed has no part in them."""
    rng, blocks = np.random.default_rng(0), min(units, MAX_BLOCKS)
    order = rng.permutation(units)
    return order % blocks, rng.integers(2, size=(blocks, FLIPS), dtype=np.int8) * np.float32(2) - 1


class _Flips:
    """Gives log Bayes factors, each as an array: that of the data, then those of the flips."""

    def __init__(self, copies: Sequence[Centred]) -> None:
        units = unit_codes(copies[0].n, copies[0].cluster)
        block, self._signs = _signs(int(units.max()) + 1)
        self._copies, self._blocks = copies, block[units]

    def statistics(self, features: Features) -> tuple[Floats, np.ndarray]:
        """Return each feature's z, and its blocks' sums, scaled so that their flips have a variance of 1."""
        statistics, sums = [], []
        for k, data in enumerate(self._copies):
            own = features.rows(slice(k * data.n, (k + 1) * data.n)) if len(self._copies) > 1 else features
            tests = score_tests(own, data, data.residual(data.pooled_effect))
            statistics.append(tests.z)
            sums.append(own.sums_by(self._blocks, tests.terms / (np.std(tests.terms) or 1), tests.means).T)
        blocks = np.mean(sums, axis=0)
        lengths = np.linalg.norm(blocks, axis=1, keepdims=True).clip(np.sqrt(ROUNDING * len(self._blocks)))
        return pooled_z(np.array(statistics)), (blocks / lengths).astype(np.float32)

    def evidence(self, z: Floats, blocks: np.ndarray, owner: Codes, prior: Floats, count: int) -> Floats:
        """Return, for each of `count` owners, the log of the mean Bayes factor of its features; 0 if none."""
        rate, chance = PRIOR_VARIANCE / (1 + PRIOR_VARIANCE) / 2, np.zeros((count, FLIPS), np.float32)
        weights = sparse.csc_array((prior.astype(np.float32), owner, np.arange(len(z) + 1)), (count, len(z)))
        for part in (slice(at, at + FEATURES_AT_ONCE) for at in range(0, len(z), FEATURES_AT_ONCE)):
            whose = np.unique(owner[part])
            chance[whose] += weights[:, part][whose] @ np.exp(rate * (blocks[part] @ self._signs) ** 2)
        # No flip's z is large enough to overflow, but the data's can be.
        logs, has_any = np.full((count, FLIPS + 1), -np.inf), chance[:, 0] > 0
        np.logaddexp.at(logs[:, 0], owner, np.log(prior) + rate * z**2)
        logs[has_any, 1:] = np.log(chance[has_any])
        return np.where(has_any[:, None], logs - np.log1p(PRIOR_VARIANCE) / 2, 0)

    def joint_evidence(self, z: Floats, blocks: np.ndarray) -> Floats:
        """Return the log Bayes factor for a little variation along all of some slopes: by the sum of z^2."""
        sizes = np.linalg.svd(blocks, compute_uv=False).astype(float) ** 2
        if not sizes.any():
            return np.zeros(FLIPS + 1)
        # The second limit keeps the mean under the flips finite, however the slopes are correlated.
        rate = min(JOINT_SHIFT / np.linalg.norm(sizes), 0.9 / sizes[0]) / 2
        squares = np.append(np.sum(z**2), np.sum((blocks @ self._signs) ** 2, axis=0))
        return rate * squares + np.sum(np.log1p(-2 * rate * sizes)) / 2

    def p_value(self, evidence: Floats) -> float:
        """Return the share of flips with as much evidence as the data."""
        observed, flips = evidence[0], np.sort(evidence[1:])
        beyond = FLIPS - np.searchsorted(flips, observed - 1e-4)
        if beyond >= TAIL_FLIPS:
            return float((beyond + 1) / (FLIPS + 1))
        # The null tail of a Bayes factor falls at least as 1 / b, by Markov's inequality.
        extrapolated = TAIL_FLIPS / FLIPS * np.exp(flips[-TAIL_FLIPS] - observed)
        return float(max(extrapolated, 2.0 ** (1 - len(self._signs)), np.finfo(float).tiny))
