"""One arm's hazards at each time, and from them the augmented IPCW pseudo-outcomes of censored times.

A pseudo-outcome, or adjusted outcome, is the model's prediction, plus each time's martingale residual over
the chance of being followed until then. It has the right mean if the hazards of the events are right, or if
that of censoring is. When neither depends on the covariates, its mean is the Kaplan-Meier estimate, or with a
competing event the Aalen-Johansen estimate.

References
----------
Rubin and van der Laan (2007). A doubly robust censoring unbiased transformation. The International Journal of
    Biostatistics 3(1).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cfimp.base.arrays import Codes, Floats
from cfimp.designs.survival.risk_sets import RiskSets

#: The codes of a status, and the first axis of every array of hazards.
CENSORED, EVENT, COMPETING = CAUSES = (0, 1, 2)
# With covariates, a row needs a curve of its own, so times are rounded up to at most this many. That moves a
# risk by about 0.0002 under heavy censoring.
MAX_TIMES = 500
CELLS_AT_ONCE = 2**17
LEAST_FOLLOWED = 0.02  # no row counts for more than 50 others
# The formulas divide by the chance of being event-free. Any model may be used, so it is kept from 0.
MAX_HAZARD, LEAST_SURVIVAL = 0.999, 1e-6


class _Curves(NamedTuple):
    """By row and time. ``followed`` is the chance of no censoring before that time."""

    event: Floats
    either: Floats
    survival: Floats
    risk: Floats
    followed: Floats


def runs_out(time: Floats, status: Codes) -> bool:
    """Say whether the Kaplan-Meier curve of some rows reaches 0: none is censored at their last time."""
    return len(time) > 0 and bool((status[time == time.max()] != CENSORED).all())


def is_known_until(time: Floats, status: Codes, horizon: float) -> bool:
    """Say whether the curve of some rows is known up to the horizon. Once it is 0, it stays so."""
    return bool(time.max(initial=0) >= horizon) or runs_out(time, status)


class LifeTable:
    """Hazards at each time up to the horizon: a baseline, times each row's relative hazard.

    `relative[cause, period, row]` has the logs of the latter. Without it, all rows are alike. An event comes
    before any censoring at the same time. If the rows have `run_out` before the horizon, no row outlasts the
    last of them, whatever its relative hazard.
    """

    def __init__(
        self,
        time: Floats,
        status: Codes,
        weights: Floats,
        horizon: float,
        cuts: Floats,
        relative: Floats | None = None,
        most_times: int | None = None,
    ) -> None:
        self._time, self._weights, self._relative = time, weights, relative
        self._status = np.where((time < horizon) | ((time == horizon) & (status != CENSORED)), status, -1)
        self.times = np.unique(np.append(time[time < horizon], horizon))
        self.run_out = runs_out(time, status) and bool(time.max() < horizon)
        if most_times is not None and len(self.times) > most_times:
            spaced = np.linspace(len(self.times) - 1, 0, most_times).round().astype(int)
            if self.run_out:  # the last exit keeps its time, and no other is rounded up to it
                spaced = np.append(spaced, len(self.times) - np.array([2, 3]))
            self.times = self.times[np.unique(spaced)]
        self._end = np.searchsorted(self.times, np.minimum(time, horizon))
        self._period, self._periods = np.searchsorted(cuts, self.times), len(cuts) + 1
        self._sets = [RiskSets(self._last_at_risk(cause), len(self.times)) for cause in CAUSES]

    def baseline(self, cause: int, relative: Floats | None) -> Floats:
        """Return Breslow's hazard at each time, given the log hazards `relative[period, row]`."""
        at_risk, count = np.zeros(len(self.times)), len(self.times)
        for period in range(self._periods):
            weights = self._weights if relative is None else self._weights * np.exp(relative[period])
            at_risk = np.where(self._period == period, self._sets[cause].at_risk(weights), at_risk)
        exits = np.bincount(self._end, self._weights * (self._status == cause), count)
        return np.divide(exits, at_risk, out=np.zeros(count), where=exits > 0)

    def exits(self, cause: int) -> tuple[Floats, Floats]:
        """Return, by period and row, the exits by a cause, and those expected if all rows were alike."""
        within = self._period == np.arange(self._periods)[:, None]
        expected = np.pad(np.cumsum(self.baseline(cause, None) * within, axis=1), ((0, 0), (1, 0)))
        return 1.0 * (within[:, self._end] & (self._status == cause)), expected[
            :, self._last_at_risk(cause) + 1
        ]

    def log_likelihood(self, cause: int, relative: Floats) -> float:
        """Return Cox's partial likelihood of the log hazards `relative[period, row]`, up to a constant."""
        rows = np.flatnonzero(self._status == cause)
        end = self._end[rows]
        log_hazards = relative[self._period[end], rows] + np.log(self.baseline(cause, relative)[end])
        return float(np.sum(self._weights[rows] * log_hazards))

    def followed(self) -> Floats:
        """Return each row's chance of not being censored before the horizon, with no floor.

        If the rows have run out, it is the chance of not being censored before the row's own exit.
        """
        chance = np.empty(len(self._time))
        for rows, curves in self._chunks(self._relative, floor=0):
            chance[rows] = curves.followed[:, -1]
            if self.run_out:
                chance[rows] += np.sum(-np.diff(curves.followed) * (1 - curves.survival[:, :-1]), axis=1)
        return chance

    def predicted_risks(self, relative: Floats, times: Floats) -> NDArray[np.float32]:
        """Return the model's risks by some `times`, for any rows with these log relative hazards."""
        at = np.searchsorted(self.times, times, side="right") - 1
        risks = np.empty((relative.shape[-1], len(times)), np.float32)
        for rows, curves in self._chunks(relative):
            risks[rows] = curves.risk[:, at] * (at >= 0)
        return risks

    def risks(self, times: Floats) -> Floats:
        """Return, by row and time, the adjusted indicator of the event by that time."""
        at = np.searchsorted(self.times, times, side="right") - 1
        adjusted = np.empty((len(self._time), len(times)))
        for rows, (event, either, survival, risk, followed) in self._chunks(self._relative):
            end, status = self._end[rows, None], self._status[rows, None]
            until, by_then = np.minimum(end, at), risk[:, at]
            leaving = either / survival / followed
            expected = _at(np.cumsum(event / followed + risk * leaving, axis=1), until)
            expected -= by_then * _at(np.cumsum(leaving, axis=1), until)
            seen = (status == EVENT) - (status > CENSORED) * (by_then - _at(risk, end)) / _at(survival, end)
            adjusted[rows] = (by_then + (end <= at) * seen / _at(followed, end) - expected) * (at >= 0)
        if self.run_out and not (self._status == COMPETING).any():
            adjusted[:, times >= self._time.max()] = 1  # exactly, which MAX_HAZARD would prevent
        return adjusted

    def time_lost(self) -> Floats:
        """Return each row's adjusted time from the event to the horizon, which is 0 without an event."""
        adjusted, lost = np.empty(len(self._time)), self.times[-1] - self.times
        for rows, (event, either, survival, risk, followed) in self._chunks(self._relative):
            end, status = self._end[rows, None], self._status[rows, None]
            so_far = np.cumsum(lost * np.diff(risk, axis=1, prepend=0), axis=1)
            to_come = (so_far[:, -1:] - so_far) / survival
            expected = _at(np.cumsum((lost * event - to_come * either) / followed, axis=1), end)
            seen = (status == EVENT) * (self.times[-1] - self._time[rows, None])
            seen -= (status > CENSORED) * _at(to_come, end)
            adjusted[rows] = (so_far[:, -1:] + seen / _at(followed, end) - expected)[:, 0]
        return adjusted

    def exposure(self, worth: Floats) -> tuple[Floats, Floats]:
        """Return each row's prediction, if an event at each time has this `worth`; and its exposure.

        If a row's true risks are 1 + e times the model's, its pseudo-outcome is expected to exceed the
        prediction by e times the prediction times the exposure. That is 0 if it is censored at once, and 1 on
        average. A censoring at time t hides this much of the excess:

            (prediction - that accrued by t) (S(t) + risk(t)) / S(t)^2

        One S(t) is since those who survive to t differ more than all did at first. The other is since only
        they can show their censoring.
        """
        predicted, exposure = np.empty((2, len(self._time)))
        for rows, (_, _, survival, risk, followed) in self._chunks(self._relative):
            so_far = np.cumsum(worth * np.diff(risk, axis=1, prepend=0), axis=1)
            total, end = so_far[:, -1:], self._end[rows, None]
            hidden = (total - so_far) * (survival + risk) / survival**2
            hidden = np.minimum.accumulate(np.minimum(hidden, total), axis=1)  # so that none is negative
            seen = _at(np.cumsum(-np.diff(hidden, axis=1, prepend=total) / followed, axis=1), end)
            seen += (self._status[rows, None] > CENSORED) * _at(hidden / followed, end)
            predicted[rows] = total[:, 0]
            exposure[rows] = np.divide(seen, total, out=np.ones(seen.shape), where=total > 0)[:, 0]
        return predicted, exposure

    def _last_at_risk(self, cause: int) -> Codes:
        return self._end - ((cause == CENSORED) & (self._status > CENSORED))

    def _chunks(
        self, relative: Floats | None, floor: float = LEAST_FOLLOWED
    ) -> Iterator[tuple[slice, _Curves]]:
        """Yield some rows and their curves. Rows that are all alike share one."""
        fitted = self._relative
        baselines = [self.baseline(cause, None if fitted is None else fitted[cause]) for cause in CAUSES]
        if relative is None:
            yield slice(None), _curves(np.array(baselines)[:, None], np.finfo(float).tiny)
            return
        size = max(CELLS_AT_ONCE // len(self.times), 1)
        for start in range(0, relative.shape[-1], size):
            rows = slice(start, start + size)
            factors = np.exp(relative[:, :, rows]).transpose(0, 2, 1)[:, :, self._period]
            hazards = factors * np.array(baselines)[:, None]
            if self.run_out:
                hazards[EVENT:, :, -2] /= hazards[EVENT:, :, -2].sum(axis=0)
            yield rows, _curves(hazards, floor)


def _curves(hazards: Floats, floor: float) -> _Curves:
    censoring, event, competing = hazards
    either = event + competing
    scale = MAX_HAZARD / np.maximum(either, MAX_HAZARD)
    scale[:, 1:] *= np.cumprod(1 - either * scale, axis=1)[:, :-1] > LEAST_SURVIVAL
    event, either = event * scale, either * scale
    survival, followed = np.cumprod(1 - either, axis=1), np.ones(event.shape)
    np.cumprod(1 - np.minimum(censoring[:, :-1], 1), axis=1, out=followed[:, 1:])
    risk = np.cumsum(survival * event / (1 - either), axis=1)
    return _Curves(event, either, survival, risk, np.maximum(followed, floor))


def _at(curves: Floats, places: Codes) -> Floats:
    return np.take_along_axis(curves, places, axis=1)
