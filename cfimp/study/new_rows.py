"""Encoding the rows to predict as the fitted ones were."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.names import listing
from cfimp.base.process import warn_user
from cfimp.columns.cleaning import clock_hours
from cfimp.columns.evaluation import Evaluator
from cfimp.columns.scope import Scope
from cfimp.columns.values import Column, find_levels, rows_phrase
from cfimp.formula.parser import parse_formula
from cfimp.formula.part import Entry
from cfimp.formula.shapes import with_arguments
from cfimp.formula.span import Span
from cfimp.study.parts import Names
from cfimp.study.study import Study

#: Stands for a value that the fit has learnt nothing of: an unseen level, or a gap where it had none.
UNKNOWN = np.inf


def encode_new(
    study: Study,
    frame: pd.DataFrame,
    context: Mapping[str, Any] | None = None,
    warn: bool = True,
    needed: Collection[int] | None = None,
) -> Floats:
    """Encode the modifiers of new rows as the study's were. See `encode_rows`."""
    complete = np.isnan(study.X[:, : study.names.n_modifiers]).sum(axis=0) == 0
    return encode_rows(study.names, complete, frame, context, warn, needed)


def encode_rows(
    names: Names,
    complete: Mask,
    frame: pd.DataFrame,
    context: Mapping[str, Any] | None,
    warn: bool,
    needed: Collection[int] | None = None,
) -> Floats:
    """Encode the modifiers of new rows, given a study's `names` and its `complete` columns.

    Columns are matched by name. If only some are `needed`, the others are NaN. `warn` says whether to tell
    the user of values that are `UNKNOWN`.
    """
    scope = Scope(frame, context, names.missing)
    evaluator = Evaluator(scope, names.scalings)
    entries = parse_formula(names.formula).modifier_part.entries
    written = {e.name: e for entry in entries if not entry.removed for e in with_arguments(entry)}
    encoded = np.full((len(frame), names.n_modifiers), np.nan)
    for at, column in enumerate(names.columns[: names.n_modifiers]):
        if needed is not None and at not in needed:
            continue
        entry = written.get(column.name)
        if entry is None:  # brought in by the dot, so it has no place of its own in the formula
            scope.require(column.name)
            entry = Entry(Span(names.formula, 0, 0), column.name)
        data, unseen = _encode_like(column, entry, evaluator)
        encoded[:, at] = np.where(np.isnan(data) & complete[at], UNKNOWN, data)
        if warn and (rows := encoded[:, at] == UNKNOWN).any():
            what = f"levels that the fit has not seen, {listing(unseen)}," if unseen else "no value"
            warn_user(
                f"{column.name!r} has {what} in {rows_phrase(scope.index, rows)}. Their effects are "
                "averaged over the study's values of it, and their intervals allow for that."
            )
    return encoded


def _encode_like(column: Column, entry: Entry, evaluator: Evaluator) -> tuple[Floats, list[str]]:
    """Encode new rows as ``column`` was. Also return their unseen levels."""
    values = evaluator.evaluate(entry, "infer" if column.levels is None else "exact")
    if column.levels is None:
        hours = clock_hours(values.levels) if values.levels else None  # too few to have been seen as times
        if (data := values.recode(hours) if hours else values.numbers()) is None:
            raise CfimpError(
                f"{column.name!r} was a number in the fit, but is text here: {listing(values.levels or ())}."
            )
        return data, []
    values = values.as_factor()
    levels, named = values.levels or (), [level for level in column.levels if level]
    codes = find_levels(levels, column.levels)
    unseen = [level for level, code in zip(levels, codes, strict=True) if code is None]
    if named and unseen and len(unseen) == len(levels):
        raise CfimpError(
            f"{column.name!r} has the levels {listing(unseen)}, but those of the fit are {listing(named)}. "
            "If they are the same, spell them alike. If they are new, set them to missing."
        )
    return values.recode([UNKNOWN if code is None else code for code in codes]), unseen
