"""Where the text lands, in a report with long names, many terms and many warnings."""

import io
import itertools
import re
import shutil
import subprocess
from typing import NamedTuple

import numpy as np
import pandas as pd
import pypdf
import pytest
from matplotlib.text import Text

import cfimp
from cfimp.report import plots
from cfimp.report.pdf import FRONT, to_pdf
from cfimp.report.sections import ORDER

from support import trial, with_effect

#: Points on a Letter page: the right edge of the text, and its top and bottom.
RIGHT, TOP, BOTTOM = 556, 42, 742
WORD = re.compile(r'<word xMin="(.*?)" yMin="(.*?)" xMax="(.*?)" yMax="(.*?)">(.*?)</word>')

ARMS = {"contrast": ("Intensive $ support $ programme", "Usual care from the family doctor")}
#: The figures that need another kind of study than `crowded`.
OTHER_DESIGNS = {
    "survival": ("Surv(time, died) ~ w | x1 + x2", ARMS | {"horizon": 2}),
    "dose_response": ("y ~ x3 | x1 + x2", {}),
    "policy": ("y ~ w | x1 + x2", ARMS),
    "outcomes": ("cbind(y, died, x3) ~ w | x1 + x2", ARMS),
    "visits": ("y ~ w | x1 + x2", ARMS | {"id": "id", "visit": "month"}),
    "shift": ("ordered(pmin(round(time), 5)) ~ w | x1 + x2", ARMS),
}


