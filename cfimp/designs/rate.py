"""An outcome that is a count of events over a time at risk, which the formula gives as an offset.

The mean count is taken to be the time times a rate. Effects are on that rate. Time at risk is precision and
not a sampling weight, so averages describe people, and the time may depend on the treatment.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import gammaincinv

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.names import TIME_UNITS, listing, no_yes, unit_in
from cfimp.columns.doubts import Reading, as_numbers
from cfimp.columns.evaluation import Evaluator
from cfimp.columns.values import Values, rows_phrase
from cfimp.designs.binary import FEW_EVENTS
from cfimp.formula.part import Entry, as_call
from cfimp.study.censoring import LossLearner, LossModel
from cfimp.study.kind import check_magnitude
from cfimp.study.links import POISSON, Response
from cfimp.study.outcome import NoEvent, Outcome, RareOutcome, Shortfall
from cfimp.study.study import Study
from cfimp.study.treatment import Arm

# An offset that is written without log() and goes beyond this is a time, and not the logarithm of one.
LARGEST_LOG = 25


@dataclass(frozen=True, eq=False)
class Rate(Outcome):
    """Each row's ``count`` in its ``time_at_risk``, which the formula writes as ``time_name``.

    Both are 0 where the outcome is missing. ``time_label`` is the time's display name, once it is `labelled`.
    """

    kind = "rate"
    template = "rate"
    saved = {"time_name": str}
    saved_arrays = {"count": float, "time_at_risk": float}
    bounds = (0.0, np.inf)
    risk_gradient = 1
    noun = mean_noun = "rate"
    ratio_name = "rate ratio"
    ratio_row = "rate_ratio"

    count: Floats
    time_at_risk: Floats
    time_name: str
    time_label: str = ""

    def accepts(self, study: Study) -> bool:
        timed = study.y_seen is not None and (self.time_at_risk >= 0).all() and (self.count >= 0).all()
        return bool(timed and all(self.time_at_risk[rows].any() for rows in study.design.groups(study.w)))

    def pseudo_outcomes(self, study: Study, learner: LossLearner) -> tuple[Floats, LossModel]:
        return learner.for_exposure(self.time_at_risk)

    def unadjusted(self, study: Study) -> Floats:
        """Each arm's mean is its events over its person-time."""
        y, known = study.seen.copy(), ~np.isnan(study.seen)
        for rows in (group & known for group in study.design.groups(study.w)):
            count, time = self.count[rows], self.time_at_risk[rows]
            events, usual = np.average([count, time], axis=1, weights=study.row_weights[rows])
            y[rows] = (events + count - events * time / usual) / usual
        return y

    def response(self, study: Study) -> Response:
        return Response(POISSON, np.where(self.time_at_risk > 0, self.count, np.nan), self.time_at_risk)

    @property
    def exposure(self) -> Floats:
        return self.time_at_risk

    def exact_limits(self, mean: float, size: float, level: float) -> tuple[float, float]:
        """Return those of a Poisson count."""
        events, tail = mean * size, (1 - level) / 2
        low = float(gammaincinv(events, tail)) / size if events > 0 else 0.0
        return low, float(gammaincinv(events + 1, 1 - tail)) / size

    def log_ratio_per_unit(self, y: Floats, weights: Floats) -> float:
        return float(self.time_at_risk.sum() / self.count.sum())

    def shortfalls(self, study: Study, arms: Sequence[Arm]) -> Iterator[Shortfall]:
        yield from (NoEvent(arm.level) for arm in arms if not self.count[study.w == arm.code].any())
        if (rows := int(np.count_nonzero(self.count))) < FEW_EVENTS:
            yield RareOutcome(rows)

    def labelled(self, labels: Mapping[str, str]) -> Self:
        return replace(self, time_label=labels.get(self.time_name, ""))

    @property
    def expressions(self) -> tuple[str, ...]:
        return (self.time_name,)

    @property
    def time_unit(self) -> str:
        last = self.time_name.casefold().rpartition("_")[2] if self.time_name.isidentifier() else ""
        return unit_in(self.time_label) or (last if last in TIME_UNITS else "")

    def unit_given(self, label: str) -> str:
        unit = self.time_unit
        return f"per {unit.removesuffix('s') if unit.endswith(TIME_UNITS) else unit or 'unit of time'}"

    def tally(self, rows: Mask) -> str:
        time = self.time_at_risk[rows].sum()
        amount = f"{time:,.0f}" if time >= 100 else f"{time:.3g}"
        return f"{self.count[rows].sum():,.0f} events in {amount} {self.time_unit or 'units of time'}"

    def measure(self, name: str) -> str:
        return f"the rate of {name}"

    def definition(self, name: str) -> str:
        return (
            f"Events were counted over each one's time at risk, given by {self.time_label or self.time_name}."
        )

    def summary(self) -> str:
        return f"; effects are on its rate for one unit of {self.time_name}"


