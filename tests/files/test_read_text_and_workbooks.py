"""One small study, saved in the ways that people and spreadsheets save it."""

import bz2
import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cfimp
from cfimp.designs.build import build_study
from cfimp.files import request as requests
from cfimp.study.new_rows import encode_new

CSV = """\
id,age,weight,city,visit
1,42,79.04,Zürich,2024-01-15
2,36,1258.6,Besançon,2023-11-02
3,,-56.81,None,2024-03-28
"""
EXPECTED = pd.DataFrame(
    {
        "id": [1, 2, 3],
        "age": [42, 36, np.nan],
        "weight": [79.04, 1258.6, -56.81],
        "city": ["Zürich", "Besançon", "None"],
        "visit": np.array(["2024-01-15", "2023-11-02", "2024-03-28"], dtype="datetime64[us]"),
    }
)
EUROPEAN = CSV.replace(",", ";").replace(".", ",")
SHEET = [
    list(EXPECTED),
    [1, 42, 79.04, "Zürich", datetime.date(2024, 1, 15)],
    [2, 36, 1258.6, "Besançon", datetime.datetime(2023, 11, 2)],
    [3, None, -56.81, "None", datetime.date(2024, 3, 28)],
]


def with_dates(*dates):
    return CSV.replace("2024-01-15", dates[0]).replace("2023-11-02", dates[1]).replace("2024-03-28", dates[2])


SAME = {
    "clean": CSV,
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CSV.encode()),
    "crlf": CSV.replace("\n", "\r\n"),
    "cr": CSV.replace("\n", "\r"),
    "tabs": CSV.replace(",", "\t"),
    "padded": CSV.replace(",", " , "),
    "decomposed accents": CSV.replace("ü", "u\u0308"),
    "decimal comma": EUROPEAN,
    "thousands point": EUROPEAN.replace("1258", "1.258"),
    "thousands space": EUROPEAN.replace("1258", "1\xa0258"),
    "thousands comma": CSV.replace("1258.6", '"1,258.6"'),
    "separator line": "sep=;\n" + EUROPEAN,
    "title": "Our study, wave 1\n\n" + CSV,
    "padded title": "Our study,,,,\n,,,,\n" + CSV,
    "comments": "# Exported, by hand, on a Monday, late\n# Rows: 3\n" + CSV,
    "column groups": "Who,,What,,When\n" + CSV,
    "empty rows": CSV.replace("\n2", "\n\n  \n2") + ",,,,\n",
    "trailing separator": CSV.replace("\n", ",\n"),
    "totals": CSV + "Total,78,1280.83,,\n",
    "several totals": CSV + "Mean (n=3),39,426.9,,\nSD,4.2,723.4,,\n",
    "footnote": CSV + "\nExported from the registry\n",
    "padded footnotes": CSV + "Source: registry,,,,\nin kilograms,,,,\n",
    "joined files": CSV.replace("\n3", "\n\ufeffid,age,weight,city,visit\n3"),
    "spaces": CSV.replace("3,,", "3,NA,").replace(",", "   "),
    "padded quotes": CSV.replace("Zürich,", '"Zürich" ,'),
    "whole lines in quotes": "".join(f'"{line}"\n' for line in EUROPEAN.split()),
    "marks without width": CSV.replace("42", "42\u200b").replace("age", "\u200eage"),
    "typographic minus": CSV.replace("-56", "−56"),
    "accountant's minus": CSV.replace("-56.81", "(56.81)"),
    "full-width digits": CSV.replace("42", "４２"),
    **{
        word: CSV.replace("3,,", f"3,{word},")
        for word in ("NA", ".", "N/A", "#N/A", "#DIV/0!", "#WERT!", ".a", r"\N")
    },
    "day first": with_dates("15/01/2024", "02/11/2023", "28/03/2024"),
    "month first": with_dates("1/15/24", "11/2/23", "3/28/24"),
    "SAS date and time": with_dates("15JAN2024:00:00:00", "02NOV2023:00:00:00", "28MAR2024:00:00:00"),
    "dotted dates": with_dates("15.01.2024", "2.11.2023", "28.03.2024"),
    "month names": with_dates("15 Jan 2024", "02NOV2023", '"March 28, 2024"'),
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="study.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return cfimp.read(tmp_path / name, **options)

    return read


