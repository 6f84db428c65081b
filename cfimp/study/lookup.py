"""The covariates that a question put to a fit refers to."""

import re

import numpy as np
import pandas as pd

from cfimp.base.errors import CfimpError
from cfimp.base.names import quoted, suggestion
from cfimp.columns.evaluation import Evaluator, is_column, sources
from cfimp.columns.scope import Scope
from cfimp.columns.values import Column
from cfimp.formula.part import Entry, expression_entry
from cfimp.formula.span import Span
from cfimp.formula.specials import PLAIN_FACTORS
from cfimp.study.study import Study

ColumnValues = tuple[Column, np.ndarray]
_NAME = re.compile(r"[\w. ]+|`[^`]*`")


def named_covariate(study: Study, name: str) -> ColumnValues:
    """Return the column with this name, in backticks or not, or else the first computed from it."""
    positions = covariate_positions(study)
    if not isinstance(name, str):
        raise CfimpError(f"Give the name of one covariate, not {name!r}.")
    if (at := positions.get(name, positions.get(name.strip("`")))) is None:
        raise CfimpError(f"{name!r} is not a covariate of this fit. {suggestion(name, list(positions))}")
    return study.names.columns[at], study.X[:, at]


def covariate_or_expression(study: Study, text: str) -> ColumnValues:
    """Return the covariate, or the column of sites, with this name; or else the value of an expression."""
    positions = covariate_positions(study)
    sampling = study.sampling
    if (
        isinstance(text, str)
        and text in sampling.site_levels
        and text not in positions
        and sampling.sites is not None
    ):
        return Column(text, text, sampling.site_levels[text]), sampling.sites[
            :, list(sampling.site_levels).index(text)
        ]
    if not isinstance(text, str) or text in positions or not text.strip() or _NAME.fullmatch(text):
        return named_covariate(study, text)
    entry, evaluator = (
        expression_entry(Span(text, 0, len(text))),
        Evaluator(Scope(covariate_frame(study), None)),
    )
    require_covariates(study, entry, evaluator.scope)
    sources(entry, evaluator.scope)
    values = evaluator.evaluate(entry)
    evaluator.scope.remarks.raise_doubts()
    return Column(entry.name, entry.name, values.levels), values.data


def require_covariates(study: Study, entry: Entry, scope: Scope) -> None:
    """Refuse an expression of a column that the fit lacks, or has only in another form."""
    for atom in entry.expression.names() if entry.expression else ():
        if is_column(name := str(atom.value), scope) and not scope.has(name):
            fitted = named_covariate(study, name)[0].name
            backticks = "Write that in backticks, or add" if "`" not in fitted else "Add"
            raise CfimpError(
                f"The fit has {name!r} only as {fitted}. {backticks} {quoted(name)} to the formula."
            )


def covariate_positions(study: Study) -> dict[str, int]:
    """Return the position of each column, and of each variable's first."""
    first = {
        variable: columns[0] for variable, columns in (study.names.adjust_only | study.variables).items()
    }
    return first | {column.name: at for at, column in enumerate(study.names.columns)}


def covariate_frame(study: Study) -> pd.DataFrame:
    """Return the covariates by name.

    One that was fitted as ``C(x)`` or ``numeric(x)`` also stands for ``x``.
    """
    columns: dict[str, np.ndarray | pd.Categorical] = {}
    for column, values in zip(study.names.columns, study.X.T, strict=True):
        if column.levels is None:
            columns[column.name] = values
            if column.name == f"numeric({quoted(column.variable)})":
                columns.setdefault(column.variable, values)
            continue
        codes = np.nan_to_num(values, nan=-1).astype(int)
        columns[column.name] = pd.Categorical.from_codes(codes, pd.Index(column.levels), column.ordered)
        if column.name in (f"{function}({quoted(column.variable)})" for function in PLAIN_FACTORS):
            columns.setdefault(column.variable, columns[column.name])
    return pd.DataFrame(columns)
