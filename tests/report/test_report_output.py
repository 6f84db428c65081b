"""Reports read back from their files and compared with the fit that they describe."""

import re
import shutil
import sys
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd
import pypdf
import pytest
import tinyhtml5
from matplotlib.text import Text

import cfimp
from cfimp.report import figures, render
from cfimp.report.fonts import families_for
from cfimp.report.pdf import to_pdf

AWKWARD = ["<b>x</b>", "{{ 7*7 }}", "cost $ per $", "âge", "Возраст"]
TITLE = '</title><i>{{ 7*7 }}</i> "âge"'
SECTIONS = [
    "findings",
    "data",
    "average",
    "variation",
    "importance",
    "groups",
    "bias",
    "benefit",
    "sensitivity",
    "caveats",
    "methods",
]


@pytest.fixture(scope="module")
def trial():
    """A clustered, weighted trial with a binary outcome, a strong modifier, and awkward names throughout."""
    random, n = np.random.default_rng(0), 1200
    data = pd.DataFrame(random.normal(size=(n, 4)), columns=AWKWARD[1:])
    data["stage"] = random.choice(["<i>early</i>", "$late$"], n)
    data["w"], data["site"] = random.integers(0, 2, n), np.arange(n) % 40
    data["weight"] = random.uniform(0.5, 2, n)
    data["y"] = (random.random(n) < 0.2 + 0.6 * data["w"] * (data["stage"] == "$late$")).astype(float)
    data.loc[:9, "y"] = np.nan
    return cfimp.fit(
        "y ~ w | .",
        data,
        trees=100,
        centering="forest",
        propensity=0.5,
        cluster="site",
        weights="weight",
        groups={"A & B": ["âge", "Возраст"]},
        labels={"stage": AWKWARD[0], "y": "Cure $ $"},
    )


@pytest.fixture(scope="module")
def constant():
    """A dose with one modifier and a constant effect, fitted without inference."""
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(400, 3)), columns=["x", "w", "y"])
    data["y"] += 2 * data["w"]
    return cfimp.fit("y ~ w | x", data, trees=100, centering="forest", inference=False)


@pytest.fixture(scope="module")
def html_file(trial, tmp_path_factory):
    return trial.report(tmp_path_factory.mktemp("report") / "trial.html", title=TITLE, authors=AWKWARD)


@pytest.fixture(scope="module")
def page(html_file):
    return parse(html_file)


@pytest.fixture(scope="module")
def pango():
    try:
        to_pdf("")
    except cfimp.CfimpError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="module")
