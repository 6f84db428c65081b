"""The right side of a regression on a fit's covariates.

Each variable is evaluated here and given a name of ours, so that formulaic never reads a user's text.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import pandas as pd

from cfimp.base.arrays import Floats
from cfimp.base.errors import CfimpError
from cfimp.columns.evaluation import Evaluator
from cfimp.columns.expansion import check_removals, is_intercept
from cfimp.columns.scope import Scope
from cfimp.columns.splines import Basis, curve_of
from cfimp.columns.values import Column, Values
from cfimp.formula.parser import Formula, parse_formula
from cfimp.formula.part import Entry, Operator
from cfimp.formula.shapes import CURVES, as_shape, relevelled
from cfimp.study.lookup import covariate_frame, covariate_positions, named_covariate, require_covariates
from cfimp.study.study import Study

MAX_PRODUCTS = 10_000  # of terms, in one crossing: all pairs of 100 variables


class Variable(NamedTuple):
    """A ``column`` of a regression, its ``values``, and any ``basis`` of a curve along it."""

    column: Column
    values: Floats
    basis: Basis | None = None


class RegressionTerms(NamedTuple):
    """A ``formula`` for formulaic, and the ``variables`` that its names stand for."""

    formula: str
    variables: dict[str, Variable]

    @classmethod
    def of(cls, variables: Iterable[Variable]) -> "RegressionTerms":
        """Return the sum of some variables."""
        named = {f"v{at}": variable for at, variable in enumerate(variables)}
        return cls(" + ".join(named) or "1", named)


def read_terms(study: Study, terms: str | Sequence[str], argument: str = "terms") -> RegressionTerms:
    """Read a list of names, or terms in the notation of R."""
    if not isinstance(terms, str | list | tuple | pd.Index):
        raise CfimpError(f"{argument} must be text such as 'age + sex', or a list of names, not {terms!r}.")
    if not isinstance(terms, str) or terms in covariate_positions(study):
        names = [terms] if isinstance(terms, str) else terms
        return RegressionTerms.of(Variable(*named_covariate(study, name)) for name in names)
    reader = _Reader(study)
    formula = reader.rewrite(parse_formula(f"effect ~ treatment | {terms}"))
    reader.evaluator.scope.remarks.raise_doubts()
    return RegressionTerms(formula, reader.variables)


class _Reader:
    """Gathers the ``variables`` of a formula."""

    def __init__(self, study: Study) -> None:
        self._study, self._positions = study, covariate_positions(study)
        self.evaluator = Evaluator(Scope(covariate_frame(study), None))
        self.variables: dict[str, Variable] = {}
        self._keys: dict[str, str] = {}

    def rewrite(self, parsed: Formula) -> str:
        """Return the formula in our names."""
        self._check(parsed)
        stack: list[tuple[str, int]] = []  # each operand, and the most terms that it can have
        for step in parsed.modifier_part.steps:
            if isinstance(step, Entry):
                keys = self._keys_of(step)
                stack.append((" + ".join(keys) or "1", len(keys)))
                continue
            assert isinstance(step, Operator)
            right, count = stack.pop()
            if step.power:
                power = min(step.power, max(count, 1))
                text, count = f"({right})**{power}", count**power
            elif step.symbol in ("+", "-"):
                left, others = stack.pop()
                stack.append((f"{left} {step.symbol} ({right})", count + others))
                continue
            else:
                left, others = stack.pop()
                text, count = f"({left}) {step.symbol} ({right})", count * others + count + others
            if count > MAX_PRODUCTS:
                raise step.span.error("This gives too many interactions for a regression. Cross fewer terms.")
            stack.append((text, count))
        return stack[0][0]

    def _check(self, parsed: Formula) -> None:
        """Refuse what a forest's formula may pass over, but would change a regression."""
        scope = self.evaluator.scope
        lost = [e.span for e in parsed.modifiers if is_intercept(e, scope) and (e.removed or e.name == "0")]
        for span in (*parsed.modifier_part.intercepts, *lost):
            raise span.error(
                "This regression always has an intercept, so leave this out. For the effect at each level of "
                "a factor, use subgroups()."
            )
        for marker in parsed.markers:
            raise marker.span.error(
                "This regression uses the strata and clusters of the fit, and any offset, so leave this out."
            )
        if parsed.adjust_only:
            raise parsed.adjust_part.span.error("These terms take no | sign. Join them with +.")
        check_removals([entry for entry in parsed.modifiers if not is_intercept(entry, scope)])

    def _keys_of(self, entry: Entry) -> list[str]:
        if is_intercept(entry, self.evaluator.scope):
            return []
        if entry.is_dot:
            found = [Variable(*pair) for pair in zip(self._study.names.columns, self._study.X.T, strict=True)]
        else:
            found = [self._variable(entry)]
        for variable in found:
            key = self._keys.setdefault(variable.column.name, f"v{len(self._keys)}")
            if key not in self.variables or as_shape(entry, {}):  # a relevel() decides, wherever it stands
                self.variables[key] = variable
        return [self._keys[variable.column.name] for variable in found]

    def _variable(self, entry: Entry) -> Variable:
        study, evaluator = self._study, self.evaluator
        if entry.name in self._positions:
            column, data = named_covariate(study, entry.name)
            values = evaluator.with_reference(entry, Values(data, column.levels))
            return Variable(replace(column, levels=values.levels), values.data)
        if entry.name == study.treatment:
            raise entry.span.error(
                "This is the treatment, so leave it out. For its products with covariates, regression() "
                "takes interactions=."
            )
        if (call := as_shape(entry, {})) is None:
            require_covariates(study, entry, evaluator.scope)
            values = evaluator.evaluate(entry)
            return Variable(Column(entry.name, entry.name, values.levels), values.data)
        if call.name not in CURVES:
            inner = relevelled(call)
            variable = self._variable(replace(inner, reference=entry.reference or inner.reference))
            if variable.basis is not None:
                raise entry.span.error("A curve has no levels, so leave out relevel().")
            return variable
        inner, basis = curve_of(call, evaluator)
        column, data, nested = self._variable(inner)
        if column.levels is not None or nested is not None:
            raise inner.span.error(f"{call.name}() needs a number, and not a factor or a curve.")
        return Variable(Column(entry.name, column.variable), data, basis)
