"""The commands, flags, CSV columns and JSON keys that the manual shows."""

import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import plain_studies as studies
import pytest
from plain_studies import CAVEAT, assert_starts_with

import cfimp
from cfimp.cli import main

QUICK = ["--trees", 100, "--centering", "forest", "--no-inference", "--threads", 1]
ESTIMATE = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
IMPORTANCE = ["importance", "uncorrected", "bias", "split_frequency"]
INFERENCE = ["debiased", "conf_low", "conf_high", "p_value", "p_adjusted"]
DATA = Path(__file__).parents[1] / "released" / "data"
FORMULA = "y ~ w | x1 + x2"


@pytest.fixture
def run(capsys):
    def run(*arguments, status=0):
        try:
            found = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            found = stop.code
        out, err = capsys.readouterr()
        assert found == status, err
        return out

    return run


@pytest.fixture
def study(tmp_path):
    path = tmp_path / "study.csv"
    cfimp.datasets.simulate(1, n=300).to_csv(path, index=False)
    return path


@pytest.fixture
def template(tmp_path):
    """A page that shows the report's arguments."""
    (tmp_path / "ours").mkdir()
    (tmp_path / "ours" / "report.html").write_text(
        "<p>{{ title }}|{{ authors }}|{{ page_size }}|{{ fit.n }}</p>", encoding="utf-8"
    )
    return tmp_path / "ours"


def test_python_dash_m_and_version():
    done = subprocess.run([sys.executable, "-m", "cfimp", "--version"], capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, ["cfimp", cfimp.__version__])


@pytest.mark.parametrize("command", ["demo", "fit", "report", "predict"])
def test_help(run, command):
    assert command in run("--help")
    assert "--help" in run(command, "-h")


def test_a_mistake_has_status_2_and_prints_no_result(run, study):
    assert run("fit", study, "y ~ w | no_such_column", status=2) == ""
    assert run("fit", study, FORMULA, "--no-such-flag", status=2) == ""


@pytest.mark.slow
def test_the_flags_of_a_design_and_the_json_keys(run, tmp_path):
    studies.cohort_data(400).to_csv(tmp_path / "cohort.csv", index=False)
    settings = {
        "trees": 100,
        "seed": 3,
        "min_node_size": 6,
        "mtry": 4,
        "sample_fraction": 0.45,
        "honesty_fraction": 0.6,
        "alpha": 0.1,
    }
    out = run(
        *("fit", tmp_path / "cohort.csv", studies.COHORT_FORMULA, "--format", "json"),
        *("--contrast", "drug", "placebo", "--weights", "k", "--cluster", "school"),
        *("--group", "Body=bmi,waist", "--group", "Place=site,grade"),
        *("--label", "y=Weight change (kg)", "--label", "age=Age"),
        *("--centering", "stack", "--inference", "--threads", 1, "--no-progress"),
        *(f"--{name.replace('_', '-')}={value}" for name, value in settings.items()),
        *("--save", tmp_path / "cohort.cfimp"),
    )
    result, fit = json.loads(out), cfimp.load(tmp_path / "cohort.cfimp")
    assert {name: getattr(fit.settings, name) for name in settings} == settings
    assert (fit.study.sampling.weights_name, fit.study.sampling.cluster_name, fit.centering_name) == (
        "k",
        "school",
        "stack",
    )
    assert fit.groups == {"Body": ("bmi", "waist"), "Place": ("site", "grade")}
    assert (fit.study.label("y"), fit.study.label("age")) == ("Weight change (kg)", "Age")

    tables = ["ate", "heterogeneity", "importance", "decomposition"]
    assert_starts_with(result, ["cfimp", "formula", "n", "left_out", "contrast", *tables, "notes", "caveats"])
    assert (result["cfimp"], result["formula"], result["n"]) == (cfimp.__version__, fit.study.formula, 400)
    assert (result["left_out"], result["contrast"]) == ({}, ["drug", "placebo"])
    assert result["notes"] == list(fit.study.notes)
    assert_starts_with(result["ate"][0], ["target", *ESTIMATE])
    assert_starts_with([row["target"] for row in result["ate"]], ["all", "treated", "control", "overlap"])
    assert result["ate"][0]["estimate"] == pytest.approx(2, abs=0.8)
    assert_starts_with(result["heterogeneity"][0], ["test", *ESTIMATE])
    assert_starts_with(
        [row["test"] for row in result["heterogeneity"]], ["sequential", "calibration", "rate"]
    )
    assert_starts_with(result["importance"][0], ["term", *IMPORTANCE, *INFERENCE])
    assert result["importance"][0]["term"] == "age"
    shares = ["importance", "group_importance", "shared", "shapley"]
    assert_starts_with(result["decomposition"][0], ["group", "variable", *shares])
    assert_starts_with(result["caveats"][0], CAVEAT)
    assert "small_sample" in [caveat["code"] for caveat in result["caveats"]]


