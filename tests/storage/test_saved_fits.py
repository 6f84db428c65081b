"""Saving and loading, and files that are not what was saved."""

import copy
import pickle
import subprocess
import sys
import zipfile
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_index_equal

import cfimp
from cfimp import CfimpError
from cfimp.storage import archive

TABLES = ("importance", "decomposition", "heterogeneity", "ate", "balance", "sensitivity", "predict")
TABLES += ("interactions", "variation", "learners", "targeting")


def make_data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(200, 3)), columns=["âge", "b", "c"]).round(2)
    frame["site"] = rng.choice(["north", "south"], 200)
    frame["arm"] = rng.choice(["drug", "placebo"], 200)
    frame["y"] = frame.c + (frame.arm == "drug") * (1 + 2 * frame["âge"]) + rng.normal(0, 0.3, 200)
    frame.loc[:9, "b"], frame.loc[195:, "y"] = np.nan, np.nan
    return frame.assign(k=rng.uniform(1, 2, 200), school=np.arange(200) // 4)


def fit_everything(data):
    return cfimp.fit(
        "y ~ arm | scale(âge) + (b + site) | c",
        data,
        trees=100,
        contrast=("drug", "placebo"),
        weights="k",
        cluster="school",
        propensity=0.5,
        labels={"y": "Вес"},
    )


@pytest.fixture(scope="module")
def fit():
    return fit_everything(make_data())


def rewritten(path, document, arrays):
    path.write_bytes(archive.pack(document, arrays, ""))
    return path


@pytest.fixture
def path(fit, tmp_path):
    return fit.save(tmp_path / "study.cfimp")


@pytest.mark.slow
def test_saving_a_loaded_fit_gives_the_same_file(path, tmp_path):
    assert cfimp.load(path).save(tmp_path / "again.cfimp").read_bytes() == path.read_bytes()


@pytest.mark.slow
def test_a_new_process_gives_the_same_tables_predictions_and_report(fit, path, tmp_path):
    new = make_data().tail(20)
    code = """if True:
        import pickle, sys, cfimp
        loaded, (tables, new) = cfimp.load(sys.argv[1]), pickle.load(sys.stdin.buffer)
        loaded.report(sys.argv[2])
        results = [getattr(loaded, table)() for table in tables]
        pickle.dump((results, loaded.predict(new), str(loaded.summary())), sys.stdout.buffer)
    """
    command = [sys.executable, "-c", code, path, tmp_path / "loaded.html"]
    done = subprocess.run(command, input=pickle.dumps((TABLES, new)), stdout=subprocess.PIPE, check=True)
    tables, predictions, summary = pickle.loads(done.stdout)
    for name, table in zip(TABLES, tables, strict=True):
        assert_frame_equal(table, getattr(fit, name)(), check_exact=True)
    assert_frame_equal(predictions, fit.predict(new), check_exact=True)
    assert summary == fit.summary()
    assert (tmp_path / "loaded.html").read_bytes() == fit.report(tmp_path / "fitted.html").read_bytes()


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"p{k % 150}" for k in range(200)], name="id"),
        pd.Index(np.arange(200) / 3),
        pd.to_datetime(np.arange(200) ** 2, unit="D"),
        pd.MultiIndex.from_product([["a", "b"], range(100)], names=["wave", None]),
    ],
)
def test_row_labels_of_a_dose_without_inference(index, tmp_path):
    fit = cfimp.fit(
        "y ~ c | b + site", make_data().set_axis(index), trees=100, centering="forest", inference=False
    )
    loaded = cfimp.load(fit.save(tmp_path / "dose.cfimp"))
    assert_index_equal(loaded.predict().index, index)
    assert not loaded.inference
    assert loaded.summary() == fit.summary()


@pytest.mark.slow
def test_truncated_and_corrupted_files(path):
    intact, rng = path.read_bytes(), np.random.default_rng(0)
    assert cfimp.load(path).n == 200
    for length in (0, 10, len(intact) // 2, len(intact) - 1):
        path.write_bytes(intact[:length])
        with pytest.raises(CfimpError, match="damaged"):
            cfimp.load(path)
    for at in [*rng.integers(len(intact), size=100), *range(len(intact) - 150, len(intact))]:
        changed = bytearray(intact)
        changed[at] ^= rng.integers(1, 256)
        path.write_bytes(changed)
        with suppress(CfimpError):  # a changed date, say, is harmless
            assert cfimp.load(path).save(path).read_bytes() == intact


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [(b'"version": 4', b'"version": 5', "Upgrade"), (b'"seed": 0', b'"seed": 1', "checksum")],
)
def test_edited_and_newer_files(path, old, new, cause):
    with zipfile.ZipFile(path) as file:
        members = {name: file.read(name) for name in file.namelist()}
    with zipfile.ZipFile(path, "w") as file:
        for name, content in members.items():
            file.writestr(name, content.replace(old, new))
    with pytest.raises(CfimpError, match=cause):
        cfimp.load(path)


def test_absent_and_oversized_files(path, monkeypatch):
    with pytest.raises(CfimpError, match="no file"):
        cfimp.load(path.parent)
    monkeypatch.setattr(archive, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(CfimpError, match="the limit is 1,000"):
        cfimp.load(path)


def test_a_formula_that_is_not_the_formula_language_is_refused(path):
    document, arrays = archive.unpack(path, "")
    document["names"]["formula"] = "y ~ arm | I([k for k in b])"
    with pytest.raises(CfimpError, match="altered"):
        cfimp.load(rewritten(path, document, arrays))


@pytest.mark.slow
def test_wrong_contents_under_a_right_checksum_give_results_or_our_error(path):
    document, arrays = archive.unpack(path, "")
    assert cfimp.load(rewritten(path, document, arrays)).n == 200
    rng, answered = np.random.default_rng(0), 0
    for trial in range(200):
        changed, numbers = copy.deepcopy(document), {name: array.copy() for name, array in arrays.items()}
        if trial % 4:
            value = changed
            while isinstance(value, dict | list) and value and (value is changed or rng.random() < 0.85):
                keys = list(value) if isinstance(value, dict) else range(len(value))
                parent, key = value, keys[rng.integers(len(keys))]
                value = parent[key]
            parent[key] = [None, -1, 0, 7, 0.5, "x", [], {}, True][rng.integers(9)]
        else:
            name = rng.choice([name for name in numbers if len(numbers[name])])
            numbers[name][rng.integers(len(numbers[name]))] = rng.choice([np.nan, np.inf, -1, 0.5, 1e300])
            numbers[name] = numbers[name][: rng.choice([None, None, -1, 0])]
        with suppress(CfimpError):
            loaded = cfimp.load(rewritten(path, changed, numbers))
            for method in (loaded.importance, loaded.decomposition, loaded.ate, loaded.predict):
                method()
            answered += 1
    assert 0 < answered < 200  # some changes are harmless, and some are not


@pytest.mark.parametrize(
    "index",
    [pd.RangeIndex(200), pd.date_range("2020-01-01", periods=200, tz="UTC"), pd.interval_range(0, 200)],
)
def test_a_pickle_names_no_module_and_keeps_any_row_labels(index):
    fit = cfimp.fit("y ~ c | b", make_data().set_axis(index), trees=100, centering="forest", inference=False)
    pickled = pickle.dumps(fit)
    assert b"cfimp." not in pickled
    assert_frame_equal(pickle.loads(pickled).predict(), fit.predict(), check_exact=True)
