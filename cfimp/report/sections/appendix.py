"""The notes, and the exhibits that the other sections put in the appendix."""

from cfimp.checks.inputs import InputRemark
from cfimp.report.sections.content import Content
from cfimp.report.sections.methods import Methods
from cfimp.text.caveats import title_of


class Appendix(Content):
    """It repeats no table that the body has in full."""

    @property
    def methods(self) -> Methods:
        return Methods(self.spec)

    @property
    def notes(self) -> list[tuple[str, str]]:
        """What limits no result, or was decided while the data and the formula were read."""
        pairs = sorted(self.narrative.caveats, key=lambda pair: isinstance(pair[0], InputRemark))
        return [(title_of(fact), caveat.prose) for fact, caveat in pairs if not fact.serious]
