"""HTML to PDF, through WeasyPrint."""

from __future__ import annotations

import contextlib
import io
import logging
import sys
import threading
from collections.abc import Iterator

from cfimp.base.errors import CfimpError
from cfimp.base.process import SETTINGS_LOCK

PANGO_ADVICE = (
    "A PDF needs WeasyPrint and the Pango library, which could not be loaded. Install Pango with "
    "'sudo apt install libpango-1.0-0 libpangoft2-1.0-0 libharfbuzz-subset0' (Debian, Ubuntu), "
    "'brew install pango' (macOS) or 'conda install -c conda-forge pango' (any system), and WeasyPrint "
    "with 'pip install weasyprint'. An .html report needs neither."
)
#: Page one's opening tag, and the denser setting of it that the style sheet has.
FRONT = '<div class="front">'
DENSITIES = (FRONT, '<div class="front tight">')
#: The section that follows the findings, and so starts on page two when they fit.
SECOND_SECTION = "data"


def to_pdf(html: str) -> bytes:
    """Typeset a self-contained page. Any address in it other than ``data:`` is an error."""
    try:
        # Without Pango, WeasyPrint prints a notice to standard output, which is for results.
        with SETTINGS_LOCK, contextlib.redirect_stdout(io.StringIO()):
            import weasyprint
            from weasyprint.text.fonts import FontConfiguration
            from weasyprint.urls import FatalURLFetchingError, URLFetcher
    except (ImportError, OSError) as error:
        raise CfimpError(PANGO_ADVICE) from error
    fetcher = URLFetcher(allowed_protocols={"data"}, fail_on_errors=True)
    try:
        with _no_lost_images():
            for front in DENSITIES:
                # The base turns a relative address into one that is refused aloud, where it would be skipped.
                page = weasyprint.HTML(
                    string=html.replace(FRONT, front), base_url="file:///", url_fetcher=fetcher
                )
                document = page.render(font_config=FontConfiguration(), pdf_tags=True)
                start = next(
                    (i for i, sheet in enumerate(document.pages) if SECOND_SECTION in sheet.anchors), 0
                )
                if start <= 1 or FRONT not in html:
                    break
            return bytes(document.write_pdf(pdf_tags=True))
    except FatalURLFetchingError as error:
        raise CfimpError(
            f"The report refers to something outside itself ({error}). "
            "Embed images, fonts and styles in the template as data: URIs."
        ) from error
    except OSError as error:
        raise CfimpError(
            f"A PDF needs room for temporary files: {error.strerror or error}. Free some, or set TMPDIR to "
            "another folder."
        ) from error


@contextlib.contextmanager
def _no_lost_images() -> Iterator[None]:
    """Turn into an error what WeasyPrint would only log: an image that it left out."""
    lost: list[str] = []
    thread = threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        if threading.get_ident() != thread:  # another report's
            return True
        cause = sys.exception()
        while isinstance(cause, Exception):  # WeasyPrint wraps even Ctrl-C as an image's error
            cause = cause.__context__
        if cause is not None:
            raise cause
        lost.extend([record.module] if record.module == "images" and record.levelno >= logging.ERROR else [])
        return record.module != "images"

    logger = logging.getLogger("weasyprint")
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
    if lost:
        raise CfimpError(
            "A figure could not be loaded, so the PDF was not written. If a template adds images, check that "
            "each is a whole PNG, JPEG or SVG in a data: URI."
        )