@dataclass(frozen=True)
class Counts:
    """The ``count`` and the ``time`` at risk of each row in use, and how the latter is written."""

    count: Floats
    time: Floats
    time_name: str

    @classmethod
    def read(cls, outcome: Entry, offset: Entry, evaluator: Evaluator) -> Self:
        """Evaluate the outcome and the offset, and refuse what no rate can come from."""
        count, (time, name) = _counts(evaluator.evaluate(outcome), outcome.name), _time(offset, evaluator)
        for wrong, cause in (
            (count < 0, f"The count {outcome.name!r} is negative"),
            (time < 0, f"The time at risk {name!r} is negative"),
            ((time == 0) & (count > 0), f"The time at risk {name!r} is 0, though there is an event,"),
        ):
            if wrong.any():
                where = rows_phrase(evaluator.scope.index, wrong)
                raise CfimpError(f"{cause} in {where}. Correct these rows, or leave them out with subset=.")
        known, written = set(np.unique(count[~np.isnan(count)])), outcome.span.text
        as_counts, doubt = as_numbers("it counts events", outcome.span), evaluator.scope.remarks.doubt
        if evaluator.scope.declares(outcome.name) or as_call(outcome, ("numeric",), {}):
            pass
        elif known == {1, 2}:
            status = Reading("it is a status, and 2 is the event", outcome.span, f"I({written} == 2)")
            doubt(f"The outcome {outcome.name!r} is only ever 1 or 2.", status, as_counts)
        elif any(value % 1 for value in known):
            rate = Reading(
                "it is a rate already", outcome.span, f"numeric({written} * exp({offset.span.text}))"
            )
            doubt(f"The outcome {outcome.name!r} is not a whole number.", rate, as_counts)
        return cls(count, time, name)

    @property
    def missing(self) -> Mask:
        """The rows whose rate is not known."""
        return np.isnan(self.count) | np.isnan(self.time)

    def outcome(self, keep: Mask, arms: Mapping[str, Mask]) -> tuple[Rate, Floats, Floats]:
        """Return the outcome of the rows to `keep`, their own rates, and those that had any time."""
        missing = self.missing[keep]
        count, time = (np.where(missing, 0, values[keep]) for values in (self.count, self.time))
        for name, rows in arms.items():
            if not time[rows].any():
                raise CfimpError(f"There is no time at risk in {name}. Check {self.time_name!r}.")
        if not count.any():
            raise CfimpError(
                "There is no event in any row, so there is no rate to compare. Check the outcome."
            )
        rates = count / np.where(time > 0, time, 1)
        check_magnitude(rates, f"rate for one unit of {self.time_name!r}")
        return Rate(count, time, self.time_name), rates, np.where(time > 0, rates, np.nan)


def _counts(values: Values, name: str) -> Floats:
    if (count := values.numbers()) is not None:
        return count
    factor = values.as_factor()
    if (pair := no_yes(levels := factor.levels or ())) is None:
        raise CfimpError(
            f"With an offset, the outcome {name!r} must be a count or yes/no, but it has the levels "
            f"{listing(levels)}. Say which is the event, as in I({name} == {levels[-1]!r})."
        )
    return factor.recode([level == pair[0] for level in levels])


def _time(offset: Entry, evaluator: Evaluator) -> tuple[Floats, str]:
    """Return the times whose logarithm is the offset. Those inside log() are read as they are, 0 included."""
    call = as_call(offset, ("log",), evaluator.scope.context)
    is_logged = call is not None and len(call.arguments) == 1 and not call.options
    if not is_logged and (call or as_call(offset, ("log2", "log10", "log1p"), evaluator.scope.context)):
        raise offset.span.error("An offset is the natural logarithm of the time at risk, as in log(years).")
    entry = call.arguments[0] if call and is_logged else offset
    if (values := evaluator.evaluate(entry).numbers()) is None:
        raise entry.span.error("The time at risk must be numbers, but this holds text.")
    if entry.name in evaluator.scope.remarks.dates:
        raise entry.span.error("This is a date. Give the time at risk, as in offset(log(end - start)).")
    if is_logged:
        return values, entry.name
    known = values[~np.isnan(values)]
    if np.abs(known).max(initial=0) > LARGEST_LOG:
        raise entry.span.error(
            "An offset is the logarithm of the time at risk, and this is too large. If it is the time "
            f"itself, write offset(log({entry.name}))."
        )
    is_declared = evaluator.scope.declares(entry.name) or re.search(
        "log|^ln|^numeric.", entry.name.casefold()
    )
    if (known >= 0).all() and not is_declared:
        evaluator.scope.remarks.doubt(
            f"The offset {entry.name!r} is never negative, as a logarithm often is.",
            Reading("it is the time at risk", entry.span, f"log({entry.span.text})"),
            as_numbers("it is the logarithm of that", entry.span),
        )
    return np.exp(values), f"exp({entry.name})"
