"""The command line gives what the Python calls give, and a short message for each mistake."""

import inspect
import io
import json
import re
import subprocess
import sys
from pathlib import Path

import distributed
import numpy as np
import pandas as pd
import pyreadstat
import pytest

import cfimp
from cfimp.cli import main
from cfimp.cli.export import to_csv, to_json
from cfimp.model.fit import Fit

QUICK = ["--trees", "60", "--centering", "forest", "--no-inference", "--threads", "1"]
FORMULA = "y ~ w | x1 + x2 + `=1+1`"
STUDY = cfimp.datasets.simulate(3, n=300).rename(columns={"x3": "=1+1"})


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "study.csv"
    STUDY.assign(id=[f"p{i}" for i in range(300)]).to_csv(path, index=False, sep=";", decimal=",")
    return path


@pytest.fixture(scope="module")
def expected():
    return cfimp.fit(FORMULA, STUDY, trees=60, centering="forest", inference=False)


@pytest.fixture
def run(capsys):
    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_csv_is_the_importance_table_and_no_term_can_run_in_a_spreadsheet(run, data, expected):
    status, out, _ = run("fit", data, FORMULA, *QUICK, "--format", "csv")
    table = pd.read_csv(io.StringIO(out), index_col=0)
    assert status == 0
    assert set(table.index) == {"x1", "x2", "'=1+1"}
    np.testing.assert_allclose(table, expected.importance())


def test_json_carries_the_flags_effects(run, data):
    flags = ["--group", "Both=x1,x2", "--contrast", 0, 1, "--propensity", 0.25, "--format", "json"]
    result = json.loads(run("fit", data, FORMULA, *QUICK, *flags)[1])
    assert (result["n"], result["contrast"]) == (300, ["0", "1"])
    assert "Both" in [row["term"] for row in result["importance"]]


@pytest.mark.slow
def test_fit_save_report_predict(run, data, expected, tmp_path):
    saved, report = tmp_path / "study.cfimp", tmp_path / "study.html"
    status, out, _ = run("fit", data, FORMULA, *QUICK, "--save", saved, "--label", "x1=Risk score")
    assert (status, FORMULA in out) == (0, True)
    assert run("report", saved, "--out", report, "--title", "Our own title")[0] == 0
    assert "Our own title" in report.read_text(encoding="utf-8")
    assert "Risk score" in report.read_text(encoding="utf-8")
    effects = pd.read_csv(io.StringIO(run("predict", saved, data, "--id", "id")[1]), index_col="id")
    assert effects.index[-1] == "p299"
    np.testing.assert_allclose(effects.astype(float), expected.predict(STUDY).astype(float))


@pytest.mark.slow
def test_a_files_labels_reach_the_report(run, tmp_path):
    pyreadstat.write_sav(
        STUDY[["y", "w", "x1"]].assign(smoke=[1, 2] * 150),
        tmp_path / "study.sav",
        column_labels={"y": "Pain at one year", "smoke": "Smoking habit"},
        variable_value_labels={"smoke": {1: "Never smoked", 2: "Smokes daily"}, "w": {0: "Sham", 1: "Laser"}},
    )
    flags = ["--contrast", "Laser", "Sham", "--report", tmp_path / "study.html"]
    assert run("fit", tmp_path / "study.sav", "y ~ w | .", *QUICK, *flags)[0] == 0
    report = (tmp_path / "study.html").read_text(encoding="utf-8")
    for label in ("Pain at one year", "Smoking habit", "Smokes daily", "Laser"):
        assert label in report


