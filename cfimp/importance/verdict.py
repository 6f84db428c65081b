"""The verdict on whether the effect varies: the scan, the sequential test and the risk test, joined.

It is a global test of treatment effect heterogeneity, by a weighted form of Simes's rule.

References
----------
Simes (1986). An improved Bonferroni procedure for multiple tests of significance. Biometrika 73(3).
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cfimp.base.arrays import Columns
from cfimp.base.seeds import Stream, derived_seed
from cfimp.forest import Runner, Sample, Settings
from cfimp.importance.risk_test import RiskTest
from cfimp.importance.scan import Scan
from cfimp.importance.sequential import Sequential, sequential_tests
from cfimp.study.centred import Centred

# The sequential test is repeated on this many further splits, whose trees together cost as much as the first.
FURTHER_SPLITS = 4  # they add no power, but steady the p-value: see benchmarks/devices.py
# The scan's share of the level that the risk test leaves. It is the more powerful test (benchmarks/weak.py),
# unless the effect depends on many columns in a way that none shows alone or in a pair.
SCAN_SHARE = 0.85
# The score test's share of a term's level (benchmarks/terms.py). The sequential test finds the other shapes.
SCORE_SHARE = 0.8


def averaged_tests(
    sample: Sample,
    data: Centred,
    dropped: Sequence[Columns],
    settings: Settings,
    runner: Runner,
    refined: Centred | None = None,
) -> Sequential:
    """Run `sequential_tests`, with the test of a constant effect averaged over several splits.

    Each split's z has a variance of 1, so their mean has no more, however they depend on each other. The
    terms are tested on any `refined` data. The verdict is not, since those have seen every outcome.
    """
    others = runner.apart(partial(_constant_effect_z, data), sample, further_settings(settings))
    first = sequential_tests(sample, data, dropped if refined is None else [], settings, runner)
    if refined is not None:
        first = replace(sequential_tests(sample, refined, dropped, settings, runner), z=first.z)
    z = float(np.mean([first.z, *others]))
    return replace(first, z=z, p_value=float(ndtr(-z)))


def further_settings(settings: Settings) -> list[Settings]:
    """Return the settings of each further split."""
    seeds = [derived_seed(settings.seed, Stream.FURTHER_SPLITS, k) for k in range(FURTHER_SPLITS)]
    return [replace(settings, trees=max(settings.trees // len(seeds), 1), seed=seed) for seed in seeds]


def _constant_effect_z(data: Centred, sample: Sample, settings: Settings, runner: Runner) -> float:
    return sequential_tests(sample, data, [], settings, runner).z


class Tests(NamedTuple):
    """The ``scan``, the ``sequential`` test's p-value, and the test along baseline ``risk``."""

    scan: Scan
    sequential: float
    risk: RiskTest

    def p_value(self, contrasts: int) -> float:
        """Return the verdict's p-value, with Bonferroni's allowance for a study's several contrasts."""
        left = 1 - self.risk.share
        tests = [(self.scan.p_value, left * SCAN_SHARE), (self.sequential, left * (1 - SCAN_SHARE))]
        return min(contrasts * joined_p(*tests, (self.risk.p_value, self.risk.share)), 1.0)


def term_p_value(sequential: float, score: float) -> float:
    """Join a term's two tests."""
    return joined_p((score, SCORE_SHARE), (sequential, 1 - SCORE_SHARE))


def joined_p(*tests: tuple[float, float]) -> float:
    """Return the weighted p-value of Simes, from each test's own and its share of the level.

    It holds for tests that are unrelated, or that tend to agree.
    """
    p_values, shares = np.array(sorted(tests)).T
    reached = np.cumsum(shares)
    return float(np.min(p_values / (reached / reached[-1])))
