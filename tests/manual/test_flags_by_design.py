"""The commands, flags, CSV columns and JSON keys of further designs."""

import io
import json
import sys
import zipfile

import design_studies as studies
import numpy as np
import pandas as pd
import pytest
import test_flags as first
from plain_studies import assert_starts_with
from stored_values import NEW_ROWS
from test_flags import ESTIMATE, QUICK

import cfimp

run = first.run
DATA = first.DATA.parent / "v0_2" / "data"

KEYS = [
    *("cfimp", "formula", "n", "left_out", "contrast", "ate", "heterogeneity", "importance", "decomposition"),
    *("notes", "caveats", "strata", "subset", "interactions", "variation", "learners", "horizon", "benefit"),
    *(
        "policy",
        "dose_response",
        "means",
        "survival",
        "scale",
        "scales",
        "heterogeneity_detected",
        "reference",
    ),
]
RULES = ["leaf", "rule", "arm", "n", "effect"]


@pytest.fixture
def fit_file(run, tmp_path):
    """Return the JSON of ``cfimp fit``, and the fit that it saved."""

    def fit_file(data, formula, *flags):
        data.to_csv(tmp_path / "study.csv", index=False)
        saved = tmp_path / "study.cfimp"
        out = run("fit", tmp_path / "study.csv", formula, *QUICK, *flags, "--format", "json", "--save", saved)
        result = json.loads(out)
        assert_starts_with(result, KEYS)
        return result, cfimp.load(saved)

    return fit_file


@pytest.fixture
def new_rows(tmp_path):
    pd.DataFrame(NEW_ROWS).assign(patient=list("abc")).to_csv(tmp_path / "new.csv", index=False)
    return tmp_path / "new.csv"


@pytest.mark.slow
def test_the_flags_of_a_time_to_an_event(fit_file):
    flags = ["--horizon", 1, "--measure", "risk", "--scale", "ratio", "--benefit", "lower"]
    result, _ = fit_file(studies.follow_up_data(600), f"{studies.SURV} ~ w | x1 + x2", *flags)
    assert [result[key] for key in ("horizon", "benefit", "scale")] == [1, "lower", "ratio"]
    assert (result["reference"], result["dose_response"], result["heterogeneity_detected"]) == (
        None,
        None,
        True,
    )
    assert result["means"][1]["estimate"] == pytest.approx(studies.true_risk(1, 1), abs=0.1)
    assert result["interactions"][0]["variable"] == "x1"
    for table, keys in {
        "means": ["arm", *ESTIMATE],
        "survival": ["arm", "time", "risk", *ESTIMATE[1:4], "crude_risk", "at_risk"],
        "scales": ["scale", "p_value", "detected"],
        "interactions": ["variable", "p_value", "p_adjusted"],
        "variation": ["measure", *ESTIMATE],
        "learners": ["target", "learner", "r2", "weight"],
    }.items():
        assert_starts_with(result[table][0], keys)
    assert_starts_with(result["policy"], ["rules", "value", "recommended"])


@pytest.mark.slow
def test_the_flags_of_strata_a_subset_and_missing_outcomes(fit_file):
    data = studies.missing_data(300).assign(
        half=[0, 1] * 150, seen=["24-01-15", "23-02-11", "22-03-12"] * 100
    )
    result, fit = fit_file(
        *(data, "y ~ w | x1 + x2 + seen", "--strata", "site", "--strata", "half", "--subset", "x1 > -1"),
        *(
            "--missing-outcome",
            "adjust",
            "--level-label",
            "w:0=Sham",
            "--level-label",
            "w:1=Tonic",
            "--yearfirst",
        ),
    )
    assert (result["strata"], result["subset"]) == (["site", "half"], "x1 > -1")
    assert (result["n"], result["policy"], result["survival"]) == ((data.x1 > -1).sum(), None, None)
    assert "Sham" in fit.summary() and "Tonic" in fit.summary()
    assert fit.study.X[:, 2].max() == np.datetime64("2024-01-15").astype(int)


