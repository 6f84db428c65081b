"""Whom to treat: the targeting curve, and the best small rule if it does better than one arm for all."""

from collections.abc import Mapping
from functools import cached_property

import pandas as pd

from cfimp.base.names import level_name
from cfimp.columns.values import find_levels
from cfimp.report import curves
from cfimp.report.diagrams import rule_tree
from cfimp.report.exhibits import Picture, Row, Table
from cfimp.report.sections.content import Content
from cfimp.text import numbers
from cfimp.text.phrases import capitalised, joined
from cfimp.text.protocols import FittedRule


class WhomToTreat(Content):
    """A dose, and imputed data, have the curve, and no rule."""

    @property
    def applies(self) -> bool:
        return self.study.benefit is not None and self.narrative.member is None and not self.study.uptake

    @cached_property
    def targeting(self) -> Picture:
        return self.make_picture(
            "targeting", lambda: curves.targeting(self.narrative.contrasts), *targeting_text(self)
        )

    @property
    def policy(self) -> FittedRule | None:
        return self.spec.policy

    @property
    def aside(self) -> str:
        if self.spec.given_policy or self.steps:
            return ""
        if self.policy is None:
            return "No rule was sought, since the treatment is a dose or some values were imputed."
        return "No rule of at most two questions was shown to do better than one treatment for all."

    @property
    def appendix(self) -> list[Table | Picture | None]:
        return [self.targeting if self.narrative.verdict.detected or self.steps else None]

    @property
    def terms(self) -> str:
        """Say what the rule counts as a cost, and any budget."""
        policy, words = self.policy, self.words
        if policy is None or not policy.cost:
            sentence = "Costs and side effects are ignored."
        else:
            given = policy.cost.items() if isinstance(policy.cost, Mapping) else [(None, policy.cost)]
            costs = [
                self._cost(amount)
                + ("" if arm is None else f" for {words.arm_in_sentence(self._level(arm))}")
                for arm, amount in given
            ]
            sentence = f"To be worth giving, treatment must gain {joined(costs)}."
        if policy is not None and policy.budget is not None:
            sentence += f" At most {100 * policy.budget:.3g}% may be treated."
        return sentence

    def _cost(self, amount: float | str) -> str:
        if isinstance(amount, str):
            return f"each one's own {self.words.name(amount)}"
        return numbers.with_unit(
            f"{amount * self.words.scale:.4g}".replace("-", numbers.MINUS), self.words.unit
        )

    def _level(self, arm: object) -> str:
        assert self.policy is not None
        return self.policy.levels[find_levels([level_name(arm)], self.policy.levels)[0] or 0]

    @property
    def population(self) -> str:
        """Whom the rule's value is of, unless that is plainly all."""
        target = (self.policy._study if self.policy else self.study).target or "all"
        return self.words.population(target) if target != "all" or self.words.is_targeted else ""

    @property
    def rival(self) -> str:
        """What the rule must beat."""
        has_budget = self.policy is not None and self.policy.budget is not None
        return "treating no one or choosing at random" if has_budget else "the best single treatment for all"

    @cached_property
    def _values(self) -> pd.DataFrame:
        assert self.policy is not None
        return self.policy.value()

    @property
    def gain(self) -> str:
        """The gain, or with ``is_worse`` the loss."""
        row = self._values.loc["gain"]
        if self.is_worse:
            row = row.copy()
            row[["estimate", "conf_low", "conf_high"]] = -row[
                ["estimate", "conf_high", "conf_low"]
            ].to_numpy()
        return self.words.on("difference").phrase(row, self.contrast.decimals, "95% CI")

    @property
    def is_worse(self) -> bool:
        return self._values["conf_high"]["gain"] < 0

    @cached_property
    def steps(self) -> list[str]:
        policy, words = self.policy, self.words
        if (
            policy is None
            or policy.tree.condition is None
            or not (policy.recommended or self.spec.given_policy)
        ):
            return []
        return [
            f"{words.arm(policy.levels[arm])} ({words.path(path)})." for path, arm in policy.tree.leaves()
        ]

    @cached_property
    def figure(self) -> Picture | None:
        if (policy := self.policy) is None or not self.steps:
            return None
        note = "It was chosen on the whole study, and needs confirming in new data."
        return self.make_picture(
            "policy", lambda: rule_tree(policy, self.words), "The rule.", note, " ".join(self.steps)
        )

    @cached_property
    def value(self) -> Table:
        assert self.policy is not None
        words, (control, *others) = self.words, self.policy.levels
        choices = {"rule": "Following the rule"}
        choices |= {
            f"all: {arm}" if len(others) > 1 else "treat_all": capitalised(words.for_all(arm))
            for arm in others
        }
        choices |= {"treat_none": capitalised(words.for_all(control))}
        choices |= {"at_random": "Spending the budget at random"} if self.policy.budget is not None else {}
        choices |= {"gain": f"Gain of the rule over {self.rival}"}
        return self.make_table(
            "policy",
            f"Expected {words.design.outcome.noun} under each "
            f"choice{f' ({words.mean_unit})' * bool(words.mean_unit)}.",
            ["Choice", "Estimate", "95% CI"],
            [
                Row([label, *words.on("difference").cells(self._values.loc[name], self.contrast.decimals)])
                for name, label in choices.items()
            ],
            "Everyone was judged under a rule that others in the study had chosen. A positive gain favours "
            "the rule." + (" The values are net of the cost." if self.policy.cost else ""),
        )


def targeting_text(content: Content) -> tuple[str, str, str]:
    """Return the title, note and description of the targeting curve."""
    return (
        "Targeting curve.",
        f"If only those with the highest predicted {content.words.gain} were taken, how far theirs would "
        "exceed the average, with pointwise 95% confidence limits. Predictions come from models that had "
        "not seen those concerned. With a constant effect the curve would stay near zero.",
        "Line with a confidence band, which ends at zero.",
    )
