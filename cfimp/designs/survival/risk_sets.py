"""Risk sets: sums over the rows that are still followed at each time.

References
----------
Efron (1977). The efficiency of Cox's likelihood function for censored data. Journal of the American
    Statistical Association 72(359).
"""

import numpy as np
import pandas as pd
from scipy import sparse

from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.weighted import joint_codes


class RiskSets:
    """Rows by the place of their `last` time at risk, among `count` times in order. -1 is before the first.

    With the `strata` of those times, a risk set holds only its own stratum's rows.
    """

    def __init__(self, last: Codes, count: int, strata: Codes | None = None) -> None:
        rows, self._strata = np.flatnonzero(last >= 0), strata
        self._leaving = sparse.csr_array((np.ones(len(rows)), (last[rows], rows)), (count, len(last)))

    def leaving(self, values: Floats) -> Floats:
        """Add up, for each time, the values of the rows whose last it is."""
        return self._leaving @ values

    def at_risk(self, values: Floats) -> Floats:
        """Add up, for each time, the values of the rows that reach it."""
        return self.running(self.leaving(values), -1)

    def running(self, by_time: Floats, step: int) -> Floats:
        """Return cumulative sums within the strata: from the first time, or with a `step` of -1, the last."""
        if self._strata is None:
            return np.cumsum(by_time[::step], axis=0)[::step]
        return pd.DataFrame(by_time[::step]).groupby(self._strata[::step]).cumsum().to_numpy()[::step]


def kaplan_meier(time: Floats, leaves: Mask, others_first: bool = False) -> tuple[Floats, Floats]:
    """Return the distinct times, and the chance of not having left by each.

    With `others_first`, a row that ends otherwise is not at risk at its own time.
    """
    times, last = np.unique(time, return_inverse=True)
    sets = RiskSets(last - (others_first & ~leaves), len(times))
    hazards = sets.leaving(leaves.astype(float)) / sets.at_risk(np.ones(len(time))).clip(1)
    return times, np.cumprod(1 - hazards, dtype=float)


class EfronTies:
    """The risk set of each row's time and stratum, from which tied events leave by degrees.

    For each event, ``gone`` is the share of its ties that have left, and ``weights`` is their mean weight.
    """

    def __init__(self, events: Floats, weights: Floats, strata: Codes, time: Floats) -> None:
        self._group, self._events = joint_codes(strata, np.unique(time, return_inverse=True)[1]), events
        first = np.unique(self._group, return_index=True)[1]
        self._sets = RiskSets(self._group, len(first), strata[first] if strata.any() else None)
        self.ties = self.tied(events).clip(1)
        self.gone = events * (pd.Series(events).groupby(self._group).cumsum().to_numpy() - events) / self.ties
        self.weights = events * self.tied(events * weights) / self.ties

    def tied(self, values: Floats) -> Floats:
        """Add up over the rows that share each row's time and stratum."""
        return self._sets.leaving(values)[self._group]

    def at_risk(self, values: Floats) -> Floats:
        """Add up columns over those still at risk at each row's time."""
        return self._sets.at_risk(values)[self._group] - self.gone[:, None] * self.tied(
            self._events[:, None] * values
        )

    def met(self, values: Floats) -> Floats:
        """Add up columns over the events at which each row was at risk."""
        so_far = self._sets.running(self._sets.leaving(values), 1)[self._group]
        return so_far - self._events[:, None] * self.tied(self.gone[:, None] * values)
