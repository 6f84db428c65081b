"""From facts to caveats. The other modules here word the facts of the same name in `cfimp.checks`.

Importing them registers their wordings.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from cfimp.base.fact import Fact
from cfimp.base.names import printable
from cfimp.study.study import Study
from cfimp.text.caveats import adjustment, covariates, inputs, instrument, missing, ranking, rows, strata  # noqa: F401
from cfimp.text.caveats.voice import PHRASINGS, Voice
from cfimp.text.phrases import shortened
from cfimp.text.protocols import Checked, FittedContrast
from cfimp.text.wording import Wording


@dataclass(frozen=True)
class Caveat:
    """One limit of a fit. A ``"warning"`` changes how the results should be read; a ``"note"`` informs.

    ``message`` is for the analyst, with column names and the calls to make. ``prose`` says the same to a
    reader of the report, with labels.

    Examples
    --------
    >>> print(cfimp.Caveat("overlap", "warning", "Some rows have no counterpart."))
    Warning [overlap]: Some rows have no counterpart.
    """

    code: str
    level: Literal["note", "warning"]
    message: str
    prose: str = field(default="", repr=False, compare=False)

    def __str__(self) -> str:
        return printable(f"{self.level.capitalize()} [{self.code}]: {self.message}")


def caveat_of(fact: Fact, words: Wording) -> Caveat:
    """Word a fact for both audiences."""
    message, prose = (PHRASINGS[type(fact)].say(fact, Voice(words, reader)) for reader in (False, True))
    return Caveat(fact.code, "warning" if fact.serious else "note", message, prose)


def caveats_by_arm(contrasts: Sequence[tuple[Checked, Wording]]) -> list[tuple[Fact, Caveat]]:
    """Return the caveats of a study's contrasts, warnings first. One that all share is given once."""
    found: dict[tuple[Caveat, str], tuple[Fact, list[Wording]]] = {}
    for fit, words in contrasts:
        for fact in fit.facts:
            caveat = caveat_of(fact, words)
            found.setdefault((caveat, caveat.prose), (fact, []))[1].append(words)
    merged = []
    for (caveat, _), (fact, whose) in found.items():
        if len(whose) < len(contrasts):
            levels = ", and ".join(_key(words.study) for words in whose)
            names = ", and ".join(words.part for words in whose)
            caveat = replace(
                caveat, message=f"{levels}: {caveat.message}", prose=f"For {names}: {caveat.prose}"
            )
        merged.append((fact, caveat))
    return sorted(merged, key=lambda pair: not pair[0].serious)


def _key(study: Study) -> str:
    return (
        f"{study.member.level} {study.member.key}" if study.member else " against ".join(study.contrast or ())
    )


def caveats_of(fits: Sequence[FittedContrast]) -> list[Caveat]:
    """Return those caveats, under the study's own labels."""
    return [caveat for _, caveat in caveats_by_arm([(fit, Wording(fit.study)) for fit in fits])]


def title_of(fact: Fact) -> str:
    """Return a fact's heading in the report."""
    return PHRASINGS[type(fact)].title


def brief_of(fact: Fact, caveat: Caveat, words: Wording, length: int) -> str:
    """Return a caveat's wording for page one, within about `length` characters."""
    return PHRASINGS[type(fact)].brief.format(participants=words.participants) or shortened(
        caveat.prose, length
    )
