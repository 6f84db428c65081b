"""Every public call states its parameters and result and has an example, and every example runs."""

import doctest
import importlib
import inspect
import re
import textwrap
from pathlib import Path

import joblib
import pandas as pd
import pytest

import cfimp

from support import public_calls

ROOT = Path(cfimp.__file__).parents[1]
FILES = sorted(file for file in ROOT.glob("cfimp/**/*.py") if ">>>" in file.read_text(encoding="utf-8"))
MODULES = [".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__") for file in FILES]


def entries(call, section):
    """Return the unindented lines of one numpydoc section."""
    _, *parts = re.split(r"^ *(\w+)\n *-{3,}\n", call.__doc__ or "", flags=re.MULTILINE)
    text = dict(zip(parts[::2], parts[1::2], strict=True)).get(section, "")
    return [line for line in textwrap.dedent(text).splitlines() if line[:1].strip()]


@pytest.mark.parametrize(
    "call", [*public_calls(), cfimp.CausalForest, cfimp.RegressionForest], ids=lambda call: call.__qualname__
)
def test_a_public_call_states_its_parameters_and_result(call):
    listed = [
        name.strip(" *") for line in entries(call, "Parameters") for name in line.split(":")[0].split(",")
    ]
    assert sorted(listed) == sorted(inspect.signature(call).parameters.keys() - {"self"})
    assert inspect.isclass(call) or entries(call, "Returns")


def test_every_public_call_has_an_example():
    calls = [*public_calls(), *filter(inspect.isclass, (getattr(cfimp, name) for name in cfimp.__all__))]
    assert cfimp.Fit.ate in calls
    assert [call.__qualname__ for call in calls if ">>>" not in call.__doc__] == []


@pytest.fixture(scope="module")
def shared_fit():
    """`cfimp.fit`, made once for each formula, contents of a frame, and options."""
    fit, fits = cfimp.fit, {}

    def shared(formula, data, **options):
        if not isinstance(data, pd.DataFrame):  # a path says nothing of its file's contents
            return fit(formula, data, **options)
        key = joblib.hash((formula, data, options))
        if key not in fits:
            fits[key] = fit(formula, data, **options)
        return fits[key]

    return shared


@pytest.mark.slow
@pytest.mark.parametrize("name", MODULES)
def test_examples_run(name, tmp_path, monkeypatch, shared_fit):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cfimp, "fit", shared_fit)
    module = importlib.import_module(name)
    failed, tried = doctest.testmod(module, extraglobs={"cfimp": cfimp}, optionflags=doctest.ELLIPSIS)
    assert tried > 0
    assert failed == 0
