"""Whether the effect varies, in words. "Not tested", "not detected" and "absent" are never confused."""

from collections.abc import Sequence
from dataclasses import dataclass

from cfimp.checks.ranking import NotTested
from cfimp.text.numbers import p_clause
from cfimp.text.phrases import DETECTED, NOT_DETECTED, NOT_TESTED, capitalised
from cfimp.text.protocols import FittedContrast


@dataclass(frozen=True)
class Verdict:
    """The test of a constant effect, as every sentence of the summary and the report states it."""

    detected: bool
    tested: bool
    p_value: float

    @classmethod
    def of(cls, fit: FittedContrast) -> "Verdict":
        """Return a fit's verdict."""
        tested = not any(isinstance(fact, NotTested) for fact in fit.facts)
        return cls(fit.heterogeneity_detected, tested, fit.scales()["p_value"].iloc[0])

    @classmethod
    def joint(cls, verdicts: Sequence["Verdict"]) -> "Verdict":
        """Return the verdict on several contrasts, each of whose p-values allows for their number."""
        detected, tested = (
            any(getattr(verdict, name) for verdict in verdicts) for name in ("detected", "tested")
        )
        return cls(detected, tested, min(verdict.p_value for verdict in verdicts))

    @property
    def clause(self) -> str:
        """The verdict inside a sentence."""
        return DETECTED if self.detected else NOT_DETECTED if self.tested else NOT_TESTED

    @property
    def opening(self) -> str:
        """The verdict at the start of a sentence."""
        return capitalised(self.clause)

    @property
    def sentence(self) -> str:
        """The verdict with its p-value, if there was a test."""
        return f"{self.opening} (one-sided {p_clause(self.p_value)})." if self.tested else f"{self.opening}."
