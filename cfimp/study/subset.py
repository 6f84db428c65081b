"""The rows that meet a condition such as ``age >= 50``."""

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.base.names import fold
from cfimp.formula.part import expression_entry
from cfimp.formula.span import FormulaError, Span
from cfimp.study.evaluation import Evaluator, sources
from cfimp.study.scope import Scope
from cfimp.study.values import BOOLEAN, Values

_EXAMPLE = 'such as "age >= 50" or "site == \'north\' & eligible == 1"'


def rows_meeting(text: str, scope: Scope) -> Values:
    """Return 1 for each of ``scope.rows`` that meets a condition, 0 if it does not, and NaN if unknown.

    The columns that the condition uses are not recorded as used, so the dot still has them.

    Raises
    ------
    CfimpError
        If ``text`` is not a true-or-false expression of the data's columns.
    """
    if not isinstance(text, str) or not text.strip():
        given = "empty" if isinstance(text, str) else f"of type {type(text).__name__}"
        raise CfimpError(f"subset must be a condition written as text, {_EXAMPLE}, but it is {given}.")
    spellings, scope.spellings = scope.spellings, {}
    try:
        return _condition(Span(text, 0, len(text)), scope)
    except FormulaError as error:
        raise FormulaError(f"subset cannot be used. {error}") from error.__cause__
    finally:
        scope.spellings = spellings


def _condition(span: Span, scope: Scope) -> Values:
    entry = expression_entry(span)
    sources(entry, scope)
    if (truth := as_truth(Evaluator(scope).evaluate(entry))) is None:
        raise span.error(f"This is not true or false in each row. Write a comparison, {_EXAMPLE}.")
    return Values(truth, BOOLEAN)


def as_truth(values: Values) -> Floats | None:
    """Return 1 for true, 0 for false and NaN for missing; or None, if the values are of another kind."""
    if values.levels is None or not set(map(fold, values.levels)) <= set(map(fold, BOOLEAN)):
        return None
    return values.recode([fold(level) == "true" for level in values.levels])
