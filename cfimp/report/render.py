"""From a fit to a file: gather the sections, fill the templates, write atomically."""

from __future__ import annotations

import itertools
import os
import pickle
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jinja2
from markupsafe import Markup

from cfimp.base.atomic import write_atomically
from cfimp.base.errors import CfimpError, require
from cfimp.base.names import printable
from cfimp.base.process import collecting_later
from cfimp.report.drawing import house_style
from cfimp.report.fonts import families_for, font_faces
from cfimp.report.pdf import to_pdf
from cfimp.report.sections import build_sections
from cfimp.report.sections.content import ReportSpec
from cfimp.report.sections.validation import Exhibits
from cfimp.results.validated import Validated
from cfimp.text import numbers
from cfimp.text.narrative import Narrative
from cfimp.text.protocols import FittedRule, FittedStudy
from cfimp.text.subgroups import requests_in
from cfimp.text.validation import ValidationText
from cfimp.text.wording import Wording

PAGE_SIZES = {"a4": "A4", "letter": "Letter"}
FORMATS = {".html": "html", ".htm": "html", ".pdf": "pdf", ".docx": "word"}
#: Characters of the title that fit on one line of the running head.
RUNNING_HEAD_LENGTH = 90
#: Where the page has the rules that embed its text face, which can be cut only once the text is known.
FONT_FACES = Markup("/* <fonts> */")

_last_pages: WeakKeyDictionary[FittedStudy, tuple[bytes, str]] = WeakKeyDictionary()


class Look(NamedTuple):
    """A page's ``title``, ``authors`` and ``page_size``, and whether its images are ``vector``."""

    title: str
    authors: str | Sequence[str] | None
    page_size: str
    vector: bool


def format_of(path: str | os.PathLike[str]) -> str:
    """Return the format that a report's name asks for, if it can be written."""
    if (kind := FORMATS.get(Path(path).suffix.lower())) is None:
        raise CfimpError(
            f"Cannot tell the report's format from {Path(path).name!r}. End it in .html, .pdf or .docx."
        )
    if kind == "word":
        require("docx", extra="word", purpose="A Word report")
    return kind


@collecting_later()
def write_report(
    fit: FittedStudy, path: str | os.PathLike[str], page_size: str = "A4", **options: Any
) -> Path:
    """Do the work of `Fit.report`. A failure leaves an existing file as it was."""
    kind = format_of(path)
    return _write(path, _page(fit, options | {"page_size": page_size, "vector": kind != "word"}), page_size)


def write_validation(
    text: ValidationText,
    path: str | os.PathLike[str],
    title: str | None,
    authors: str | Sequence[str] | None,
    page_size: str,
) -> Path:
    """Do the work of `Validation.report`."""
    look = Look(title or f"{text.words.title}: a validation", authors, page_size, format_of(path) != "word")
    exhibits = Exhibits(text, look.vector)
    return _write(
        path,
        _filled(_environment(None), "validation_report.html", look, text.words, exhibits=exhibits),
        page_size,
    )


def _write(path: str | os.PathLike[str], html: str, page_size: str) -> Path:
    if (kind := format_of(path)) == "word":
        from cfimp.report.word import to_docx

        return write_atomically(Path(path).expanduser(), to_docx(html, PAGE_SIZES[page_size.lower()]))
    return write_atomically(Path(path).expanduser(), to_pdf(html) if kind == "pdf" else html.encode())


def _page(fit: FittedStudy, options: dict[str, Any]) -> str:
    """Render a page, or reuse the fit's last: its PDF is often asked for after its HTML.

    A template may have changed since, without any sign of it in the options.
    """
    request = None
    if all(options.get(name) is None for name in ("template", "policy", "validation")):
        with suppress(pickle.PicklingError, TypeError, AttributeError):
            request = pickle.dumps(options)
    if request is None:
        return render_html(fit, **options)
    if fit not in _last_pages or _last_pages[fit][0] != request:
        _last_pages[fit] = request, render_html(fit, **options)
    return _last_pages[fit][1]


