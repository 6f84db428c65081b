"""Reports read back from their files and compared with the fit that they describe."""

import re
import sys
from dataclasses import replace
from unittest.mock import patch

import docx
import numpy as np
import pandas as pd
import pypdf
import pytest
from matplotlib.text import Text

import cfimp
from cfimp.importance.debiased import UNINFORMATIVE
from cfimp.report import plots, render
from cfimp.report.pdf import to_pdf

from reading_back import assert_shown, html_tables, page_of, parse, rows_of, section, text_of, word_tables
from support import with_verdict

AWKWARD = ["<b>x</b>", "{{ 7*7 }}", "cost $ per $", "âge", "Возраст"]
TITLE = '</title><i>{{ 7*7 }}</i> "âge"'
SECTIONS = [
    "findings",
    "data",
    "average",
    "variation",
    "importance",
    "groups",
    "benefit",
    "caveats",
    "methods",
    "appendix",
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
    return with_verdict(cfimp.fit("y ~ w | x", data, trees=100, centering="forest", inference=False), 0.4)


@pytest.fixture(scope="module")
def html_file(trial, tmp_path_factory):
    return trial.report(tmp_path_factory.mktemp("report") / "trial.html", title=TITLE, authors=AWKWARD)


@pytest.fixture(scope="module")
def page(html_file):
    return parse(html_file)


@pytest.fixture(scope="module")
def pdf(pango, trial, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "trial.pdf"
    return pypdf.PdfReader(trial.report(path, title=TITLE, page_size="Letter"))


def label(term: str) -> str:
    return {"stage": AWKWARD[0], "A & B": "A & B (group)"}.get(term, term)


@pytest.mark.slow
def test_html_tables_hold_the_numbers_of_the_fit(trial, page):
    importance = rows_of(page, "importance")
    assert list(importance) == [
        label(term)
        for term in trial.importance()["debiased"].sort_values(ascending=False, kind="stable").index
    ]
    for term, row in trial.importance().iterrows():
        cells = importance[label(term)]
        expected = row[
            ["debiased", "conf_low", "conf_high", "importance", "uncorrected", "bias", "split_frequency"]
        ]
        assert_shown(" ".join(cells[:3] + cells[-3:]), expected)
    groups = rows_of(page, "groups")
    for (_, variable), row in trial.decomposition().iterrows():
        assert_shown(" ".join(groups[variable]), row[["debiased", "importance", "shapley"]])
    limits, average = ["estimate", "conf_low", "conf_high"], rows_of(page, "average")
    shown = average["Adjusted risk difference (percentage points)"]
    assert_shown(" ".join(shown[:2]), 100 * trial.ate().loc["all", limits])
    assert_shown(" ".join(average["Adjusted risk ratio"][:2]), trial.ate().loc["risk_ratio", limits])
    difference, ratio = (trial.subgroups("stage", scale=s).loc["$late$"] for s in ("difference", "ratio"))
    counts = difference[["events_treated", "n_treated", "events_control", "n_control"]]
    assert_shown(
        " ".join(rows_of(page, "subgroups")["$late$"]),
        [*counts, *100 * difference[limits], *ratio[limits], *100 * difference.filter(like="shrunk")],
    )


@pytest.mark.slow
def test_pdf_text_holds_the_numbers_of_the_fit(trial, pdf):
    first = " ".join(pdf.pages[0].extract_text().split())
    stated = re.search(r"by (\S+) percentage points \(95% CI (\S+ to \S+)\)", first)
    assert_shown(
        " ".join(stated.groups()), 100 * trial.ate().loc["all", ["estimate", "conf_low", "conf_high"]]
    )
    text = "\n".join(page.extract_text() for page in pdf.pages)
    table = text[text.index("Importance of every term.") :]
    for term, row in trial.importance().iterrows():
        line = re.search(rf"^{re.escape(label(term))} (.*)$", table, re.MULTILINE)
        assert_shown(" ".join(line[1].split()[-3:]), row[["uncorrected", "bias", "split_frequency"]])


@pytest.mark.slow
def test_the_word_file_has_the_same_tables_sentences_and_figures(trial, page, tmp_path):
    path = trial.report(tmp_path / "trial.docx", title=TITLE, authors=AWKWARD)
    assert word_tables(path) == html_tables(page)
    document = docx.Document(path)
    by_style = {}
    for paragraph in document.paragraphs:
        by_style.setdefault(paragraph.style.name, []).append(" ".join(paragraph.text.split()))
    assert by_style["Title"] == [TITLE]
    assert by_style["Heading 1"] == [text_of(heading) for heading in page.iter("h2")]
    assert by_style["Caption"] == [
        text_of(element) for element in page.iter() if element.tag in ("caption", "figcaption")
    ]
    written = {text for texts in by_style.values() for text in texts}
    assert {text_of(element) for part in page.iter("section") for element in part.iter("p")} <= written
    assert len(document.inline_shapes) == len(list(page.iter("figure")))
    assert all(shape._inline.docPr.get("descr") for shape in document.inline_shapes)


@pytest.mark.slow
def test_the_pdf_is_tagged_and_brings_its_own_face(pdf):
    assert "/StructTreeRoot" in pdf.root_object
    fonts = {font.get_object()["/BaseFont"] for font in pdf.pages[1]["/Resources"]["/Font"].values()}
    assert any(name.endswith("+Report") for name in fonts)


@pytest.mark.slow
def test_pdf_has_findings_on_one_page_with_bookmarks_and_page_numbers(pdf):
    assert "Limits" in " ".join(pdf.pages[0].extract_text().split())
    assert "Participants" in pdf.pages[1].extract_text()
    assert f"Page 2 of {len(pdf.pages)}" in pdf.pages[1].extract_text()
    assert sum(not isinstance(entry, list) for entry in pdf.outline[1]) == len(SECTIONS)
    assert (pdf.pages[0].mediabox.width, pdf.pages[0].mediabox.height) == (612, 792)
    assert pdf.metadata.title == TITLE


@pytest.mark.slow
def test_the_pdf_is_small_and_its_first_page_and_body_are_short(pdf):
    pages = [page.extract_text() for page in pdf.pages]
    assert len(pdf.stream.getvalue()) < 2e6 and len(pages[0].split()) <= 300
    assert any(re.search(r"\d\s+Appendix", text) for text in pages[:5])


def test_all_sections_are_there_and_numbered_in_order(page):
    assert [section.get("id") for section in page.iter("section")] == SECTIONS
    text = text_of(page.find(".//main"))
    for kind, tag in [("Table", "table"), ("Figure", "figure")]:
        assert re.findall(rf"{kind} (\d+)\.", text) == [str(i) for i, _ in enumerate(page.iter(tag), 1)]
    assert all(image.get("alt") for image in page.iter("img"))
    assert not re.search(r"\b(nan|inf|None)\b|−0\.0+\b|p = 0\.000", text)
    assert "The outcome is not known for 10" in text


@pytest.mark.slow
def test_detected_variation_names_the_modifier(page):
    findings = text_of(page.find(".//section[@id='findings']"))
    assert f"The risk difference varied with {AWKWARD[0]}" in findings


@pytest.mark.slow
def test_undetected_variation_is_exploratory_and_sections_that_do_not_apply_are_left_out(constant, tmp_path):
    page = parse(constant.report(tmp_path / "constant.html"))
    findings = text_of(page.find(".//section[@id='findings']"))
    assert "No variation in the effect was detected" in findings
    assert "could have missed a difference" in findings
    assert "differed with" not in findings and "mportance" not in findings
    assert page.find(".//figure[@id='figure-findings']/img").get("alt").startswith("Forest plot")
    assert "by quarter of" in findings and "The data chose" not in findings
    assert "ranking is exploratory" in section(page, "importance")
    found = [section.get("id") for section in page.iter("section")]
    assert found == [
        *(s for s in SECTIONS[:-3] if s not in ("groups", "benefit")),
        "sensitivity",
        "limitations",
        *SECTIONS[-3:],
    ]
    assert page.find(".//figure[@id='figure-propensity']") is None


def test_names_come_out_as_typed(trial, page):
    assert text_of(page.find(".//h1")) == text_of(page.find(".//title")) == TITLE
    assert set(AWKWARD) <= set(rows_of(page, "importance"))
    assert "<i>early</i>" in rows_of(page, "subgroups")
    labels = trial.plot().axes[0].get_yticklabels()
    assert set(AWKWARD) <= {text.get_text() for text in labels}
    assert not any(text.get_parse_math() for text in labels)


@pytest.mark.slow
def test_names_come_out_as_typed_in_the_pdf(pdf):
    text = "\n".join(page.extract_text() for page in pdf.pages)
    table = text[text.index("Baseline characteristics of") : text.index("Values are n (%)")]
    assert all(name in table for name in [*AWKWARD, "<i>early</i>"])


@pytest.mark.slow
def test_no_figure_reads_a_dollar_as_mathematics(trial):
    kinds = plots.KINDS.keys() - {"survival", "dose_response", "policy", "outcomes", "visits", "shift"}
    texts = [text for kind in kinds for text in trial.plot(kind).findobj(Text)]
    assert {text.get_parse_math() for text in texts if "$" in text.get_text()} == {False}


def test_caveats_have_labels_and_no_python_in_the_report_and_names_in_the_fit(trial, page):
    caveats = text_of(page.find(".//section[@id='appendix']/div[@class='references']"))
    assert "differences in the risk of Cure $ $, and not" in caveats
    assert f"(1 of 5): {AWKWARD[0]}." in caveats
    assert "()" not in caveats
    messages = " ".join(caveat.message for caveat in trial.caveats)
    assert all(part in messages for part in ["differences in y, not", "(1 of 5): stage.", "subgroups()"])


def with_changed(fit, stage, **fields):
    return cfimp.Fit(replace(fit._results, **{stage: replace(getattr(fit._results, stage), **fields)}))


def test_a_caveat_has_a_true_minus_sign_in_the_report(constant):
    learners = [{**learner, "r2": -0.5} for learner in constant.centering.learners]
    nuisance = replace(
        constant._results.basis.nuisance, centering=replace(constant.centering, learners=learners)
    )
    fit = with_changed(constant, "basis", nuisance=nuisance)
    caveat = next(caveat for caveat in fit.caveats if caveat.code == "poor_centering")
    assert ("R² -0.50" in caveat.message, "R² −0.50" in caveat.prose) == (True, True)


@pytest.mark.slow
def test_labels_given_to_the_report_need_no_refit_and_give_a_dose_its_unit(constant):
    findings = section(page_of(constant, labels={"y": "pain (points)", "w": "daily dose (mg)"}), "findings")
    assert "one unit more of daily dose (mg) on pain," in findings
    assert re.search(r"by [\d.]+ points per mg ", findings)
    assert constant.study.labels == {}
    with pytest.warns(UserWarning, match="'z' match nothing"):
        page_of(constant, labels={"z": "Zinc"})


@pytest.mark.slow
def test_placeholders_of_a_constant_effect_model_are_not_shown_as_estimates(trial):
    fit = with_changed(
        trial, "inference", debiased=dict.fromkeys(trial._results.inference.debiased, UNINFORMATIVE)
    )
    assert "debiased" not in text_of(page_of(fit).find(".//main")).lower()
    assert "debiased" in trial.summary() and "debiased" not in fit.summary()


@pytest.mark.slow
def test_an_interval_of_no_width_at_zero_is_left_out(trial):
    fit = with_changed(trial, "inference", debiased=trial._results.inference.debiased | {(0,): (0.0, 0.0)})
    assert rows_of(page_of(fit), "importance")[AWKWARD[1]][:2] == ["0.00", "—"]


@pytest.mark.slow
def test_page_one_says_first_when_the_covariates_decide_the_treatment():
    data = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 2)), columns=["x", "y"])
    data["w"] = data["copy"] = np.arange(300) % 2
    data.loc[0, "copy"] = 1
    page = page_of(cfimp.fit("y ~ w | x + copy", data, target="all", trees=100, inference=False))
    assert "Do not trust any estimate" in text_of(page.find(".//div[@class='limits']//li"))


