"""What the importances would be without the correction for confounding."""

from functools import cached_property

from cfimp.checks.ranking import CorrectionMatters
from cfimp.report import figures
from cfimp.report.exhibits import Picture
from cfimp.report.sections.content import Content
from cfimp.text import numbers


class Bias(Content):
    """The tables of importance have the uncorrected values and the bias."""

    by_contrast = True

    @cached_property
    def _moved(self) -> list[str]:
        """The terms that it moved, the furthest first."""
        return [term for fact in self.fit.facts if isinstance(fact, CorrectionMatters) for term in fact.terms]

    @property
    def mattered(self) -> bool:
        return bool(self._moved)

    @property
    def aside(self) -> str:
        if self.mattered and self.contrast.verdict.detected:
            return ""
        if any(
            isinstance(fact, CorrectionMatters) for one in self.narrative.contrasts for fact in one.fit.facts
        ):
            return "The correction moved only importances that are exploratory."
        return self.sentence

    @property
    def sentence(self) -> str:
        if not self.mattered:
            return "The correction made little difference here."
        term, row = self._moved[0], self.contrast.importance.loc[self._moved[0]]
        return (
            f"The correction mattered here. Without it, {self.words.mention(term)} would have a forest "
            f"importance of {numbers.number(row['uncorrected'])} instead of "
            f"{numbers.number(row['importance'])}."
        )

    @cached_property
    def figure(self) -> Picture | None:
        if not self.mattered:
            return None
        shown = len(figures.bias_rows(self.contrast))
        return self.make_picture(
            "bias",
            lambda: figures.bias(self.contrast),
            "Forest importance of the leading terms with and without the correction.",
            "The line between two marks is the change that the correction makes."
            + figures.shown_note(shown, len(self.contrast.importance), "that are largest without it"),
            f"Dot plot. {self.sentence}",
        )