def render_html(
    fit: FittedStudy,
    *,
    title: str | None = None,
    authors: str | Sequence[str] | None = None,
    template: str | os.PathLike[str] | None = None,
    page_size: str = "A4",
    subgroups: Any = None,
    labels: Any = None,
    level_labels: Any = None,
    participants: str | None = None,
    policy: FittedRule | None = None,
    validation: Sequence[Validated] | None = None,
    vector: bool = True,
) -> str:
    """Return the report as one self-contained page. The arguments are those of `Fit.report`."""
    environment, narrative = _environment(template), Narrative(fit, labels, level_labels, participants)
    text = None if validation is None else ValidationText(validation, participants, narrative.study)
    sections = build_sections(ReportSpec(narrative, requests_in(subgroups), vector, policy, text))
    # A user's templates may count on any section.
    appended = [part for section in sections for part in section.parts]
    asides = [section for section in sections if template is None and all(p.aside for p in section.parts)]
    sections = [section for section in sections if not any(section is aside for aside in asides)]
    return _filled(
        environment,
        "report.html",
        Look(title or narrative.words.title, authors, page_size, vector),
        narrative.words,
        fit=narrative.fit,
        narrative=narrative,
        verdict=narrative.verdict,
        first=True,
        sections=sections,
        asides=asides,
        appended=appended,
        section_number={section.name: i for i, section in enumerate(sections, 1)},
    )


def _filled(environment: jinja2.Environment, name: str, look: Look, words: Wording, **variables: Any) -> str:
    """Render a whole page."""
    title, authors, page_size, vector = str(look.title), look.authors, look.page_size, look.vector
    if str(page_size).lower() not in PAGE_SIZES:
        raise CfimpError(f"page_size={page_size!r} is not a page size. Use 'A4' or 'Letter'.")
    counters = {"table": itertools.count(1), "figure": itertools.count(1)}
    byline = authors if isinstance(authors, str) else ", ".join(map(str, authors or ()))
    try:
        with house_style(families_for(map(printable, [title, byline, *words.user_texts()]))):
            page = environment.get_template(name).render(
                words=words,
                design=words.design,
                title=title,
                running_head=title[:RUNNING_HEAD_LENGTH] + ("…" if len(title) > RUNNING_HEAD_LENGTH else ""),
                authors=byline,
                page_size=PAGE_SIZES[page_size.lower()],
                font_faces=FONT_FACES,
                next_number=lambda kind: next(counters[kind]),
                **variables,
            )
    except jinja2.TemplateSyntaxError as error:
        raise CfimpError(f"Template {error.name}, line {error.lineno}: {error.message}") from error
    except (jinja2.TemplateError, UnicodeDecodeError) as error:
        raise CfimpError(
            f"A report template failed ({type(error).__name__}: {error}). Compare it with the built-in "
            f"one in {_built_in_folder()}, and save it as UTF-8."
        ) from error
    page = re.sub(r">[^<]*[/$£€¥][^<]*<", _keep_units_whole, printable(page.replace("\r\n", "\n")))
    return page.replace(FONT_FACES, font_faces(page), 1) if vector and FONT_FACES in page else page


def _keep_units_whole(text: re.Match[str]) -> str:
    """Stop a line from breaking at a unit's slash, or before a currency's sign. The title is left alone."""
    if text.string.endswith(("<title", "<style"), 0, text.start()):
        return text[0]
    return re.sub(
        r"(?<=\d\u00a0)[^\s<]{1,12}/[^\s<]{1,12}(?<![;&])(?=[\s<])|−[$£€¥][\d,.]*\d",
        r'<span class="unit">\g<0></span>',
        text[0],
    )


def _built_in_folder() -> Path:
    """Find the templates: inside the package once installed, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    installed = package / "templates"
    return installed if (installed / "report.html").is_file() else package.parent / "templates"


def _environment(overrides: str | os.PathLike[str] | None) -> jinja2.Environment:
    built_in = jinja2.FileSystemLoader(_built_in_folder())
    loaders: list[jinja2.BaseLoader] = [built_in, jinja2.PrefixLoader({"default": built_in})]
    if overrides is not None:
        loaders.insert(0, _override_loader(Path(overrides).expanduser(), built_in.list_templates()))
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(loaders),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=numbers.number, p_value=numbers.p_value, count=numbers.count)
    return environment


def _override_loader(folder: Path, built_in: list[str]) -> jinja2.BaseLoader:
    if not folder.is_dir():
        raise CfimpError(f"template={str(folder)!r} is not a folder. Give the folder that holds your files.")
    known = [name for name in built_in if name.endswith((".html", ".css"))]
    if not any((folder / name).is_file() for name in known):
        raise CfimpError(f"Nothing in {folder} replaces a template. The names are: {', '.join(known)}.")
    return jinja2.FileSystemLoader(folder)
