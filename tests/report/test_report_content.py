"""What the report says: page one, Table 1, subgroups and several arms."""

import re

import numpy as np
import pandas as pd
import pypdf
import pytest

import cfimp
from cfimp.report.forest_plot import subgroup_plot
from cfimp.text.narrative import Narrative
from cfimp.text.subgroups import Block

from reading_back import assert_shown, page_of, rows_of, section, text_of
from support import QUICK, SHARED, needs_shared, trial


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 900
    frame = pd.DataFrame(
        {"age": rng.integers(20, 80, n), "male": rng.integers(2, size=n), "cost": rng.lognormal(size=n)}
    )
    frame["site"] = rng.choice(["north", "south", "tiny"], n, p=[0.49, 0.49, 0.02])
    frame["arm"] = rng.integers(3, size=n)
    frame["outcome"] = np.where(rng.random(n) < 0.2 + 0.6 * frame.male * (frame.arm == 1), "1_yes", "0_no")
    return frame.assign(cost=frame.cost.mask(frame.index < 30))


NAMES = {
    "labels": {"outcome": "relapse"},
    "level_labels": {"arm": {0: "placebo", 1: "aspirin", 2: "heparin"}, "male": {0: "Woman", 1: "Man"}},
}


@pytest.fixture(scope="module")
def fit(data):
    return cfimp.fit(
        "I(outcome == '1_yes') ~ arm | .", data, contrast=(1, 0), benefit="lower", **NAMES, **QUICK
    )


@pytest.fixture(scope="module")
def page(fit):
    return page_of(fit, subgroups=["site", {"age": [45, 65]}], participants="patients")


@pytest.mark.slow
def test_with_no_word_on_which_outcome_is_better_more_events_are_not_called_a_benefit():
    frame = trial(400)[0].assign(y=lambda data: 1 * (data.y + 0.4 * data.w > 0.3))
    summary = " ".join(cfimp.fit("y ~ w | .", frame, **QUICK).summary().split())
    assert "for one event more" in summary and "needed to" not in summary


@pytest.mark.slow
def test_page_one_gives_events_by_named_arm_and_numbers_that_agree(data, fit, page):
    findings = section(page, "findings")
    table = rows_of(page, "findings")
    for at, code in enumerate((1, 0)):
        events = data.outcome[data.arm == code] == "1_yes"
        assert table["Events/patients"][at] == f"{events.sum()}/{len(events)}"
    first, second = (float(cell.strip("%")) for cell in table["Adjusted risk"][:2])
    assert first - second == pytest.approx(float(table["Risk difference (percentage points)"][2].split()[0]))
    assert table["Number needed to harm"][2].startswith(f"{np.ceil(1 / fit.ate()['estimate']['all']):.0f} (")
    assert "the risk of relapse" in findings and "1_yes" not in findings and "aspirin placebo" in findings
    assert len(findings.split()) <= 300


@pytest.mark.slow
def test_page_one_names_the_supported_variable_and_no_other(page):
    findings = text_of(page.find(".//p[@class='answer']"))
    assert "The risk difference varied with male (p" in findings and "where male was Woman" in findings
    assert not re.search(r"\b(age|cost|site)\b", findings)


def test_table_one_is_what_pandas_gives(data, page):
    table, used = rows_of(page, "baseline"), data[data.arm < 2]
    parts = [used[used.arm == 1], used[used.arm == 0], used]
    for at, part in enumerate(parts):
        assert_shown(table["age"][at], [part.age.mean(), part.age.std()])
        assert_shown(table["cost"][at], part.cost.quantile([0.5, 0.25, 0.75]))
        assert_shown(table["male: Man"][at], [part.male.sum(), 100 * part.male.mean()])
        assert_shown(table["Missing"][at], [part.cost.isna().sum(), 100 * part.cost.isna().mean()])
    flow = page.find(".//figure[@id='figure-flow']/img").get("alt")
    assert f"900 patients in the data. {900 - len(used)} left out" in flow


def test_prespecified_subgroups_come_first_and_are_marked(fit, page):
    table = rows_of(page, "subgroups")
    assert [name for name in table if "specified" in name or name == "male"] == [
        "site (prespecified)",
        "age (prespecified)",
        "male",
    ]
    assert {"up to 45", "over 45 to 65", "over 65", "Man"} <= set(table)
    assert_shown(
        table["age (prespecified)"][3], [fit.subgroups("age", bins=[45, 65])["p_interaction"].iloc[0]]
    )


def test_each_quarter_of_baseline_risk_adds_up(page):
    for _, _, risks, difference, _, ratio, _ in rows_of(page, "baseline-risk").values():
        first, second = map(float, risks.split(" against "))
        assert first - second == pytest.approx(float(difference.replace("−", "-")))
        assert first / second == pytest.approx(float(ratio), rel=0.02)


def test_a_sparse_level_does_not_stretch_the_axis(fit):
    (contrast,) = Narrative(fit).contrasts
    block = Block.of(fit, contrast.words, "site", prespecified=True)
    low, high = subgroup_plot(contrast, [block]).figure().axes[0].get_xlim()
    tiny = 100 * fit.subgroups("site").loc["tiny"]
    assert high - low < 0.6 * (tiny["conf_high"] - tiny["conf_low"])


@pytest.mark.slow
def test_one_report_compares_the_arms_on_the_ratio_scale(data):
    options = {"reference": 0, "propensity": "equal", "scale": "ratio", "benefit": "lower"}
    fit = cfimp.fit("outcome == '1_yes' ~ arm | .", data, **options, **NAMES, **QUICK)
    page = page_of(fit)
    findings = section(page, "findings")
    for arm, name in ((1, "aspirin"), (2, "heparin")):
        stated = rows_of(page, "findings")[name][3]
        assert_shown(stated, fit.ate().loc[(arm, "ratio"), ["estimate", "conf_low", "conf_high"]])
    assert "For aspirin against placebo, the risk ratio varied with male" in findings
    assert "No variation was detected for heparin against placebo." in findings
    assert [len(cells) for cells in rows_of(page, "baseline").values()][0] == 4
    assert_shown(rows_of(page, "importance-2")["age"][0], [fit.importance()["importance"][2, "age"]])
    ids = [element.get("id") for element in page.iter() if element.get("id")]
    assert len(ids) == len(set(ids))
    assert not re.search(r"\b(nan|inf|None(?! w))\b", text_of(page.find(".//main")))
    assert "heparin" not in section(page_of(fit[1]), "findings")
    with pytest.raises(cfimp.CfimpError, match=r"fit\[arm\]"):
        fit.plot("bias")


@pytest.mark.slow
@needs_shared
def test_the_indomethacin_trial_is_short_and_names_both_arms(pango, tmp_path):
    formula, arms = "I(outcome == '1_yes') ~ rx | . - id - bleed", ("1_indomethacin", "0_placebo")
    fit = cfimp.fit(
        formula, SHARED / "data/indo_rct.csv.gz", contrast=arms, propensity=0.5, benefit="lower", trees=200
    )
    pages = [
        " ".join(page.extract_text().split())
        for page in pypdf.PdfReader(fit.report(tmp_path / "out.pdf")).pages
    ]
    assert all(text in pages[0] for text in ("27/295", "52/307", *arms))
    assert next(at for at, text in enumerate(pages) if at and re.search(r"\d Appendix", text)) < 5
