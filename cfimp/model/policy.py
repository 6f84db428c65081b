"""The result of `Fit.policy`: a rule for whom to treat, and its value on rows that did not choose it."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.arguments import is_number, methods_check_keywords, whole_number
from cfimp.base.arrays import Codes, Floats, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.names import listing, printable, suggestion
from cfimp.base.pickled import Pickled
from cfimp.base.process import one_blas_thread
from cfimp.base.seeds import Stream
from cfimp.columns.evaluation import as_truth
from cfimp.columns.values import Values, rows_phrase
from cfimp.effects.policy_tree import BudgetSearch, best_rule
from cfimp.effects.rubin import pooled_rows
from cfimp.effects.rules import Rule, describe, rows_on
from cfimp.files.read import as_frame
from cfimp.learn.folds import STACK_FOLDS, compared_folds
from cfimp.model.policy_value import Choices, Cost, arm_positions
from cfimp.results import Results
from cfimp.study.lookup import covariate_frame, covariate_or_expression
from cfimp.study.new_rows import UNKNOWN, encode_new
from cfimp.study.scores import Scores
from cfimp.study.study import Study
from cfimp.text.narrative import Narrative

MAX_DEPTH = 3  # eight leaves; a larger tree is no rule that a clinician can read
# A leaf has at least this many rows, and this share of them. A smaller one is chosen by its noise.
MIN_LEAF_ROWS, MIN_LEAF_SHARE = 10, 0.02
# In a small study, the luck of one deal of the folds decides a rule's held-out value. So the rows are dealt
# up to this many times, or until this many have been dealt in all. See benchmarks/questions.py.
MAX_DEALS, DEALT_ROWS = 12, 12_000


@methods_check_keywords
class Policy(Choices, Pickled):
    """A rule for whom to treat. Make one with `Fit.policy`.

    Attributes
    ----------
    depth, cost, budget
        As given.
    levels
        The names of the arms, in the order of `tree`.
    tree
        The rule, whose arms are 0 for the control or reference, and from 1 for the others.

    Examples
    --------
    >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2), benefit="higher", trees=200)
    >>> policy = fit.policy(depth=1, cost=0.3)
    >>> print(policy)
    Give 0 if x2 is at most ...
    Give 1 if x2 is above ...
    >>> policy.recommended
    True
    """

    def __init__(
        self,
        study: Study,
        contrasts: Sequence[Scores],
        context: Mapping[str, Any],
        depth: int,
        cost: Cost,
        variables: str | Sequence[str] | None,
        budget: float | None,
        narrative: Narrative,
    ) -> None:
        super().__init__(study, contrasts, cost)
        if study.provenance.copies > 1:
            raise CfimpError(
                "policy() does not take imputed data, since a rule must also choose for those whose values "
                "are missing. Fit the data before imputation, where being missing is a value."
            )
        self.depth = whole_number("depth", depth, 1, MAX_DEPTH)
        if budget is not None and not (is_number(budget) and 0 <= budget <= 1):
            raise CfimpError(f"budget is the largest share that may be treated, from 0 to 1, not {budget!r}.")
        if budget is not None and self.depth == MAX_DEPTH:
            raise CfimpError(
                "The search under a budget goes to depth 2. Use depth=1 or 2, or leave out budget=."
            )
        self.budget, self._narrative = budget, narrative
        self._context, self._columns = context, _columns(study, variables)
        self.tree: Rule = self._search(self._scores.data.compared)

    def __str__(self) -> str:
        lines = [
            f"Give {arm} {'to' if rule == 'everyone' else 'if'} {rule}."
            for rule, arm in self.rules[["rule", "arm"]].to_numpy()
        ]
        if self.tree.condition is not None and not self.recommended:
            rival = "one arm for all" if self.budget is None else "treating no one, or choosing at random"
            lines.append(
                f"Not recommended: it was not shown both to beat {rival} on held-out rows, and to ask about "
                "a modifier."
            )
        return printable("\n".join(lines))

    __repr__ = __str__

    @property
    def rules(self) -> pd.DataFrame:
        """For each leaf: the ``rule`` in words, the ``arm`` to give, its ``n`` rows and their ``effect``.

        With several arms, the effect is that of the arm to give against the reference; where that is the
        reference itself, of the best other arm. Those rows chose the rule, so the effects differ by more than
        they would in new ones.
        """
        study, data, rows = self._study, self._scores.data, []
        for path, arm in self.tree.leaves():
            within = rows_on(path, study.X) & data.compared
            effects = data.weights[within] @ self._effects[within] / (data.population[within].sum() or np.nan)
            effect = effects[arm or 1 + np.argmax(study.better * effects[1:])]
            rows.append((describe(path, study), self._coded[arm], int(within.sum()), effect))
        return pd.DataFrame(rows, columns=["rule", "arm", "n", "effect"]).rename_axis("leaf")

    @cached_property
    def recommended(self) -> bool:
        """Whether the 95% interval of the rule's ``gain`` lies above 0, and it has grounds.

        A search among so many rules can find a band so lucky that every fold chooses it. So the rule must ask
        about a variable of the findings. With a cost or a budget, an effect that follows baseline risk will
        do.
        """
        if not self._gains:
            return False
        contrasts = self._narrative.contrasts
        asked = {self._study.names.columns[at].variable for at in self.tree.columns}
        is_rationed = bool(self.cost) or self.budget is not None
        return bool(np.ptp(self._costs(), axis=0).any()) or any(
            asked & set(contrast.supported) or (is_rationed and contrast.by_risk) for contrast in contrasts
        )

    @property
    def _gains(self) -> bool:
        return self.tree.condition is not None and bool(self.value()["conf_low"]["gain"] > 0)

    def predict(self, data: Any = None, *, context: Mapping[str, Any] | None = None) -> pd.Series:
        """Return the arm to give each row.

        Parameters
        ----------
        data, context
            As in `Fit.predict`, but only the columns that the rule asks about are needed. Without `data`,
            the rows of the fit.

        Returns
        -------
        pandas.Series
            The arms, in the data's own coding, with the index of the input and the name of the treatment.
            It is missing for a row with an unseen level, or with a gap that the rule does not provide for.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2), benefit="higher", trees=200)
        >>> new = cfimp.datasets.simulate(2, n=2).assign(x2=[-2, 2])
        >>> fit.policy(depth=1, cost=0.3).predict(new).tolist()
        [0, 1]
        """
        study, frame = self._study, None if data is None else as_frame(data)
        own = study.X if study.drawn is None else np.where(study.drawn, UNKNOWN, study.X)
        arms = self._arms(own) if frame is None else self._arms_for(frame, context)
        index = study.index if frame is None else frame.index
        return pd.Series(self._coded).reindex(arms).set_axis(index).rename(study.treatment)

    def value(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the mean outcome, with the cost counted in, on rows that did not choose the rule.

        Parameters
        ----------
        level
            The level of the intervals.

        Returns
        -------
        pandas.DataFrame
            Estimates, by ``policy``: under the ``rule``, ``treat_all`` and ``treat_none``; and the ``gain``
            of the rule over the better of those two, which is positive when the rule is better. With several
            arms, ``treat_none`` gives all the reference and ``treat_all`` the best other arm, and rows such
            as ``all: Lev`` follow for each of the others. With a budget, ``at_random`` spends it on
            people chosen at random, and takes the place of ``treat_all`` in the ``gain``.

        Examples
        --------
        >>> fit = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2), benefit="higher", trees=200)
        >>> list(fit.policy(depth=1).value().index)
        ['rule', 'treat_all', 'treat_none', 'gain']
        """
        return self._table(self._values(self._held_out_arms), level)

    def _arms_for(self, frame: pd.DataFrame, context: Mapping[str, Any] | None) -> Codes:
        context = self._context if context is None else context
        return self._arms(encode_new(self._study, frame, context, warn=False, needed=self.tree.columns))

    def _arms(self, X: Floats) -> Codes:
        """Return each row's arm; -1 if the rule asks for a value of it that is unknown."""
        arms = self.tree.arms(X)
        for path, _ in self.tree.leaves():
            arms[rows_on(path, X) & (X[:, [step.column for step, _ in path]] == UNKNOWN).any(axis=1)] = -1
        return arms

    def _affordable(self, arms: list[Floats]) -> list[Floats]:
        return [] if self.budget is None else [arms[0] + self.budget * (arm - arms[0]) for arm in arms]

    @cached_property
    def _held_out_arms(self) -> list[Codes]:
        """For each deal of the folds, each row's arm under the rule that the other folds choose."""
        data, deals = self._scores.data, []
        for seed in range(min(max(DEALT_ROWS // data.n, 1), MAX_DEALS)):
            fold, arms = compared_folds(data, STACK_FOLDS, seed, Stream.RULE), np.zeros(data.n, np.int64)
            for k in range(fold.max() + 1):
                arms[fold == k] = self._search(data.compared & (fold != k)).arms(self._study.X[fold == k])
            deals.append(arms)
        return deals

    def _search(self, rows: np.ndarray) -> Rule:
        study, outcomes = self._study, self._outcomes[rows]
        X, weights = study.X[rows], self._scores.data.weights[rows]
        gains = study.better * weights[:, None] * (outcomes[:, 1:] - outcomes[:, :1])
        least = max(MIN_LEAF_ROWS, int(MIN_LEAF_SHARE * rows.sum()))
        with one_blas_thread():
            rule = best_rule(X, study.categorical, gains, self._columns, self.depth, least)
            if self.budget is None or np.average(rule.arms(X) > 0, weights=weights) <= self.budget:
                return rule
            search = BudgetSearch(X, study.categorical, gains, self._columns, least, weights, self.budget)
            return search.best(self.depth)

    @property
    def _coded(self) -> list[Any]:
        """The arms as the data has them."""
        return self._study.as_stored(self.levels)


FixedRule = str | Mapping[Any, str] | Policy


def own_policy(policy: object, study: Study, contrasts: int) -> Policy | None:
    """Return the argument ``policy`` of the report of some `contrasts`, if it is a rule of that study."""
    if policy is None:
        return None
    if not isinstance(policy, Policy):
        raise CfimpError(f"policy must be a result of fit.policy(), not {type(policy).__name__}.")
    other = policy._study
    if (other.provenance.checksum, other.contrast, other.benefit, len(policy.levels) - 1) != (
        study.provenance.checksum,
        study.contrast,
        study.benefit,
        contrasts,
    ):
        raise CfimpError(
            "This policy is of another study, or of other arms. Give a result of this fit's own policy(). To "
            "judge another study's rule, use rule_value()."
        )
    return policy


def _columns(study: Study, variables: str | Sequence[str] | None) -> list[int]:
    if variables is None:
        return list(range(study.names.n_modifiers))
    names = [variables] if isinstance(variables, str) else variables
    if not isinstance(names, list | tuple | pd.Index) or not len(names):
        raise CfimpError(f"variables must be a list of one or more modifiers, not {variables!r}.")
    known = {name: (name,) for name in study.variables} | study.names.groups
    for name in names:
        if not isinstance(name, str) or name not in known:
            raise CfimpError(f"{name!r} is not a modifier of this fit. {suggestion(str(name), known)}")
    return list(study.columns_of(member for name in names for member in known[name]))


def rule_table(contrasts: Sequence[Results], rule: FixedRule, cost: Cost, level: float) -> pd.DataFrame:
    """Return the table of `Policy.value`, pooled over any imputed copies."""
    values = []
    for copy in zip(*(contrast.each for contrast in contrasts), strict=True):
        choices = Choices(copy[0].study, [results.scores for results in copy], cost)
        values.append(choices._values([_arms(rule, copy[0].study, choices.levels)]))
    return choices._table(pooled_rows(values), level)


def _arms(rule: FixedRule, study: Study, levels: Sequence[str]) -> Codes:
    if isinstance(rule, Policy):
        return _by_policy(rule, study, levels)
    if isinstance(rule, str) and len(levels) > 2:
        raise CfimpError(f"With several arms, say who gets which, as in {{{levels[1]!r}: {rule!r}}}.")
    conditions = {levels[1]: rule} if isinstance(rule, str) else rule
    if not isinstance(conditions, Mapping) or not conditions:
        raise CfimpError(
            f"rule must be a condition such as 'age < 70', a dict of them by arm, or a Policy, not {rule!r}."
        )
    arms = np.full(study.n, -1)
    for at, text in zip(arm_positions(list(conditions), levels, "rule"), conditions.values(), strict=True):
        arms[_meeting(text, study) & (arms < 0)] = at
    return arms.clip(0)


def _meeting(text: str, study: Study) -> Mask:
    column, values = covariate_or_expression(study, text)
    if np.isnan(values).any():
        where = rows_phrase(study.index, np.isnan(values))
        raise CfimpError(
            f"The rule {text!r} cannot choose for {where}, where a value is missing. Say what they get: add "
            "'| isna(x)' to treat those who lack x, or '& !isna(x)' not to."
        )
    if column.levels is None and np.isin(values, (0, 1)).all():
        return values == 1
    if (truth := as_truth(Values(values, column.levels))) is None:
        raise CfimpError(f"The rule {text!r} is not true or false in each row. Write a comparison.")
    return truth == 1


def _by_policy(policy: Policy, study: Study, levels: Sequence[str]) -> Codes:
    source = policy._study
    if source.provenance.checksum == study.provenance.checksum:
        raise CfimpError(
            "This study chose the rule, so rule_value() would flatter it. Use the rule's own value()."
        )
    positions = np.array(arm_positions(policy.levels, levels, "The rule"))
    try:
        if ((arms := policy._arms_for(covariate_frame(study), None)) < 0).any():
            raise CfimpError(
                f"It cannot choose for {rows_phrase(study.index, arms < 0)}, with a gap or a new level."
            )
        return positions[arms]
    except CfimpError as error:
        asked = listing([source.names.columns[at].variable for at in sorted(policy.tree.columns)])
        raise CfimpError(
            f"The rule asks about {asked}, which must be among this fit's covariates, coded alike. {error}"
        ) from error
