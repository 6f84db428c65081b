"""The Word file's own settings, which Word and not a browser applies."""

import io
from datetime import UTC, datetime, timedelta

import docx
import pytest
from docx.oxml.ns import qn

from cfimp.report.word import STYLES, to_docx

#: Of Arial's characters, in ems. A digit has 0.556.
WIDTHS = {"<": 0.584, "−": 0.584, ".": 0.278, " ": 0.278, "t": 0.278}


def document(body):
    return docx.Document(io.BytesIO(to_docx(f"<title>A study</title><body>{body}</body>", "A4")))


@pytest.mark.parametrize("repeats", [1, 2, 3, 5])
def test_numbers_have_room_beside_a_long_label(repeats):
    numbers = ["<0.001", "−12.34 to −10.98", "0.123"] * repeats
    cells = "".join(f'<td class="number">{text.replace("<", "&lt;")}</td>' for text in numbers)
    whole = document(f"<table><tr><th>{'A long label ' * 9}</th>{cells}</tr></table>")
    table, page = whole.tables[0], whole.sections[0]
    margin = next((int(side) / 20 for side in table._tbl.xpath(".//w:tblCellMar/w:left/@w:w")), 5.4)
    for cell, text in zip(table.rows[0].cells[1:], numbers, strict=True):
        size = cell.paragraphs[0].runs[0].font.size or whole.styles["Table Text"].font.size
        assert size.pt * sum(WIDTHS.get(c, 0.556) for c in text) < cell.width.pt - 2 * margin
        assert repeats > 2 or size.pt == 8
    room = page.page_width - page.left_margin - page.right_margin
    assert sum(column.width for column in table.columns) == pytest.approx(room, rel=0.01)


def test_the_file_is_dated_today():
    properties = document("<p>Text</p>").core_properties
    for date in (properties.created, properties.modified):
        assert abs(datetime.now(UTC) - date.replace(tzinfo=UTC)) < timedelta(days=1)


def test_complex_scripts_have_the_size_and_weight_of_other_text():
    whole = document("<p><b>العمر</b></p>")
    for name, (size, _, _, bold, _) in STYLES.items():
        style = whole.styles[name]
        assert [int(node.get(qn("w:val"))) for node in style.element.iter(qn("w:szCs"))] == [2 * size]
        assert style.font.cs_bold == bold
    assert whole.paragraphs[0].runs[0].font.cs_bold
