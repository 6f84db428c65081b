"""From a formula and a table to a study."""

from cfimp.inputs.record import Column, Study

__all__ = ["Column", "Study"]