@pytest.fixture
def read_sheets(tmp_path):
    def read_sheets(sheets, edit=lambda book: None, **options):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        edit(book)
        book.save(tmp_path / "study.XLSX")
        return cfimp.read(tmp_path / "study.XLSX", **options)

    return read_sheets


@pytest.mark.parametrize("way", SAME)
def test_every_way_of_saving_gives_the_clean_table(read, way):
    pd.testing.assert_frame_equal(read(SAME[way]), EXPECTED)


@pytest.mark.parametrize(
    ("way", "note"),
    [
        ("cp1252", "Windows-1252"),
        ("title", "Our study"),
        ("totals", "Line 5"),
        ("several totals", "Line 6"),
        ("footnote", "Exported from the registry"),
        ("joined files", "line 4"),
        ("NA", "'NA' read as missing"),
    ],
)
def test_what_was_assumed_or_skipped_is_noted(read, way, note):
    assert note in " ".join(read(SAME[way]).attrs["notes"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("\n,,\n", "empty"),
        ("a,b\n", "no rows of data"),
        ("a,b,c\n1,2,3\n\n4,5\n6,7,8\n", "Line 4 has 2 fields, but the header on line 1 has 3"),
        ("a,b,c\n1,2,3\n4,5,6,\n", "Line 3 has 4 fields"),
        ('a,b\n1,"x\ny"\n2,z,3\n4,z\n', "Line 4 has 3 fields"),
        ('a,b\n1,x\n2,"y\n3,z\n', "Line 3 .* quote"),
        ("1,2\n3,4\n", "not column names"),
        ("a,b\n1,é\n".encode() + b"2,\xe9\n", "Line 3 is not valid in the encoding utf-8"),
        (b"PK\x03\x04\x14\x00\x06\x00", "not a text file"),
        (gzip.compress(CSV.encode())[:-12], "damaged"),
    ],
)
def test_a_faulty_file_is_refused_with_the_place(read, content, message):
    with pytest.raises(cfimp.CfimpError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "message", "options", "first"),
    [
        ("a\tb\n1,234\tx\n", "decimal", {"decimal": ","}, 1.234),
        ("a;b\n1.234;x\n", "decimal", {"decimal": ","}, 1234),
        ("a,b\n01/02/2024,x\n", "dayfirst", {"dayfirst": True}, pd.Timestamp(2024, 2, 1)),
        ("a,b\nkg,cm\n70,180\n", r"skip=\[2\]", {"skip": [2]}, 70),
        ("a,b\nWeight,Height\nkg,cm\n70,180\n", "--skip 2 --skip 3", {"skip": [2, 3]}, 70),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(read, content, message, options, first):
    with pytest.raises(cfimp.CfimpError, match=message):
        read(content)
    assert read(content, **options)["a"][0] == first


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("a,b\n1.234,x\n2.500,y\n", [1.234, 2.5]),
        ("a;b\n1,234;0,5\n2,500;1\n", [1.234, 2.5]),
        ('a,b\n"1,234",0.5\n"2,500",1\n', [1234, 2500]),
        ("a,b\n12%,x\n50 %,y\n", [0.12, 0.5]),
        ('a,b\n"$1,200.50",x\n$3,y\n', [1200.5, 3]),
        ("a,b\n007,x\n7,y\n", ["007", "7"]),
        ("a,b\n9007199254740993,x\n9007199254740992,y\n", ["9007199254740993", "9007199254740992"]),
        ("a,b\n250.0,1\n250.00,2\nV10,3\n", ["250.0", "250.00", "V10"]),
        ("a;b\n1,5;x\n<5;y\n2,5;z\n", ["1.5", "<5", "2.5"]),
        ("a,b\nTRUE,1\nfalse,2\n", [True, False]),
        ("a;b\nWAHR;1\nFALSCH;2\n", [True, False]),
        ("a,b\nAnn,1\nMax,2\n", ["Ann", "Max"]),
        ("a,b\nP 1,1\nP 2,\n", ["P 1", "P 2"]),
        ("a\nNew York\nSan Jose\n", ["New York", "San Jose"]),
        ('a,b\n"1\n2",x\n', ["1\n2"]),
        ("a,b\nMale,1\nMale.,2\n", ["Male", "Male"]),
        ('"a" "b"\n"1" 5 6\n"2" 7 8\n'.replace(" ", "\t"), [5, 7]),
        (",a\n0,x\n1,y\n", ["x", "y"]),
    ],
)
def test_cells_keep_their_meaning(read, content, values):
    assert read(content)["a"].tolist() == values