def test_text_is_the_default_format(run, study):
    out = run("fit", study, FORMULA, *QUICK, "--progress")
    assert FORMULA in out
    assert out == run("fit", study, FORMULA, *QUICK, "--format", "text")


def test_csv_is_the_importance_table(run, study):
    out = run("fit", study, "y ~ w | x1 + x2 + x5", *QUICK, "--groups", "auto", "--format", "csv")
    table = pd.read_csv(io.StringIO(out))
    assert_starts_with(table, ["term", *IMPORTANCE])
    assert set(table["term"]) == {"x1", "x2", "x5", "(x1 + x5)"}


@pytest.mark.parametrize(("flag", "expected"), [("0.5", 0.5), ("p", 0.48)])
def test_propensity_is_a_number_or_a_column(run, study, tmp_path, flag, expected):
    pd.read_csv(study).assign(p=0.48).to_csv(study, index=False)
    run("fit", study, FORMULA, *QUICK, "--propensity", flag, "--save", tmp_path / "a.cfimp")
    np.testing.assert_allclose(cfimp.load(tmp_path / "a.cfimp").study.sampling.propensity, expected)


@pytest.mark.slow
def test_scheduler(run, study, cluster):
    command = ("fit", study, FORMULA, *QUICK, "--format", "csv")
    assert run(*command, "--scheduler", cluster.scheduler_address) == run(*command)
    assert cluster.scheduler.n_tasks > 0


@pytest.mark.parametrize(
    ("separator", "order", "day"),
    [(":", "--dayfirst", "2024-02-01"), ("tab", "--no-dayfirst", "2024-01-02")],
)
def test_the_flags_for_text_files(run, tmp_path, separator, order, day):
    data = studies.null_data(120).rename(columns={"x2": "вес"}).assign(seen=["01/02/2024", "03/04/2024"] * 60)
    data.loc[0, "x1"], data.loc[1, "x1"] = -999, -888
    text = data.to_csv(index=False, sep="\t" if separator == "tab" else separator, decimal=",")
    header, *rows = text.splitlines()
    path, saved = tmp_path / "study.txt", tmp_path / "a.cfimp"
    path.write_bytes("\n".join([header, "units", "remarks", *rows]).encode("cp1251"))
    flags = ["--encoding", "cp1251", "--separator", separator, "--decimal", ",", order]
    flags += ["--skip", 2, "--skip", 3, "--missing=-999", "--missing=-888"]
    run("fit", path, "y ~ w | x1 + вес + seen", *QUICK, *flags, "--save", saved)
    fit = cfimp.load(saved)
    assert (fit.n, np.isnan(fit.study.X[:, 0]).sum()) == (120, 2)
    np.testing.assert_allclose(fit.study.X[:, 1], data["вес"])
    assert fit.study.X[0, 2] == np.datetime64(day).astype(int)
    effects = pd.read_csv(io.StringIO(run("predict", saved, path, *flags)))
    assert len(effects) == 120
    assert np.isfinite(effects["estimate"]).all()


