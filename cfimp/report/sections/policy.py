"""Whom to treat: the targeting curve, and the best small rule if it does better than one arm for all."""

from functools import cached_property

import pandas as pd

from cfimp.effects.rules import describe
from cfimp.report import curves
from cfimp.report.exhibits import Picture, Row, Table
from cfimp.report.rule_tree import rule_tree
from cfimp.report.sections.content import Content
from cfimp.text.protocols import FittedRule


class WhomToTreat(Content):
    """A dose, and imputed data, have the curve, and no rule."""

    @property
    def applies(self) -> bool:
        return self.study.benefit is not None

    @cached_property
    def targeting(self) -> Picture:
        return self.make_picture(
            "targeting", lambda: curves.targeting(self.narrative.contrasts), *targeting_text(self)
        )

    @cached_property
    def policy(self) -> FittedRule | None:
        has_rule = self.words.design.treatment.offers("rule") and self.study.provenance.copies == 1
        return self.narrative.fit.policy() if has_rule else None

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
        if policy is None or not policy.recommended:
            return []
        return [
            f"{words.arm(policy.levels[arm])}, if {describe(path, self.study, words.name, words.level)}."
            for path, arm in policy.tree.leaves()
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
        choices = {"rule": "Follow the rule"}
        choices |= {
            f"all: {arm}" if len(others) > 1 else "treat_all": f"Everyone {words.with_arm(arm)}"
            for arm in others
        }
        choices |= {
            "treat_none": f"Everyone {words.with_arm(control)}",
            "gain": "Gain of the rule over the best of those",
        }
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
            "the rule.",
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
