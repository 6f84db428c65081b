"""What the families of a fit's tables share. `Fit` inherits each family from a file of its own."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.designs.scales import SCALES
from cfimp.designs.survival.curves import RiskCurves
from cfimp.effects.estimates import (
    Estimate,
    estimate_table,
    exponentiated,
)
from cfimp.effects.subgroup_bins import Division, divide
from cfimp.results import Results
from cfimp.study.scores import Scores
from cfimp.study.study import Study


class Tables:
    """Makes tables from ``_results``, which `Fit` sets."""

    _results: Results
    study: Study
    scale: str

    @property
    def scores(self) -> Scores:
        """The doubly robust scores (``scores.effect``), and what they are made of."""
        return self._results.scores

    @property
    def _compared(self) -> Scores:
        """Those under which the arms should be alike: for an instrument, the scores of all."""
        return self._results.whole_scores if self.study.uptake else self.scores

    def _require_risks(self, call: str) -> None:
        """Refuse what has no meaning if the share of cases was chosen."""
        if self.study.matched_sets:
            raise CfimpError(
                f"Cases were matched with controls, so the data hold no risks, which {call}() needs. Use "
                "regression() for odds ratios, with interactions= for those in subgroups. If the sets were "
                "not chosen by their outcomes, fit again with matched=False."
            )

    def _require_means(self, call: str) -> None:
        """Refuse also what needs the outcome under each treatment, or its effect in everyone."""
        self._require_risks(call)
        if self.study.uptake:
            raise CfimpError(
                f"An instrument gives only the effect among compliers, and {call}() needs more. For that of "
                f"assignment, fit again with {self.study.treatment!r} as the treatment."
            )

    def _on_scale(self, slopes: pd.DataFrame) -> pd.DataFrame:
        return exponentiated(slopes) if self._results.basis.scale.logged else slopes

    def _scale(self, scale: str | None) -> str:
        if scale is not None and scale not in tuple(SCALES):
            raise CfimpError(f"scale must be 'difference' or 'ratio', not {scale!r}.")
        return scale or self.scale

    def _divide(self, by: Any, bins: Any) -> list[Division]:
        return divide([(copy.study, copy.scores.data) for copy in self._results.each], by, bins)

    def _risk_curves(self, times: Sequence[float] | None) -> list[tuple[RiskCurves, Scores]]:
        copies: list[tuple[RiskCurves, Scores]] = []
        for copy in self._results.each:
            shared = copies[0][0].times if copies else times
            curves = RiskCurves(copy.study, copy.basis.nuisance.loss, shared)
            copies.append((curves, copy.scores))
        return copies

    def _table(
        self, rows: Callable[[Results], Mapping[Any, Estimate]], level: float, name: str
    ) -> pd.DataFrame:
        return estimate_table(self._results.pooled(rows), level, name)
