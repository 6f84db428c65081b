"""``Surv(time, status)``: an outcome that is a time to an event."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from cfimp.formula.part import Entry, as_call

SHAPE = "Write Surv(time, status), or Surv(time, status == 2, competing = status == 1)."
NO_DELAYED_ENTRY = (
    "Surv(start, stop, status) is not supported: everyone must be followed from the start of treatment, with "
    "one row each and covariates from before it. If that is so, write Surv(stop - start, status)."
)
SYNONYMS = {"status": "event", "time2": "event"}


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
