"""The long tables of the other sections, and the provenance."""

from cfimp.checks.inputs import InputRemark
from cfimp.report.exhibits import Table
from cfimp.report.sections.benefit import Subgroups
from cfimp.report.sections.content import Content
from cfimp.report.sections.data import Participants
from cfimp.report.sections.groups import Groups
from cfimp.report.sections.importance import Importance
from cfimp.report.sections.methods import Methods
from cfimp.report.sections.variation import Variation


class Appendix(Content):
    """It repeats no table that the body has in full."""

    @property
    def tables(self) -> list[Table]:
        spec, participants, methods = self.spec, Participants(self.spec), Methods(self.spec)
        tables = [participants.baseline if participants.is_long else None]
        for at, contrast in enumerate(self.narrative.contrasts):
            if at not in self.narrative.detailed and not spec.blocks[at]:
                continue
            groups, subgroups = Groups(spec, at), Subgroups(spec, at)
            tables += [Variation(spec, at).tests, Importance(spec, at).table]
            tables.append(groups.table if groups.applies and groups.is_long else None)
            tables += (
                [subgroups.subgroups, subgroups.projection if contrast.supported else None]
                if subgroups.blocks
                else []
            )
        return [table for table in (*tables, methods.settings) if table is not None]

    @property
    def notes(self) -> list[str]:
        """What was decided while the data and the formula were read."""
        return [
            caveat.prose
            for fact, caveat in self.narrative.caveats
            if isinstance(fact, InputRemark) and not fact.serious
        ]