def test_bars_are_the_most_accurate_importances(trial, constant):
    for fit, column in ((trial, "debiased"), (constant, "importance")):
        assert [bar.get_width() for bar in fit.plot().axes[0].patches] == sorted(fit.importance()[column])[
            ::-1
        ]


@pytest.mark.slow
def test_the_body_has_none_of_the_programs_words(page):
    for name in SECTIONS[: SECTIONS.index("methods")]:
        assert not re.findall(r"\b(?:rows?|verdict|stack|centring|splits)\b", section(page, name), re.I), name


def test_a_trial_has_one_average_effect_and_no_e_value(page):
    assert not re.search("E-value|Trimming|Overlap-weighted|Among those", text_of(page.find(".//main")))


@pytest.mark.slow
def test_control_characters_are_spelt_out_everywhere(pango, constant, tmp_path):
    names = replace(constant.study.names, labels=dict.fromkeys("xy", "a\x1b[2J\x00b"))
    fit = with_changed(constant, "basis", study=replace(constant.study, names=names))
    assert "a\\x1b[2J\\x00b" in fit.summary() and "\x1b" not in fit.summary()
    assert "a\\x1b[2J\\x00b" in str(word_tables(fit.report(tmp_path / "out.docx"))[1][1][0])
    assert "a\\x1b[2J" in pypdf.PdfReader(fit.report(tmp_path / "out.pdf")).pages[0].extract_text()


