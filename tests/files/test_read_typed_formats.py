"""Formats that carry their own types, each written by a library and read back."""

import datetime
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata

import cfimp
from cfimp.files.read import READERS, as_frame

# FRAME with the dates below. R's haven wrote the SAS file, xlwt the .xls, and odfpy the .ods.
SAMPLES = Path(__file__).parent / "data"
VISITS = pd.to_datetime(["2024-01-15", "2023-11-02", "2024-03-28"])
FRAME = pd.DataFrame({"age": [42.0, np.nan, 36.0], "sex": [2, 1, 2], "city": ["Oslo", "", "Rome"]})
LABELS = {"age": "Age (years)"}
SEX = {"sex": {1: "Male", 2: "Female"}}


def write_stata(path):
    FRAME.to_stata(path, write_index=False, variable_labels=LABELS, value_labels=SEX)


def write_spss(path):
    pyreadstat.write_sav(FRAME, path, column_labels=LABELS, variable_value_labels=SEX)


def write_compressed_spss(path):
    pyreadstat.write_sav(FRAME, path, column_labels=LABELS, variable_value_labels=SEX, compress=True)


def write_transport(path):
    pyreadstat.write_xport(FRAME, path, column_labels=LABELS)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "write", "sex"),
    [
        ("a.dta", write_stata, ["Female", "Male", "Female"]),
        ("a.sav", write_spss, ["Female", "Male", "Female"]),
        ("a.zsav", write_compressed_spss, ["Female", "Male", "Female"]),
        ("a.xpt", write_transport, [2, 1, 2]),
    ],
)
def test_labels_and_missing_values_arrive(tmp_path, name, write, sex):
    write(tmp_path / name)
    frame = cfimp.read(tmp_path / name)
    assert frame.attrs["labels"] == LABELS
    assert frame["sex"].tolist() == sex
    assert frame["city"].isna().tolist() == [False, True, False]
    np.testing.assert_array_equal(frame["age"], FRAME["age"])
    assert cfimp.read(tmp_path / name, value_labels=False)["sex"].tolist() == [2, 1, 2]


@pytest.mark.parametrize("name", ["study.sas7bdat", "study.xls", "study.ods"])
def test_formats_that_the_test_libraries_cannot_write(name):
    frame = cfimp.read(SAMPLES / name)
    expected = FRAME.assign(city=["Oslo", np.nan, "Rome"], visit=VISITS)
    pd.testing.assert_frame_equal(frame, expected, check_dtype=False)
    assert frame.attrs["labels"] == (LABELS if name.endswith("sas7bdat") else {})


@pytest.mark.slow
def test_the_programs_own_missing_codes_are_missing(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"x": [1.0, -9.0]}), tmp_path / "a.sav", missing_ranges={"x": [-9]})
    pyreadstat.write_dta(
        pd.DataFrame({"x": [1.0, "a"]}), tmp_path / "a.dta", missing_user_values={"x": ["a"]}
    )
    for name in ("a.sav", "a.dta"):
        np.testing.assert_array_equal(cfimp.read(tmp_path / name)["x"], [1, np.nan])


@pytest.mark.slow
def test_value_labels_neither_merge_codes_nor_turn_numbers_into_a_factor(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"age": [30, 99, 41], "stage": [3, 1, 2]}),
        tmp_path / "a.sav",
        variable_value_labels={"age": {99: "Refused"}, "stage": {1: "Mild", 2: "Bad", 3: "Bad"}},
        variable_measure={"stage": "ordinal"},
    )
    frame = cfimp.read(tmp_path / "a.sav")
    assert frame["age"].tolist() == [30, 99, 41]
    assert "99 = Refused" in frame.attrs["notes"][0]
    assert frame["stage"].dtype == pd.CategoricalDtype(["Mild", "Bad (2)", "Bad (3)"], ordered=True)
    assert cfimp.read(tmp_path / "a.sav", missing=[99, 1]).isna().sum().tolist() == [1, 1]


def test_r_factors_and_missing_values(tmp_path):
    written = pd.DataFrame(
        {
            "dose": [1.5, np.nan, 3.0],
            "count": pd.array([1, None, 3], dtype="Int32"),
            "arm": pd.Categorical(["b", None, "a"], categories=pd.Index(["b", "a"], dtype=object)),
            "city": pd.array(["Zürich", None, "NA"], dtype="string[python]"),
        }
    )
    rdata.write_rds(tmp_path / "a.rds", written)
    frame = cfimp.read(tmp_path / "a.rds")
    assert frame.iloc[1].isna().all()
    assert frame.iloc[[0, 2]].to_numpy().tolist() == [[1.5, 1, "b", "Zürich"], [3, 3, "a", "NA"]]
    assert frame["arm"].cat.categories.tolist() == ["b", "a"]


