"""How far the ranking of the variables can be trusted."""

from collections.abc import Iterator
from dataclasses import dataclass

from cfimp.base.fact import Fact
from cfimp.importance.drop_and_relearn import Shares
from cfimp.importance.sequential import is_blind, rows_needed
from cfimp.results import Results

CORRECTION_MATTERS = 0.05  # about the smallest importance that a reader would act on
MOSTLY_NOISE = 1.5  # a corrected importance, whose true value is at most 1
NOISE_NOTE, NOISE_WARNING = 0.05, 0.25  # the same size; and enough to reorder the leading terms


@dataclass(frozen=True)
class NoHeterogeneity(Fact):
    """The test of a constant effect did not reject."""

    code = "no_heterogeneity"
    p_value: float


@dataclass(frozen=True)
class NotTested(Fact):
    """Nothing was found, but the sequential test's trees could hardly split.

    The smaller arm has ``rows``, of those ``needed``.
    """

    code = "not_tested"
    rows: int
    needed: int


@dataclass(frozen=True)
class ForestNoise(Fact):
    """The ``share`` of the effects' variance that a change of seed moves, with this many ``trees``."""

    code = "forest_noise"
    share: float
    trees: int


@dataclass(frozen=True)
class CorrectionMatters(Fact):
    """The terms that the correction for confounding moves, most first."""

    code = "correction_matters"
    terms: dict[str, Shares]


def no_heterogeneity(results: Results) -> Iterator[Fact]:
    """Record a verdict that finds no variation, or that could not have found any."""
    test, data = results.deferred.sequential, results.whole_scores.data
    if results.detected:
        return
    w = data.w[data.compared & data.contrasted]
    rows, needed = int(min((w < w.mean()).sum(), (w >= w.mean()).sum())), rows_needed(results.basis.settings)
    if rows < needed or is_blind(test):
        yield NotTested(rows, needed, serious=True)
    else:
        yield NoHeterogeneity(results.p_value, serious=True)


def forest_noise(results: Results) -> Iterator[Fact]:
    """Compare the forest's own randomness with the variation in the effects."""
    if (share := results.importances.forest_noise) > NOISE_NOTE:
        serious = share > NOISE_WARNING and results.detected  # or else there is no order for noise to upset
        yield ForestNoise(share, results.basis.settings.trees, serious=serious)


def correction_matters(results: Results) -> Iterator[Fact]:
    """Compare each term's importance with and without the correction."""
    study = results.study
    shares = {
        term: results.importances.values[study.columns_of(names)] for term, names in study.terms.items()
    }
    shares = {term: share for term, share in shares.items() if share.importance < MOSTLY_NOISE}
    shift = {term: abs(share.uncorrected - share.importance) for term, share in shares.items()}
    moved = sorted((term for term in shift if shift[term] > CORRECTION_MATTERS), key=lambda t: -shift[t])
    if moved:
        yield CorrectionMatters({term: shares[term] for term in moved})
