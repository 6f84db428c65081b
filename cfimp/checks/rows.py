"""Whether a study has enough rows, events and clusters, and whether they are independent."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cfimp.base.arrays import Mask
from cfimp.base.fact import Fact
from cfimp.base.weighted import effective_rows, effective_units
from cfimp.effects.few_events import arm_means_by_count
from cfimp.effects.standard_errors import SPARSE_BELOW, unusual_rows
from cfimp.results import Results
from cfimp.study.centred import Centred
from cfimp.study.outcome import FewRows, Shortfall, SmallArm

SMALL_SAMPLE, SMALL_ARM = 500, 100  # a tree chooses its splits on a quarter of these
FEW_CLUSTERS, FEW_CLUSTERS_IN_ARM = 30, 10  # the usual rules for cluster-robust errors
LEAST_CLUSTERS_IN_ARM = 5  # from here the jackknife covers: see `treated by` in benchmarks/sweep.py
WORTH_OF_UNEQUAL = 0.6  # unequal clusters or weights are too few when worth under this share of a limit
FEW_EVENTS_IN_ARM = 5  # with fewer, an arm's mean is hardly known


@dataclass(frozen=True)
class SmallSample(Fact):
    """What the study has too few of."""

    code = "small_sample"
    shortfalls: tuple[Shortfall, ...]


@dataclass(frozen=True)
class FewClusters(Fact):
    """The number of clusters, and the fewest in which an arm is found, each with its worth in equal ones."""

    code = "few_clusters"
    count: int
    effective: float
    in_arm: int
    effective_in_arm: float


@dataclass(frozen=True)
class FewEvents(Fact):
    """By level of the treatment (empty for a dose), the rows without the usual outcome, and all rows.

    ``worth`` is the least that an arm's unusual rows are worth, given the weights, clusters and strata.
    """

    code = "few_events"
    counts: dict[str, tuple[int, int]]
    worth: float


def small_sample(results: Results) -> Iterator[Fact]:
    """Count the rows, those of each arm, and whatever the kind of outcome needs."""
    study, design, data = results.study, results.whole_scores.design, results.whole_scores.data
    shortfalls: list[Shortfall] = []

    def worth(rows: Mask) -> float | None:
        return None if study.sampling.weights is None else effective_rows(data.weights[rows])

    # Light rows count in full where they hold the variance, as the cases of a case-control sample do.
    count, spread = data.compared.sum(), np.mean(data.dispersion)
    if min(count, (worth(data.compared) or count) / spread) < SMALL_SAMPLE:
        shortfalls.append(FewRows(int(data.compared.sum()), worth(data.compared)))
    for arm in design.treatment.arms:
        rows = data.compared & (study.w == arm.code)
        if min(rows.sum(), (worth(rows) or np.inf) / WORTH_OF_UNEQUAL) < SMALL_ARM:
            shortfalls.append(SmallArm(arm.level, int(rows.sum()), worth(rows)))
    shortfalls += design.outcome.shortfalls(study, design.treatment.arms)
    if shortfalls:
        yield SmallSample(tuple(shortfalls), serious=True)


def few_clusters(results: Results) -> Iterator[Fact]:
    """Count the clusters, in all and in each arm."""
    cluster, data = results.study.sampling.cluster, results.whole_scores.data
    if cluster is None:
        return

    def counted(rows: Mask) -> tuple[int, float]:
        return len(np.unique(cluster[rows])), effective_units(data.weights[rows], cluster[rows])

    count, effective = counted(data.compared)
    arms = [
        counted(data.compared & (data.w == arm.code)) for arm in results.whole_scores.design.treatment.arms
    ]
    in_arm, effective_in_arm = map(min, zip(*arms or [(count, effective)], strict=True))
    in_all, in_one = (
        min(count, effective / WORTH_OF_UNEQUAL),
        min(in_arm, effective_in_arm / WORTH_OF_UNEQUAL),
    )
    if in_all < FEW_CLUSTERS or in_one < FEW_CLUSTERS_IN_ARM:
        serious = in_all < FEW_CLUSTERS or in_one < clusters_needed(data)
        yield FewClusters(count, effective, in_arm, effective_in_arm, serious=serious)


def clusters_needed(data: Centred) -> int:
    """Return the clusters that an arm needs for its interval to hold. A survey's has no jackknife."""
    return LEAST_CLUSTERS_IN_ARM if data.survey_strata is None else FEW_CLUSTERS_IN_ARM


def few_events(results: Results) -> Iterator[Fact]:
    """Count, in each arm, the rows whose outcome differs from the usual one, if most do not."""
    scores = results.scores.subset(results.scores.data.compared)
    data = scores.data
    arms = {arm.level: data.w == arm.code for arm in scores.design.treatment.arms} or {"": data.compared}
    counts = {
        level: (int(unusual_rows(data.seen[rows]).sum()), int(rows.sum())) for level, rows in arms.items()
    }
    by_count = arm_means_by_count(scores, data.weights * data.balancing)
    if any(arm.unusual < min(SPARSE_BELOW, arm.size / 2) for arm in by_count):
        fewest = min(unusual for unusual, _ in counts.values())
        yield FewEvents(counts, min(arm.unusual for arm in by_count), serious=fewest < FEW_EVENTS_IN_ARM)