def zipped(*names):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name in names:
            archive.writestr(name, CSV)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "content"),
    [("a.zip", zipped("a.csv", "__MACOSX/._a.csv")), ("a.bz2", bz2.compress(CSV.encode())), ("a.xls", CSV)],
    ids=["zip", "bz2", "xls"],
)
def test_text_under_other_endings(read, name, content):
    pd.testing.assert_frame_equal(read(content, name), EXPECTED)


def test_an_archive_of_several_files_is_refused(read):
    with pytest.raises(cfimp.CfimpError, match="2 files"):
        read(zipped("a.csv", "b.csv"), "a.zip")


def test_serial_dates_stay_numbers_with_a_note(read):
    frame = read("visit,BirthDate,income,update\n45306,18264,45306,9000\n45232,29221,21000,9500\n")
    assert frame["visit"].tolist() == [45306, 45232]
    visit, birth = frame.attrs["notes"]
    assert "45306 is 2024-01-15" in visit
    assert "18264 is 1950-01-01" in birth


@pytest.mark.slow
@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.lists(st.floats(-1e14, 1e14) | st.just(np.nan), max_size=6),
    st.sampled_from([{}, {"sep": "\t", "na_rep": "NA"}, {"sep": ";", "decimal": ","}]),
)
def test_numbers_come_back_to_the_last_bit(tmp_path_factory, values, style):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    pd.DataFrame({"a": values + [1.0], "b": 0.5}).to_csv(path, index=False, **style)
    np.testing.assert_array_equal(cfimp.read(path)["a"], values + [1.0])


def test_the_callers_missing_codes(read):
    frame = read("a,b\n-999.0,x\nunknown,unknown\n3,y\n", missing=[-999, "unknown"])
    assert frame.isna().to_numpy().tolist() == [[True, False], [True, True], [False, False]]


@pytest.mark.parametrize(
    "sheets",
    [
        {"Data": SHEET},
        {"Notes": [["Read me first"]], "Data": SHEET},
        {"Data": SHEET, "Codes": [["code", "meaning"], [1, "yes"]]},
        {"Data": [["Our study"], [], *([None, *row] for row in SHEET)]},
        {"Data": [*SHEET, [], ["Weights are in kg"]]},
        {"Data": [[line] for line in CSV.split()]},
        {"Data": [*SHEET[:3], [], ["3", "#N/A", "-56,81", " None ", "28/03/2024"]]},
    ],
)
def test_workbooks_give_the_clean_table(read_sheets, sheets):
    pd.testing.assert_frame_equal(read_sheets(sheets), EXPECTED)


def test_a_spreadsheets_own_numbers_are_never_reinterpreted(read_sheets):
    assert read_sheets({"Data": [["a"], [1.234], ["2,5"]]})["a"].tolist() == [1.234, 2.5]


def test_merged_cells_fill_their_rows(read_sheets):
    rows = [["site", "Pressure", None], [None, "high", "low"], ["A", 120, 80], [None, 130, 85]]
    frame = read_sheets(
        {"Data": rows}, lambda book: [book.active.merge_cells(at) for at in ("A1:A2", "B1:C1", "A3:A4")]
    )
    assert frame.to_dict("list") == {"site": ["A", "A"], "high": [120, 130], "low": [80, 85]}


def test_a_hidden_sheet_is_not_the_data(read_sheets):
    def hide(book):
        book["Old"].sheet_state, book.active = "hidden", 1

    pd.testing.assert_frame_equal(read_sheets({"Old": SHEET + SHEET[1:], "Data": SHEET}, hide), EXPECTED)


