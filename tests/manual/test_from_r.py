"""Use from R: the values that reticulate sends, and where R is installed, the manual's page itself."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cfimp

PAGE = (Path(__file__).parents[2] / "docs" / "r.md").read_text(encoding="utf-8")
QUICK = {"trees": 50, "inference": False, "centering": "forest"}
DATA = cfimp.datasets.simulate(2, n=300)[["y", "w", "x1", "x2"]]
GAPS = np.arange(300) % 10 == 0


@pytest.mark.slow
def test_whole_numbers_may_be_floats():
    counts = {"trees": 60, "seed": 3, "min_node_size": 4, "mtry": 2, "threads": 1}
    ours, theirs = (
        cfimp.fit("y ~ w | .", DATA, benefit="higher", **{name: kind(n) for name, n in counts.items()})
        for kind in (int, float)
    )
    assert theirs.call == ours.call
    pd.testing.assert_frame_equal(theirs.subgroups("x2", bins=3.0), ours.subgroups("x2", bins=3))
    assert theirs.policy(depth=1.0).depth == 1
    assert cfimp.datasets.simulate(2.0, n=300.0, seed=0.0)["y"].equals(DATA["y"])
    with pytest.raises(cfimp.CfimpError, match="whole number"):
        cfimp.fit("y ~ w | .", DATA, trees=60.5)


def test_a_lone_cut_point_is_not_taken_for_a_number_of_bins(tmp_path):
    fit = cfimp.fit("y ~ w | .", DATA, **QUICK)
    with pytest.raises(cfimp.CfimpError, match=r"list\(2\)"):
        fit.subgroups("x1", bins={"x1": 2.0})
    with pytest.raises(cfimp.CfimpError, match=r"list\(2\)"):
        fit.report(tmp_path / "a.html", subgroups={"x1": 2.0})


@pytest.mark.parametrize("dtype", ["int32", "int64", "Int64", "float64", "Sparse[int64]"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ w | k", {}), ("y ~ w | factor(k)", {}), ("k ~ w | x1", {}), ("y ~ w | x1", {"cluster": "k"})],
)
def test_rs_missing_integer_is_missing(dtype, formula, options):
    counts = np.arange(300) % 7
    sent, meant = (
        cfimp.fit(formula, DATA.assign(k=k), **QUICK, **options)
        for k in (pd.Series(np.where(GAPS, -(2**31), counts), dtype=dtype), np.where(GAPS, np.nan, counts))
    )
    np.testing.assert_array_equal(sent.study.X, meant.study.X)
    np.testing.assert_array_equal(sent.effects, meant.effects)
    assert any("R's missing integer" in note for note in sent.study.notes)


@pytest.mark.parametrize("in_r", [False, True])
def test_within_r_its_missing_text_is_missing_and_a_logical_is_suspect(in_r, monkeypatch):
    if in_r:
        monkeypatch.setitem(sys.modules, "rpycall", sys)
    data = DATA.assign(text=np.where(GAPS, "NA", np.where(DATA.x1 > 0, "a", "b")), flag=DATA.x2 > 0)
    fit = cfimp.fit("y ~ w | text", data, **QUICK)
    assert np.isnan(fit.study.X[:, 0]).sum() == 30 * in_r
    with pytest.raises(cfimp.CfimpError, match="into TRUE") if in_r else contextlib.nullcontext():
        cfimp.fit("y ~ w | flag", data, **QUICK)


KINDS = """
for (name in c("effects", "importance", "by_age", "risks", "predicted"))
  write.csv(get(name), paste0(name, ".csv"))
write.csv(trial, "trial.csv")

kinds <- data.frame(
  whole = c(1L, NA), logical = c(NA, FALSE), text = c("NA", NA), date = as.Date(c("2020-01-31", NA)),
  grade = factor(c("high", NA), c("low", "high"), ordered = TRUE), row.names = c("p", "q")
)
attr(kinds$whole, "label") <- "Nodes"
back <- py_eval("lambda frame: frame")(kinds)
back$date <- as.Date(back$date)
stopifnot(isTRUE(all.equal(back, kinds)), identical(names(risks)[1:2], c("arm", "time")))
"""


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_the_page_runs_in_r_and_gives_pythons_numbers(tmp_path):
    needs = 'if (!all(c("reticulate", "survival") %in% .packages(all.available = TRUE))) quit(status = 77)'
    code = re.findall(r"^```r\n(.*?)^```", PAGE, re.DOTALL | re.MULTILINE)
    (tmp_path / "page.R").write_text("\n".join([needs, *code, KINDS]), encoding="utf-8")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    run = subprocess.run(["Rscript", "page.R"], cwd=tmp_path, env=environment, capture_output=True, text=True)
    if run.returncode == 77:
        pytest.skip("needs R's reticulate and survival")
    assert run.returncode == 0, run.stderr
    assert (tmp_path / "colon.html").is_file() and (tmp_path / "colon.png").is_file()

    trial = pd.read_csv(tmp_path / "trial.csv", index_col=0)
    formula = "Surv(time, status) ~ rx | sex + age + obstruct + (nodes + node4) + factor(differ)"
    fit = cfimp.fit(formula, trial, contrast=("Lev+5FU", "Obs"), propensity=0.5, horizon=1826, trees=500)
    for name, table in {
        "effects": fit.ate(),
        "importance": fit.importance(),
        "by_age": fit.subgroups("age", bins=[55, 70]),
        "risks": fit.survival([365, 1826]),
        "predicted": fit.predict(trial.head(6)),
    }.items():
        from_r = pd.read_csv(tmp_path / f"{name}.csv", index_col=0)
        np.testing.assert_allclose(
            from_r[table.columns].astype(float), table.astype(float), rtol=1e-9, atol=1e-12
        )
        assert name == "risks" or list(from_r.index) == list(table.index)
