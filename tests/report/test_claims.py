"""What page one claims, in which words, and the exhibits that stand behind it."""

import re

import numpy as np
import pandas as pd
import pytest

import cfimp
from cfimp import CfimpError
from cfimp.cli import main

from reading_back import assert_shown, page_of, parse, rows_of, section, text_of
from support import QUICK

LABELS = {"dia": "Diabetes", "age": "Age (years)", "year": "Year of entry", "blind": "Blindness"}


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 1500
    frame = pd.DataFrame({"dia": rng.binomial(1, 0.4, n), "age": rng.normal(60, 10, n).round()})
    frame = frame.assign(year=rng.integers(1985, 1996, n), w=rng.integers(2, size=n))
    frame["site"] = np.where((frame.index < 20) & (frame.w == 0), "far", rng.choice(["north", "south"], n))
    time, end = rng.exponential(50 * np.exp(1.3 * frame.w * frame.dia)), rng.uniform(40, 120, n)
    return frame.assign(months=np.minimum(time, end), blind=1 * (time < end))


@pytest.fixture(scope="module")
def fit(data):
    arms = {"w": {0: "observation", 1: "laser"}}
    formula = "Surv(months, blind) ~ w | dia + age + year + site"
    return cfimp.fit(formula, data, horizon=60, propensity=0.5, labels=LABELS, level_labels=arms, trees=200)


@pytest.fixture(scope="module")
def page(fit):
    return page_of(fit, subgroups=["site"], policy=fit.policy(depth=1, cost=3, budget=0.5))


@pytest.mark.slow
def test_the_conventional_estimate_is_on_page_one_in_its_table_and_in_the_summary(fit, page):
    expected = fit.regression().loc["treatment", ["estimate", "conf_low", "conf_high"]]
    for text in (section(page, "findings"), " ".join(fit.summary().split())):
        assert_shown(re.search(r"Hazard ratio by Cox regression ?(.+?\))", text)[1], expected)
    assert_shown(" ".join(rows_of(page, "average")["Hazard ratio by Cox regression"][:2]), expected)


@pytest.mark.slow
def test_a_subgroup_that_the_data_chose_is_quoted_shrunk_and_beside_no_lone_bar(fit, page):
    quoted = re.search(
        r"extremes, the difference was (.+) without Diabetes, and (.+?) with Diabetes",
        section(page, "findings"),
    )
    assert_shown(" ".join(quoted.groups()), fit.subgroups("dia").filter(like="shrunk").to_numpy().ravel())
    assert not any(axes.patches for axes in fit.plot("findings").axes)


@pytest.mark.slow
def test_the_claim_has_its_questions_answered(fit, page):
    answers = {question: cells[0] for question, cells in rows_of(page, "credibility").items()}
    assert answers["Was it prespecified?"] == "No, the data chose it."
    assert answers["How many were tried?"].startswith("4 characteristics, and 1 prespecified comparison.")
    assert answers["Was its direction predicted?"] == "For the authors to say."
    assert rows_of(page_of(fit, subgroups="dia"), "credibility")["Was it prespecified?"] == ["Yes."]


def test_follow_up_years_and_empty_subgroups_are_told_as_they_are(data, page):
    from statsmodels.duration.survfunc import SurvfuncRight

    median = SurvfuncRight(data.months, 1 - data.blind).quantile(0.5)
    assert_shown(re.search(r"Median follow-up was (\S+) months", section(page, "data"))[1], [median])
    assert "were followed for less than 60" in page.find(".//figure[@id='figure-flow']/img").get("alt")
    assert re.fullmatch(r"19\d\d \[19\d\d, 19\d\d\]", rows_of(page, "baseline")["Year of entry"][0])
    assert rows_of(page, "subgroups")["far"][0] == "none in the laser group"


@pytest.mark.slow
def test_curves_by_subgroup_end_at_each_ones_adjusted_risks(data, page):
    assert page.find(".//figure[@id='figure-survival-by-subgroup']") is not None
    fit = cfimp.fit("Surv(months, blind) ~ w | dia + age", data, horizon=60, measure="risk", **QUICK)
    ends = [[line.get_ydata()[-1] for line in axes.lines] for axes in fit.plot("survival", by="dia").axes]
    np.testing.assert_allclose(ends, 100 * fit.subgroups("dia")[["mean_treated", "mean_control"]])


