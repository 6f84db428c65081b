"""The rendered page as a Word file, with real headings, captions and tables."""

from __future__ import annotations

import base64
import io
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any
from xml.etree.ElementTree import Element

import docx
import tinyhtml5
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.image.exceptions import InvalidImageStreamError, UnexpectedEndOfFileError, UnrecognizedImageError
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Emu, Mm, Pt, RGBColor
from docx.table import _Cell
from docx.text.font import Font
from docx.text.paragraph import Paragraph

from cfimp.base.errors import CfimpError
from cfimp.report.drawing import ACCENT, INK
from cfimp.report.exhibits import SHORT_ROWS

PAGES = {"A4": (Mm(210), Mm(297)), "Letter": (Mm(215.9), Mm(279.4))}
MARGIN, TALLEST_IMAGE = Mm(20), Mm(215)
FACE = "Arial"  # every system has it, or a face of the same widths
#: By style: the size and the space before and after, in points; whether it is bold; and its colour.
STYLES = {
    "Normal": (9.5, 0, 5, False, INK),
    "Title": (16, 0, 6, True, INK),
    "Heading 1": (13, 14, 4, True, ACCENT),
    "Heading 2": (10.5, 8, 2, True, INK),
    "Heading 3": (10, 6, 2, True, INK),
    "Caption": (8.5, 6, 4, False, INK),
    "Table Text": (8, 1, 1, False, INK),
    "Note": (8, 3, 8, False, "#555555"),
    "Header": (8, 0, 0, False, "#555555"),
    "Footer": (8, 0, 0, False, "#555555"),
}
PARAGRAPHS = {
    "h1": "Title",
    "h2": "Heading 1",
    "h3": "Heading 2",
    "figcaption": "Caption",
    "caption": "Caption",
    "pre": "Note",
}
PARAGRAPHS |= dict.fromkeys(("h4", "h5", "h6"), "Heading 3") | {"p": "Normal"}
MARKS = {
    "b": "bold",
    "strong": "bold",
    "i": "italic",
    "em": "italic",
    "u": "underline",
    "sub": "subscript",
    "sup": "superscript",
}
INLINE = {*MARKS, "a", "span", "code", "small", "br", "img", "abbr", "cite", "q", "mark"}
#: Word has its own ways to list a document's contents.
UNSEEN_TAGS, UNSEEN_CLASSES = {"nav", "style", "script"}, {"contents", "kicker"}
#: Characters: of a column's padding, and the most that a column of words asks for.
PADDING, WORDS_WIDTH = 3, 45
BOLD = 1.1  # how much wider a heading is
SNUG = 0.92  # a column still holds its numbers at this share of the width that it asks for
CELL_MARGIN = 5.4  # points; Word's default


def to_docx(html: str, page_size: str) -> bytes:
    """Convert a self-contained page, whose images are PNG, JPEG or GIF."""
    page = tinyhtml5.parse(html, namespace_html_elements=False)
    writer = _Writer(page, page_size)
    writer.blocks(page.find("body"))
    buffer = io.BytesIO()
    writer.document.save(buffer)
    return buffer.getvalue()