@pytest.mark.parametrize(("flag", "known"), [("--propensity-known", True), ("--no-propensity-known", False)])
def test_whether_a_propensity_is_known(fit_file, flag, known):
    _, fit = fit_file(studies.missing_data(150), "y ~ w | x1", "--propensity", "p", flag)
    assert (fit.study.sampling.propensity is not None) == known


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chances", "chance"), [(["equal"], 1 / 2), (["usual=0.4", "A=0.3", "B=0.3"], 3 / 7)]
)
def test_the_flags_of_several_arms(fit_file, chances, chance):
    flags = ["--reference", "usual", *(f"--propensity={given}" for given in chances)]
    result, fit = fit_file(studies.arms_data(240), "y ~ arm | x1 + x2", *flags)
    assert (result["reference"], result["contrast"]) == ("usual", None)
    assert_starts_with(result["ate"][0], ["arm", "target", *ESTIMATE])
    assert [row["arm"] for row in result["means"]] == studies.ARMS
    np.testing.assert_allclose(fit["B"].centering.w_hat, chance)


@pytest.mark.slow
def test_the_json_of_a_dose(fit_file):
    result, _ = fit_file(studies.dose_data(200), "y ~ mg | x1 + x2", "--no-yearfirst")
    assert_starts_with(result["dose_response"][0], ["mg", *ESTIMATE])
    assert result["means"] is None


@pytest.mark.slow
def test_policy(run):
    assert "policy" in run("--help") and "--depth" in run("policy", "-h")
    command, policy = ("policy", DATA / "arms.cfimp"), cfimp.load(DATA / "arms.cfimp").policy()
    result = json.loads(run(*command, "--format", "json"))
    assert_starts_with(result, ["rules", "value", "recommended"])
    assert_starts_with(result["rules"][0], RULES)
    assert_starts_with(result["value"][0], ["policy", *ESTIMATE])
    assert result["value"][0]["estimate"] == pytest.approx(policy.value()["estimate"]["rule"])
    assert result["recommended"] == policy.recommended
    text = run(*command)
    assert text == run(*command, "--format", "text")
    assert all(row["rule"] in text for row in result["rules"]) and "treat_none" in text

    def rules(*flags):
        return pd.read_csv(io.StringIO(run(*command, *flags, "--format", "csv")))

    table = rules("--depth", 1, "--cost", "A=9", "--cost", "B=0", "--variable", "x1", "--variable", "x2")
    assert_starts_with(table, RULES)
    assert table["arm"].tolist() == ["usual", "B"]
    assert rules("--cost", 99)["arm"].tolist() == ["usual"]
    assert not rules("--variable", "x2")["rule"].str.contains("x1").any()


@pytest.mark.parametrize("model", ["ensemble", "forest"])
def test_predict_for_several_arms_by_either_model(run, new_rows, model):
    out = run("predict", DATA / "arms.cfimp", new_rows, "--model", model, "--id", "patient", "--yearfirst")
    table = pd.read_csv(io.StringIO(out))
    assert_starts_with(table, ["arm", "patient", *ESTIMATE])
    assert (table["arm"] + table["patient"]).tolist() == ["Aa", "Ab", "Ac", "Ba", "Bb", "Bc"]
    expected = cfimp.load(DATA / "arms.cfimp").predict(pd.DataFrame(NEW_ROWS), model=model)
    np.testing.assert_allclose(table[ESTIMATE], expected[ESTIMATE], rtol=1e-9, atol=1e-12)


@pytest.mark.slow
def test_the_flags_of_a_report_in_word(run, tmp_path):
    pytest.importorskip("docx")
    run(
        *("report", DATA / "strata.cfimp", "--out", tmp_path / "a.docx", "--participants", "volunteers"),
        *("--label", "y=Grip (kg)", "--level-label", "w:1=Tonic", "--subgroup", "x1=-0.375,0.625"),
        *("--subgroup", "x1 > 0.125"),
    )
    with zipfile.ZipFile(tmp_path / "a.docx") as file:
        text = file.read("word/document.xml").decode()
    for expected in ("volunteers", "Grip", "Tonic", "0.375", "0.625", "0.125"):
        assert expected in text


@pytest.mark.slow
def test_fit_takes_the_flags_of_a_report(fit_file, tmp_path):
    flags = ["--report", tmp_path / "a.html", "--participants", "volunteers", "--subgroup", "x1=0.625"]
    fit_file(studies.strata_data(150), "y ~ w | x1", *flags)
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert "volunteers" in page and "over 0.625" in page.replace("\u00a0", " ").lower()


@pytest.mark.slow
def test_the_demo_also_analyses_a_trial(run, tmp_path, monkeypatch):
    pytest.importorskip("causaldata")
    monkeypatch.setitem(sys.modules, "weasyprint", None)
    assert "change ~ arm" in run("demo", "--out", tmp_path, *QUICK)
    assert "1,600" in (tmp_path / "simulated-trial.html").read_text(encoding="utf-8")
