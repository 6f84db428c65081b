"""AIPW scores: the centred data with a model of the effect, from which every average effect follows.

A row's augmented inverse-probability-weighted (AIPW) score is its predicted effect, plus its residual
weighted by the inverse of the chance of its treatment. It is also called a doubly robust pseudo-outcome.

References
----------
Robins, Rotnitzky and Zhao (1994). Estimation of regression coefficients when some regressors are not always
    observed. Journal of the American Statistical Association 89(427).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.base.pickled import Pickled
from cfimp.study.centred import Centred
from cfimp.study.design import Design


@dataclass(frozen=True, eq=False)
class Scores(Pickled):
    """Doubly robust scores, and what they are made of. The arrays of ``data`` can be read here too.

    Attributes
    ----------
    design, data
        The study's design and centred data.
    tau
        Each row's effect, from a model that did not see the row.
    known_propensity
        Whether ``data.w_hat`` is known by design.
    """

    design: Design
    data: Centred
    tau: Floats
    known_propensity: bool = False
    #: In a subset, the residuals as the whole study gave them, since a subset cuts through strata.
    inherited: Floats | None = None
    #: How far the mean effect of the rows that are extrapolated may be off, as a standard deviation.
    extrapolation_sd: float = 0.0

    @cached_property
    def effect(self) -> Floats:
        """phi, whose mean over any group defined by the covariates is that group's effect.

        For a target population, that is their weighted sum over the weighted sum of ``data.membership``.
        """
        return self.data.membership * self.tau + self.correction

    @cached_property
    def correction(self) -> Floats:
        """The part of the scores that the outcomes add to the model."""
        return self.data.balancing * self.residual

    @cached_property
    def residual(self) -> Floats:
        """The outcome, less its prediction under the treatment received."""
        if self.inherited is not None:
            return self.inherited
        return self.data.left_by(self.tau)

    def predicted(self, arm: int) -> Floats:
        """Return the predicted outcome had every row been in ``arm``, 1 or 0."""
        return self.data.y_hat + (arm - self.data.w_hat) * self.tau

    def potential(self, arm: int) -> Floats:
        """Return the scores for the mean outcome had every row been in ``arm``."""
        return (
            self.data.membership * self.predicted(arm)
            + (self.data.w == arm) * (2 * arm - 1) * self.data.balancing * self.residual
        )

    def extrapolation_error(self, loading: Floats, arms: Sequence[int] = (0, 1)) -> float:
        """Return the standard error that extrapolation adds to a sum of the rows' effects times `loading`.

        The effects of all who lack counterparts in one of the `arms` are taken to be off by the same amount.
        """
        return self.extrapolation_sd * float(np.linalg.norm(loading @ self.data.extrapolated[:, list(arms)]))

    def tilted(self, target: str) -> Scores:
        """Return the scores of all, for a target population."""
        if target == "all":
            return self
        return replace(self, data=self.data.tilted(self.design.treatment.tilt(target, self.data)))

    def subset(self, rows: Mask) -> Scores:
        """Return the scores of some rows."""
        return replace(self, data=self.data.subset(rows), tau=self.tau[rows], inherited=self.residual[rows])

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(vars(self).get("data"), name):
            return getattr(self.data, name)
        raise AttributeError(f"'Scores' object has no attribute {name!r}")
