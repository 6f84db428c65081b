"""The forest importance, by drop and relearn: refit without a variable, correct, and compare.

It is a leave-one-covariate-out (LOCO) importance for the CATE.

References
----------
Bénard and Josse (2023). Variable importance for causal forests: breaking down the heterogeneity of treatment
    effects. Published in 2025, Journal of Causal Inference 13(1).
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cfimp.base.arrays import Columns, Floats
from cfimp.base.errors import CfimpError
from cfimp.base.seeds import Shift
from cfimp.forest import Runner, Sample, Settings, variant_means
from cfimp.forest.means import LeafMeans
from cfimp.study.centred import Centred


class Shares(NamedTuple):
    """Shares of the effect's variance, each less that of a reseeded forest with nothing dropped."""

    importance: float
    uncorrected: float
    bias: float


@dataclass(frozen=True)
class Importances:
    """The shares for each set of dropped columns, and the share that a change of seed alone loses."""

    values: dict[tuple[int, ...], Shares]
    forest_noise: float


def drop_importance(
    sample: Sample,
    data: Centred,
    tau: Floats,
    dropped: Iterable[Sequence[int]],
    settings: Settings,
    runner: Runner,
    kept: Collection[Columns] = (),
) -> tuple[Importances, dict[Columns, NDArray[np.float32]]]:
    """Return the importance of each set of columns, given the out-of-bag effects `tau`.

    For the sets in `kept`, also return the part of each row's effect that is lost without them, in standard
    deviations of `tau`.
    """
    variants = list(dict.fromkeys([(), *(tuple(sorted(set(columns))) for columns in dropped)]))
    spread = np.average((tau - np.average(tau, weights=sample.weights)) ** 2, weights=sample.weights)
    if not spread > 0:
        raise CfimpError("Every row has the same estimated effect, so there is no variation to account for.")
    losses, baseline = [], settings.reseeded(Shift.IMPORTANCE)
    forests = variant_means(
        sample,
        data.y_c,
        data.w_c,
        variants,
        baseline,
        runner,
        tau=tau,
        label="Importance",
        read=_effect_and_correction,
    )
    lost = {}
    for variant, (raw, c) in zip(variants, forests, strict=True):
        if not variant:
            full = raw - c
        elif variant in kept:
            lost[variant] = ((full - raw + c) / np.std(tau)).astype(np.float32)
        errors = np.array([tau - raw + c, tau - raw, c])
        losses.append(np.average(errors**2, axis=1, weights=sample.weights) / spread)
    rows = {
        variant: Shares(*map(float, loss - losses[0])) for variant, loss in zip(variants, losses, strict=True)
    }
    return Importances(rows, float(losses[0][0])), lost


def _effect_and_correction(means: LeafMeans) -> tuple[Floats, Floats]:
    return means.effect(), means.correction
