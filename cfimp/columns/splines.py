"""The bases of curves in a regression, such as ``ns(age, 3)``. Their knots are where R puts them.

References
----------
Harrell (2015). Regression Modeling Strategies, 2nd edition, section 2.4.6. Springer.
"""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from formulaic.transforms import basis_spline, natural_cubic_spline, poly

from cfimp.base.arrays import Floats
from cfimp.columns.evaluation import Evaluator
from cfimp.formula.part import Call, Entry
from cfimp.formula.shapes import curve_arguments

#: Gives a curve's columns at some values, with the knots that suit those that are known.
Basis = Callable[[Floats, Floats], Floats]
#: The options that a regression reads. The first may be given without its name.
OPTIONS = {
    "poly": ("degree", "raw"),
    "ns": ("df", "knots"),
    "bs": ("df", "knots", "degree"),
    "rcs": ("nk", "parms", "knots"),
}
MOST_COLUMNS = 20


def curve_of(call: Call, evaluator: Evaluator) -> tuple[Entry, Basis]:
    """Return a curve's variable and its basis."""
    if call.name not in OPTIONS:
        raise call.span.error(f"A regression does not expand {call.name}(). Use a spline, as in ns(age, 3).")
    variable, *others = curve_arguments(call)
    names = OPTIONS[call.name]
    given = {name: entry for name, entry in call.options.items() if name != "x"}
    if len(others) > 1 or given.keys() - set(names) or (others and names[0] in given):
        raise call.span.error(f"Here, {call.name}() takes one column, and the options {', '.join(names)}.")
    given |= dict(zip(names, others, strict=False))
    return variable, partial(
        _basis, call, {name: evaluator.constants(entry) for name, entry in given.items()}
    )


def _basis(call: Call, options: Mapping[str, Floats], values: Floats, known: Floats) -> Floats:
    def count(name: str, default: int, least: int) -> int:
        value = options.get(name, np.array([default]))
        if len(value) != 1 or value[0] not in range(least, MOST_COLUMNS + 1):
            raise call.span.error(f"{name} must be a whole number from {least} to {MOST_COLUMNS}.")
        return int(value[0])

    distinct = len(np.unique(known))
    if call.name == "poly":
        if (degree := count("degree", 1, 1)) >= distinct:
            raise call.span.error(f"The variable has only {distinct} values. Use a lower degree.")
        return np.asarray(poly(values, degree, bool(options.get("raw", np.zeros(1)).any())))
    if call.name == "rcs":
        options = {"knots" if len(value) > 1 else "nk": value for value in options.values()}
        number = count("nk", 5, 3)
        outer = 0.1 if number == 3 else 0.05 if number < 7 else 0.025  # Harrell's quantiles
        knots = np.sort(options.get("knots", np.quantile(known, np.linspace(outer, 1 - outer, number))))
    else:
        degree = count("degree", 3, 1) if call.name == "bs" else 1
        shares = np.linspace(0, 1, count("df", degree, degree) - degree + 2)[1:-1]
        knots = np.r_[known.min(), np.sort(options.get("knots", np.quantile(known, shares))), known.max()]
    if not (np.diff(knots) > 0).all():
        raise call.span.error(
            "The knots must differ, and lie inside the range of the values. Use fewer, or choose them, as in "
            "ns(age, knots = c(40, 60))."
        )
    if call.name == "bs":
        shared = {"knots": knots[1:-1].tolist(), "lower_bound": knots[0], "upper_bound": knots[-1]}
        return np.column_stack(
            [*basis_spline(values, degree=degree, extrapolation="extend", **shared).values()]
        )
    # These columns add up to 1. Without the first, each coefficient is a change from the first knot.
    return natural_basis(values, knots)[:, 1:]


def natural_basis(values: Floats, knots: Floats) -> Floats:
    """Return a column for each knot: the natural cubic spline that is 1 there and 0 at the others."""
    columns = natural_cubic_spline(
        values, knots=knots[1:-1].tolist(), lower_bound=knots[0], upper_bound=knots[-1]
    )
    return np.column_stack([*columns.values()])
