"""Doubly robust scores: one noisy but unbiased reading of the effect for each row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

# No row may count for more than 100 others: beyond that, one outcome can decide the average.
PROPENSITY_CLIP = 0.01
# The same limit for a dose: 0.01 * 0.99 is 4% of a balanced treatment's variance.
DOSE_VARIANCE_FLOOR = 0.04


@dataclass(frozen=True, eq=False)
class Scores:
    """The data and the held-out models from which every average effect follows.

    Attributes
    ----------
    y, w, y_hat, w_hat, tau
        Outcome, treatment, their conditional means, and the out-of-bag effects.
    weights, cluster
        Sampling weights (ones when there are none), and cluster codes or None.
    dose_variance
        Var(W | X) for a dose; None for two arms.
    known_propensity
        Whether ``w_hat`` is known by design. It is then never clipped.
    """

    y: np.ndarray
    w: np.ndarray
    y_hat: np.ndarray
    w_hat: np.ndarray
    tau: np.ndarray
    weights: np.ndarray
    cluster: np.ndarray | None = None
    dose_variance: np.ndarray | None = None
    known_propensity: bool = False

    @property
    def dose(self) -> bool:
        """Whether the treatment is continuous."""
        return self.dose_variance is not None

    @cached_property
    def y_c(self) -> np.ndarray:
        """The centred outcome."""
        return self.y - self.y_hat

    @cached_property
    def w_c(self) -> np.ndarray:
        """The centred treatment."""
        return self.w - self.w_hat

    @cached_property
    def residual(self) -> np.ndarray:
        """The outcome, less its prediction under the treatment received."""
        return self.y_c - self.tau * self.w_c

    @cached_property
    def propensity(self) -> np.ndarray:
        """The probability of treatment, as it is divided by."""
        return self.w_hat if self.known_propensity else self.w_hat.clip(PROPENSITY_CLIP, 1 - PROPENSITY_CLIP)

    @cached_property
    def _variance_floor(self) -> float:
        return DOSE_VARIANCE_FLOOR * float(np.average(self.w_c**2, weights=self.weights))

    @property
    def clipped(self) -> np.ndarray:
        """The rows whose propensity, or variance of the dose, was moved away from its limit."""
        if self.dose_variance is not None:
            return self.dose_variance < self._variance_floor
        return self.propensity != self.w_hat

    @cached_property
    def balancing(self) -> np.ndarray:
        """Signed inverse-probability weights, W~ / Var(W | X)."""
        if self.dose_variance is not None:
            return self.w_c / np.maximum(self.dose_variance, self._variance_floor)
        return (self.w - self.propensity) / (self.propensity * (1 - self.propensity))

    @cached_property
    def effect(self) -> np.ndarray:
        """phi, whose mean over any group defined by the covariates is that group's effect."""
        return self.tau + self.balancing * self.residual

    def predicted(self, arm: int) -> np.ndarray:
        """Return the predicted outcome had every row been in ``arm``, 1 or 0."""
        return self.y_hat + (arm - self.w_hat) * self.tau

    def potential(self, arm: int) -> np.ndarray:
        """Return the scores for the mean outcome had every row been in ``arm``."""
        return self.predicted(arm) + (self.w == arm) * np.abs(self.balancing) * self.residual

    def cluster_of(self, rows: np.ndarray) -> np.ndarray | None:
        """Return the clusters of some rows."""
        return None if self.cluster is None else self.cluster[rows]
