"""Reading a report's text and numbers back from its files."""

import re
from xml.etree.ElementTree import Element

import docx
import tinyhtml5

from cfimp.report.render import render_html


def parse(path) -> Element:
    return tinyhtml5.parse(path.read_text(encoding="utf-8"), namespace_html_elements=False)


def text_of(element: Element) -> str:
    return " ".join("".join(element.itertext()).split())


def rows_of(page: Element, name: str) -> dict[str, list[str]]:
    rows = page.findall(f".//table[@id='table-{name}']/tbody/tr")
    return {text_of(row[0]): [text_of(cell) for cell in row[1:]] for row in rows}


def assert_shown(text: str, values) -> None:
    """Check that the numbers in `text` are `values`, each rounded to the digits that it shows."""
    shown = re.findall(r"-?\d+(?:\.\d+)?", text.replace("−", "-"))
    assert len(shown) == len(values), text
    for number, value in zip(shown, values, strict=True):
        assert abs(float(number) - value) <= 0.5001 * 10 ** -len(number.partition(".")[2]), (text, value)


def page_of(fit, **options) -> Element:
    return tinyhtml5.parse(render_html(fit, **options), namespace_html_elements=False)


def section(page: Element, name: str) -> str:
    return text_of(page.find(f".//section[@id='{name}']"))


def word_tables(path) -> list[list[list[str]]]:
    tables = docx.Document(path).tables
    return [[[" ".join(cell.text.split()) for cell in row.cells] for row in table.rows] for table in tables]


def html_tables(page: Element) -> list[list[list[str]]]:
    return [[[text_of(cell) for cell in row] for row in table.iter("tr")] for table in page.iter("table")]
