"""An outcome that is one of some ordered categories."""

import re
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.names import listing
from cfimp.columns.values import Remarks, Values
from cfimp.study.links import ORDINAL, Response
from cfimp.study.outcome import Outcome
from cfimp.study.study import Study

MAX_CATEGORIES = 50


@dataclass(frozen=True)
class Ordinal(Outcome):
    """Each of the ``categories`` is coded by its net rank: the share of the study below it, less that above.

    That is twice its midrank, less 1. A difference in its mean is then the chance that one person does
    better than another, less the chance that they do worse.
    """

    kind = "ordinal"
    template = "ordinal"
    saved = {"categories": tuple[str, ...], "ranks": tuple[float, ...]}
    bounds = (-1.0, 1.0)
    display_factor = 100.0
    unit = "percentage points"
    noun = "category"
    mean_noun = "net rank"

    categories: tuple[str, ...]
    ranks: tuple[float, ...]

    @classmethod
    def recognise(cls, values: Values) -> Self | None:
        factor = values.as_factor() if values.ordered else None
        if factor is None or len(factor.levels or ()) < 2 or len(values.order) <= 2:
            return None
        return cls(factor.levels or (), _net_ranks(np.bincount(factor.data.astype(int)).astype(float)))

    def encode(self, values: Values, name: str, remarks: Remarks) -> Floats:
        if unused := [level for level in values.order if level not in self.categories]:
            raise CfimpError(
                f"Nobody in the rows used has the category {listing(unused)} of the outcome {name!r}. Check "
                "its spelling, or take it out of the factor's levels."
            )
        is_words = not all(level.lstrip("-")[:1].isdigit() for level in self.categories)
        if is_words and re.fullmatch(r"ordered\([^,]*\)|[^,]*, *ordered *= *\w+\)", values.written):
            raise CfimpError(
                f"The order of {listing(self.categories)} in the outcome {name!r} must be given, from the "
                'lowest, as in ordered(x, levels = c("poor", "fair", "good")).'
            )
        if len(self.categories) > MAX_CATEGORIES:
            raise CfimpError(
                f"The ordered outcome {name!r} has {len(self.categories):,} categories; the limit is "
                f"{MAX_CATEGORIES}. Join some, or if they are numbers, write numeric({values.written})."
            )
        return values.as_factor().recode(self.ranks)

    def rescored(self, study: Study) -> Study:
        codes, known = np.searchsorted(self.ranks, study.y), ~np.isnan(study.seen)
        ranks = _net_ranks(np.bincount(codes, study.row_weights * known).astype(float))
        y = np.take(ranks, codes)
        design = replace(study.design, outcome=replace(self, ranks=ranks))
        return replace(study, design=design, y=y, y_seen=None if known.all() else np.where(known, y, np.nan))

    def accepts(self, study: Study) -> bool:
        is_ordered = len(self.ranks) == len(self.categories) and bool((np.diff(self.ranks) > 0).all())
        return is_ordered and bool(np.isin(study.seen[~np.isnan(study.seen)], self.ranks).all())

    def response(self, study: Study) -> Response:
        return Response(ORDINAL, study.seen)

    @property
    def scored_categories(self) -> dict[str, float]:
        return dict(zip(self.categories, self.ranks, strict=True))

    @property
    def difference_name(self) -> str:
        return "win difference"

    def definition(self, name: str) -> str:
        return (
            f"The outcome has {len(self.categories)} ordered categories. The win difference is the chance "
            "that a treated person is in a higher one than a control, less the chance that they are in a "
            "lower."
        )

    @property
    def levels(self) -> tuple[str, ...]:
        return self.categories

    def summary(self) -> str:
        return (
            f"; {len(self.categories)} ordered categories, from {self.categories[0]} to {self.categories[-1]}"
        )


def _net_ranks(counts: Floats) -> tuple[float, ...]:
    below, above = np.cumsum(counts), np.cumsum(counts[::-1])[::-1]
    return tuple(((below - above) / counts.sum()).tolist())
