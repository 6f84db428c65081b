"""The limitations of the data, and the conditions that the estimator's consistency rests on."""

from functools import cached_property

import numpy as np

from cfimp.base.fact import Fact
from cfimp.checks.adjustment import NoCounterparts, ScaleMatters
from cfimp.checks.covariates import CorrelatedModifiers, DiscreteModifiers, DummyColumns
from cfimp.checks.ranking import ForestNoise
from cfimp.designs.continuous import HeavyTails
from cfimp.report.exhibits import Picture, Row, Table
from cfimp.report.sections.content import Content
from cfimp.report.sections.findings import Findings
from cfimp.text import numbers
from cfimp.text.caveats import title_of
from cfimp.text.phrases import joined

#: The facts that put a condition in doubt.
OF_CONDITIONS = (CorrelatedModifiers, DummyColumns, HeavyTails, ForestNoise, ScaleMatters)


INSTRUMENT = "The instrument must act only through the treatment, and turn no one away from it."


class Limitations(Content):
    """It is left out if page one has said all."""

    @cached_property
    def entries(self) -> list[tuple[str, str]]:
        told = Findings(self.spec).limits
        limits = (one for one in self.spec.limits if not isinstance(one.fact, OF_CONDITIONS))
        return [
            (one.title, one.full or one.brief)
            for one in limits
            if one not in told or one.full not in ("", one.brief)
        ]

    @property
    def applies(self) -> bool:
        return bool(self.entries)


class Conditions(Content):
    """The body has those that are in doubt, and the appendix the whole table."""

    @property
    def appendix(self) -> list[Table | Picture | None]:
        return [self.conditions]

    @property
    def doubts(self) -> list[tuple[str, str]]:
        """Each condition that this study puts in doubt, and what follows."""
        narrative, doubts = self.narrative, {}
        if self.study.uptake:
            doubts["Exclusion"] = (
                "If the instrument also acts in another way, what marks that can look important."
            )
        elif not narrative.randomised:
            doubts["Confounding"] = "A variable along which any hidden bias differs would look important."
        if self._overlap()[0] == "In doubt":
            doubts["Overlap"] = "Some effects are extrapolated, so the importances lean on the model there."
        if unsure := [one.words.part for one in narrative.contrasts if not one.verdict.detected]:
            whose = f" for {joined(unsure, 3, 'or')}" * narrative.verdict.detected
            doubts["A varying effect"] = f"None was shown{whose}, so the importances may rank noise."
        named = {name for contrast in narrative.contrasts for name in contrast.modifiers}
        discrete = {
            name
            for fact, _ in narrative.caveats
            if isinstance(fact, DiscreteModifiers)
            for name in fact.names
        }
        if names := sorted(named & discrete):
            doubts["Continuous variables"] = (
                f"The forest has few ways to divide by {self.words.mentions(names)}, so its measure may be "
                "too low."
            )
        others = (
            pair for pair in narrative.caveats if pair[0].serious and isinstance(pair[0], OF_CONDITIONS)
        )
        return [*doubts.items(), *((title_of(fact), caveat.prose) for fact, caveat in others)]

    @cached_property
    def conditions(self) -> Table:
        lost = "Given the covariates and treatment, the loss of an outcome must say nothing of its value."
        conditions = [
            (
                "No unmeasured confounding" + " of the instrument" * bool(self.study.uptake),
                *self._confounding(),
            ),
            *[("Exclusion, and no defiers", "Untestable", INSTRUMENT)] * bool(self.study.uptake),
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

    def _found(self, kind: type[Fact]) -> bool:
        return any(isinstance(fact, kind) for fact, _ in self.narrative.caveats)

    def _confounding(self) -> tuple[str, str]:
        if self.narrative.randomised:
            return "By design", "If treatment was randomised with the probability that was supplied."
        return "Untestable", "The covariates must include every common cause of treatment and outcome."

    def _overlap(self) -> tuple[str, str]:
        facts = [fact for fact, _ in self.narrative.caveats if fact.code == "overlap"]
        facts = [fact for fact in facts if not isinstance(fact, NoCounterparts) or fact.share]
        condition = self.words.design.treatment.overlap_condition(
            self.fit.scores.data, numbers.probability_spread
        )
        if self.narrative.several:
            condition = "Everyone must have a chance of each arm."
        if self.words.is_targeted and not self.study.uptake:
            condition = (
                f"Each of {self.words.population()} must have counterparts who were treated otherwise."
            )
        status = "In doubt" if any(fact.serious for fact in facts) else "Limited" if facts else "No warning"
        return status, condition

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
            return "Met in part", f"Some variables are discrete{related}."
        if self._found(CorrelatedModifiers):
            return "In doubt", "Some variables are closely related."
        return "No warning", "No discrete or closely related variables were found."

    def _smoothness(self) -> tuple[str, str]:
        if self._found(HeavyTails):
            return "In doubt", "The outcome has extreme values that the covariates do not explain."
        return "Untestable", "Neither may jump as a covariate changes, nor may the propensity."