class _Writer:
    def __init__(self, page: Element, page_size: str) -> None:
        self.document = document = docx.Document()
        section, title = document.sections[0], _text(page.find("head/title"))
        section.page_width, section.page_height = PAGES[page_size]
        section.left_margin = section.right_margin = section.top_margin = section.bottom_margin = MARGIN
        section.different_first_page_header_footer = True
        self.width, self.new_page = PAGES[page_size][0] - 2 * MARGIN, False
        self._set_styles()
        author = page.find("head/meta[@name='author']")
        properties = document.core_properties
        properties.title, properties.comments = title[:255], ""
        properties.created = properties.modified = datetime.now(UTC)
        properties.author = properties.last_modified_by = (
            "" if author is None else author.get("content", "")[:255]
        )
        section.header.paragraphs[0].text = title
        section.footer.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.RIGHT
        _field(section.footer.paragraphs[0], "PAGE", "1")

    def _set_styles(self) -> None:
        styles = self.document.styles
        for name, (size, before, after, bold, colour) in STYLES.items():
            style = styles[name] if name in styles else styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
            for inherited in style.element.xpath("w:rPr/w:rFonts | w:pPr/w:pBdr | w:rPr/w:spacing"):
                inherited.getparent().remove(inherited)
            font, spacing = style.font, style.paragraph_format
            font.name, font.color.rgb = FACE, RGBColor.from_string(colour[1:].upper())
            font.bold = font.cs_bold = bold
            _set_size(font, size)
            spacing.space_before, spacing.space_after, spacing.line_spacing = Pt(before), Pt(after), 1.0

    def blocks(self, parent: Element, style: str = "Normal") -> None:
        """Write an element's children. Text and inline elements between blocks make a paragraph."""
        loose = Element("p")
        loose.text = parent.text
        for child in [*parent, None]:
            if child is not None and (child.tag in INLINE or not isinstance(child.tag, str)):
                loose.append(child)
                continue
            if _text(loose) or loose.find(".//img") is not None:
                self._paragraph(loose, style).paragraph_format.keep_with_next = parent.tag == "figure" or None
            if child is not None:
                self._block(child, style)
                loose = Element("p")
                loose.text = child.tail

    def _block(self, element: Element, style: str) -> None:
        classes = _classes(element)
        if element.tag in UNSEEN_TAGS or classes & UNSEEN_CLASSES:
            return
        if element.tag == "svg" or str(element.tag).endswith("}svg"):
            raise CfimpError(
                "A template has an SVG drawing, which a Word report cannot hold. Use a PNG image."
            )
        if element.tag == "table":
            self._table(element)
        elif element.tag in ("ul", "ol"):
            self.blocks(element, "List Bullet" if element.tag == "ul" else "List Number")
        elif element.tag in PARAGRAPHS:
            self._paragraph(
                element,
                "Note" if "note" in classes else style if element.tag == "p" else PARAGRAPHS[element.tag],
            )
        else:
            self.blocks(element, style)
        self.new_page |= "front" in classes

    def _paragraph(self, element: Element, style: str) -> Paragraph:
        paragraph = self.document.add_paragraph(style=style)
        paragraph.paragraph_format.page_break_before, self.new_page = self.new_page or None, False
        self._fill(paragraph, element)
        return paragraph

    def _fill(self, paragraph: Paragraph, element: Element, marks: frozenset[str] = frozenset()) -> None:
        pieces, after_space = list(_pieces(element, marks)), True
        keeps_lines = element.tag == "pre" or (element.tag == "th" and "number" in _classes(element))
        for at, (piece, piece_marks) in enumerate(pieces):
            if not isinstance(piece, str):
                self._image(paragraph, piece) if piece.tag == "img" else paragraph.add_run().add_break()
                continue
            text = piece if keeps_lines else re.sub(r"[ \t\n]+", " ", piece)
            text = text.lstrip(" ") if after_space else text
            text = text.rstrip(" ") if at == len(pieces) - 1 else text
            after_space = text.endswith(" ") or (after_space and not text)
            if element.tag in ("caption", "figcaption") and (
                match := re.fullmatch(r"(Table|Figure) (\d+)\.", text)
            ):
                paragraph.add_run(f"{match[1]} ").bold = True
                _field(paragraph, f"SEQ {match[1]} \\* ARABIC", match[2], bold=True)
                text = "."
            if text:
                font = paragraph.add_run(text).font
                for mark in piece_marks:
                    setattr(font, mark, True)
                font.cs_bold, font.cs_italic = font.bold, font.italic

    def _image(self, paragraph: Paragraph, image: Element) -> None:
        try:
            data = base64.b64decode(image.get("src", "").partition(";base64,")[2])
            shape = paragraph.add_run().add_picture(io.BytesIO(data))
        except (
            ValueError,
            InvalidImageStreamError,
            UnexpectedEndOfFileError,
            UnrecognizedImageError,
        ) as error:
            raise CfimpError(
                "A figure could not be loaded, so the Word file was not written. If a template adds images, "
                "check that each is a whole PNG, JPEG or GIF in a data: URI."
            ) from error
        shrink = min(1, self.width / shape.width, TALLEST_IMAGE / shape.height)
        shape.width, shape.height = (Emu(round(side * shrink)) for side in (shape.width, shape.height))
        shape._inline.attrib.update(dict.fromkeys(("distL", "distR"), "0"))
        shape._inline.docPr.set("descr", image.get("alt", ""))

    def _table(self, element: Element) -> None:
        if (caption := element.find("caption")) is not None:
            self._paragraph(caption, "Caption").paragraph_format.keep_with_next = True
        lines = [*element.iterfind("*/tr")]
        if not (columns := max((sum(map(_span, line)) for line in lines), default=0)):
            return
        headers, (widths, shrink) = len(element.findall("thead/tr")), self._widths(lines, columns)
        table = self.document.add_table(len(lines), columns)
        table.autofit, text_style = False, self.document.styles["Table Text"].style_id
        if shrink < 1:
            margins = _node("w:tblCellMar")
            size = str(int(Pt(CELL_MARGIN * shrink).twips))
            margins.extend(_node(f"w:{side}", w=size, type="dxa") for side in ("left", "right"))
            table._tbl.tblPr.insert_element_before(margins, "w:tblLook")
        for column, width in zip(table.columns, widths, strict=True):
            column.width = width
        for at, (row, line) in enumerate(zip(table.rows, lines, strict=True)):
            row._tr.get_or_add_trPr().extend(
                map(OxmlElement, ["w:cantSplit", *(["w:tblHeader"] if at < headers else [])])
            )
            cells = [_Cell(cell, table) for cell in row._tr.tc_lst]
            for cell, width in zip(cells, widths, strict=True):
                cell.width, cell.paragraphs[0]._p.style = width, text_style
                _rule(cell, top=at == 0, bottom=at + 1 in (headers, len(lines)))
            start = 0
            for source in line:
                cell = (
                    cells[start].merge(cells[start + _span(source) - 1])
                    if _span(source) > 1
                    else cells[start]
                )
                paragraph, look = cell.paragraphs[0], cell.paragraphs[0].paragraph_format
                self._fill(paragraph, source, frozenset(["bold"] if at < headers else []))
                for run in paragraph.runs if shrink < 1 else ():
                    _set_size(run.font, STYLES["Table Text"][0] * shrink)
                look.alignment = WD_ALIGN_PARAGRAPH.RIGHT if "number" in _classes(source) else None
                look.left_indent = Mm(3) if start == 0 and "member" in _classes(line) else None
                look.keep_with_next = (
                    at < 2
                    or at >= len(lines) - 2
                    or len(lines) <= SHORT_ROWS
                    or "heading" in _classes(line)
                    or None
                )
                start += _span(source)

    def _widths(self, lines: list[Element], columns: int) -> tuple[list[Emu], float]:
        """Give each column of numbers what it needs, and divide the rest among the columns of words.

        Also return the factor by which the type must shrink, if the numbers would otherwise wrap.
        """
        needs, wordy = [1.0] * columns, set(range(columns))
        for line in lines:
            for at, cell in enumerate(line):
                text, is_number = _text(cell), "number" in _classes(cell)
                wordy -= {at} if is_number else set()
                word = BOLD * max(map(len, text.split(" "))) if cell.get("scope") == "col" else 0
                if is_number and "\N{NO-BREAK SPACE}to" in text:  # its interval may go on a line of its own
                    word = max(map(len, text.split(" ")))
                longest = word if is_number and word else min(max(len(text), word), WORDS_WIDTH)
                needs[at] = max(needs[at], longest + PADDING)
        sizes = [need * Pt(4.9) for need in needs]
        fixed, asked = (
            sum(size for at, size in enumerate(sizes) if (at in wordy) == is_wordy)
            for is_wordy in (False, True)
        )
        rest = min(asked, max(self.width - fixed, self.width / 5))
        sizes = [size * rest / asked if at in wordy else size for at, size in enumerate(sizes)]
        stretch = self.width / sum(sizes)
        return [Emu(round(size * stretch)) for size in sizes], min(round(stretch / SNUG, 6), 1)


