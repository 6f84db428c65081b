"""The quantities that a forest averages over each row's neighbours, and what follows from their means."""

import numpy as np

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.forest.sample import Sample

# A variance under this share of the mean square is rounding error: in double precision, and in single.
FLAT_TREATMENT, FLAT_IN_VARIANT = 1e-10, 1e-5


class LeafMeans:
    """Each target row's means under its forest weights, written ⟨z⟩ in docs/method.md.

    A regression forest has only ``y``. For a causal forest, ``y`` and ``w`` are the centred outcome and
    treatment, and ``tau`` is the effect that another forest estimated.
    """

    def __init__(self, sums: Floats, trees: int, flat: float = FLAT_TREATMENT) -> None:
        """Divide the kernel's sums of `leaf_values`, by target and column, by their weights."""
        if never := int((sums[:, 0] == 0).sum()):
            raise CfimpError(
                f"Too few trees: with trees={trees}, {never} rows are never out of bag, so they have "
                "no estimate. Use at least 100 trees, or leave out trees=."
            )
        self._flat = flat
        self.y, *causal = (sums[:, 1:7] / sums[:, :1]).T
        if causal:
            self.w, self.wy, self.ww, self.tau, self.ww_tau = causal

    @property
    def treatment_variance(self) -> Floats:
        """v, the treatment's variance among each row's neighbours. It is an error if there is none."""
        variance, varies = self._variance()
        if not varies.all():
            raise CfimpError(
                f"The treatment does not vary among the neighbours of {(~varies).sum()} rows, so they have "
                "no effect estimate. Use more trees or more rows in each arm, or leave out strata with one "
                "treatment only."
            )
        return variance

    def effect(self, fallback: float | None = None) -> Floats:
        """Return the slope of the outcome on the treatment among each row's neighbours.

        Where the treatment does not vary, the slope is `fallback`, or without one an error. A forest on a
        part of a study gives a fallback, since the study may be sound as a whole.
        """
        covariance = self.wy - self.w * self.y
        if fallback is None:
            return covariance / self.treatment_variance
        variance, varies = self._variance()
        return np.divide(covariance, variance, out=np.full(len(variance), fallback), where=varies)

    @property
    def correction(self) -> Floats:
        """c, by which weighting with the treatment's variance shifts the mean of the effects."""
        return (self.ww_tau - self.ww * self.tau) / self.treatment_variance

    def _variance(self) -> tuple[Floats, Mask]:
        variance = self.ww - self.w**2
        return variance, variance > self._flat * self.ww


def leaf_values(sample: Sample, y: Floats, w: Floats | None, tau: Floats | None = None) -> Floats:
    """The weight, and the weight times each quantity of `LeafMeans`, in its order.

    A causal forest has eight columns, which fill a cache line. The last is 1, and counts the trees.
    """
    weight = np.ones(len(y)) if sample.weights is None else sample.weights
    if w is None:
        return np.column_stack([weight, y * weight])
    tau = np.zeros(len(y)) if tau is None else tau
    quantities = (y, w, w * y, w * w, tau, w * w * tau)
    return np.column_stack([weight, *(quantity * weight for quantity in quantities), np.ones(len(y))])
