"""A type checker knows what a user's script gets from each call."""

import inspect
import re
from pathlib import Path

import pytest

import cfimp
from cfimp.model.inputs import FitOptions

from support import QUICK, trial

SCRIPT = """
from typing import assert_type

import cfimp

data = cfimp.datasets.simulate(1)
fit = cfimp.fit("y ~ w | .", data, trees=200, strata=["x1"])
arms = cfimp.fit("y ~ w | .", data, reference=0)
assert_type(fit, cfimp.Fit)
assert_type(arms, cfimp.ArmsFit)
assert_type(cfimp.fit("y ~ w | .", data, id="id", visit="month"), cfimp.Fits)
assert_type(arms[1], cfimp.Fit)
assert_type(fit.policy(), cfimp.Policy)
assert_type(fit.study.n_read, int)
assert_type(cfimp.load("a.cfimp"), cfimp.Fit | cfimp.ArmsFit | cfimp.Fits | cfimp.Model)
assert_type(cfimp.load("a.cfimp", expect=cfimp.Fit), cfimp.Fit)
arms.subgroups("x1", bins=3)
cfimp.fit("y ~ w | .", data, tress=200)  # wrong
cfimp.fit("y ~ w | .", data, trees="many")  # wrong
fit.importence()  # wrong
fit.study.n_red  # wrong
arms.effects  # wrong
arms.ate(levl=0.9)  # wrong
"""


@pytest.mark.slow
def test_mypy_finds_the_mistakes_in_a_script_and_nothing_else(tmp_path, monkeypatch):
    api = pytest.importorskip("mypy.api", reason="mypy comes with the lint extra")
    (script := tmp_path / "analysis.py").write_text(SCRIPT, encoding="utf-8")
    monkeypatch.chdir(Path(cfimp.__file__).parents[1])  # whose settings and cache `make lint` uses too
    printed = api.run([str(script)])[0]
    flagged = {int(line) for line in re.findall(r"analysis\.py:(\d+): error", printed)}
    assert flagged == {k for k, line in enumerate(SCRIPT.split("\n"), 1) if line.endswith("# wrong")}, printed


def test_the_overloads_take_the_keywords_of_fit():
    parameters = inspect.signature(cfimp.fit).parameters.values()
    keywords = {one.name: one.annotation for one in parameters if one.kind is one.KEYWORD_ONLY}
    assert FitOptions.__annotations__ | {"reference": object, "visit": str | None} == keywords


def test_load_refuses_a_fit_of_a_kind_that_was_not_expected(tmp_path):
    path = cfimp.fit("y ~ w | x1", trial(200)[0], **QUICK).save(tmp_path / "one.cfimp")
    assert cfimp.load(path, expect=cfimp.Fit).n == 200
    with pytest.raises(cfimp.CfimpError, match=r"holds a cfimp\.Fit\."):
        cfimp.load(path, expect=cfimp.ArmsFit)
    with pytest.raises(cfimp.CfimpError, match="expect must be"):
        cfimp.load(path, expect="Fit")
