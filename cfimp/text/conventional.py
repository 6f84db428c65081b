"""The conventional regression's estimate, as the summary and the report give it."""

from __future__ import annotations

import math
import re
from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.effects.conventional.regression import TREATMENT, Regression
from cfimp.effects.estimates import SIGNIFICANCE
from cfimp.study.links import COX, LINEAR
from cfimp.text.phrases import capitalised
from cfimp.text.protocols import FittedContrast
from cfimp.text.scales import Differences
from cfimp.text.wording import Wording


class Conventional(NamedTuple):
    """A ``model``, whether it is ``adjusted``, the treatment's ``row``, and how that is ``shown``.

    A Cox model also has the table of `Fit.hazard_ratios`.
    """

    model: Regression
    adjusted: bool
    row: pd.Series
    shown: Differences
    hazards: pd.DataFrame | None

    @classmethod
    def of(cls, fit: FittedContrast, words: Wording) -> Conventional | None:
        """Return that on all covariates. If a trial has too few events for those, return that on none."""
        is_trial = fit.study.sampling.propensity is not None and fit.scores.data.w_hat.std() < 1e-9
        for terms in (None, "1")[: 1 + is_trial]:
            with suppress(CfimpError):
                copies = fit._regressions(terms)
                shown = words.on("difference" if copies[0].family == LINEAR else "ratio")
                row = fit._coefficients(copies).drop(columns="measure").loc[TREATMENT]
                if shown.is_known(row) and not (is_trial and terms is None and copies[0].is_sparse):
                    hazards = fit.hazard_ratios(terms) if copies[0].family == COX else None
                    return cls(copies[0], terms is None, row, shown, hazards)
        return None

    @property
    def label(self) -> str:
        """What the estimate is, unless it is the difference, and its model."""
        model = f"by {'' if self.adjusted else 'unadjusted '}{self.model.name}"
        specific = "cause-specific " * self.shown.words.design.outcome.has_competing
        return capitalised(f"{specific}{self.model.family.measure} {model}" if self.shown.logged else model)

    @property
    def p_proportional(self) -> float:
        """That of the test of proportional hazards; NaN for another model."""
        return math.nan if self.hazards is None else self.hazards["p_proportional"].iloc[0]

    @property
    def periods(self) -> dict[str, pd.Series]:
        """The hazard ratio in each period, if hazards are not proportional."""
        if self.hazards is None or not self.p_proportional < SIGNIFICANCE:
            return {}
        unit = self.shown.words.design.outcome.time_unit
        return {
            f"{name} {unit}" if unit else re.sub(r"(?=\d)", "time ", str(name), count=1): row
            for name, row in self.hazards.iloc[1:].iterrows()
        }

    def decimals(self, usual: int) -> int | None:
        """Return those of a difference, which are the `usual` ones of the average effect."""
        return usual if self.model.family == LINEAR else None