def pdf(pango, trial, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "trial.pdf"
    return pypdf.PdfReader(trial.report(path, title=TITLE, page_size="Letter"))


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


def label(term: str) -> str:
    return {"stage": AWKWARD[0], "A & B": "A & B (group)"}.get(term, term)


def test_html_tables_hold_the_numbers_of_the_fit(trial, page):
    importance, bias = rows_of(page, "importance"), rows_of(page, "bias")
    assert list(importance) == [label(term) for term in trial.importance().index]
    for term, row in trial.importance().iterrows():
        expected = row[["importance", "debiased", "conf_low", "conf_high"]]
        assert_shown(" ".join(importance[label(term)][:3]), expected)
        assert_shown(" ".join(bias[label(term)]), row[["importance", "uncorrected", "bias"]])
    groups = rows_of(page, "groups")
    for (_, variable), row in trial.decomposition().iterrows():
        assert_shown(" ".join(groups[variable]), row[["importance", "shapley"]])
    limits, average = ["estimate", "conf_low", "conf_high"], rows_of(page, "average")
    assert_shown(" ".join(average["Adjusted, in all rows"][:2]), 100 * trial.ate().loc["all", limits])
    assert_shown(" ".join(average["Adjusted risk ratio"][:2]), trial.ate().loc["risk_ratio", limits])
    difference, ratio = (trial.subgroups("stage", scale=s).loc["$late$"] for s in ("difference", "ratio"))
    expected = [difference["n"], *100 * difference[limits], *ratio[limits]]
    assert_shown(" ".join(rows_of(page, "subgroups")["$late$"]), expected)


def test_pdf_text_holds_the_numbers_of_the_fit(trial, pdf):
    first = " ".join(pdf.pages[0].extract_text().split())
    stated = re.search(r"is (\S+) percentage points \(95% confidence interval (\S+ to \S+)\)", first)
    assert_shown(
        " ".join(stated.groups()), 100 * trial.ate().loc["all", ["estimate", "conf_low", "conf_high"]]
    )
    text = "\n".join(page.extract_text() for page in pdf.pages)
    table = text[text.index("Importance with and without the correction.") :]
    for term, row in trial.importance().iterrows():
        line = re.search(rf"^{re.escape(label(term))} (.*)$", table, re.MULTILINE)
        assert_shown(line[1], row[["importance", "uncorrected", "bias"]])


def test_pdf_has_findings_on_one_page_with_bookmarks_and_page_numbers(pdf):
    assert "section 10" in " ".join(pdf.pages[0].extract_text().split())
    assert "Question and data" in pdf.pages[1].extract_text()
    assert f"Page 2 of {len(pdf.pages)}" in pdf.pages[1].extract_text()
    assert sum(not isinstance(entry, list) for entry in pdf.outline[1]) == len(SECTIONS)
    assert (pdf.pages[0].mediabox.width, pdf.pages[0].mediabox.height) == (612, 792)
    assert pdf.metadata.title == TITLE


def test_all_sections_are_there_and_numbered_in_order(page):
    assert [section.get("id") for section in page.iter("section")] == SECTIONS
    text = text_of(page.find(".//main"))
    for kind, tag in [("Table", "table"), ("Figure", "figure")]:
        assert re.findall(rf"{kind} (\d+)\.", text) == [str(i) for i, _ in enumerate(page.iter(tag), 1)]
    assert all(image.get("alt") for image in page.iter("img"))
    assert not re.search(r"\b(nan|inf|None)\b|−0\.0+\b|p = 0\.000", text)
    assert "1,190 were analysed and 10 left out" in text


def test_detected_variation_names_the_modifier(page):
    findings = text_of(page.find(".//section[@id='findings']"))
    assert "evidence that the effect varies" in findings
    assert f"the evidence supports {AWKWARD[0]}" in findings


def test_undetected_variation_is_exploratory_and_sections_that_do_not_apply_are_left_out(constant, tmp_path):
    page = parse(constant.report(tmp_path / "constant.html"))
    findings = text_of(page.find(".//section[@id='findings']"))
    assert "No variation in the effect was detected" in findings
    assert "ranking is exploratory" in findings
    assert "evidence supports" not in findings
    assert [section.get("id") for section in page.iter("section")] == [s for s in SECTIONS if s != "groups"]
    assert page.find(".//figure[@id='figure-propensity']") is None


def test_names_come_out_as_typed(trial, page):
    assert text_of(page.find(".//h1")) == text_of(page.find(".//title")) == TITLE
    assert set(AWKWARD) <= set(rows_of(page, "importance"))
    assert "<i>early</i>" in rows_of(page, "subgroups")
    labels = trial.plot().axes[0].get_yticklabels()
    assert set(AWKWARD) <= {text.get_text() for text in labels}
    assert not any(text.get_parse_math() for text in labels)


@pytest.mark.parametrize("kind", figures.KINDS)
def test_every_kind_of_figure_keeps_its_text_inside(trial, kind):
    figure = trial.plot(kind)
    drawn = figure.get_tightbbox()
    assert (drawn.min >= 0).all()
    assert (drawn.max <= figure.get_size_inches()).all()
    assert not any(text.get_parse_math() for text in figure.findobj(Text) if "$" in text.get_text())


def test_bars_are_the_importances(trial):
    assert [bar.get_width() for bar in trial.plot().axes[0].patches] == list(trial.importance()["importance"])


@pytest.mark.parametrize(
    ("kind", "message"),
    [("pie", "Choose from"), ("groups", "no groups"), ("propensity", "dose"), ("baseline_risk", "dose")],
)
def test_a_figure_that_does_not_apply_is_refused(constant, kind, message):
    with pytest.raises(cfimp.CfimpError, match=message):
        constant.plot(kind)


def test_a_character_that_no_font_has_gets_a_warning():
    with pytest.warns(UserWarning, match="No installed font can draw"):
        families_for(["\N{TOTO LETTER PA}"])


def test_a_template_folder_replaces_single_files(constant, tmp_path):
    (tmp_path / "sections").mkdir()
    (tmp_path / "sections/methods.html").write_text("<p>Ours: {{ fit.n }} rows.</p>")
    (tmp_path / "style.css").write_text('{% include "default/style.css" %} h1 { color: teal; }')
    page = parse(constant.report(tmp_path / "out.html", template=tmp_path))
    assert text_of(page.find(".//section[@id='methods']")) == "10 Methods Ours: 400 rows."
    assert all(rule in page.find(".//style").text for rule in ("color: teal", "--accent"))


@pytest.mark.parametrize(
    ("name", "template", "message"),
    [
        ("out.html", "{% if %}", "line 1"),
        ("out.html", "{{ misspelt }}", "misspelt"),
        ("out.pdf", '<img src="logo.png">', "outside itself"),
    ],
)
def test_a_failed_render_leaves_the_file_untouched(constant, tmp_path, request, name, template, message):
    if name.endswith("pdf"):
        request.getfixturevalue("pango")
    (tmp_path / "report.html").write_text(template)
    (tmp_path / name).write_text("earlier")
    with pytest.raises(cfimp.CfimpError, match=message):
        constant.report(tmp_path / name, template=tmp_path)
    assert (tmp_path / name).read_text() == "earlier"
    assert {path.name for path in tmp_path.iterdir()} == {"report.html", name}


def test_bad_arguments_are_named(constant, tmp_path):
    for name, arguments, message in [
        ("out.docx", {}, r"\.html or \.pdf"),
        ("out.html", {"page_size": "A5"}, "Letter"),
        ("out.html", {"template": tmp_path / "absent"}, "not a folder"),
        ("out.html", {"template": tmp_path}, "sections/findings.html"),
    ]:
        with pytest.raises(cfimp.CfimpError, match=message):
            render.write_report(constant, tmp_path / name, **arguments)


def test_without_weasyprint_html_is_written_and_a_pdf_says_what_to_install(constant, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "weasyprint", None)
    assert constant.report(tmp_path / "out.html").is_file()
    with pytest.raises(cfimp.CfimpError, match="apt install libpango"):
        to_pdf("")


def test_in_chromium_the_page_is_offline_quiet_and_fits_a_phone(html_file):
    playwright = pytest.importorskip("playwright.sync_api")
    requests, errors = [], []
    with playwright.sync_playwright() as driver:
        chromium = shutil.which("chromium") or shutil.which(driver.chromium.executable_path)
        if chromium is None:
            pytest.skip("Chromium is not installed")
        browser = driver.chromium.launch(executable_path=chromium)
        tab = browser.new_page(viewport={"width": 390, "height": 844}, offline=True)
        tab.on("request", lambda request: requests.append(request.url))
        tab.on("console", lambda message: errors.append(message.text))
        tab.on("pageerror", errors.append)
        tab.goto(html_file.as_uri())
        assert tab.evaluate("document.documentElement.scrollWidth") <= 390
        assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [html_file.as_uri()]
    assert not errors
