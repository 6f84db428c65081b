"""The conventional regression's estimate, as the summary and the report give it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.effects.conventional.regression import TREATMENT, Regression
from cfimp.study.links import COX, LINEAR
from cfimp.text.phrases import joined
from cfimp.text.protocols import FittedContrast
from cfimp.text.scales import Differences
from cfimp.text.wording import Wording


class Conventional(NamedTuple):
    """A ``model``, whether it is ``adjusted``, the treatment's ``row``, and how that is ``shown``."""

    model: Regression
    adjusted: bool
    row: pd.Series
    shown: Differences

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
                    return cls(copies[0], terms is None, row, shown)
        return None

    @property
    def measure(self) -> str:
        """What the estimate is."""
        return self.shown.name if self.model.family == LINEAR else self.model.family.measure

    def decimals(self, usual: int) -> int | None:
        """Return those of a difference, which are the `usual` ones of the average effect."""
        return usual if self.model.family == LINEAR else None


def conventional_sentence(estimates: Sequence[tuple[Conventional, str]], decimals: int, lacking: bool) -> str:
    """State some contrasts' estimates, each with what follows it. Some people may be `lacking` an arm."""
    first = estimates[0][0]
    model, measure = first.model, first.measure
    subject = f"An {'adjusted' if first.adjusted else 'unadjusted'} {model.name}"
    subject += ", which also takes in those with no counterparts," * lacking
    values = [one.shown.phrase(one.row, one.decimals(decimals)) + whose for one, whose in estimates]
    return (
        f"{subject} gives {'an' if measure[0] in 'aeiou' else 'a'} {measure} of {joined(values)}"
        + (", over all follow-up" if model.family == COX else "")
        + (", though it has few events for so many terms" if model.is_sparse else "")
        + "."
    )
