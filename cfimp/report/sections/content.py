"""What a section's template reads. Each entry is computed only if a template asks for it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, ClassVar

from matplotlib.figure import Figure

from cfimp.report.drawing import data_uri, for_phone
from cfimp.report.exhibits import Picture, Row, Table
from cfimp.report.forest_plot import ForestPlot
from cfimp.report.highlights import blocks_of
from cfimp.text.answer import Answer
from cfimp.text.limits import Limit, limits_of
from cfimp.text.narrative import Narrative
from cfimp.text.protocols import FittedRule
from cfimp.text.subgroups import Block, Request
from cfimp.text.validation import ValidationText

#: Inches: half a page. A taller forest plot may break across pages, to leave no large gap.
TALLEST_WHOLE = 5.0


@dataclass(frozen=True)
class ReportSpec:
    """A ``narrative``, its prespecified subgroups, whether its images are ``vector``, and any extras."""

    narrative: Narrative
    requests: Sequence[Request] = ()
    vector: bool = True
    given_policy: FittedRule | None = None
    validation: ValidationText | None = None

    @cached_property
    def table_one(self) -> dict[str, Any]:
        """Each covariate's lines, once a section has made them. The appendix may need them too."""
        return {}

    @cached_property
    def leads(self) -> list[Any]:
        """Page one's figure, once it has been chosen."""
        return []

    @cached_property
    def policy(self) -> FittedRule | None:
        """The rule that was given, or else the default one if the study can have any."""
        study = self.narrative.study
        has_rule = study.design.treatment.offers("rule") and study.provenance.copies == 1 and study.benefit
        return self.given_policy or (
            self.narrative.fit.policy() if has_rule and not (self.narrative.member or study.uptake) else None
        )

    @cached_property
    def blocks(self) -> list[list[Block]]:
        """Each contrast's subgroups."""
        return [blocks_of(contrast, self.requests) for contrast in self.narrative.contrasts]

    @cached_property
    def answer(self) -> Answer:
        """What page one says."""
        return Answer(self.narrative, self.blocks)

    @cached_property
    def limits(self) -> list[Limit]:
        """The study's limits, the gravest first."""
        return limits_of(self.answer)

    @cached_property
    def detailed(self) -> list[int]:
        """The contrasts that get their own parts of a section. Any of which page one tells is among them."""
        told = (at for at, finding in enumerate(self.answer.findings) if finding.is_something)
        return list(dict.fromkeys([*self.narrative.detailed, *told]))


class Content(Mapping[str, Any]):
    """A section's sentences, tables and figures, as attributes or by name.

    A section is of the whole study, or else ``by_contrast``, with a part for each, numbered ``at`` from 0.
    """

    by_contrast: ClassVar[bool] = False

    def __init__(self, spec: ReportSpec, at: int = 0) -> None:
        self.spec, self.at, self.narrative = spec, at, spec.narrative
        self.contrast = self.narrative.contrasts[at]
        whose = self.contrast if self.by_contrast else self.narrative
        self.fit, self.words, self.study = self.contrast.fit, whose.words, self.contrast.fit.study

    @property
    def applies(self) -> bool:
        """Whether the report has this section."""
        return True

    @property
    def aside(self) -> str:
        """If it has next to nothing to say, the line of the appendix that can stand for it."""
        return ""

    @property
    def appendix(self) -> list[Table | Picture | None]:
        """Its exhibits that go in the appendix."""
        return []

    def __iter__(self) -> Iterator[str]:
        members = vars(type(self)).items()
        return (
            name
            for name, member in members
            if isinstance(member, property | cached_property) and name[0] != "_"
        )

    def __getitem__(self, name: str) -> Any:
        if name not in list(self):
            raise KeyError(name)
        return getattr(self, name)

    def __len__(self) -> int:
        return len(list(iter(self)))

    def make_table(
        self,
        name: str,
        title: str,
        header: Sequence[str],
        rows: Sequence[Row],
        note: str = "",
        text_columns: int = 1,
    ) -> Table:
        """Return a table, whose name and title say which contrast it is of."""
        return Table(self._qualified(name), self._titled(title), header, rows, note.strip(), text_columns)

    def make_picture(
        self, name: str, draw: Callable[[], Figure] | ForestPlot, title: str, note: str, alt: str = ""
    ) -> Picture:
        """Return a figure, likewise."""
        strips, vector = [], self.spec.vector
        whole: Callable[[], Figure]
        narrow: Callable[[], Figure]
        if isinstance(draw, ForestPlot):
            if vector and draw.height > TALLEST_WHOLE and name != "findings":
                strips = list(map(data_uri, draw.strips()))
            note, alt, whole, narrow = note + draw.key, draw.alt, draw.figure, draw.narrow
        else:
            whole, narrow = draw, partial(for_phone, draw)
        return Picture(
            self._qualified(name),
            lambda: data_uri(whole(), vector),
            self._titled(title),
            note.strip(),
            alt,
            strips,
            (lambda: data_uri(narrow())) if vector else None,
        )

    def _qualified(self, name: str) -> str:
        return f"{name}-{self.at + 1}" if self.at else name

    def _titled(self, title: str) -> str:
        return (
            f"{title[:-1]}{', for' if title[-1] == '?' else ':'} {self.words.part}{title[-1]}"
            if self.by_contrast and self.narrative.several
            else title
        )