def _pieces(element: Element, marks: frozenset[str]) -> Iterator[tuple[str | Element, frozenset[str]]]:
    """Yield an element's texts, images and line breaks, each with the marks that apply to it."""
    marks |= {MARKS[element.tag]} if element.tag in MARKS else set()
    if element.tag in ("img", "br"):
        yield element, marks
    if element.text and isinstance(element.tag, str) and element.tag not in UNSEEN_TAGS:
        yield element.text, marks
    for child in element:
        yield from _pieces(child, marks)
        if tail := (" " if child.tag not in INLINE else "") + (child.tail or ""):
            yield tail, marks


def _text(element: Element | None) -> str:
    pieces = () if element is None else _pieces(element, frozenset())
    return re.sub(r"[ \t\n]+", " ", "".join(piece for piece, _ in pieces if isinstance(piece, str))).strip()


def _classes(element: Element) -> set[str]:
    return set(element.get("class", "").split())


def _span(cell: Element) -> int:
    given = cell.get("colspan", "")
    return max(int(given), 1) if given.isdecimal() else 1


def _node(tag: str, **attributes: str) -> Any:
    return OxmlElement(tag, {qn(f"w:{name}"): value for name, value in attributes.items()})


def _set_size(font: Font, points: float) -> None:
    """Round down to half a point. Complex scripts, such as Arabic and Thai, have a size of their own."""
    halves = max(int(2 * points), 2)
    font.size = Pt(halves / 2)
    properties = font._element.get_or_add_rPr()
    for former in properties.findall(qn("w:szCs")):
        properties.remove(former)
    properties.find(qn("w:sz")).addnext(_node("w:szCs", val=str(halves)))


def _rule(cell: _Cell, **sides: bool) -> None:
    if any(sides.values()):
        borders = _node("w:tcBorders")
        borders.extend(
            _node(f"w:{side}", val="single", sz="6", color="auto") for side, on in sides.items() if on
        )
        cell._tc.get_or_add_tcPr().append(borders)


def _field(paragraph: Paragraph, code: str, value: str, bold: bool | None = None) -> None:
    """Add a number that Word keeps up to date."""
    instruction = _node("w:instrText")
    instruction.text = code
    begin, separate, end = (_node("w:fldChar", fldCharType=kind) for kind in ("begin", "separate", "end"))
    for part in (begin, instruction, separate, None, end):
        run = paragraph.add_run(value if part is None else None)
        run.bold = bold
        if part is not None:
            run._r.append(part)
