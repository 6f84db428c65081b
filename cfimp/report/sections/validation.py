"""How the model's predictions held in other people."""

from functools import cached_property

from cfimp.report.sections.content import Content
from cfimp.report.validation import Exhibits


class ValidationSection(Content):
    """It is there only if the report was given a validation."""

    @property
    def applies(self) -> bool:
        return self.spec.validation is not None

    @cached_property
    def exhibits(self) -> Exhibits:
        assert self.spec.validation is not None
        return Exhibits(self.spec.validation, self.spec.vector)