def test_a_figure_shows_itself_in_a_notebook_and_takes_by(trial):
    figure = trial.plot("subgroups", by={"âge": [0]})
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert {"âge", "up to 0", "over 0"} <= {text.get_text() for text in figure.texts}
    assert trial.plot("effect_curve", by="Возраст").axes[0].get_xlabel() == "Возраст"
    with pytest.raises(cfimp.CfimpError, match="takes no by"):
        trial.plot("bias", by="âge")


@pytest.mark.parametrize(
    ("kind", "message"),
    [("pie", "Choose from"), ("groups", "no groups"), ("propensity", "dose"), ("baseline_risk", "dose")],
)
def test_a_figure_that_does_not_apply_is_refused(constant, kind, message):
    with pytest.raises(cfimp.CfimpError, match=message):
        constant.plot(kind)


@pytest.mark.slow
def test_a_character_that_no_font_has_gets_a_warning(constant, tmp_path):
    with pytest.warns(UserWarning, match="No installed font can draw \N{TOTO LETTER PA}"):
        constant.report(tmp_path / "out.html", labels={"x": "\N{TOTO LETTER PA}"})


@pytest.mark.slow
def test_a_template_folder_replaces_single_files(constant, tmp_path):
    (tmp_path / "sections").mkdir()
    (tmp_path / "sections/methods.html").write_text("<p>Ours: {{ fit.n }} rows.</p>")
    (tmp_path / "style.css").write_text('{% include "default/style.css" %} h1 { color: teal; }')
    page = parse(constant.report(tmp_path / "out.html", template=tmp_path))
    assert text_of(page.find(".//section[@id='methods']")) == "11 Methods Ours: 400 rows."
    assert all(rule in page.find(".//style").text for rule in ("color: teal", "--accent"))
    document = docx.Document(constant.report(tmp_path / "out.docx", template=tmp_path))
    assert "Ours: 400 rows." in [paragraph.text for paragraph in document.paragraphs]


