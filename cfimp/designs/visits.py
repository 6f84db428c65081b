"""Repeated measures: from a row for each person and visit to a row for each person."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.base.names import level_name, listing
from cfimp.columns.evaluation import Evaluator, sources
from cfimp.columns.scope import Scope
from cfimp.columns.values import Values, rows_phrase
from cfimp.designs.kinds import recognise_outcome
from cfimp.formula.parser import Formula
from cfimp.formula.specials import read_surv
from cfimp.study.parts import OVERALL

MAX_VISITS = 12


class Wide(NamedTuple):
    """Each person's ``baseline`` columns, and their ``outcomes`` by visit. The index is their identifier."""

    baseline: pd.DataFrame
    outcomes: pd.DataFrame


def by_person(
    frame: pd.DataFrame, scope: Scope, formula: Formula, person: str, visit: str, used: Collection[str]
) -> Wide:
    """Return a row for each person. The columns that are `used` at baseline must not change."""
    ids, visits = scope.series(person), _ordered(scope.series(visit), visit)
    if (lacking := (ids.isna() | visits.isna()).to_numpy()).any():
        raise CfimpError(
            f"{person!r} or {visit!r} is missing in {rows_phrase(frame.index, lacking)}. Fill them in, or "
            "delete those rows."
        )
    people, labels = pd.factorize(ids)
    codes, keys = visits.cat.codes.to_numpy(), list(map(level_name, visits.cat.categories))
    if (again := pd.MultiIndex.from_arrays([people, codes]).duplicated(keep=False)).any():
        raise CfimpError(
            f"One {person!r} has two rows for one {visit!r}: {rows_phrase(frame.index, again)}. Keep one "
            "row for each person and visit. If the identifiers start again in each site, join them to the "
            "site's name."
        )
    if not 2 <= len(keys) <= MAX_VISITS or OVERALL in keys:
        raise CfimpError(
            f"{visit!r} has the values {listing(keys)}. It needs from 2 to {MAX_VISITS}, and none called "
            f"{OVERALL!r}. Give the visits as they were scheduled, and not the days on which people came."
        )
    outcomes = np.full((len(labels), len(keys)), np.nan)
    outcomes[people, codes] = _outcome(formula, scope)
    grouped, treatment = frame[list(used)].groupby(people), set(sources(formula.treatment, scope))
    for name, counts in grouped.nunique().items():
        if (changing := int((counts > 1).sum())) and name in treatment:
            raise CfimpError(
                f"The treatment {name!r} changes between visits for {changing:,} people. Staggered "
                "adoption, and a treatment that changes during follow-up, need other methods. For a "
                "cross-over, leave out visit=. In a trial, use the arm that was assigned."
            )
        if changing:
            raise CfimpError(
                f"{name!r} changes between visits for {changing:,} people, so the treatment may have "
                "changed it. Use its value at baseline in all of a person's rows, or leave it out."
            )
    index = pd.Index(labels, name=person)
    baseline = grouped.first().set_axis(index)
    baseline.attrs = frame.attrs
    return Wide(baseline, pd.DataFrame(outcomes, index, keys))


def _ordered(column: pd.Series, name: str) -> pd.Series:
    """Return the visits in their order: of numbers, of dates, of a factor, or of the one number in each."""
    factor = column.astype("category").cat.remove_unused_categories()
    levels = list(factor.cat.categories)
    if factor.cat.ordered or not any(isinstance(level, str) for level in levels):
        return factor
    parts = [re.fullmatch(r"(\D*)(\d+(?:\.\d+)?)(\D*?)s?", str(level)) for level in levels]
    numbers = {float(part[2]): level for part, level in zip(parts, levels, strict=True) if part}
    if len(numbers) < len(levels) or len({part.group(1, 3) for part in parts if part}) > 1:
        raise CfimpError(
            f"The order of the visits {listing(levels)} in {name!r} is not clear. Give them as numbers, or "
            "as an ordered factor."
        )
    return factor.cat.reorder_categories([numbers[number] for number in sorted(numbers)])


def _outcome(formula: Formula, scope: Scope) -> np.ndarray:
    values = (
        None
        if read_surv(formula.outcome, scope.context) or formula.offset
        else Evaluator(scope).evaluate(formula.outcome)
    )
    if values is None or len(values.order) > 2:
        raise CfimpError(
            "visit= needs an outcome that is a number or yes/no, and not a time to an event, a rate or an "
            "ordered factor. Analyse one visit's rows alone, or for ordered numbers write numeric()."
        )
    y, known = (
        np.full(len(values.data), np.nan),
        Values(values.data[~values.missing], values.levels, values.ordered, values.declared, values.written),
    )
    y[~values.missing] = recognise_outcome(known).encode(known, formula.outcome.name, scope.remarks)
    scope.remarks.raise_doubts()
    return y
