"""Checks and encoding of a data frame, for fitting and for prediction."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest

from cfimp.base.errors import CfimpError
from cfimp.columns.factors import MAX_LEVELS
from cfimp.designs.build import build_study
from cfimp.designs.kinds import Question
from cfimp.study.new_rows import encode_new

from small_study import DATA, ROW, N, cycle, study_of


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"w": 1}, {}, "only one value"),
        ({"w": np.nan}, {}, "no values"),
        ({"y": 2.5}, {}, "constant"),
        ({"y": np.nan}, {}, "120 rows lack the outcome"),
        ({"y": DATA.y * 1e200}, {}, "too extreme"),
        ({"y": cycle(["dead", "alive"])}, {}, "which level is the event"),
        (
            {"y": DATA.y.mask(ROW == 7, np.inf)},
            {},
            r"'y' is infinite in 1 row \(index 7\)",
        ),
        ({"age": DATA.k.mask(ROW == 7, -np.inf)}, {}, "'age' is infinite"),
        ({"w": ROW < 3}, {}, "Too few rows in an arm.* 3 of"),
        ({"w": np.where(ROW < 3, ROW + 1, 0)}, {}, "Too few rows for the dose"),
        ({"age": 1, "site": None}, {}, "No modifier varies"),
        ({"age": cycle([[1], [2]])}, {}, "not numbers, text"),
        ({"age": cycle([0, 10**400])}, {}, "too large"),
        ({"age": DATA.k * 1j}, {}, "not numbers, text"),
        ({"w": cycle([1, 2])}, {}, "contrast="),
        ({"w": cycle(["drug", "placebo"])}, {}, "contrast="),
        ({"w": cycle(["A", "B", "C"])}, {}, "contrast="),
        ({}, {"contrast": (1, 2)}, "contrast names '2'"),
        ({}, {"contrast": (1, 1.0)}, "twice"),
        ({}, {"contrast": "10"}, "pair"),
        ({"k": -DATA.k}, {"weights": "k"}, "negative"),
        ({"k": 0}, {"weights": "k"}, "all zero"),
        ({}, {"weights": "site"}, "must hold numbers"),
        ({}, {"weights": DATA.k}, "name of a column"),
        ({}, {"cluster": "sites"}, "Did you mean 'site'"),
        ({}, {"cluster": "site"}, "Too few clusters"),
        ({"k": DATA.w * ROW}, {"cluster": "k"}, "single cluster"),
        ({}, {"propensity": 1}, "between 0 and 1"),
        ({}, {"propensity": "k"}, "between 0 and 1"),
        ({"w": DATA.k}, {"propensity": 0.5}, "dose"),
    ],
)
def test_errors_name_their_cause(columns, options, message):
    with pytest.raises(CfimpError, match=message):
        study_of(options=options, **columns)


def test_empty_frames_and_duplicate_columns():
    with pytest.raises(CfimpError, match="0 rows"):
        build_study("y ~ w | age", DATA.head(0))
    with pytest.raises(CfimpError, match="Columns 3 and 5 are both named 'age'"):
        build_study("y ~ w | age", DATA.rename(columns={"k": "age"}))


def test_missing_outcomes_are_counted_by_arm_and_missing_covariates_stay():
    drop = {"question": Question(missing_outcome="drop")}
    study = study_of(
        options=drop, y=DATA.y.mask(ROW < 13), w=DATA.w.mask(ROW == 0), age=DATA.age.mask(ROW > 99)
    )
    assert study.left_out == {"missing treatment": 1, "missing outcome": 12}
    assert study.provenance.left_out_by_arm == {"1": 6, "0": 6}
    assert (study.n_read, study.index.tolist(), np.isnan(study.X).sum()) == (
        N,
        list(range(13, N)),
        20,
    )


def test_zero_weights_equal_leaving_rows_out():
    data = DATA.assign(
        k=DATA.k.mask(DATA.site == "east", 0),
        y=DATA.y.mask(ROW == 2, np.inf),
        g=ROW % 9,
    )
    zeroed, absent = (
        build_study("scale(y) ~ w | scale(age) + site", frame, weights="k", cluster="g")
        for frame in (data, data[data.k > 0])
    )
    assert zeroed.provenance.checksum == absent.provenance.checksum != study_of().provenance.checksum
    assert zeroed.left_out == {"zero weight": 40}


def test_long_cluster_identifiers_stay_apart():
    np.testing.assert_array_equal(
        study_of(k=2**60 + ROW // 4, options={"cluster": "k"}).sampling.cluster, ROW // 4
    )


@pytest.mark.parametrize("dtype", [object, "str"])
def test_a_numeric_column_with_stray_text_is_never_silently_a_factor(dtype):
    age = DATA.age.astype(object).mask(ROW == 4, "<5").mask(ROW == 9, "unknown").astype(dtype)
    with pytest.raises(
        CfimpError,
        match=r"'age' holds numbers, but '<5', 'unknown' in 2 rows \(index 4, 9\)",
    ):
        study_of(age=age)
    assert "<5" in study_of("y ~ w | C(age)", age=age).names.columns[0].levels


def test_numbers_as_text():
    study = study_of(age=cycle([" 1.5", "2", "NA"]))
    np.testing.assert_array_equal(study.X[:3, 0], [1.5, 2, np.nan])
    assert "read as numbers" in study.notes[0]
    assert study_of(age=cycle(["01", "02"])).names.columns[0].levels == ("01", "02")
    with pytest.raises(CfimpError, match="numbers written as text"):
        study_of(age=[f"{i},5" for i in ROW])


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_spellings_of_one_level_are_merged(dtype):
    study = study_of(
        site=cycle(["Male", "male", "male ", "Male", "None"], dtype),
        w=cycle(["Yes", "yes", "no"]),
    )
    assert (study.names.columns[1].levels, study.contrast) == (
        ("Male", "None"),
        ("Yes", "no"),
    )
    assert sum("one level" in note for note in study.notes) == 2


def test_case_can_matter():
    assert len(study_of(site=cycle(["AA", "Aa", "aa"])).names.columns[1].levels) == 3
    assert study_of("y ~ w | C(site, exact=True)", site=cycle(["Rh", "rh"])).names.columns[0].levels == (
        "Rh",
        "rh",
    )


def test_ordinary_values_get_no_warning():
    assert study_of(age=DATA.age.mask(ROW < 3, 99), site=ROW + 950).provenance.warnings == ()


DATES = [datetime.date(1970, 1, 2), datetime.date(1970, 1, 4), None]
MOMENTS = [datetime.datetime(1970, 1, 2), datetime.datetime(1970, 1, 4), None]


@pytest.mark.parametrize(
    ("cells", "dtype"),
    [
        *(([1, 3, None], t) for t in ("Int8", "Float32", "int64[pyarrow]", "double[pyarrow]", object)),
        ([decimal.Decimal(1), decimal.Decimal(3), None], object),
        *((DATES, t) for t in (object, "date32[pyarrow]", "datetime64[s]")),
        *((MOMENTS, t) for t in ("datetime64[ns, UTC]", "timestamp[us][pyarrow]")),
        (["1970-01-02", "1970-01-04", None], object),
        ([pd.Timedelta(days=1), pd.Timedelta(days=3), None], "timedelta64[ns]"),
    ],
)
def test_numeric_types(cells, dtype):
    if "pyarrow" in str(dtype):
        pytest.importorskip("pyarrow")
    study = study_of(age=cycle(cells, dtype))
    assert study.names.columns[0].levels is None
    np.testing.assert_array_equal(study.X[:3, 0], [1, 3, np.nan])


@pytest.mark.parametrize(
    ("cells", "dtype"),
    [
        *((["b", "a", None], t) for t in (object, "string", "category", "large_string[pyarrow]")),
        *(([True, False, None], t) for t in (object, "boolean", "bool[pyarrow]", "category")),
        ([7, 5, None], "category"),
        (["b", "a", " "], object),
    ],
)
def test_factor_types(cells, dtype):
    if "pyarrow" in str(dtype):
        pytest.importorskip("pyarrow")
    study = study_of(age=cycle(cells, dtype))
    assert study.names.columns[0].levels == (str(cells[1]), str(cells[0]))
    np.testing.assert_array_equal(study.X[:3, 0], [1, 0, np.nan])


@pytest.mark.parametrize("arrow", [False, True])
def test_ordered_factors_keep_their_order(arrow):
    grade = cycle(["high", "low"], pd.CategoricalDtype(["low", "unused", "high"], ordered=True))
    if arrow:
        grade = pd.arrays.ArrowExtensionArray(pytest.importorskip("pyarrow").array(grade))
    study = study_of(age=grade)
    assert (study.names.columns[0].levels, study.categorical[0]) == (("low", "high"), False)
    assert study.X[:2, 0].tolist() == [1, 0]


def test_the_limit_on_levels():
    data = pd.concat([DATA] * 10).assign(site=[f"s{i}" for i in range(10 * N)])
    assert len(build_study("y ~ w | site", data.head(MAX_LEVELS)).names.columns[0].levels) == MAX_LEVELS
    with pytest.raises(CfimpError, match="1,001 levels; the limit is 1,000"):
        build_study("y ~ w | site", pd.concat([data.head(MAX_LEVELS + 1)] * 2))


def test_an_identifier_is_left_out_of_the_dot_and_refused_by_name():
    data = pd.concat([DATA] * 10).assign(**{"record no": [f"s{i}" for i in range(10 * N)]})
    with pytest.raises(CfimpError, match=r"'record no' looks like an identifier.*delete it"):
        build_study("y ~ w | `record no`", data)
    assert "record no" not in build_study("y ~ w | .", data).variables


def test_headers_labels_and_an_untouched_frame():
    data = DATA.rename(columns={"age": " AGE "}).set_axis(["same"] * N)
    data.attrs = {"labels": {" AGE ": "Age", "y": "Old"}, "notes": ["From the file."]}
    before = data.copy()
    study = build_study("y ~ w | age + . - k", data, labels={"y": "New"})
    assert study.provenance.checksum == study_of().provenance.checksum
    assert (study.label("age"), study.label("y"), study.label("site")) == (
        "Age",
        "New",
        "site",
    )
    assert study.notes == ("From the file.", "'age' is taken to be the column ' AGE '.")
    pd.testing.assert_frame_equal(data, before)
    assert data.attrs == before.attrs


def test_new_rows_are_encoded_as_the_fitted_ones():
    study = study_of("y ~ w | scale(age) + C(age) + . | k")
    new = DATA.loc[[5, 2], ["site", "age"]].assign(extra=1, site=" EAST").astype({"age": float})
    np.testing.assert_array_equal(encode_new(study, new), study.X[[5, 2], :3])
    assert encode_new(study, DATA.head(0)).shape == (0, 3)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("site", {"site": ["west", "east"]}, "levels that the fit has not seen, 'west'"),
        ("age", {"age": None}, "'age' has no value in 2 rows"),
        ("I(site == 'east')", {"site": np.nan}, "no value"),
    ],
)
def test_surprises_in_new_rows_are_named(formula, change, message):
    with pytest.warns(UserWarning, match=message):
        assert encode_new(study_of(f"y ~ w | {formula}"), DATA.head(2).assign(**change))[0, 0] == np.inf


def test_unusable_new_rows():
    with pytest.raises(CfimpError, match="no column 'age'"):
        encode_new(study_of("y ~ w | ."), DATA.drop(columns="age"))
    with pytest.raises(CfimpError, match="was a number"):
        encode_new(study_of(), DATA.assign(age="old"))