@pytest.mark.parametrize(
    ("name", "template", "message"),
    [
        ("out.html", "{% if %}", "line 1"),
        ("out.html", "{{ misspelt }}", "misspelt"),
        ("out.pdf", '<img src="logo.png">', "outside itself"),
        ("out.pdf", '<img src="data:image/png;base64,AAAA">', "could not be loaded"),
        ("out.docx", '<img src="data:image/png;base64,AAAA">', "could not be loaded"),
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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("where", "fault", "seen"),
    [
        ("weasyprint.svg.SVG.draw", KeyboardInterrupt(), KeyboardInterrupt),
        ("weasyprint.text.fonts.mkdtemp", OSError(28, "No space left on device"), cfimp.CfimpError),
    ],
)
def test_a_pdf_tells_ctrl_c_and_a_full_disk_from_a_bad_figure(constant, tmp_path, pango, where, fault, seen):
    with patch(where, side_effect=fault), pytest.raises(seen) as caught:
        constant.report(tmp_path / "a.pdf")
    assert "figure" not in str(caught.value) and not list(tmp_path.iterdir())


def test_bad_arguments_are_named(constant, tmp_path):
    for name, arguments, message in [
        ("out.odt", {}, r"\.html, \.pdf or \.docx"),
        ("out.html", {"subgroups": ["z"]}, "not a covariate"),
        ("out.html", {"subgroups": 3}, "must be a list"),
        ("out.html", {"labels": {"w": {0: "No"}}}, "level_labels="),
        ("out.html", {"level_labels": {"w": "No"}}, "a dict of display names by value"),
        ("out.html", {"participants": 3}, "plural"),
        ("out.html", {"page_size": "A5"}, "Letter"),
        ("out.html", {"template": tmp_path / "absent"}, "not a folder"),
        ("out.html", {"template": tmp_path}, "sections/findings.html"),
    ]:
        with pytest.raises(cfimp.CfimpError, match=message):
            render.write_report(constant, tmp_path / name, **arguments)


@pytest.mark.slow
def test_without_weasyprint_html_is_written_and_a_pdf_says_what_to_install(constant, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "weasyprint", None)
    assert constant.report(tmp_path / "out.html").is_file()
    with pytest.raises(cfimp.CfimpError, match="apt install libpango"):
        to_pdf("")


@pytest.mark.slow
def test_a_page_is_reused_only_for_the_same_request(tmp_path):
    fit, labels = cfimp.fit("y ~ w | .", cfimp.datasets.simulate(2, n=300), trees=60, inference=False), {}
    for name in ("Weight gain", "Pain score"):
        labels["y"] = name
        assert name in fit.report(tmp_path / "study.html", labels=labels).read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_conditions_give_the_shares_that_the_trees_used():
    data = cfimp.datasets.simulate(2, n=300)
    fit = cfimp.fit("y ~ w | x1", data, trees=40, inference=False, honesty_fraction=0.8, sample_fraction=0.3)
    rows = rows_of(page_of(fit), "conditions")
    assert "from 80% of its sample" in rows["Honest, balanced trees"][1]
    assert "each saw 30%" in rows["Technical conditions of the proofs"][1]
