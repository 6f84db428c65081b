"""Dividing a study's rows by the levels or bands of one covariate or two."""

import itertools
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cfimp.base.arguments import is_number, whole_number
from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.names import level_name
from cfimp.columns.cleaning import iso_date, iso_days
from cfimp.columns.values import Column
from cfimp.study.centred import Centred
from cfimp.study.lookup import covariate_or_expression
from cfimp.study.study import Study

QUARTERS, MAX_BINS = 4, 100
MAX_LISTED_VALUES = 6  # a number with this few values is a code or a count, and each value gets a row
MAX_CROSSED = 1000  # subgroups of two covariates; no more than one factor may have
LABEL_DIGITS = 4  # at least; more are added until the values can be told apart
MISSING_LABEL = "(missing)"


class Subgroup(NamedTuple):
    """Some ``rows`` and their ``label``, which is a pair for two covariates.

    For a quantile bin or a value of a number, ``limits`` are the lowest and highest values. The rows that
    lack a covariate are not ``known``.
    """

    label: Any
    rows: Mask
    limits: tuple[float, float] | None = None
    known: bool = True


class Division(NamedTuple):
    """The subgroups of one ``column``."""

    column: Column
    groups: list[Subgroup]


def divide(copies: Sequence[tuple[Study, Centred]], by: Any, bins: Any = QUARTERS) -> list[Division]:
    """Return the division by each covariate. Quantiles are those of the population that the data describe.

    `by` and `bins` are as in `Fit.subgroups`. Imputed `copies` share their cut-points, and each subgroup has
    the rows of one copy after another.
    """
    names = [by] if isinstance(by, str) else by
    if not isinstance(names, list | tuple | pd.Index) or len(names) not in (1, 2):
        raise CfimpError(f"Subgroups are by a covariate, an expression, or a list of two, not by {by!r}.")
    study, found = copies[0][0], [_stacked([copy for copy, _ in copies], name) for name in names]
    if len({column.name for column, _ in found}) < len(found):
        raise CfimpError(f"{names[0]!r} is given twice. Give two different covariates.")
    if isinstance(bins, Mapping):
        for name, given in bins.items():
            refuse_lone_cut(name, given)
    else:
        numeric = [name for name, (column, _) in zip(names, found, strict=True) if column.levels is None]
        bins = dict.fromkeys(numeric or names, bins)
    if unknown := [name for name in bins if name not in list(names)]:
        raise CfimpError(f"bins names {unknown[0]!r}, but the subgroups are by {by!r}.")
    weights = np.concatenate(
        [copy.row_weights if data.target == "all" else data.population.clip(0) for copy, data in copies]
    )
    return [
        Division(column, _subgroups(study, column, values, weights, bins.get(name, QUARTERS)))
        for name, (column, values) in zip(names, found, strict=True)
    ]


def refuse_lone_cut(name: object, bins: object) -> None:
    """Refuse a float as one covariate's bins. That is how R sends a vector of one cut-point."""
    if isinstance(bins, float):
        raise CfimpError(
            f"{bins:g} could be a cut-point of {name!r}, or its number of bins. Give a cut-point as "
            f"[{bins:g}], which in R is list({bins:g}); or a number of bins as an integer, such as 4L in R."
        )


def _stacked(copies: Sequence[Study], name: str) -> tuple[Column, Floats]:
    columns, values = zip(*(covariate_or_expression(study, name) for study in copies), strict=True)
    if len(set(columns)) > 1:
        raise CfimpError(f"{name!r} has other levels in some imputed copies. Give cut-points as bins=.")
    return columns[0], np.concatenate(values)


def by_copy(groups: Sequence[Subgroup], copies: int) -> list[list[Subgroup]]:
    """Return each copy's own part of some subgroups."""
    return [[group._replace(rows=np.split(group.rows, copies)[k]) for group in groups] for k in range(copies)]


def crossed(divisions: Sequence[Sequence[Subgroup]]) -> list[Subgroup]:
    """Return the subgroups of one division, or each combination of two that has rows."""
    if len(divisions) == 1:
        return list(divisions[0])
    if (count := len(divisions[0]) * len(divisions[1])) > MAX_CROSSED:
        raise CfimpError(f"These would make {count:,} subgroups; the limit is {MAX_CROSSED:,}. Merge levels.")
    return [
        Subgroup((first.label, second.label), rows, None, first.known and second.known)
        for first, second in itertools.product(*divisions)
        if (rows := first.rows & second.rows).any()
    ]


