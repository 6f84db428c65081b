"""The study report: sentences, tables and figures from a fit, as HTML or PDF."""

from cfimp.report.figures import plot
from cfimp.report.render import write_report

__all__ = ["plot", "write_report"]