@pytest.mark.slow
def test_a_scheduler_grows_the_same_trees(run, data):
    command = ("fit", data, FORMULA, *QUICK, "--format", "csv")
    with distributed.LocalCluster(
        n_workers=1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        status, out, _ = run(*command, "--scheduler", cluster.scheduler_address)
        assert cluster.scheduler.n_tasks > 0
    assert (status, out) == run(*command)[:2]


@pytest.mark.slow
def test_the_demo_without_pango_writes_the_html_and_says_what_to_install(run, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "weasyprint", None)
    status, out, err = run("demo", "--out", tmp_path / "demo", *QUICK)
    assert (status, "wt71" in out, "libpango" in err) == (0, True, True)
    assert {path.name for path in (tmp_path / "demo").iterdir()} == {"nhefs.html", "simulated-trial.html"}
    assert "The effect differed with systolic" in " ".join(out.split())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["y ~ w | x11"], "Did you mean 'x1'"),
        ([FORMULA, "--trees", "many"], "--trees"),
        ([FORMULA, "--trees", "0"], "trees"),
        ([FORMULA, "--report", "study.odt"], ".html, .pdf or .docx"),
        ([FORMULA, "--title", "Lost"], "--report"),
        ([FORMULA, "--group", "x1"], "needs a name"),
        ([FORMULA, "--group", "A=x1,x2", "--groups", "auto"], "not both"),
        ([FORMULA, "--encoding", "western"], "not an encoding"),
        ([FORMULA, "--save", "{data}"], "would replace"),
        ([FORMULA, "--save", "{data}/study.cfimp"], "not a folder"),
    ],
)
def test_a_mistake_is_a_message_and_status_2(run, data, arguments, message):
    status, out, err = run("fit", data, *(argument.format(data=data) for argument in arguments))
    assert (status, out) == (2, "")
    assert message in err


def test_every_argument_that_can_be_typed_has_a_flag(run):
    flags = set(re.findall(r"--[a-z-]+", run("fit", "--help")[1]))
    names = {
        name
        for call in (cfimp.fit, cfimp.read, Fit.report)
        for name in inspect.signature(call).parameters
        if name != "unknown"
    }
    renamed = {
        "executor": "scheduler",
        "labels": "label",
        "level_labels": "level-label",
        "subgroups": "subgroup",
        "policy": "depth",
        "validation": "validate-by",
    }
    for name in names - {"self", "formula", "data", "path", "context"}:
        assert "--" + renamed.get(name, name).replace("_", "-") in flags


def test_the_forests_flags_reach_the_fit(run, tmp_path):
    given = {
        "seed": 3,
        "min_node_size": 7,
        "mtry": 2,
        "sample_fraction": 0.4,
        "honesty_fraction": 0.6,
        "alpha": 0.1,
    }
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]
    flags += ["--weights", "x4", "--cluster", "id", "--save", tmp_path / "a.cfimp"]
    STUDY.assign(x4=[1, 2] * 150, id=np.arange(300) // 2).to_csv(tmp_path / "a.csv", index=False)
    assert run("fit", tmp_path / "a.csv", FORMULA, *QUICK, *flags)[0] == 0
    fit = cfimp.load(tmp_path / "a.cfimp")
    assert {name: getattr(fit.settings, name) for name in given} == given
    assert (fit.study.sampling.weights_name, fit.study.sampling.cluster_name) == ("x4", "id")


def test_python_dash_m():
    result = subprocess.run([sys.executable, "-m", "cfimp", "--version"], capture_output=True, text=True)
    assert result.stdout == f"cfimp {cfimp.__version__}\n"


def test_exports_guard_text_and_leave_numbers():
    table = pd.DataFrame({"x": [-1.5, np.nan]}, index=pd.Index(["@a", "b"], name="=id"))
    assert to_csv(table) == "'=id,x\n'@a,-1.5\nb,\n"
    assert json.loads(to_json(table)) == [{"=id": "@a", "x": -1.5}, {"=id": "b", "x": None}]


@pytest.mark.slow
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_for_the_results_is_told_plainly(tmp_path):
    cfimp.datasets.simulate(2, n=200).to_csv(tmp_path / "a.csv", index=False)
    command = [sys.executable, "-m", "cfimp", "fit", str(tmp_path / "a.csv"), "y ~ w | x1", "--trees", "50"]
    with open("/dev/full", "w") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2 and "No space left" in done.stderr and "Traceback" not in done.stderr
