"""The study report: sentences, tables and figures from a fit, as HTML, PDF or Word."""

from cfimp.report.plots import plot
from cfimp.report.render import write_report

__all__ = ["plot", "write_report"]