def _subgroups(study: Study, column: Column, values: Floats, weights: Floats, bins: Any) -> list[Subgroup]:
    if not isinstance(bins, list | tuple | range | np.ndarray | pd.Series | pd.Index):
        bins = whole_number("bins", bins, 2, MAX_BINS)
        return by_value(values, column.levels, weights, bins, column.name in study.names.dates)
    if column.levels is not None:
        raise CfimpError(f"{column.name!r} is a factor, so it has no cut-points. Leave them out.")
    is_date = column.name in study.names.dates
    cuts: list[Any] = [iso_days(str(cut)) if is_date and not is_number(cut) else cut for cut in bins]
    cuts = [cut for cut in cuts if not (isinstance(cut, float) and np.isinf(cut))]
    if len(cuts) > MAX_BINS:
        raise CfimpError(
            f"{column.name!r} has {len(cuts):,} cut-points; the limit is {MAX_BINS}. Give fewer."
        )
    if not cuts or not all(map(is_number, cuts)) or (np.diff(cuts) <= 0).any():
        raise CfimpError(f"Cut-points must be numbers that rise, such as [45, 65], not {bins!r}.")
    names = cut_names([iso_date(cut) if is_date else level_name(cut) for cut in cuts])
    band = np.where(np.isnan(values), -1, np.searchsorted(cuts, values))
    groups = [Subgroup(name, rows) for at, name in enumerate(names) if (rows := band == at).any()]
    if len(groups) < 2:
        raise CfimpError(
            f"The cut-points {bins!r} put all values of {column.name!r} in one subgroup. Check their unit."
        )
    return _with_missing(groups, values)


def cut_names(cuts: Sequence[str]) -> list[str]:
    """Name the bands that some cut-points make. A band includes its upper limit, as in R's ``cut``.

    Examples
    --------
    >>> cut_names(["45", "65"])
    ['up to 45', 'over 45 to 65', 'over 65']
    """
    return [
        f"up to {cuts[0]}",
        *(f"over {low} to {high}" for low, high in pairwise(cuts)),
        f"over {cuts[-1]}",
    ]


def by_value(
    values: Floats, levels: tuple[str, ...] | None, weights: Floats, bins: int, is_date: bool = False
) -> list[Subgroup]:
    """Return a subgroup for each level, value or quantile bin, and one for missing values."""
    distinct = np.unique(values[~np.isnan(values)])
    if levels is not None:
        groups = [Subgroup(levels[int(code)], values == code) for code in distinct]
    elif len(distinct) <= max(bins, MAX_LISTED_VALUES):
        groups = _bands(values, [(value, value) for value in distinct], is_date)
    else:
        groups = _bands(values, _quantile_limits(values, weights, bins), is_date)
    return _with_missing(groups, values)


def _with_missing(groups: list[Subgroup], values: Floats) -> list[Subgroup]:
    if not (missing := np.isnan(values)).any():
        return groups
    taken = any(group.label == MISSING_LABEL for group in groups)
    return [*groups, Subgroup(f"({MISSING_LABEL})" if taken else MISSING_LABEL, missing, known=False)]


def _quantile_limits(values: Floats, weights: Floats, bins: int) -> list[tuple[float, float]]:
    present = ~np.isnan(values)
    distinct, codes = np.unique(values[present], return_inverse=True)
    cumulative = np.cumsum(np.bincount(codes, weights[present]))
    ends = np.searchsorted(cumulative, cumulative[-1] * np.arange(1, bins) / bins) + 1
    edges = np.unique([0, *np.minimum(ends, len(distinct) - 1), len(distinct)])
    return [(distinct[first], distinct[last - 1]) for first, last in pairwise(edges)]


def _bands(values: Floats, limits: list[tuple[float, float]], is_date: bool) -> list[Subgroup]:
    text = {day: iso_date(day) for day in np.unique(limits)} if is_date else spell(np.unique(limits))
    return [
        Subgroup(
            text[low] if low == high else f"{text[low]} to {text[high]}",
            (values >= low) & (values <= high),
            (low, high),
        )
        for low, high in limits
    ]


def spell(distinct: Floats) -> dict[float, str]:
    """Write numbers with as few digits as tell them apart."""
    digits = LABEL_DIGITS
    while True:
        texts = [
            np.format_float_positional(
                value, max(digits, len(f"{abs(value):.0f}")), fractional=False, trim="-"
            )
            for value in distinct
        ]
        if len(set(texts)) == len(texts):
            return dict(zip(distinct, texts, strict=True))
        digits += 1
