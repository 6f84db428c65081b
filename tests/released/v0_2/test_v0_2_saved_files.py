"""What users saved with release 0.2.0 opens whole, and with its numbers, in every later release.

The files in data/ are never regenerated. A failure here is mended in the package.
"""

import hashlib
import html
import json
import pickle
import subprocess
import sys

import pandas as pd
import pytest
from v0_2_records import HERE, NEW_ROWS, assert_recorded, numbers, open_file, recorded
from v0_2_studies import KINDS

import cfimp

FORESTS = {"causal-forest": cfimp.CausalForest, "regression-forest": cfimp.RegressionForest}

FRESH_PROCESS = """
import json, pathlib, pickle, sys

folder, names = pathlib.Path(sys.argv[1]), sys.argv[2:]
assert "cfimp" not in sys.modules
loaded = {name: pickle.loads((folder / "data" / f"{name}.pickle").read_bytes()) for name in names}

sys.path += [str(folder), str(folder.parent)]
from v0_2_records import numbers

json.dump({name: numbers(name, thing) for name, thing in loaded.items()}, sys.stdout)
"""


def assert_is_the_fit(fit, kind):
    assert isinstance(fit, cfimp.ArmsFit if kind == "arms" else cfimp.Fit)
    assert_recorded(numbers(kind, fit), kind)


def test_the_frozen_files_are_as_the_release_left_them():
    for line in (HERE / "SHA256SUMS").read_text(encoding="utf-8").splitlines():
        digest, name = line.split()
        assert hashlib.sha256((HERE / name).read_bytes()).hexdigest() == digest, name


# The pickles are asked for theirs in a fresh process, below.
@pytest.mark.parametrize("kind", KINDS)
def test_a_saved_fit_has_its_numbers(kind):
    assert_is_the_fit(open_file(f"{kind}.cfimp"), kind)


@pytest.mark.parametrize("ending", ["cfimp", "pickle"])
@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_can_be_saved_and_pickled_again(kind, ending, tmp_path):
    def saved(fit):
        return cfimp.load(fit.save(tmp_path / "again.cfimp"))

    def pickled(fit):
        return pickle.loads(pickle.dumps(fit))

    fit = open_file(f"{kind}.{ending}")
    assert_is_the_fit(pickled(saved(fit)) if ending == "cfimp" else saved(pickled(fit)), kind)


# The .cfimp files write their reports in test_v0_2_templates.py.
@pytest.mark.parametrize("kind", KINDS)
def test_a_fit_writes_its_summary_and_report(kind, tmp_path):
    fit, study = open_file(f"{kind}.pickle"), recorded(kind)["study"]
    assert study["formula"] in fit.summary()
    page = html.unescape(fit.report(tmp_path / "study.html").read_text(encoding="utf-8"))
    names = {"survival": ["relapse"], "arms": ["aspirin"], "dose": ["pressure", "daily dose"]}.get(kind, [])
    for text in (study["formula"], str(study["n"]), *names, "</html>"):
        assert text.lower() in page.lower()


@pytest.mark.parametrize("name", [*FORESTS, "parts", "errors"])
def test_another_pickle_has_its_numbers_and_can_be_pickled_again(name):
    thing = open_file(f"{name}.pickle")
    for copy in (pickle.loads(pickle.dumps(thing)), thing):
        assert isinstance(copy, FORESTS.get(name, dict))
        assert_recorded(numbers(name, copy), name)


@pytest.mark.parametrize("name", FORESTS)
def test_a_forest_remembers_its_columns(name):
    forest, rows = open_file(f"{name}.pickle"), pd.DataFrame(NEW_ROWS).assign(site=0)
    assert list(forest.feature_names_in_) == ["x1", "x2", "site"]
    with pytest.raises(cfimp.CfimpError):
        forest.predict(rows[["x2", "x1", "site"]])


def test_loose_parts_are_of_their_public_classes():
    parts = open_file("parts.pickle")
    assert isinstance(parts["summary"], str)
    assert {type(caveat) for caveat in parts["caveats"]} == {cfimp.Caveat}
    for name in ("policy of two arms", "policy of several arms", "policy that was asked for its value"):
        assert isinstance(parts[name], cfimp.Policy)
        assert all(str(arm) in str(parts[name]) for arm in recorded("parts")[name]["rules"]["columns"]["arm"])


# The first pickle decides which module a process imports first.
@pytest.mark.parametrize(
    "names", [KINDS, (*FORESTS,), ("parts",), ("errors",)], ids=["fits", "forests", "parts", "errors"]
)
def test_pickles_open_in_a_process_that_has_not_imported_cfimp(names):
    command = [sys.executable, "-c", FRESH_PROCESS, HERE, *names]
    found = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
    for name in names:
        assert_recorded(found[name], name)
