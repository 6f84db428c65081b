"""The verdict on whether the effect varies: the scan and the sequential test, joined.

It is a global test of treatment effect heterogeneity, by a weighted form of Simes's rule.

References
----------
Simes (1986). An improved Bonferroni procedure for multiple tests of significance. Biometrika 73(3).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from cfimp.base.arrays import Columns
from cfimp.base.compatibility import replaceable
from cfimp.base.seeds import Stream, derived_seed
from cfimp.designs.centred import Centred
from cfimp.forest import Runner, Sample, Settings
from cfimp.importance.scan import Scan
from cfimp.importance.sequential import Sequential, sequential_tests

# The sequential test is repeated on this many further splits, whose trees together cost as much as the first.
FURTHER_SPLITS = 4
# The scan's share of the level. It is the more powerful test, unless the effect depends on many columns in a
# way that none shows alone or in a pair.
SCAN_SHARE = 0.85


@replaceable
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
    first = sequential_tests(sample, data, dropped if refined is None else [], settings, runner)
    if refined is not None:
        first = replace(sequential_tests(sample, refined, dropped, settings, runner), z=first.z)
    statistics, trees = [first.z], max(settings.trees // FURTHER_SPLITS, 1)
    for k in range(FURTHER_SPLITS):
        further = replace(settings, trees=trees, seed=derived_seed(settings.seed, Stream.FURTHER_SPLITS, k))
        statistics.append(sequential_tests(sample, data, [], further, runner).z)
    z = float(np.mean(statistics))
    return replace(first, z=z, p_value=float(ndtr(-z)))


class Tests(NamedTuple):
    """The ``scan``, and the ``sequential`` test's p-value."""

    scan: Scan
    sequential: float

    def p_value(self, contrasts: int) -> float:
        """Return the verdict's p-value, with Bonferroni's allowance for a study's several contrasts."""
        return min(contrasts * joined_p(self.scan.p_value, self.sequential), 1.0)


def joined_p(scan: float, sequential: float) -> float:
    """Return the weighted p-value of Simes, which holds for tests that tend to agree."""
    return min(scan / SCAN_SHARE, sequential / (1 - SCAN_SHARE), max(scan, sequential))