class Word(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float
    text: str


@pytest.fixture(scope="module")
def crowded():
    random, n = np.random.default_rng(1), 480
    names = [f"plasma_concentration_of_an_inflammatory_marker_at_the_screening_visit_{i}" for i in range(16)]
    x = random.normal(size=(16, n))
    x[8] = x[7] + 0.1 * x[8]
    data = pd.DataFrame(dict(zip(names, x, strict=True)))
    data["ward"] = random.choice([f"Ward {i} for the long-term care of older adults" for i in range(8)], n)
    data["site"], data["w"] = np.arange(n) % 20, random.binomial(1, 1 / (1 + np.exp(-2 * x[2])))
    data["y"] = (random.random(n) < np.where((x[0] > 0) == data["w"], 0.95, 0.05)).astype(float)
    data.loc[:40, "y"] = np.nan
    labels = {name: f"Self-reported symptoms in the month before enrolment, item {name}" for name in "yw"}
    groups = {"Markers": names[:2]}
    return cfimp.fit(
        "y ~ w | .", data, trees=100, centering="forest", cluster="site", labels=labels, groups=groups
    )


@pytest.fixture(scope="module")
def pages(pango, crowded, tmp_path_factory):
    """The words of each page, without the running head and the page number."""
    if not shutil.which("pdftotext"):
        pytest.skip("pdftotext is not installed")
    path = crowded.report(tmp_path_factory.mktemp("layout") / "crowded.pdf", page_size="Letter")
    boxes = subprocess.run(["pdftotext", "-bbox", path, "-"], capture_output=True, check=True).stdout.decode()
    found = [
        [Word(*map(float, m[:4]), m[4]) for m in WORD.findall(page)] for page in boxes.split("<page ")[1:]
    ]
    return [[word for word in page if TOP < word.bottom < BOTTOM + 4] for page in found]


@pytest.mark.slow
def test_the_findings_keep_to_page_one(crowded, pages):
    assert sum(caveat.level == "warning" for caveat in crowded.caveats) >= 2
    assert [word.text for word in pages[1][:2]] == ["2", "Participants"]


def test_a_page_one_that_fits_is_not_squeezed_however_long_the_next_section(pango):
    html = (
        "<style>.tight p { display: none } .front, #data p { break-after: page }</style>"
        f'{FRONT}<p>Contents</p></div><section id="data"><p>a</p><p>b</p><p>c</p></section>'
    )
    assert "Contents" in pypdf.PdfReader(io.BytesIO(to_pdf(html))).pages[0].extract_text()


@pytest.mark.slow
def test_no_word_leaves_the_margin_or_covers_another(pages):
    for page in pages:
        assert [word.text for word in page if word.right > RIGHT + 1] == []
        for a, b in itertools.combinations(page, 2):
            across, down = (
                min(a.right, b.right) - max(a.left, b.left),
                min(a.bottom, b.bottom) - max(a.top, b.top),
            )
            assert across < 1 or down < 3, (a, b)


def test_no_page_is_half_empty_or_ends_in_a_heading(pages):
    for page in pages[:-1]:
        end = max(word.bottom for word in page)
        assert BOTTOM - end < 0.38 * (BOTTOM - TOP)
        last = " ".join(word.text for word in page if word.bottom > end - 3)
        assert not re.fullmatch(
            rf"\d+ ({'|'.join(re.escape(title) for _, title, _ in ORDER)})|Table \d+\. .*", last
        )


def test_terms_at_zero_wait_for_the_appendix_and_no_ratio_runs_to_many_digits(pages):
    text = " ".join(word.text for page in pages for word in page)
    assert "Importance of the leading terms" in text and "Importance of every term" in text
    assert not re.search(r"\d,\d{3},\d{3}", text)


@pytest.mark.slow
@pytest.mark.parametrize("kind", plots.KINDS)
def test_the_text_of_a_figure_is_inside_it_and_apart(crowded, kind):
    figure = (study_for(kind) if kind in OTHER_DESIGNS else crowded).plot(kind)
    assert_legible(figure)
    assert not any(text.get_parse_math() for text in figure.findobj(Text) if "$" in text.get_text())


def study_for(kind):
    data, _ = trial(1000)
    data = with_effect(data, 2 * np.sign(data.x1 * data.x2)).assign(
        time=lambda d: np.exp(d.y), died=data.x3 < 1
    )
    data["w"] = data["w"].map({0: "Usual care from the family doctor", 1: "Intensive $ support $ programme"})
    labels = {name: f"Self-reported $ symptoms $ in the month before enrolment, item {name}" for name in data}
    formula, options = OTHER_DESIGNS[kind]
    if kind == "visits":
        data = pd.concat([data.assign(id=data.index, month=k, y=data.y + k * data.x3) for k in (1, 3, 12)])
    return cfimp.fit(formula, data, labels=labels, benefit="higher", trees=100, **options)


@pytest.mark.slow
def test_many_subgroups_with_long_names_stay_apart(crowded):
    assert_legible(crowded.plot("subgroups", by=list(crowded.study.variables)[-4:]))


def assert_legible(figure):
    texts = list(figure.texts)
    for axes in figure.axes:
        titles = [child for child in axes.get_children() if hasattr(child, "get_text")]
        low, high = sorted(axes.get_ylim())
        rows = [label for label in axes.get_yticklabels() if low <= label.get_position()[1] <= high]
        texts += [*titles, *rows, axes.xaxis.label, axes.yaxis.label]
    boxes = [(text.get_text(), text.get_window_extent().padded(-1)) for text in texts if text.get_text()]
    for text, box in boxes:
        assert figure.bbox.contains(*box.min), text
        assert figure.bbox.contains(*box.max), text
    assert [(a, b) for (a, one), (b, other) in itertools.combinations(boxes, 2) if one.overlaps(other)] == []


@pytest.mark.slow
def test_in_chromium_the_page_is_offline_quiet_and_fits_a_phone(crowded, tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    requests, errors = [], []
    with playwright.sync_playwright() as driver:
        chromium = shutil.which("chromium") or shutil.which(driver.chromium.executable_path)
        if chromium is None:
            pytest.skip("Chromium is not installed")
        address = crowded.report(tmp_path / "crowded.html").as_uri()
        browser = driver.chromium.launch(executable_path=chromium)
        tab = browser.new_page(viewport={"width": 390, "height": 844}, offline=True)
        tab.on("request", lambda request: requests.append(request.url))
        tab.on("console", lambda message: errors.append(message.text))
        tab.on("pageerror", errors.append)
        tab.goto(address)
        assert tab.evaluate("document.documentElement.scrollWidth") <= 390
        assert tab.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert tab.evaluate("document.querySelector('#table-importance th').offsetWidth") > 150
        widths = (
            "[...document.querySelectorAll('img, caption span')].map(e => e.getBoundingClientRect().right)"
        )
        assert max(tab.evaluate(widths)) <= 390
        browser.close()
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert not errors
