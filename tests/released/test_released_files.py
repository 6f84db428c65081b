"""What users saved or pickled with a release opens, with every value that it stored, in each later one.

The files are never made again, and a failure here is mended in the package. Those in data/ are of release
0.1.0. Beside each is a record of its values. The two first releases also recorded much that is derived, which
is not read.
"""

import hashlib
import json
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from stored_values import NEW_ROWS, SETTINGS, SHARES, STUDY, abridged, members, plain, stored

import cfimp
from cfimp.storage.old_modules import NAMED

HERE = Path(__file__).parent
FILES = [
    str(path.relative_to(HERE))
    for ending in ("cfimp", "pickle")
    for path in sorted(HERE.rglob(f"*.{ending}"))
]
OTHERS = ("forest", "parts", "errors", "policies", "validations", "model")
FITS = [name for name in FILES if not any(other in name for other in OTHERS)]


def opened(name):
    return cfimp.load(HERE / name) if name.endswith(".cfimp") else pickle.loads((HERE / name).read_bytes())


def recorded(name):
    return json.loads((HERE / name).with_suffix(".json").read_text(encoding="utf-8"))


def assert_same(found, record, where=""):
    if isinstance(record, dict):
        for key in record.keys() - {"derived"}:
            assert_same(found[key], record[key], f"{where}/{key}")
    elif isinstance(record, list):
        assert len(found) == len(record), where
        for k, (item, value) in enumerate(zip(found, record, strict=True)):
            assert_same(item, value, f"{where}/{k}")
    else:
        assert found == (pytest.approx(record, 1e-9, 1e-12) if isinstance(record, float) else record), where


def assert_members(thing, record, names, shorten):
    names = [name for name in names if name in record]
    assert_same(shorten(plain(members(thing, names))), {name: record[name] for name in names})


def assert_early_fit(fit, record, new_rows, shorten):
    parts, tables = record.get("parts", record), record["tables"]
    assert_members(fit.study, parts["study"], STUDY, shorten)
    assert_members(fit.centering, parts["centering"], ("y_hat", "w_hat", "w_variance"), shorten)
    assert_members(
        fit, record["fit"], ("effects", "predicted_effects", "forest_noise", "call", "versions"), shorten
    )
    importance, new = tables["importance"], pd.DataFrame(new_rows)
    shares = {name: values for name, values in importance["columns"].items() if name in SHARES}
    assert_same(plain(fit.importance().loc[importance["index"]])["columns"], shares)
    assert_same(plain(fit.predict(new)["estimate"]), tables["predict new rows"]["columns"]["estimate"])


def assert_early_part(name, part, record, shorten):
    kind = name.split()[0]
    if kind == "caveats":
        assert [members(caveat, record[0]) for caveat in part] == record
    elif kind == "summary":
        assert {"text": str(part), "repr": repr(part), "html": part._repr_html_()} == record
    elif kind == "error":
        assert str(part) == record["text"]
        assert record["caught by"] == [
            k.__name__ for k in (cfimp.CfimpError, TypeError, KeyError) if isinstance(part, k)
        ]
    elif kind == "policy":
        assert_same(plain(part.rules)["columns"], record["rules"]["columns"])
        assert_same(shorten(plain(part.predict())), record["own rows"])
        assert part.predict(pd.DataFrame(NEW_ROWS)).tolist() == record["new"]
        assert np.isfinite(part.value()["std_error"]).all()
    else:
        names = {"study": STUDY, "scores": ("effect", "weights", "tau", "y_hat"), "settings": SETTINGS}
        assert_members(part, record, names.get(kind, ("y_hat", "w_hat", "w_variance")), shorten)


def assert_early(name, thing, record):
    """The first release recorded whole vectors, and the second abridged them."""
    is_first = "numbers" in record
    new_rows, record = (record["new_rows"], record["numbers"]) if is_first else (NEW_ROWS, record)
    shorten = (lambda values: values) if is_first else abridged
    if isinstance(thing, cfimp.ArmsFit):
        for arm, fit in thing.items():
            assert_early_fit(fit, record["arms"][arm], new_rows, shorten)
    elif isinstance(thing, cfimp.Fit):
        assert_early_fit(thing, record, new_rows, shorten)
    elif "forest" in name:
        names = (*SETTINGS, "categorical", "oob_prediction_", "split_frequency_", "y_hat_", "oob_std_error_")
        assert_members(thing, record, names, shorten)
        new = pd.DataFrame(new_rows if is_first else new_rows | {"site": [0, 1, 2]}, dtype=float)
        assert_same(plain(thing.predict(new)), record["predict"])
    else:
        if is_first:
            thing = dict(
                zip(("study", "scores", "centering", "settings", "caveats", "summary"), thing, strict=True)
            )
        for key, part in thing.items():
            assert_early_part(key, part, (record | record.get("parts", {}))[key], shorten)


