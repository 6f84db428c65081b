"""The importance of Bénard and Josse (2023): refit without a variable, correct, and compare."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cfimp.errors import CfimpError
from cfimp.forest import Runner, Sample, Settings, variant_means
from cfimp.forest.forest import raw_effect, treatment_variance
from cfimp.forest.sample import Floats

BASELINE_SEED = 101  # the baseline must not share the main forest's draws


class Row(NamedTuple):
    """Shares of the effect's variance, each less the baseline's."""

    importance: float
    uncorrected: float
    bias: float


@dataclass(frozen=True)
class Importances:
    """A row for each set of dropped columns, and the share that a change of seed alone loses."""

    values: dict[tuple[int, ...], Row]
    forest_noise: float


def correction(means: Floats) -> Floats:
    """c, by which weighting with the treatment's variance shifts the mean of the effects."""
    return (means[:, 5] - means[:, 3] * means[:, 4]) / treatment_variance(means)


def drop_importance(
    sample: Sample,
    y_c: Floats,
    w_c: Floats,
    tau: Floats,
    dropped: Iterable[Sequence[int]],
    settings: Settings,
    runner: Runner,
) -> Importances:
    """Importance of each set of columns, given centred data and the out-of-bag effects `tau`."""
    variants = list(dict.fromkeys([(), *(tuple(sorted(set(columns))) for columns in dropped)]))
    spread = np.average((tau - np.average(tau, weights=sample.weights)) ** 2, weights=sample.weights)
    if not spread > 0:
        raise CfimpError("Every row has the same estimated effect, so there is no variation to account for.")
    losses = []
    for means in variant_means(
        sample, y_c, w_c, variants, settings.reseeded(BASELINE_SEED), runner, tau=tau, label="Importance"
    ):
        raw, c = raw_effect(means), correction(means)
        errors = np.array([tau - raw + c, tau - raw, c])
        losses.append(np.average(errors**2, axis=1, weights=sample.weights) / spread)
    rows = {
        variant: Row(*map(float, loss - losses[0])) for variant, loss in zip(variants, losses, strict=True)
    }
    return Importances(rows, float(losses[0][0]))
