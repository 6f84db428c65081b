"""``strata()``, ``cluster()`` and ``offset()``: terms that say how the rows were observed."""

from __future__ import annotations

from collections.abc import Iterable

from cfimp.base.names import quoted
from cfimp.formula.part import Entry, as_call

MARKERS = ("strata", "cluster", "offset")
PLAIN_FACTORS = ("C", "factor", "as.factor")

NO_RANDOM_EFFECTS = (
    "A forest has no random effects. Write strata({0}) to compare treated and untreated rows within each "
    "{0}, or cluster({0}) for standard errors that allow for alike rows in one {0}. You may write both."
)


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
