"""Encoding the rows to predict as the fitted ones were."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.arrays import Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.names import listing
from cfimp.base.process import warn_user
from cfimp.formula.parser import parse_formula
from cfimp.formula.part import Entry
from cfimp.formula.shapes import with_arguments
from cfimp.formula.span import Span
from cfimp.study.cleaning import clock_hours
from cfimp.study.evaluation import Evaluator
from cfimp.study.parts import Column, Names
from cfimp.study.scope import Scope
from cfimp.study.study import Study
from cfimp.study.values import find_levels, rows_phrase


def encode_new(
    study: Study,
    frame: pd.DataFrame,
    context: Mapping[str, Any] | None = None,
    warn: bool = True,
    needed: Collection[int] | None = None,
) -> Floats:
    """Encode the modifiers of new rows as the study's were.

    Parameters
    ----------
    study
        The fitted study.
    frame
        The new rows. Columns are matched by name, and others are ignored.
    context
        The names, beyond columns, that the formula's expressions use.
    warn
        Whether to give the warnings.
    needed
        The positions of the modifiers to encode, if not all. The others are NaN.

    Returns
    -------
    numpy.ndarray
        One row for each of ``frame``'s, and ``study.names.n_modifiers`` columns.

    Warns
    -----
    UserWarning
        Of an unseen level, which is taken as missing, and of a missing value where the study had none.
    """
    complete = np.isnan(study.X[:, : study.names.n_modifiers]).sum(axis=0) == 0
    return encode_rows(study.names, complete, frame, context, warn, needed)[0]


def encode_rows(
    names: Names,
    complete: Mask,
    frame: pd.DataFrame,
    context: Mapping[str, Any] | None,
    warn: bool,
    needed: Collection[int] | None = None,
) -> tuple[Floats, Mask]:
    """Do that from a study's `names` and `complete` columns. Also return the rows with an unseen level."""
    scope, unseen = Scope(frame, context), np.zeros(len(frame), bool)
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
        encoded[:, at], missing = _encode_like(column, complete[at], entry, evaluator)
        unseen |= np.isnan(encoded[:, at]) & ~missing
    for message in scope.remarks.warnings if warn else ():
        warn_user(message)
    return encoded, unseen


def _encode_like(
    column: Column, is_complete: bool, entry: Entry, evaluator: Evaluator
) -> tuple[Floats, Mask]:
    """Encode new rows as ``column`` was. Also return those that have no value at all."""
    scope = evaluator.scope
    values = evaluator.evaluate(entry, "infer" if column.levels is None else "exact")
    if column.levels is None:
        hours = clock_hours(values.levels) if values.levels else None  # too few to have been seen as times
        if (data := values.recode(hours) if hours else values.numbers()) is None:
            raise CfimpError(
                f"{column.name!r} was a number in the fit, but is text here: {listing(values.levels or ())}."
            )
    else:
        values = values.as_factor()
        levels = values.levels or ()
        codes = find_levels(levels, column.levels)
        data = values.recode([np.nan if code is None else code for code in codes])
        if unseen := [level for level, code in zip(levels, codes, strict=True) if code is None]:
            scope.remarks.warn(
                f"{column.name!r} has levels unseen in the fit, {listing(unseen)}, in "
                f"{rows_phrase(scope.index, np.isnan(data) & ~values.missing)}. They are taken as missing."
            )
    if values.missing.any() and is_complete:
        scope.remarks.warn(
            f"{column.name!r} is missing in {rows_phrase(scope.index, values.missing)}, but was never "
            "missing in the fit, so the predictions for these rows are unreliable."
        )
    return data, values.missing
