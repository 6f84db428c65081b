"""How far to believe a claim of effect modification, after the questions of ICEMAN.

References
----------
Schandelmaier et al. (2020). Development of the Instrument to assess the Credibility of Effect Modification
    Analyses (ICEMAN) in randomized controlled trials and meta-analyses. CMAJ 192(32).
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from cfimp.effects.estimates import SIGNIFICANCE
from cfimp.report.curves import is_measurement
from cfimp.report.exhibits import Row, Table
from cfimp.report.highlights import MOST_CHOSEN
from cfimp.report.sections.content import Content
from cfimp.text import numbers
from cfimp.text.finding import adjusted_p
from cfimp.text.phrases import capitalised, joined
from cfimp.text.subgroups import Block

FOR_AUTHORS = "For the authors to say."


class Claim(NamedTuple):
    """A modifier's ``name``, and the answers for it: ``planned``, ``chance`` and ``cuts``."""

    name: str
    planned: str
    chance: str
    cuts: str


class Credibility(Content):
    """Its table is shown in the appendix."""

    by_contrast = True

    @property
    def _given(self) -> list[Block]:
        return self.spec.answer.planned[self.at]

    def _claims(self) -> Iterator[Claim]:
        contrast, names = self.contrast, self.contrast.modifiers[:MOST_CHOSEN]
        planned = {block.variable for block in self._given}
        for name in names:
            variables, probability = contrast.findings.loc[name, ["variables", "probability"]]
            yield Claim(
                " or ".join(self.words.names(variables)),
                "yes" if name in planned else "no, the data chose it",
                f"its probability of modifying the effect is {numbers.probability(probability)}",
                "no, it was tested as a number" if is_measurement(contrast, name) else "no",
            )
        for block in self._given:
            if block.p_value < SIGNIFICANCE and (name := block.variable) not in names:
                is_cut = name in self.study.variables | self.study.names.adjust_only and is_measurement(
                    contrast, name
                )
                yield Claim(
                    block.mention,
                    "yes",
                    numbers.p_clause(adjusted_p(block, self._given)),
                    "yes, prespecified ones" if is_cut else "no",
                )

    @cached_property
    def table(self) -> Table | None:
        if self.narrative.matched or not (claims := list(self._claims())):
            return None
        names, planned, chance, cuts = zip(*claims, strict=True)
        tried = numbers.count(len(self.study.variables), "characteristic")
        tried += f", and {numbers.count(len(self._given), 'prespecified comparison')}" if self._given else ""
        tried += (
            f", for each of {self.study.comparisons} {self.study.compared}"
            if self.study.comparisons > 1
            else ""
        )
        answers = {
            "Was it prespecified?": _by_answer(names, planned),
            "How many were tried?": f"{tried}. The authors should add any other analyses that they ran.",
            "Could it be chance, given that many?": _by_answer(names, chance),
            "Does it rest on cut-points?": _by_answer(names, cuts),
            "Was its direction predicted?": FOR_AUTHORS,
            "Do earlier studies support it?": FOR_AUTHORS,
        }
        return self.make_table(
            "credibility",
            f"How credible is modification by {joined(names)}?",
            ["Question", "Answer"],
            list(map(Row, answers.items())),
            "The questions follow ICEMAN (Schandelmaier et al. 2020). The p-values are adjusted.",
            text_columns=2,
        )


def _by_answer(names: Sequence[str], answers: Sequence[str]) -> str:
    """Give each answer once, after the names that it is of if they do not all share it."""
    whose = {
        answer: [n for n, own in zip(names, answers, strict=True) if own == answer] for answer in answers
    }
    if len(whose) == 1:
        return f"{answers[0] if answers[0].startswith('p ') else capitalised(answers[0])}."
    return " ".join(f"For {joined(own)}: {answer}." for answer, own in whose.items())
