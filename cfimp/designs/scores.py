"""AIPW scores: the centred data with a model of the effect, from which every average effect follows.

A row's augmented inverse-probability-weighted (AIPW) score is its predicted effect, plus its residual
weighted by the inverse of the chance of its treatment. It is also called a doubly robust pseudo-outcome.

References
----------
Robins, Rotnitzky and Zhao (1994). Estimation of regression coefficients when some regressors are not always
    observed. Journal of the American Statistical Association 89(427).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from cfimp.base.arrays import Floats, Mask
from cfimp.base.compatibility import Lasting
from cfimp.designs.centred import Centred
from cfimp.designs.design import Design


@dataclass(frozen=True, eq=False)
class Scores(Lasting):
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

    @cached_property
    def effect(self) -> Floats:
        """phi, whose mean over any group defined by the covariates is that group's effect."""
        return self.tau + self.data.balancing * self.residual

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
            self.predicted(arm) + (self.data.w == arm) * (2 * arm - 1) * self.data.balancing * self.residual
        )

    def subset(self, rows: Mask) -> Scores:
        """Return the scores of some rows."""
        return replace(self, data=self.data.subset(rows), tau=self.tau[rows], inherited=self.residual[rows])

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and hasattr(vars(self).get("data"), name):
            return getattr(self.data, name)
        return super().__getattr__(name)  # type: ignore[misc]