def test_two_tables_need_a_choice(read_sheets):
    sheets = {"Codes": [["code", "meaning"], [1, "yes"]], "Data": SHEET}
    with pytest.raises(cfimp.CfimpError, match="sheet='Data'"):
        read_sheets(sheets)
    with pytest.raises(cfimp.CfimpError, match="Did you mean 'Data'"):
        read_sheets(sheets, sheet="Dat")
    pd.testing.assert_frame_equal(read_sheets(sheets, sheet="data"), EXPECTED)


def test_a_file_that_unpacks_past_the_limit_is_refused(read, read_sheets, monkeypatch):
    monkeypatch.setattr(requests, "MAX_FILE_BYTES", 30_000)
    with pytest.raises(cfimp.CfimpError, match="limit"):
        read(gzip.compress(b"a,b\n" + b"1,2\n" * 10_000), "study.csv.gz")
    with pytest.raises(cfimp.CfimpError, match="limit"):
        read_sheets({"Data": [["a", "b"]] + [[1, 2]] * 1000})


class TestFromFileToStudy:
    @pytest.fixture
    def study(self, read):
        def study(x, w=("Yes", "yes", "No", "No")):
            rows = [f"{i * 0.37:.2f},{w[i % len(w)]},{x[i % len(x)]}" for i in range(60)]
            return build_study("y ~ w | x", read("\n".join(["Y, W ,X", *rows])))

        return study

    def test_stray_text_is_refused_with_its_column_rows_and_values(self, study):
        ages = [*range(20, 80)]
        ages[7], ages[31] = "<5", "unknown"
        with pytest.raises(cfimp.CfimpError, match=r"'x'.*'<5', 'unknown'.*7, 31"):
            study(ages)

    def test_spellings_are_one_level_with_a_note(self, study):
        result = study(["Male", "Male", "male", "male ", "Female"])
        assert result.names.columns[0].levels == ("Female", "Male")
        assert result.w.tolist() == [1, 1, 0, 0] * 15
        assert "'male'" in " ".join(result.notes)
        assert "'yes'" in " ".join(result.notes)

    def test_curly_and_straight_apostrophes_are_one_level(self, study):
        assert study(["Crohn's", "Crohn's", "Crohn’s", "Other"]).names.columns[0].levels == (
            "Crohn's",
            "Other",
        )

    @pytest.mark.parametrize("form", ["{} kg", "{}mg/dl", "'{}"])
    def test_dressed_numbers_are_not_a_factor(self, study, form):
        with pytest.raises(cfimp.CfimpError, match="numbers written as text"):
            study([form.format(number) for number in range(20, 80)])

    def test_many_times_of_day_are_hours_and_a_few_are_levels(self, study):
        result = study([f"{hour}:30" for hour in range(20)])
        assert result.X[:2, 0].tolist() == [0.5, 1.5]
        assert encode_new(result, pd.DataFrame({"x": ["09:15:00"]})).tolist() == [[9.25]]
        assert study(["08:00", "20:00"]).names.columns[0].levels == ("08:00", "20:00")

    def test_numbered_codes_are_a_factor(self, study):
        assert (
            len(study([f"{n}{letter}" for n in range(1, 8) for letter in "AB"]).names.columns[0].levels) == 14
        )

    def test_none_is_a_level(self, study):
        assert "None" in study(["None", "Light", "Heavy"]).names.columns[0].levels

    @pytest.mark.parametrize("code", ["−999", "9999"])
    def test_a_customary_missing_code_is_doubted(self, study, code):
        with pytest.raises(cfimp.CfimpError, match="999 in 1 row"):
            study([*range(20, 50), code])


PIECES = [
    *',,;\t\n\n\r" .-%#()é\0',
    "1",
    "07",
    "2.5",
    "1,234",
    "1e999",
    "a",
    "b",
    "NA",
    "1/2/24",
    "Total",
    "sep=",
]


@pytest.mark.slow
@settings(max_examples=400, derandomize=True, deadline=None, database=None)
@given(st.binary(max_size=60) | st.lists(st.sampled_from(PIECES), max_size=40).map("".join).map(str.encode))
def test_any_bytes_give_a_table_or_our_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(content)
    try:
        frame = cfimp.read(path)
    except cfimp.CfimpError:
        return
    assert len(frame) > 0
    assert frame.columns.is_unique
