"""``cbind()``, ``Surv()``, ``strata()``, ``cluster()`` and ``offset()``: how the rows were observed."""

from __future__ import annotations

import ast
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from cfimp.base.names import quoted
from cfimp.formula.part import Entry, as_call

SHAPE = "Write Surv(time, status), or Surv(time, status == 2, competing = status == 1)."
NO_DELAYED_ENTRY = (
    "Surv(start, stop, status) is not supported: everyone must be followed from the start of treatment, with "
    "one row each and covariates from before it. If that is so, write Surv(stop - start, status)."
)
SYNONYMS = {"status": "event", "time2": "event"}

MAX_OUTCOMES = 20
MARKERS = ("strata", "cluster", "offset")
PLAIN_FACTORS = ("C", "factor", "as.factor")

NO_RANDOM_EFFECTS = (
    "A forest has no random effects. Write strata({0}) to compare treated and untreated rows within each "
    "{0}, or cluster({0}) for standard errors that allow for alike rows in one {0}. You may write both."
)


class Surv(NamedTuple):
    """The call's arguments. Without ``event``, every time is that of an event, as in R.

    With ``competing = FALSE``, the user has said that there is ``only_censoring`` beside the event.
    """

    time: Entry
    event: Entry | None
    competing: Entry | None
    only_censoring: bool = False


def read_surv(outcome: Entry, context: Mapping[str, Any]) -> Surv | None:
    """Take an outcome apart if it is a call of ``Surv``."""
    if (call := as_call(outcome, ("Surv",), context)) is None:
        return None
    options = dict(call.options)
    if (kind := options.pop("type", None)) is not None and kind.name.strip("'\"") != "right":
        raise kind.span.error(f"Only right-censored times are supported. {SHAPE}")
    if len(call.arguments) + len(options.keys() & {"time", "event", *SYNONYMS}) > 2:
        raise call.span.error(NO_DELAYED_ENTRY)
    given = {SYNONYMS.get(name, name): entry for name, entry in options.items()}
    given |= dict(
        zip((name for name in ("time", "event") if name not in given), call.arguments, strict=False)
    )
    if unknown := sorted(given.keys() - {"time", "event", "competing"}):
        raise given[unknown[0]].span.error(f"Surv() has no argument {unknown[0]!r}. {SHAPE}")
    if "time" not in given or ("competing" in given and "event" not in given):
        raise call.span.error(f"Surv() needs a time and a status. {SHAPE}")
    if "competing" in given and given["competing"].span.text in ("FALSE", "False"):
        return Surv(given["time"], given["event"], None, only_censoring=True)
    return Surv(given["time"], given.get("event"), given.get("competing"))


def read_cbind(outcome: Entry, context: Mapping[str, Any]) -> dict[str, Entry] | None:
    """Return the outcomes by name, if there is a call of ``cbind``."""
    if (call := as_call(outcome, ("cbind",), context)) is None:
        return None
    named = sorted(
        [*((entry.name, entry) for entry in call.arguments), *call.options.items()],
        key=lambda pair: pair[1].span.start,
    )
    assert outcome.expression is not None and isinstance(tree := outcome.expression.tree, ast.Call)
    texts = ["".join(entry.name.split()) for _, entry in named]
    if min(len(dict(named)), len(set(texts))) < len(tree.args) + len(tree.keywords):
        raise call.span.error("An outcome, or its name, is listed twice. List each once.")
    if not 2 <= len(named) <= MAX_OUTCOMES:
        raise call.span.error(
            f"cbind() takes from 2 to {MAX_OUTCOMES} outcomes. Write a single one without it."
        )
    if len(texts) == 2 and texts[1].endswith(f"-{texts[0]}"):
        raise call.span.error(
            "cbind() lists separate outcomes, and not a count of events with one of non-events. Give each "
            "count a row of its own, with a yes/no outcome, and name the counts in frequency=."
        )
    return dict(named)


def marked_columns(markers: Iterable[Entry]) -> dict[str, tuple[Entry, ...]]:
    """Return what each of `MARKERS` names, each once, or raise an error at a misuse. Those are columns,
    except that an offset may be an expression.
    """
    found: dict[str, dict[str, Entry]] = {name: {} for name in MARKERS}
    for marker in markers:
        call = as_call(marker, MARKERS, {})
        assert call is not None
        if marker.removed or marker.crossed:
            raise marker.span.error(
                f"{call.name}() must be a term of its own, joined by +. If the effect may depend on its "
                "column, list that column among the modifiers too."
            )
        if call.name == "offset":
            if call.options or len(call.arguments) != 1 or found["offset"]:
                raise marker.span.error("Give one offset of one time at risk, as in offset(log(years)).")
            found["offset"][call.arguments[0].name] = call.arguments[0]
            continue
        if call.options or not call.arguments:
            raise marker.span.error(f"{call.name}() takes only column names, as in {call.name}(site).")
        for argument in call.arguments:
            column = _column(argument, call.name)
            found[call.name].setdefault(column.name, column)
    if len(clusters := list(found["cluster"].values())) > 1:
        first, second = (quoted(column.name) for column in clusters[:2])
        raise clusters[1].span.error(
            f"There can be only one cluster, but the formula has {first} and {second}. If one lies within "
            "the other, keep the larger unit."
        )
    return {name: tuple(columns.values()) for name, columns in found.items()}


def _column(argument: Entry, marker: str) -> Entry:
    call = as_call(argument, PLAIN_FACTORS, {})
    column = call.arguments[0] if call and len(call.arguments) == 1 and not call.options else argument
    if column.expression is not None:
        raise argument.span.error(
            f"{marker}() takes column names, without quotes, as in {marker}(site). Compute anything else "
            "as a column first."
        )
    return column