def assert_recorded(name, thing):
    if name.startswith(("data", "v0_2")):
        assert_early(name, thing, recorded(name))
    else:
        assert_same(stored(thing, NEW_ROWS), recorded(name))


def modules_named(pickled):
    texts = (value for _, value, _ in pickletools.genops(pickled) if isinstance(value, str))
    return {text for text in texts if text.startswith("cfimp") and text.replace(".", "_").isidentifier()}


def test_the_frozen_files_are_as_their_releases_left_them():
    listed = set()
    for sums in HERE.rglob("SHA256SUMS"):
        for digest, name in map(str.split, sums.read_text(encoding="utf-8").splitlines()):
            assert hashlib.sha256((sums.parent / name).read_bytes()).hexdigest() == digest, name
            listed.add(sums.parent / name)
    assert {HERE / name for name in FILES} <= listed


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_each_stored_value_comes_back_and_can_be_stored_again(name, tmp_path):
    thing = opened(name)
    assert_recorded(name, thing)
    again = (
        cfimp.load(thing.save(tmp_path / "a.cfimp"))
        if name.endswith(".cfimp")
        else pickle.loads(pickle.dumps(thing))
    )
    assert type(again) is type(thing)
    assert_recorded(name, again)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [name for name in FITS if name.endswith(".cfimp") or name.startswith("data")]
)
def test_a_fit_gives_its_summary_and_report(name, tmp_path):
    fit = opened(name)
    assert fit.study.formula in fit.summary()
    page = fit.report(tmp_path / "study.html").read_text(encoding="utf-8")
    assert str(fit.n) in page and "</html>" in page


@pytest.mark.parametrize(
    ("name", "fault"), [("data/dose", "A curved response"), ("v0_2/data/dose", "A confounder with gaps")]
)
def test_a_fault_of_a_saved_fit_is_told_once_however_often_it_is_saved(name, fault, tmp_path):
    fit = opened(f"{name}.cfimp")
    for told in (fit, cfimp.load(fit.save(tmp_path / "again.cfimp"))):
        assert [caveat.level for caveat in told.caveats if fault in caveat.message] == ["warning"]


@pytest.mark.slow
def test_rules_and_validations_still_give_their_tables(tmp_path):
    policies, validations = (f"v0_3/data/{name}.pickle" for name in ("policies", "validations"))
    for name, policy in opened(policies).items():
        estimate, error = recorded(policies)[name]["derived"]["value"]["treat_none"].values()
        assert policy.value()["estimate"]["treat_none"] == pytest.approx(estimate, abs=error)
    for name, validation in opened(validations).items():
        was = pd.DataFrame(recorded(validations)[name]["derived"]["calibration"]).astype(float).T
        np.testing.assert_array_less(
            abs(validation.calibration()["estimate"].to_numpy() - was.estimate), was.std_error
        )
        assert validation.verdict in validation.summary()
    assert validation.report(tmp_path / "validation.html").stat().st_size


@pytest.mark.slow
def test_a_pickle_made_today_names_only_classes_whose_fields_are_plain():
    plain_fields = {"forest.estimators", "forest.settings", "learn.centering", "text.caveats", "text.summary"}
    for name in (name for name in FILES if name.startswith("v0_3") and name.endswith(".pickle")):
        assert modules_named((HERE / name).read_bytes()) <= {"cfimp", *NAMED}
        assert modules_named(pickle.dumps(opened(name))) <= {"cfimp", *(f"cfimp.{m}" for m in plain_fields)}


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["data/trial", "data/causal-forest", "v0_2/data/errors", "v0_2/data/parts", "v0_3/data/validations"],
)
def test_a_pickle_opens_in_a_process_that_has_not_imported_cfimp(name):
    code = "import pickle, sys; pickle.dump(pickle.load(open(sys.argv[1], 'rb')), sys.stdout.buffer)"
    done = subprocess.run(
        [sys.executable, "-c", code, HERE / f"{name}.pickle"], stdout=subprocess.PIPE, check=True
    )
    assert_recorded(f"{name}.pickle", pickle.loads(done.stdout))
