"""The report's sections, in order."""

from collections.abc import Sequence
from dataclasses import dataclass

from cfimp.base.errors import CfimpError
from cfimp.report.sections.appendix import Appendix
from cfimp.report.sections.average import Average
from cfimp.report.sections.benefit import Subgroups
from cfimp.report.sections.bias import Bias
from cfimp.report.sections.conditions import Conditions, Limitations
from cfimp.report.sections.content import Content, ReportSpec
from cfimp.report.sections.data import Participants
from cfimp.report.sections.findings import Findings
from cfimp.report.sections.groups import Groups
from cfimp.report.sections.importance import Importance
from cfimp.report.sections.methods import Methods
from cfimp.report.sections.policy import WhomToTreat
from cfimp.report.sections.sensitivity import Sensitivity
from cfimp.report.sections.sites import Sites
from cfimp.report.sections.validation import ValidationSection
from cfimp.report.sections.variation import Variation

ORDER: tuple[tuple[str, str, type[Content]], ...] = (
    ("findings", "Findings", Findings),
    ("data", "Participants", Participants),
    ("average", "Average effect", Average),
    ("variation", "Does the effect vary?", Variation),
    ("importance", "Importance", Importance),
    ("groups", "Groups", Groups),
    ("bias", "Bias without the correction", Bias),
    ("benefit", "Subgroups", Subgroups),
    ("sites", "Between sites", Sites),
    ("policy", "Whom to treat", WhomToTreat),
    ("validation", "Validation", ValidationSection),
    ("sensitivity", "Sensitivity", Sensitivity),
    ("limitations", "Limitations", Limitations),
    ("caveats", "Consistency caveats", Conditions),
    ("methods", "Methods", Methods),
    ("appendix", "Appendix", Appendix),
)
#: The sections that state the size of an effect, which a matched case-control study does not have.
OF_SIZES = ("average", "benefit", "sites", "policy", "sensitivity")


@dataclass(frozen=True)
class Section:
    """A section whose template is ``sections/<name>.html``. It may have a part for each contrast."""

    name: str
    title: str
    parts: Sequence[Content]

    @property
    def content(self) -> Content:
        """The only part."""
        if self.parts[0].by_contrast and self.parts[0].narrative.several:
            raise CfimpError(
                "This report.html shows one contrast, but the study has several arms. Loop over "
                "section.parts, as the built-in one does, or report one contrast with fit[arm].report."
            )
        return self.parts[0]


def build_sections(spec: ReportSpec) -> list[Section]:
    """Return the sections that apply, in order."""
    sections: list[Section] = []
    for name, title, kind in ORDER:
        if spec.narrative.matched and name in OF_SIZES:
            continue
        parts = [kind(spec, at) for at in (spec.detailed if kind.by_contrast else [0])]
        if parts := [part for part in parts if part.applies]:
            sections.append(Section(name, title, parts))
    return sections
