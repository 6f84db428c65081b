"""The value of a rule that was fixed before the study: a condition, or another study's `Policy`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.arrays import Codes, Mask
from cfimp.base.errors import CfimpError
from cfimp.base.names import listing
from cfimp.effects.imputations import pooled_rows
from cfimp.model.choices import Choices, Cost, arm_positions
from cfimp.model.policy import Policy
from cfimp.results import Results
from cfimp.study.lookup import covariate_frame, covariate_or_expression
from cfimp.study.study import Study
from cfimp.study.subset import as_truth
from cfimp.study.values import Values, rows_phrase

FixedRule = str | Mapping[Any, str] | Policy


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