@pytest.mark.slow
def test_the_rule_that_was_given_is_the_one_reported(fit, page, data, tmp_path):
    text = section(page, "policy")
    assert "must gain 3 months" in text and "At most 50% may be treated" in text
    assert "laser (Diabetes: yes)." in text and "trees of depth 1" in section(page, "methods")
    value = (
        fit.policy(depth=1, cost=3, budget=0.5)
        .value()
        .loc["at_random", ["estimate", "conf_low", "conf_high"]]
    )
    assert_shown(" ".join(rows_of(page, "policy")["Spending the budget at random"]), value)
    assert "Diabetes?" in [label.get_text() for label in fit.plot("policy", by=["dia"]).axes[0].texts]
    other = cfimp.fit("blind ~ w | dia", data, benefit="lower", **QUICK)
    for wrong, message in ((other.policy(), "another study"), ("age < 70", "result of fit.policy")):
        with pytest.raises(CfimpError, match=message):
            fit.report(tmp_path / "study.html", policy=wrong)
    saved, out = str(other.save(tmp_path / "fit.cfimp")), tmp_path / "study.html"
    assert main(["report", saved, "--out", str(out), "--budget", "0.45"]) == 0
    assert "At most 45% may be treated" in section(parse(out), "policy")


def test_advice_is_for_the_summary_and_an_empty_section_is_a_line(fit, page):
    assert any("benefit=" in caveat.message for caveat in fit.caveats)
    body = " ".join(
        section(page, part.get("id")) for part in page.iter("section") if part.get("id") != "methods"
    )
    assert not re.search(r"benefit=|\b(Refit|Check|Report the|Choose)\b", body)
    assert page.find(".//section[@id='sensitivity']") is None
    assert "Sensitivity. Growing the forest" in section(page, "appendix")


@pytest.mark.slow
def test_a_case_control_sample_is_told_by_exposure_and_a_gerund_gets_no_with(data):
    labels = {"w": "taking statins", "blind": "Blindness"}
    fit = cfimp.fit("blind ~ w | dia + age", data, prevalence=0.01, labels=labels, **QUICK)
    text, cases = text_of(page_of(fit).find(".//main")), data.w[data.blind == 1]
    assert f"Exposed Unexposed Estimate (95% CI) Cases/participants{cases.sum()}/{data.w.sum()}" in text
    assert "effect of taking statins" in text and not re.search("with(out)? taking", text)


@pytest.mark.slow
def test_adjusted_p_values_allow_for_the_arms(data):
    rng = np.random.default_rng(1)
    arm = rng.integers(3, size=len(data))
    frame = data.assign(arm=arm, y=rng.normal(size=len(data)) + 0.6 * (arm == 1) * data.dia)
    fit = cfimp.fit("y ~ arm | dia + age + year", frame, reference=0, propensity="equal", trees=100)
    cells = rows_of(page_of(fit), "importance")
    for name, p_value in fit[1].importance()["p_adjusted"].items():
        assert float(cells[name][3].strip("<>")) == pytest.approx(min(2 * p_value, 1), abs=0.011)
    texts = fit.plot("findings").texts
    assert any("arm 1 against arm 0" in text.get_text() for text in texts)


@pytest.mark.slow
def test_a_rare_arms_propensities_are_spread_over_the_axis():
    rng, n = np.random.default_rng(0), 6000
    x = rng.normal(size=n)
    frame = pd.DataFrame({"x": x, "w": rng.random(n) < 0.01 * np.exp(0.7 * x), "y": rng.normal(size=n)})
    (axes,) = cfimp.fit("y ~ w | x", frame, trees=60, inference=False).plot("propensity").axes
    assert all(np.count_nonzero(patch.get_data().values) >= 10 for patch in axes.patches)


@pytest.mark.slow
def test_a_rule_on_no_supported_modifier_is_not_endorsed(data, monkeypatch):
    fit = cfimp.fit("blind ~ w | age + year", data, benefit="lower", propensity=0.5, **QUICK)
    monkeypatch.setattr(cfimp.Policy, "_gains", True)
    text = section(page_of(fit, policy=fit.policy(cost=-fit.ate()["estimate"]["all"])), "policy")
    assert "may be chance, and no rule is recommended" in text and "does better" not in text


@pytest.mark.slow
def test_pairs_are_said_to_be_tested_only_if_the_modifiers_are_few_enough(fit, page, monkeypatch):
    assert "each modifier and each pair of them, and along" in section(page, "variation")
    monkeypatch.setattr("cfimp.report.sections.variation.MAX_PAIRED", 3)
    assert "along each modifier, and along" in section(page_of(fit), "variation")


@pytest.mark.slow
def test_a_prespecified_interaction_that_holds_is_on_page_one_and_those_left_out_are_named(fit):
    page = page_of(fit, subgroups=["age", "year", "site", "age > 50", "year > 1990", "age > 70", "dia"])
    alt = page.find(".//figure[@id='figure-findings']/img").get("alt")
    assert "Diabetes" in alt and "70" not in alt.replace(".70", "")
    assert re.search(r"Those by .*70.* follow later", section(page, "findings"))
