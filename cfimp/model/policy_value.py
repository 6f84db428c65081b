"""The value of choosing an arm for each row, by doubly robust (AIPW) scores."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from cfimp.base.arguments import is_number
from cfimp.base.arrays import Codes, Floats
from cfimp.base.errors import CfimpError
from cfimp.base.names import level_name, listing
from cfimp.columns.values import find_levels, rows_phrase
from cfimp.effects.arm_means import within_range
from cfimp.effects.estimates import Estimate, estimate_table, widened
from cfimp.effects.standard_errors import from_influence, least_error, target_mean
from cfimp.study.lookup import covariate_or_expression
from cfimp.study.scores import Scores
from cfimp.study.study import Study

#: A number, or a covariate or expression that gives one for each row; or a dict of those by arm.
Cost = float | str | Mapping[Any, float | str]
#: By kind, which is "rule", "all", "random" or "gain", and by the number of the arm.
Values = Mapping[tuple[str, int], Estimate]


class Choices:
    """What each row's outcome would be in each arm, with a ``cost``. The arms' names are ``levels``."""

    def __init__(self, study: Study, contrasts: Sequence[Scores], cost: Cost) -> None:
        scores = contrasts[0]
        scores.design.treatment.require("rule")
        if study.benefit is None:
            raise CfimpError(
                "A rule needs to know which outcome is better. Fit again with benefit='higher' or "
                "benefit='lower'."
            )
        self._study, self._scores, self.cost = study, scores, cost
        treated = [contrast.design.treatment.arms[0].level for contrast in contrasts]
        self.levels = [scores.design.treatment.arms[1].level, *treated]
        # By row and arm: what the outcome would be, with the cost counted as a worse outcome; and how much
        # the row's own outcome counts in that.
        effects = np.column_stack([np.zeros(study.n), *(contrast.effect for contrast in contrasts)])
        self._effects = effects
        costs = scores.data.membership[:, None] * self._costs()
        self._outcomes = scores.potential(0)[:, None] + effects - study.better * costs
        arm_codes = [(scores.data, 0), *((contrast.data, 1) for contrast in contrasts)]
        self._loadings = np.column_stack(
            [np.abs(data.balancing) * (data.w == code) for data, code in arm_codes]
        )
        self._extrapolated = np.column_stack([data.extrapolated[:, code] for data, code in arm_codes])

    def _values(self, deals: Sequence[Codes]) -> Values:
        """Return the values of a rule, given its arm for each row in one or more `deals`."""
        better, count = self._study.better, len(self.levels)
        arms = [np.broadcast_to(arm, (self._study.n, count)) for arm in np.eye(count)]
        affordable = self._affordable(arms)
        return {
            ("rule", 0): self._mean_over(deals, 1, 0),
            **{("all", k): self._mean(arm) for k, arm in enumerate(arms)},
            **{("random", k): self._mean(lottery) for k, lottery in enumerate(affordable) if k},
            **{
                ("gain", k): self._mean_over(deals, better, rival)
                for k, rival in enumerate(affordable or arms)
            },
        }

    def _affordable(self, arms: list[Floats]) -> list[Floats]:
        """Return what a rule must beat in place of everyone in one of the `arms`, if that costs too much."""
        return []

    def _table(self, values: Values, level: float) -> pd.DataFrame:
        """Return the table of `Policy.value`."""
        none, *others = (value for (kind, _), value in values.items() if kind == "all")
        gains = {k: value for (kind, k), value in values.items() if kind == "gain"}
        rows = {
            "rule": values["rule", 0],
            "treat_all": max(others, key=lambda mean: self._study.better * mean.value),
            "treat_none": none,
            "gain": min(gains.values(), key=lambda gain: gain.value),
        }
        if len(others) > 1:
            rows |= {f"all: {level}": mean for level, mean in zip(self.levels[1:], others, strict=True)}
        if lotteries := [value for (kind, _), value in values.items() if kind == "random"]:
            rows["at_random"] = max(lotteries, key=lambda mean: self._study.better * mean.value)
        table = estimate_table(rows, level, "policy")
        if not self._costs().any():
            means = table.index != "gain"
            table[means] = within_range(table[means], self._scores)
        # The rule must beat every arm, and which is the best is not known.
        both = estimate_table(gains, level)
        table.loc["gain", ["conf_low", "conf_high"]] = both[["conf_low", "conf_high"]].min().to_numpy()
        if table["estimate"]["gain"] > 0:
            table.loc["gain", "p_value"] = both["p_value"].max()
        return table

    def _mean(self, choices: Floats) -> Estimate:
        """Return the mean of the outcomes times ``choices[row, arm]``."""
        data = self._scores.data
        shares = data.weights / data.population.sum()
        loading = shares * np.sum(choices * self._loadings, axis=1)
        estimate = from_influence(*target_mean(np.sum(choices * self._outcomes, axis=1), data), data, loading)
        estimate = estimate._replace(std_error=max(estimate.std_error, least_error(loading, data)))
        unseen = (shares * data.membership) @ (choices * self._extrapolated)
        return widened(estimate, self._scores.extrapolation_sd * float(np.linalg.norm(unseen)))

    def _mean_over(self, deals: Sequence[Codes], sign: int, less: Floats | float) -> Estimate:
        """Return a `sign` times the mean under the arms of some `deals`, `less` that under other choices.

        It is averaged over the deals. So is its error, which that of an average cannot exceed.
        """
        each = [self._mean(sign * (np.eye(len(self.levels))[arms] - less)) for arms in deals]
        if len(each) == 1:
            return each[0]
        values, errors, degrees = np.array([estimate[:3] for estimate in each]).T
        return Estimate(float(values.mean()), float(errors.mean()), float(np.median(degrees)))

    def _costs(self) -> Floats:
        """Return the cost by row and arm. Without a dict, it is that of every arm but the first."""
        cost, levels = self.cost, self.levels
        given = cost if isinstance(cost, Mapping) else dict.fromkeys(levels[1:], cost)
        costs = np.zeros((self._study.n, len(levels)))
        for at, amount in zip(arm_positions(list(given), levels, "cost"), given.values(), strict=True):
            costs[:, at] = amount if is_number(amount) else _each_cost(self._study, amount)
        return costs


def arm_positions(given: Sequence[Any], levels: Sequence[str], argument: str) -> list[int]:
    """Return where among the `levels` each arm is that an `argument` names."""
    names, positions = list(map(level_name, given)), []
    for name, at in zip(names, find_levels(names, levels), strict=True):
        if at is None:
            raise CfimpError(f"{argument} names {name!r}, but the arms are {listing(levels)}.")
        positions.append(at)
    return positions


def _each_cost(study: Study, text: Any) -> Floats:
    wanted = "cost must be a number in the outcome's units, a numeric covariate, or a dict of those by arm"
    try:
        column, values = covariate_or_expression(study, text)
    except CfimpError as error:
        raise CfimpError(f"{wanted}, not {text!r}." + f" {error}" * isinstance(text, str)) from error
    if column.levels is not None:
        raise CfimpError(f"{wanted}, but {text!r} has the levels {listing(column.levels)}.")
    if np.isnan(values).any():
        where = rows_phrase(study.index, np.isnan(values))
        raise CfimpError(f"The cost {text!r} is missing in {where}. Fill it in, and fit again.")
    return values
