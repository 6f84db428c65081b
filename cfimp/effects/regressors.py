"""The columns of a regression, as formulaic builds them from its terms. No row is lost to a missing value."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.columns.values import Column
from cfimp.effects.subgroup_bins import MISSING_LABEL
from cfimp.study.regression_terms import RegressionTerms, Variable

MAX_CELLS = 250_000_000  # two gigabytes
#: How formulaic names a column of one of our variables.
PART = re.compile(r"(v\d+)\[(?:T\.)?(\d+)\]")


class Regressor(NamedTuple):
    """One coefficient of a regression: a ``column``'s slope, or else a ``level`` of it or its missingness.

    A factor's level is compared ``against`` another. One that is ``spare`` may well repeat others, through
    no fault of the formula.
    """

    column: str
    level: str | None
    values: np.ndarray
    against: str | None = None
    spare: bool = False

    @property
    def name(self) -> str:
        """The coefficient's label in the table."""
        return self.column if self.level is None else f"{self.column}[{self.level}]"


def regressors_of(column: Column, values: np.ndarray, members: Mask) -> list[Regressor]:
    """Encode a covariate for the population of the `members`. Missing values get an indicator.

    A factor is compared with its first level that has more than one row.
    """
    values = _known_to(members, column, values)
    missing = np.isnan(values)
    present, counts = np.unique(values[~missing & members], return_counts=True)
    if len(present) + missing.any() < 2:
        raise CfimpError(f"{column.name!r} does not vary, so the effect has no slope on it. Leave it out.")
    encoded = []
    if (levels := column.levels) is not None and len(present):
        first = present[np.argmax(counts > 1)]
        encoded = [
            Regressor(column.name, levels[int(code)], values == code, levels[int(first)])
            for code in present[present != first]
        ]
    elif len(present) > 1:
        encoded = [Regressor(column.name, None, np.where(missing, np.nanmean(values), values))]
    return encoded + ([Regressor(column.name, MISSING_LABEL, missing, spare=True)] if missing.any() else [])


def _known_to(members: Mask, column: Column, values: Floats) -> Floats:
    """Replace a level, or a gap, that no one of the `members` has. It would have no coefficient."""
    seen = values[members]
    known = (
        np.isin(values, seen) if column.levels is not None or len(np.unique(seen)) == 1 else ~np.isnan(values)
    )
    return np.where(known | np.isnan(values) & np.isnan(seen).any(), values, seen[0])


def model_matrix(terms: RegressionTerms, members: Mask) -> list[Regressor]:
    """Return the columns of some terms, but for the intercept. They are coded and named much as in R."""
    formula: Any = Formula(terms.formula)
    used = [[factor.expr for factor in term.factors if factor.expr != "1"] for term in formula]
    keys = list(dict.fromkeys(key for term in used for key in term))
    _require_room([[terms.variables[key] for key in term] for term in used], members)
    parts = {key: _encoded(terms.variables[key], members) for key in keys}
    context: dict[str, Any] = {}
    for key, columns in parts.items():
        if (against := columns[0].against) is None:
            context[key] = {at: column.values.astype(float) for at, column in enumerate(columns)}
        else:
            codes = sum(at * column.values for at, column in enumerate(columns, 1))
            context[key] = pd.Series(pd.Categorical.from_codes(codes, pd.RangeIndex(len(columns) + 1)))
            columns.insert(0, Regressor(columns[0].column, against, np.equal(codes, 0), against))
    rows = pd.DataFrame(index=range(len(members)))
    matrix = formula.get_model_matrix(rows, context=context, output="numpy", na_action="ignore")
    regressors = []
    for name, values in zip(matrix.model_spec.column_names, np.asarray(matrix, float).T, strict=True):
        factors = [parts[key][int(at)] for key, at in PART.findall(name)]
        if len(factors) > 1:
            regressors.append(
                Regressor(":".join(factor.name for factor in factors), None, values, spare=True)
            )
        else:
            regressors += factors
    if len({regressor.name for regressor in regressors}) < len(regressors):
        raise CfimpError("Two terms have the same name. Give each term once.")
    return regressors


def main_effects(variables: Sequence[Variable], members: Mask) -> list[Regressor]:
    """Return the `model_matrix` of a sum of variables. formulaic is slow with thousands of them."""
    _require_room([[variable] for variable in variables], members)
    return [regressor for variable in variables for regressor in _encoded(variable, members)]


def _require_room(terms: Sequence[Sequence[Variable]], members: Mask) -> None:
    count = sum(math.prod(len(variable.column.levels or "x") for variable in term) for term in terms)
    if count * len(members) > MAX_CELLS:
        raise CfimpError(
            f"A regression on {count:,} columns of {len(members):,} rows would take too much memory. Use "
            "fewer terms."
        )


def _encoded(variable: Variable, members: Mask) -> list[Regressor]:
    column, values, basis = variable
    first, *rest = regressors_of(column, values, members)
    if basis is None or first.level is not None:
        return [first, *rest]
    curve = basis(first.values, values[members & ~np.isnan(values)])
    return [*(Regressor(column.name, str(at), part) for at, part in enumerate(curve.T, 1)), *rest]


def independent(columns: Floats, tolerance: float) -> list[int]:
    """Return the positions of the columns of which those before leave more than the `tolerance`."""
    kept = list(range(columns.shape[1]))
    # The triangle's columns depend on each other as the matrix's do, and are short.
    triangle = np.linalg.qr(columns, "r")
    while (redundant := np.abs(np.diag(triangle)) < tolerance).any():
        del kept[redundant.argmax()]
        triangle = np.linalg.qr(np.delete(triangle, redundant.argmax(), axis=1), "r")
    return kept[: len(triangle)]
