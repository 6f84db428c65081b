"""The conditions that the estimator's consistency rests on, and this fit's warnings and notes."""

from functools import cached_property

import numpy as np

from cfimp.base.fact import Fact
from cfimp.checks.covariates import CorrelatedModifiers, DiscreteModifiers
from cfimp.checks.inputs import InputRemark
from cfimp.designs.continuous import HeavyTails
from cfimp.report.exhibits import Row, Table
from cfimp.report.sections.content import Content
from cfimp.text import numbers
from cfimp.text.caveats import title_of


class Conditions(Content):
    """Notes on how the input was read are shown in the appendix."""

    @cached_property
    def conditions(self) -> Table:
        lost = "Given the covariates and treatment, the loss of an outcome must say nothing of its value."
        conditions = [
            ("No unmeasured confounding", *self._confounding()),
            *(
                [("Outcomes are lost at random", "Untestable", lost)]
                if np.isnan(self.study.seen).any()
                else []
            ),
            ("No interference", "Untestable", "One person's treatment must not affect another's outcome."),
            ("Overlap", *self._overlap()),
            ("The effect varies", *self._variation()),
            ("Continuous, distinct covariates", *self._density()),
            ("Smooth, bounded outcome and effect", *self._smoothness()),
            (
                "Honest, balanced trees",
                "By construction",
                f"A tree forms its groups from {numbers.percent(self.fit.settings.honesty_fraction)} of its "
                "sample, and estimates their effects from the rest.",
            ),
            (
                "Technical conditions of the proofs",
                "Not enforced",
                "They include exact adjustment, and trees that each see a vanishing share of the data. "
                f"Here each saw {numbers.percent(self.fit.settings.sample_fraction)}; the published "
                "experiments do not enforce them either.",
            ),
        ]
        title = "Conditions for the importances to approach their true values as the sample grows."
        return self.make_table(
            "conditions",
            title,
            ["Condition", "Status", "In this analysis"],
            list(map(Row, conditions)),
            text_columns=3,
        )

    @property
    def warnings(self) -> list[tuple[str, str]]:
        return [(title_of(fact), caveat.prose) for fact, caveat in self.narrative.caveats if fact.serious]

    @property
    def notes(self) -> list[tuple[str, str]]:
        pairs = self.narrative.caveats
        return [
            (title_of(fact), caveat.prose)
            for fact, caveat in pairs
            if not fact.serious and not isinstance(fact, InputRemark)
        ]

    def _found(self, kind: type[Fact]) -> bool:
        return any(isinstance(fact, kind) for fact, _ in self.narrative.caveats)

    def _confounding(self) -> tuple[str, str]:
        if self.narrative.randomised:
            return "By design", "If treatment was randomised with the probability that was supplied."
        return "Untestable", "The covariates must include every common cause of treatment and outcome."

    def _overlap(self) -> tuple[str, str]:
        facts = [fact for fact, _ in self.narrative.caveats if fact.code == "overlap"]
        condition = self.words.design.treatment.overlap_condition(
            self.fit.scores.data, numbers.probability_spread
        )
        if self.narrative.several:
            condition = "Everyone must have a chance of each arm."
        if self.words.is_targeted:
            condition = (
                f"Each of {self.words.population()} must have counterparts who were treated otherwise."
            )
        status = "In doubt" if any(fact.serious for fact in facts) else "Limited" if facts else "No warning"
        return status, condition + (" See above." if facts else "")

    def _variation(self) -> tuple[str, str]:
        verdict, risk = (
            self.narrative.verdict,
            "If the effect is constant, the importances divide noise by noise.",
        )
        if not verdict.tested:
            return "Not tested", f"The study is too small for the test. {risk}"
        test = f"Test of a constant effect: {numbers.p_clause(verdict.p_value)}."
        return ("Supported", test) if verdict.detected else ("Not detected", f"{test} {risk}")

    def _density(self) -> tuple[str, str]:
        if self._found(DiscreteModifiers):
            related = ", and some are closely related" * self._found(CorrelatedModifiers)
            return "Not met", f"Some variables are discrete{related}. See above."
        if self._found(CorrelatedModifiers):
            return "In doubt", "Some variables are closely related. See above."
        return "No warning", "No discrete or closely related variables were found."

    def _smoothness(self) -> tuple[str, str]:
        if self._found(HeavyTails):
            return "In doubt", "The outcome has extreme values that the covariates do not explain. See above."
        return "Untestable", "Neither may jump as a covariate changes, nor may the propensity."
