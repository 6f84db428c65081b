"""The matrix of covariates."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.names import listing, quoted
from cfimp.study.evaluation import Evaluator
from cfimp.study.factors import MAX_LEVELS
from cfimp.study.parts import Column
from cfimp.study.terms import Covariate, Layout


def encode(layout: Layout, evaluator: Evaluator) -> tuple[Floats, tuple[Column, ...]]:
    """Return the matrix of modifiers and adjust-only covariates, and its columns."""
    covariates = (*layout.modifiers, *layout.adjust_only)
    matrix = np.empty((len(evaluator.scope.rows), len(covariates)))
    columns = []
    flat = []
    for at, covariate in enumerate(covariates):
        name = covariate.entry.name
        values = evaluator.evaluate(covariate.entry)
        if values.levels is not None:
            values = values.as_factor()
        if (count := len(values.levels or ())) > MAX_LEVELS:
            raise _too_many_levels(covariate, count, rows=int((~values.missing).sum()))
        matrix[:, at] = values.data
        columns.append(
            Column(
                name,
                covariate.variable,
                values.levels or None,
                values.ordered and count > 0,
            )
        )
        if values.missing.all() or (values.data == values.data[0]).all():
            flat.append(name)
    if {covariate.entry.name for covariate in layout.modifiers} <= set(flat):
        raise CfimpError(
            f"No modifier varies: the rows used all have the same value, or none, in {listing(flat)}. "
            "Name a modifier that differs between rows."
        )
    if flat:
        evaluator.scope.remarks.note(
            f"The rows used all have the same value, or none, in {listing(flat)}. Such a covariate explains "
            "nothing."
        )
    return matrix, tuple(columns)


def _too_many_levels(covariate: Covariate, count: int, rows: int) -> CfimpError:
    entry = covariate.entry
    swept_in = entry.span.text == "."
    without = f"(. - {quoted(entry.name)})" if entry.crossed else f". - {quoted(entry.name)}"
    leave_out = f"write {without} in place of the dot" if swept_in else "delete it from the formula"
    if count > rows / 2:
        return entry.span.error(
            f"{entry.name!r} looks like an identifier or free text: it has {count:,} different values in "
            f"{rows:,} rows, and a factor may have {MAX_LEVELS:,}. To leave it out, {leave_out}."
        )
    return entry.span.error(
        f"{entry.name!r} has {count:,} levels; the limit is {MAX_LEVELS:,}. Merge its rare levels, or "
        f"{leave_out}. If it identifies people or sites with several rows each, give it as the "
        "cluster instead."
    )


def variable_columns(covariates: Sequence[Covariate], start: int = 0) -> dict[str, tuple[int, ...]]:
    """Return each variable's own columns, followed by those computed from it and other variables."""
    columns: dict[str, list[int]] = {}
    for at, covariate in enumerate(covariates, start):
        columns.setdefault(covariate.variable, []).append(at)
    for at, covariate in enumerate(covariates, start):
        for source in covariate.sources:
            if source != covariate.variable and source in columns:
                columns[source].append(at)
    return {variable: tuple(positions) for variable, positions in columns.items()}
