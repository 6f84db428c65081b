"""One contrast's predictions beside a study that had no part in them, and the tables that compare the two."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfimp.base.arrays import Codes, Floats
from cfimp.base.fact import Fact
from cfimp.effects.averages import average_effect, mean_ratio
from cfimp.effects.calibration import calibration_line, mean_error, recalibrated
from cfimp.effects.estimates import SIGNIFICANCE, Estimate, estimate_table, on_even_scale
from cfimp.effects.rubin import pooled, pooled_rows
from cfimp.effects.shrinkage import COLUMNS
from cfimp.effects.subgroup_bins import Subgroup
from cfimp.effects.subgroups import Divided, by_rank, modelled_effect, subgroup_table
from cfimp.effects.targeting import Ranking, rank_within_folds, rate
from cfimp.forest import Runner
from cfimp.importance.drop_and_relearn import Importances
from cfimp.results.basis import Basis, ForestFit
from cfimp.results.deferred import Deferred
from cfimp.results.results import Results
from cfimp.study.scores import Scores
from cfimp.study.study import Study

CONFIRMED, CONTRADICTED, UNCERTAIN = "confirmed", "contradicted", "too small to tell"
UNTESTED = "not tested"


class Sites(NamedTuple):
    """The ``name`` of what divides a study, each row's code, each site's label, and the ``folds``."""

    name: str
    codes: Codes
    labels: Sequence[str]
    folds: int


def recalibrated_results(bases: Sequence[Basis], predicted: Sequence[Floats], site: Codes) -> Results:
    """Return a study's imputed copies as averages and checks read them. Its model is the calibration line."""
    copies = []
    for basis, effects in zip(bases, predicted, strict=True):
        line = recalibrated(basis.scale, basis.target_data, effects, site)
        largest = basis.scale.design(basis.study.design).largest_effect
        forest = ForestFit(line.clip(-largest, largest), np.empty(0), line if basis.scale.logged else None)
        basis = replace(basis, forest=forest)
        copies.append(Results(basis, Importances({}, 0.0), None, Deferred(basis, Runner(1)), "", {}))
    return replace(copies[0], copies=tuple(copies[1:]))


@dataclass(frozen=True, eq=False)
class Validated:
    """A contrast that has been put to the test.

    Attributes
    ----------
    results, predicted
        The `recalibrated_results`, and each copy's predictions on the study's scale.
    origin, modelled_rows
        The checksum and the size of the study that made them.
    facts
        What limits the test.
    sites, inflation
        Any sites that predicted each other, and see `mutual_inflation`.
    """

    results: Results
    predicted: Sequence[Floats]
    origin: str
    modelled_rows: int
    facts: list[Fact]
    sites: Sites | None = None
    inflation: float = 1.0

    @property
    def study(self) -> Study:
        """The study of the test."""
        return self.results.study

    @property
    def _site(self) -> Codes:
        return np.zeros(self.study.n, int) if self.sites is None else self.sites.codes

    @property
    def _copies(self) -> list[tuple[Results, Floats]]:
        return list(zip(self.results.each, self.predicted, strict=True))

    def _ranking(self, copy: Results, predicted: Floats) -> Ranking:
        return rank_within_folds(predicted, self._site, copy.basis.target_weights)

    @staticmethod
    def _claimed(copy: Results, predicted: Floats) -> Scores:
        """Return the scores, with the differences that were predicted."""
        return replace(copy.scores, tau=copy.basis.scale.differences(copy.basis.data, predicted))

    def _observed(self, copy: Results) -> Estimate:
        ratio = mean_ratio(copy.scores) if copy.basis.scale.logged else average_effect(copy.scores)
        return ratio or Estimate(np.nan, np.nan)

    @cached_property
    def _estimates(self) -> dict[str, Estimate]:
        copies = []
        for copy, predicted in self._copies:
            scores, ranking = copy.scale_scores, self._ranking(copy, predicted).toward(self.study.better)
            if copy.basis.scale.logged:
                value, error = on_even_scale(observed := self._observed(copy))
                mean = Estimate(
                    value - modelled_effect(self._claimed(copy, predicted), "ratio"), error, observed.df
                )
            else:
                mean = mean_error(scores, predicted)
            tests = {
                "slope": calibration_line(scores.data, predicted, self._site)[1],
                "rate": rate(scores, ranking),
            }
            copies.append(
                {"mean": mean}
                | {k: e._replace(std_error=self.inflation * e.std_error) for k, e in tests.items()}
            )
        if any(fact.code == "same_rows" for fact in self.facts):  # the model has seen their outcomes
            return dict.fromkeys(copies[0], Estimate(np.nan, np.nan))
        return pooled_rows(copies)

    def calibration(self, level: float) -> pd.DataFrame:
        """Return the table of `Validation.calibration`."""
        return estimate_table(self._estimates, level, "measure")

    def verdict(self, comparisons: int) -> str:
        """Say what the slope's interval shows, allowing for the number of `comparisons`."""
        low, high = self.calibration(1 - SIGNIFICANCE / comparisons).loc["slope", ["conf_low", "conf_high"]]
        return CONFIRMED if low > 0 else CONTRADICTED if high < 1 else UNCERTAIN

    def average(self, level: float) -> pd.Series:
        """Return the observed average effect, with that ``predicted``."""
        observed = estimate_table({0: pooled(list(map(self._observed, self.results.each)))}, level).iloc[0]
        everyone = [[Subgroup("all", np.ones(self.study.n, bool))]] * len(self.predicted)
        return pd.Series(observed.to_dict() | {"predicted": self._predicted_in(everyone)["all"]})

    def groups(self, bins: int, level: float) -> pd.DataFrame:
        """Return the table of `Validation.groups`."""
        return self._table([by_rank(self._ranking(*copy), bins) for copy in self._copies], level).rename_axis(
            "effect"
        )

    def by_site(self, level: float) -> pd.DataFrame:
        """Return the table of `Validation.sites`."""
        assert self.sites is not None
        groups = [Subgroup(label, self.sites.codes == k) for k, label in enumerate(self.sites.labels)]
        return self._table([groups] * len(self.predicted), level).rename_axis(self.sites.name)

    def _table(self, groups: Sequence[Sequence[Subgroup]], level: float) -> pd.DataFrame:
        divided = [
            Divided(copy.scores, own, copy.study.design.outcome.events(copy.study))
            for copy, own in zip(self.results.each, groups, strict=True)
        ]
        table = subgroup_table(divided, self.study.scale, level).drop(columns=[*COLUMNS, "p_interaction"])
        table.insert(0, "predicted", self._predicted_in(groups))
        return table

    def _predicted_in(self, groups: Sequence[Sequence[Subgroup]]) -> pd.Series:
        scale = self.study.scale
        means = pd.DataFrame(
            [
                {group.label: modelled_effect(claimed.subset(group.rows), scale) for group in own}
                for claimed, own in zip((self._claimed(*copy) for copy in self._copies), groups, strict=True)
            ]
        ).mean()
        return self.results.basis.scale.shown(means)