@pytest.mark.slow
def test_sheet(run, tmp_path):
    pytest.importorskip("python_calamine")
    pytest.importorskip("openpyxl")
    path, saved = tmp_path / "book.xlsx", tmp_path / "a.cfimp"
    with pd.ExcelWriter(path) as book:
        studies.null_data(120).to_excel(book, sheet_name="All", index=False)
        studies.null_data(100).to_excel(book, sheet_name="Adults", index=False)
    run("fit", path, FORMULA, *QUICK, "--sheet", "Adults", "--save", saved)
    assert cfimp.load(saved).n == 100
    assert len(json.loads(run("predict", saved, path, "--sheet", "Adults", "--format", "json"))) == 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "levels"), [("--value-labels", ("Never", "Daily")), ("--no-value-labels", None)]
)
def test_value_labels(run, tmp_path, flag, levels):
    pytest.importorskip("pyreadstat")
    path, saved = tmp_path / "study.dta", tmp_path / "a.cfimp"
    data = studies.null_data(100).assign(smoke=[1, 2] * 50)
    data.to_stata(path, write_index=False, value_labels={"smoke": {1: "Never", 2: "Daily"}})
    run("fit", path, "y ~ w | smoke + x1", *QUICK, flag, "--save", saved)
    assert cfimp.load(saved).study.names.columns[0].levels == levels
    assert len(json.loads(run("predict", saved, path, flag, "--format", "json"))) == 100


def test_fit_writes_a_report(run, study, template, tmp_path):
    flags = ["--title", "Ours", "--authors", "A. One", "--template", template, "--page-size", "A4"]
    run("fit", study, FORMULA, *QUICK, "--report", tmp_path / "a.html", *flags)
    assert (tmp_path / "a.html").read_text(encoding="utf-8") == "<p>Ours|A. One|A4|300</p>"


@pytest.mark.slow
def test_report_writes_html_and_pdf(run, template, tmp_path):
    try:
        import weasyprint  # noqa: F401
    except (ImportError, OSError):
        pytest.skip("A PDF needs Pango.")
    flags = ["--title", "Ours", "--authors", "A. One", "--template", template, "--page-size", "Letter"]
    run("report", DATA / "dose.cfimp", "--out", tmp_path / "a.html", "--out", tmp_path / "a.pdf", *flags)
    assert (tmp_path / "a.html").read_text(encoding="utf-8") == "<p>Ours|A. One|Letter|240</p>"
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


def test_predict(run, tmp_path):
    path, new = tmp_path / "new.csv", studies.dose_data(5, seed=1)
    new.assign(patient=list("abcde")).to_csv(path, index=False)
    expected = cfimp.load(DATA / "dose.cfimp").predict(new)
    command = ("predict", DATA / "dose.cfimp", path)

    out = run(*command)
    table = pd.read_csv(io.StringIO(out))
    assert out == run(*command, "--format", "csv")
    assert_starts_with(table, ["row", *ESTIMATE])
    assert table["row"].tolist() == [1, 2, 3, 4, 5]
    np.testing.assert_allclose(table[ESTIMATE], expected[ESTIMATE], rtol=1e-9, atol=1e-12)

    rows = json.loads(run(*command, "--id", "patient", "--level", 0.5, "--format", "json"))
    assert_starts_with(rows[0], ["patient", *ESTIMATE])
    assert [row["patient"] for row in rows] == list("abcde")
    assert expected["conf_low"][0] < rows[0]["conf_low"] < expected["estimate"][0]


@pytest.mark.slow
def test_the_demo_without_pango_writes_the_html(run, tmp_path, monkeypatch):
    pytest.importorskip("causaldata")
    monkeypatch.setitem(sys.modules, "weasyprint", None)
    out = run("demo", "--out", tmp_path / "demo", *QUICK, "--seed", 1, "--no-progress")
    assert "wt82_71" in out
    assert "1,566" in (tmp_path / "demo" / "nhefs.html").read_text(encoding="utf-8")
