"""The covariates that a question put to a fit refers to."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.base.names import quoted, suggestion
from cfimp.base.process import warn_user
from cfimp.formula.markers import PLAIN_FACTORS
from cfimp.formula.parser import Formula, parse_formula
from cfimp.formula.part import Entry, expression_entry
from cfimp.formula.shapes import CURVES, as_shape, relevelled
from cfimp.formula.span import Span
from cfimp.study.evaluation import Evaluator, is_column, sources
from cfimp.study.expansion import is_intercept, variables_of
from cfimp.study.parts import Column
from cfimp.study.scope import Scope
from cfimp.study.study import Study
from cfimp.study.values import Values

ColumnValues = tuple[Column, np.ndarray]
_NAME = re.compile(r"[\w. ]+|`[^`]*`")


def named_covariate(study: Study, name: str) -> ColumnValues:
    """Return the column with this name, in backticks or not, or else the first computed from it."""
    positions = _positions(study)
    if not isinstance(name, str):
        raise CfimpError(f"Give the name of one covariate, not {name!r}.")
    if (at := positions.get(name, positions.get(name.strip("`")))) is None:
        raise CfimpError(f"{name!r} is not a covariate of this fit. {suggestion(name, list(positions))}")
    return study.names.columns[at], study.X[:, at]


def covariate_or_expression(study: Study, text: str) -> ColumnValues:
    """Return the covariate with this name, or else the value of an expression of the covariates."""
    positions = _positions(study)
    if not isinstance(text, str) or text in positions or not text.strip() or _NAME.fullmatch(text):
        return named_covariate(study, text)
    entry, evaluator = (
        expression_entry(Span(text, 0, len(text))),
        Evaluator(Scope(covariate_frame(study), None)),
    )
    _require_covariates(study, entry, evaluator.scope)
    sources(entry, evaluator.scope)
    values = evaluator.evaluate(entry)
    for message in evaluator.scope.remarks.warnings:
        warn_user(message)
    return Column(entry.name, entry.name, values.levels), values.data


def _require_covariates(study: Study, entry: Entry, scope: Scope) -> None:
    """Refuse an expression of a column that the fit lacks, or has only in another form."""
    for atom in entry.expression.names() if entry.expression else ():
        if is_column(name := str(atom.value), scope) and not scope.has(name):
            fitted = named_covariate(study, name)[0].name
            backticks = "Write that in backticks, or add" if "`" not in fitted else "Add"
            raise CfimpError(
                f"The fit has {name!r} only as {fitted}. {backticks} {quoted(name)} to the formula."
            )


def covariates_in(study: Study, terms: str | Sequence[str]) -> list[ColumnValues]:
    """Return the covariates in a list of names, or in a sum of names and expressions."""
    if not isinstance(terms, str | list | tuple | pd.Index):
        raise CfimpError(f"terms must be text such as 'age + sex', or a list of names, not {terms!r}.")
    if not isinstance(terms, str):
        return [named_covariate(study, name) for name in terms]
    positions = _positions(study)
    if terms in positions:
        return [named_covariate(study, terms)]
    parsed = parse_formula(f"effect ~ treatment | {terms}")
    evaluator = Evaluator(Scope(covariate_frame(study), None))
    _check_projection(parsed, positions, evaluator.scope)
    covariates = []
    for written in parsed.modifiers:
        if written.name not in positions and as_shape(written, {}) is None:
            _require_covariates(study, written, evaluator.scope)
        for entry in [written] if written.name in positions else variables_of(written, evaluator.scope):
            if entry.name in positions:
                column, data = named_covariate(study, entry.name)
                values = evaluator.with_reference(entry, Values(data, column.levels))
            else:
                column, values = Column(entry.name, entry.name), evaluator.evaluate(entry)
            covariates.append((replace(column, levels=values.levels), values.data))
    for message in evaluator.scope.remarks.warnings:
        warn_user(message)
    return covariates


def _check_projection(parsed: Formula, positions: dict[str, int], scope: Scope) -> None:
    """Refuse what a forest's formula may pass over, but would change a regression."""
    intercepts = [e.span for e in parsed.modifiers if is_intercept(e, scope) and (e.removed or e.name == "0")]
    for span in (*parsed.modifier_part.intercepts, *intercepts):
        raise span.error(
            "A projection always has an intercept, so leave this out. For the effect at each level of a "
            "factor, use subgroups()."
        )
    for marker in parsed.markers:
        raise marker.span.error("A projection uses the strata and clusters of the fit, so leave this out.")
    if parsed.has_interactions or parsed.adjust_only or any(e.removed or e.is_dot for e in parsed.modifiers):
        raise CfimpError(
            "A projection takes terms joined by +. For a product of numbers, write I(a * b), and for a "
            "square, I(a^2)."
        )
    for entry in parsed.modifiers:
        while entry.name not in positions and (call := as_shape(entry, {})):
            if call.name in CURVES:
                raise entry.span.error(
                    f"A projection does not expand {call.name}(). For a curve, write its terms, as in "
                    "x + I(x^2), or use bands, as in cut(x, [40, 60])."
                )
            entry = relevelled(call)


def _positions(study: Study) -> dict[str, int]:
    first = {
        variable: columns[0] for variable, columns in (study.names.adjust_only | study.variables).items()
    }
    return first | {column.name: at for at, column in enumerate(study.names.columns)}


def covariate_frame(study: Study) -> pd.DataFrame:
    """Return the covariates by name. One that was fitted as ``C(x)`` alone also stands for ``x``."""
    columns: dict[str, np.ndarray | pd.Categorical] = {}
    for column, values in zip(study.names.columns, study.X.T, strict=True):
        if column.levels is None:
            columns[column.name] = values
            continue
        codes = np.nan_to_num(values, nan=-1).astype(int)
        columns[column.name] = pd.Categorical.from_codes(codes, pd.Index(column.levels), column.ordered)
        if column.name in (f"{function}({quoted(column.variable)})" for function in PLAIN_FACTORS):
            columns.setdefault(column.variable, columns[column.name])
    return pd.DataFrame(columns)