def test_r_dates_and_haven_labels(tmp_path):
    """The file is R's ASCII serialization, spelled out, since no Python library writes these classes."""

    def text(*words):
        return [16, len(words), *(part for word in words for part in (262153, len(word), word))]

    def attributes(**pairs):
        tagged = ([1026, 1, 262153, len(name), name, *value] for name, value in pairs.items())
        return [*(part for pair in tagged for part in pair), 254]

    codes = [526, 2, 1, 2, *attributes(names=text("Male", "Female"))]
    sex = [782, 2, 2, 1, *attributes(label=text("Sex"), labels=codes, **{"class": text("haven_labelled")})]
    visit = [782, 2, 19737, "NA", *attributes(**{"class": text("Date")})]
    table = attributes(names=text("sex", "visit"), **{"class": text("tbl_df", "data.frame")})
    parts = ["A", 2, 262914, 131840, 787, 2, *sex, *visit, *table]
    (tmp_path / "a.rds").write_bytes("".join(f"{part}\n" for part in parts).encode())
    frame = cfimp.read(tmp_path / "a.rds")
    assert frame["sex"].tolist() == ["Female", "Male"]
    assert frame["visit"].tolist() == [pd.Timestamp(2024, 1, 15), pd.NaT]
    assert frame.attrs["labels"] == {"sex": "Sex"}


def test_an_r_object_that_is_not_a_table(tmp_path):
    rdata.write_rds(tmp_path / "a.rds", np.arange(3.0))
    with pytest.raises(cfimp.CfimpError, match="not hold a data frame"):
        cfimp.read(tmp_path / "a.rds")


def test_parquet_keeps_types_labels_and_a_named_index(tmp_path):
    written = FRAME.astype({"sex": "Int8", "city": "category"})
    written.attrs["labels"] = LABELS
    written.set_index("age").to_parquet(tmp_path / "a.parquet")
    frame = cfimp.read(tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(frame, written)
    assert frame.attrs["labels"] == LABELS


@pytest.mark.parametrize("make", [pl.DataFrame, pl.LazyFrame, pa.table, pa.record_batch])
def test_polars_and_arrow(make):
    columns = {"n": [1, None], "x": [0.5, None], "s": ["a", None], "b": [True, None]}
    frame = as_frame(make(columns | {"d": [datetime.date(2024, 1, 15), None]}))
    assert frame.iloc[0].tolist()[:4] == [1, 0.5, "a", True]
    assert pd.Timestamp(frame["d"][0]) == pd.Timestamp(2024, 1, 15)
    assert frame.iloc[1].isna().all()


def test_a_polars_enum_keeps_its_order():
    frame = as_frame(pl.DataFrame({"x": pl.Series(["high", "low"], dtype=pl.Enum(["low", "high"]))}))
    assert frame["x"].cat.codes.tolist() == [1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", READERS)
def test_a_damaged_file_of_any_format_is_our_error(tmp_path, suffix):
    (tmp_path / f"a{suffix}").write_bytes(np.random.default_rng(0).bytes(4000))
    with pytest.raises(cfimp.CfimpError, match=f"a{suffix}"):
        cfimp.read(tmp_path / f"a{suffix}")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "trials"), [("study.xls", 25), ("study.ods", 5), ("study.sas7bdat", 4)])
def test_changed_bytes_give_a_table_or_our_error(tmp_path, name, trials):
    rng = np.random.default_rng(0)
    for _ in range(trials):
        content = np.fromfile(SAMPLES / name, np.uint8)
        content[rng.integers(len(content), size=8)] = rng.integers(256, size=8)
        content.tofile(tmp_path / name)
        with suppress(cfimp.CfimpError):
            assert len(cfimp.read(tmp_path / name))


def test_a_crash_in_a_parser_does_not_end_the_callers_process(tmp_path, monkeypatch):
    (tmp_path / "python_calamine.py").write_text("import os; os._exit(139)")
    cfimp.read(SAMPLES / "study.xls")  # this process now has the real library, and only a child gets ours
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(cfimp.CfimpError, match="crashed.*damaged"):
        cfimp.read(SAMPLES / "study.xls")


def test_a_transport_file_that_is_cut_short(tmp_path):
    write_transport(path := tmp_path / "a.xpt")
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(cfimp.CfimpError, match="cut short"):
        cfimp.read(path)


def test_a_missing_extra_is_named_with_its_command(tmp_path, monkeypatch):
    write_stata(tmp_path / "a.dta")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(cfimp.CfimpError, match=r'pip install "\.\[stats\]"'):
        cfimp.read(tmp_path / "a.dta")


@pytest.mark.parametrize(
    ("data", "message"),
    [("absent.csv", "no such file"), (".", "folder"), (__file__, "format"), ([1], "list")],
)
def test_what_is_not_data(data, message):
    with pytest.raises(cfimp.CfimpError, match=message):
        as_frame(data)
