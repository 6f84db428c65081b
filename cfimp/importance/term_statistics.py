"""What the modifiers' features say of each term, with no forest: its probability, test and share alone."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from cfimp.base.arrays import Columns
from cfimp.effects.rubin import pooled_p
from cfimp.importance.debiased import alone_importance
from cfimp.importance.features import Features
from cfimp.importance.posterior import Posterior, single_effects
from cfimp.importance.score_tests import term_scores
from cfimp.study.scores import Scores
from cfimp.study.study import Study


class Evidence:
    """Pools over a study's imputed `copies`. Each comes with its scores in the target, on its own scale."""

    def __init__(self, copies: Sequence[tuple[Study, Scores]]) -> None:
        self._study = copies[0][0]
        self._copies = [(Features.of(s.X, s.categorical, s.variables), scores) for s, scores in copies]
        self._owner = {j: k for k, columns in enumerate(self._study.variables.values()) for j in columns}

    @cached_property
    def _posterior(self) -> Posterior:
        count, comparisons = len(self._study.variables), self._study.comparisons
        return Posterior(
            [single_effects(own, scores.data, count, comparisons) for own, scores in self._copies]
        )

    def probability(self, columns: Columns) -> float:
        """Return the probability that one of the variables with these columns modifies the effect."""
        return self._posterior.probability(self._variables(columns))

    @cached_property
    def credible_sets(self) -> list[tuple[str, ...]]:
        """The sets that each hold a modifier, surest first. Each has its likeliest variable first."""
        names = list(self._study.variables)
        return [tuple(names[k] for k in found) for found in self._posterior.credible_sets()]

    @cached_property
    def p_values(self) -> dict[Columns, float]:
        """The score test of each term and each variable."""
        tested = self._study.tested_columns
        likely = np.array([self.probability(columns) for columns in self._study.variables.values()])
        terms = list(map(self._variables, tested))
        each = [term_scores(features, scores.data, terms, likely) for features, scores in self._copies]
        return dict(zip(tested, map(pooled_p, zip(*each, strict=True)), strict=True))

    @cached_property
    def alone(self) -> dict[Columns, float]:
        """The share of the variation that each of those would account for, if nothing else were known."""
        tested = self._study.tested_columns
        terms = list(map(self._variables, tested))
        each = [
            alone_importance(features, terms, scores.data, scores.tau) for features, scores in self._copies
        ]
        return dict(zip(tested, np.mean(each, axis=0).tolist(), strict=True))

    def _variables(self, columns: Iterable[int]) -> list[int]:
        return list(dict.fromkeys(self._owner[j] for j in columns))
