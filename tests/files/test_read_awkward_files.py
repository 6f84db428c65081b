"""Files that invite a wrong reading. Each kind is tried in every format that can have it."""

import csv
import datetime
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from pyarrow import feather, parquet

import cfimp
from cfimp.cli.export import to_csv, to_json
from cfimp.designs.build import build_study
from cfimp.files.read import as_frame

pytestmark = pytest.mark.filterwarnings("error::FutureWarning")
DAY = pd.Timestamp


def notes(frame):
    return " ".join(frame.attrs["notes"])


@pytest.fixture(params=["a.csv", "a.tsv", "a.xlsx"])
def read(request, tmp_path):
    """Write rows to a text file or a sheet, and read them."""

    def read(rows, **options):
        path = tmp_path / request.param
        if path.suffix == ".xlsx":
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append(row)
            book.save(path)
        else:
            with path.open("w", newline="", encoding="utf-8") as stream:
                csv.writer(stream, delimiter="," if path.suffix == ".csv" else "\t").writerows(rows)
        return cfimp.read(path, **options)

    return read


def column(name, *cells):
    return [["id", name], *([at, cell] for at, cell in enumerate(cells, 1))]


def test_the_callers_order_of_dates_is_binding(read):
    frame = read(column("visit", "01/02/2024", "01/03/2024", "01/13/2024"), dayfirst=True)
    assert frame["visit"][1].startswith("2024-03-01") and "'01/13/2024'" in notes(frame)
    dotted = column("visit", "01.02.2024", "03.04.2024")
    assert [read(dotted, dayfirst=own)["visit"][0] for own in (None, False)] == [
        DAY("2024-02-01"),
        DAY("2024-01-02"),
    ]


def test_a_year_that_may_come_first(read):
    rows = column("visit", "24-01-15", "24-02-03", "23-11-21")
    with pytest.raises(cfimp.CfimpError, match="yearfirst"):
        read(rows)
    assert [read(rows, yearfirst=own)["visit"][0] for own in (True, False)] == [
        DAY("2024-01-15"),
        DAY("2015-01-24"),
    ]
    assert read(column("born", "61-05-02", "75-03-01"))["born"][0] == DAY("1961-05-02")
    assert read(column("visit", "15/01/24", "02/11/23"))["visit"][0] == DAY("2024-01-15")


def test_dates_that_a_spreadsheet_half_converted_stay_text(read):
    frame = read(column("visit", datetime.date(2024, 1, 2), "13/02/2024"))
    assert frame["visit"][1] == "13/02/2024" and "swapped" in notes(frame)


@pytest.mark.parametrize(
    ("name", "codes"), [("x", ["038.9", "250.0", "410.1"]), ("icd9", ["250.0", "250.00", "410.1"])]
)
def test_codes_with_points_are_text_also_in_a_fit(read, name, codes):
    frame = read(column(name, *codes * 20))
    assert frame[name].tolist()[:3] == codes
    study = build_study(f"id ~ w | {name}", frame.assign(w=np.arange(60) % 2))
    assert study.names.columns[0].levels == tuple(codes)


def test_ticked_choices_are_no_decimal_numbers(read):
    rows = [
        ["bmi", "ticked", "income"],
        ["24.5", "1,3", "12,500"],
        ["31.2", "2", "950"],
        ["27.8", "2,10", "8,700"],
    ]
    frame = read(rows)
    assert frame["ticked"].tolist() == ["1,3", "2", "2,10"] and "decimal=','" in notes(frame)
    assert frame["income"].tolist() == [12500, 950, 8700] and "'income'" in notes(frame)


def test_a_decimal_mark_that_other_columns_settle_is_noted_by_column(tmp_path):
    (tmp_path / "a.csv").write_text("gravity;weight\n1.015;79,5\n1.020;68,2\n")
    assert "points in 'gravity'" in notes(cfimp.read(tmp_path / "a.csv"))


def test_a_header_with_few_names_is_still_the_header(read):
    frame = read(
        [
            [None, "arm", "sex", "children"],
            ["P1", "drug", "f", "none"],
            ["P2", "none", "m", 2],
            ["P3", "drug", "f", 1],
        ]
    )
    assert (len(frame), list(frame)) == (3, ["column_1", "arm", "sex", "children"])
    frame = read([["id", None, None, "age", None, None], [1, "a", 10, 54, 1, 0], [2, "b", 20, 61, 0, 1]])
    assert frame["age"].tolist() == [54, 61]


@pytest.mark.parametrize(
    "below",
    [
        [[None] * 3, [None, "Checked by", None], [None, "manager", "on site"]],
        [[None] * 3, [None, None, 162]],
        [[None, None, 162]],
    ],
)
def test_what_stands_below_the_table_is_left_out_with_a_note(read, below):
    frame = read([["id", "arm", "age"], [1, "a", 54], [2, "b", 61], [3, "a", 47], *below])
    assert frame["age"].tolist() == [54, 61, 47] and frame.attrs["notes"]


def test_a_last_row_that_is_data_stays(read):
    assert len(read([["id", "arm", "age"], [1, "a", 54], [2, "b", 61], [None] * 3, [None, "a", 47]])) == 3


def test_a_second_header_is_refused_unless_it_is_that_of_qualtrics(read):
    data = [["R_1", 100, 54], ["R_2", 100, 61]]
    with pytest.raises(cfimp.CfimpError, match=r"skip=\[2\]"):
        read([["who", "arm", "Q1"], ["Who", "arm", "How old are you?"], ["R_1", "a", 54], ["R_2", "b", 61]])
    head = [["ResponseId", "Progress", "Q1"], ["Response ID", "Progress", "How old are you?"]]
    for more in ([], [['{"ImportId":"_recordId"}', '{"ImportId":"progress"}', '{"ImportId":"QID1"}']]):
        frame = read(head + more + data)
        assert (frame["Q1"].tolist(), frame.attrs["labels"]["Q1"]) == ([54, 61], "How old are you?")


def test_durations_of_a_day_or_more(read, request):
    cells = [datetime.timedelta(hours=7), datetime.timedelta(hours=26.5)]
    frame = read(column("sleep", *(cells if "xlsx" in request.node.name else ["7:00:00", "26:30:00"])))
    assert frame["sleep"].tolist() == cells


def test_formulas_that_were_never_calculated(tmp_path):
    book = openpyxl.Workbook()
    for row in (["wt", "twice"], [80, "=A2*2"], [60, "=A3*2"]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert "Formulas in 'twice' have no saved values" in notes(cfimp.read(tmp_path / "a.xlsx"))


@pytest.mark.parametrize("covariates", ["x + twice", "."])
def test_such_formulas_stop_only_a_fit_that_uses_them(tmp_path, covariates):
    book, rng = openpyxl.Workbook(), np.random.default_rng(0)
    book.active.append(["y", "w", "x", "twice"])
    for row in range(2, 102):
        x = rng.normal()
        book.active.append([rng.normal(), row % 2, x, 2 * x if row < 40 else f"=C{row}*2"])
    book.save(tmp_path / "a.xlsx")
    assert build_study("y ~ w | x", cfimp.read(tmp_path / "a.xlsx")).n == 100
    with pytest.raises(cfimp.CfimpError, match="save it again"):
        cfimp.fit(f"y ~ w | {covariates}", tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("name", "years"),
    [
        ("dob", [1928, 1945, 1971]),
        ("dob", [1911, *range(1919, 1965)]),
        ("born", [*range(1935, 1950), *range(2008, 2020)]),  # the old, and children
        ("date of birth", [2015, 2018, 2020]),
        ("visit", [1998, 2001, 2005]),
    ],
)
def test_two_digit_years_find_their_century(tmp_path, name, years):
    (tmp_path / "a.csv").write_text("\n".join([f"{name},y", *(f"12/13/{year % 100:02},1" for year in years)]))
    assert cfimp.read(tmp_path / "a.csv")[name].dt.year.tolist() == years


def test_an_older_qualtrics_export(tmp_path):
    (tmp_path / "a.csv").write_text(
        "V1,V2,V3,Q1\nResponseID,ResponseSet,Name,How old are you?\nR_1,Default,a,41\nR_2,Default,b,37\n"
    )
    table = cfimp.read(tmp_path / "a.csv")
    assert table["Q1"].tolist() == [41, 37] and table.attrs["labels"]["Q1"] == "How old are you?"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('id,note,y\n1,"dizzy,1.5\n2,ok,2.5\n3,lump of 2",3.5\n', "Lines 2 to 4"),
        ('id,note,y\n1,"dizzy,\nthen well",1.5\n2,ok,2.5\n', [1.5, 2.5]),
        ('"id" "y"\n"1" 1 1.5\n"3" 3 3.5\n', [1.5, 3.5]),
        ("id,y\n5,1,1.5\n7,3,3.5\n", "Every row has 3 fields"),
    ],
)
def test_quotes_and_row_names(tmp_path, text, expected):
    (tmp_path / "a.txt").write_text(text)
    if isinstance(expected, str):
        with pytest.raises(cfimp.CfimpError, match=expected):
            cfimp.read(tmp_path / "a.txt")
    else:
        assert cfimp.read(tmp_path / "a.txt")["y"].tolist() == expected


def test_a_guessed_encoding_shows_its_words(tmp_path):
    (tmp_path / "a.csv").write_bytes("id,town\n1,Přerov\n".encode("cp1250"))
    assert "'Přerov'" in notes(cfimp.read(tmp_path / "a.csv"))


def days(text, epoch):
    return float((np.datetime64(text) - np.datetime64(epoch)).astype(int))


FAR = days("9999-12-31", "1960-01-01")
STORED = {
    "dta": {
        "%td": ([0, FAR], ["1960-01-01", "9999-12-31"]),
        "%tdDD/NN/CCYY": ([1, 2], ["1960-01-02", "1960-01-03"]),
        "%tcHH:MM": ([2020926600000, 0], ["2024-01-15 08:30", "1960-01-01"]),
        "%tm": ([768, -1], ["2024-01-01", "1959-12-01"]),
        "%tq": ([257, 0], ["2024-04-01", "1960-01-01"]),
        "%tw": ([53, 0], ["1961-01-08", "1960-01-01"]),
    },
    "sav": {"DATE11": ([0, 86400], ["1582-10-14", "1582-10-15"]), "TIME8": ([25200, 95400], ["7h", "26.5h"])},
    "por": {"DATE11": ([0, 86400], ["1582-10-14", "1582-10-15"])},
    "xpt": {
        "YYMMDD10.": ([1, FAR], ["1960-01-02", "9999-12-31"]),
        "DATETIME20.": ([90, 86400], ["1960-01-01 00:01:30", "1960-01-02"]),
        "TIME8.": ([25200, 95400], ["7h", "26.5h"]),
    },
}
WRITERS = {
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
}


@pytest.mark.slow
@pytest.mark.parametrize("ending", STORED)
def test_dates_and_durations_by_their_formats(tmp_path, ending):
    names = {f"V{at}": form for at, form in enumerate(STORED[ending])}
    written = pd.DataFrame({name: [*STORED[ending][form][0], np.nan] for name, form in names.items()})
    WRITERS[ending](written.assign(ID=1.0), tmp_path / f"a.{ending}", variable_format=names)
    frame = cfimp.read(tmp_path / f"a.{ending}", missing=[-999])
    for name, form in names.items():
        expected = [pd.Timedelta(own) if own.endswith("h") else DAY(own) for own in STORED[ending][form][1]]
        assert frame[name].tolist() == [*expected, pd.NaT], form
    assert "If that means unknown" in notes(frame)
    assert cfimp.read(tmp_path / f"a.{ending}", missing=["9999-12-31", "1582-10-14"])["V0"].isna().sum() == 2


def test_a_far_date_can_be_a_covariate():
    end = np.array(["2024-01-15", "9999-12-31"] * 20, "datetime64[us]")
    study = build_study("y ~ w | end", pd.DataFrame({"y": range(40), "w": [0, 0, 1, 1] * 10, "end": end}))
    assert study.X[1, 0] == days("9999-12-31", "1970-01-01")


@pytest.mark.slow
def test_a_missing_code_in_single_precision(tmp_path):
    written = pd.DataFrame({"chol": np.array([5.1, 99.9], np.float32)})
    written.to_stata(tmp_path / "a.dta", write_index=False)
    written.to_parquet(tmp_path / "a.parquet")
    for name in ("a.dta", "a.parquet"):
        assert cfimp.read(tmp_path / name, missing=[99.9])["chol"].isna().tolist() == [False, True]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("town", "encoding"), [("Москва", "utf-8"), ("Zürich", "utf-8"), ("Café", "latin-1")]
)
def test_text_in_an_old_stata_format(tmp_path, town, encoding):
    stand_in = "x" * len(town.encode(encoding))
    pd.DataFrame({"town": [stand_in]}).to_stata(path := tmp_path / "a.dta", version=114, write_index=False)
    path.write_bytes(path.read_bytes().replace(stand_in.encode(), town.encode(encoding)))
    assert cfimp.read(path)["town"][0] == town


@pytest.mark.slow
def test_pythons_name_for_an_encoding(tmp_path):
    pyreadstat.write_sav(pd.DataFrame({"town": ["xxxx"]}), path := tmp_path / "a.sav")
    path.write_bytes(path.read_bytes().replace(b"xxxx", "Café".encode("latin-1")))
    assert cfimp.read(path, encoding="latin-1")["town"][0] == "Café"


@pytest.mark.slow
@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_of_two_tables(tmp_path, version):
    parts = []
    for name, values in (("DEMO", [54.0, 61.0]), ("VITALS", [120.0])):
        pyreadstat.write_xport(
            pd.DataFrame({"X": values}), tmp_path / "a.xpt", table_name=name, file_format_version=version
        )
        parts.append((tmp_path / "a.xpt").read_bytes())
    (tmp_path / "a.xpt").write_bytes(parts[0] + parts[1][240:])
    with pytest.raises(cfimp.CfimpError, match="'DEMO', 'VITALS'"):
        cfimp.read(tmp_path / "a.xpt")
    assert [cfimp.read(tmp_path / "a.xpt", sheet=name)["X"].tolist() for name in ("demo", "vitals")] == [
        [54, 61],
        [120],
    ]


@pytest.mark.slow
def test_a_sas_catalogue_beside_the_data(tmp_path, monkeypatch):
    """No library writes a catalogue, so the child's parser is given one."""
    pyreadstat.write_xport(
        pd.DataFrame({"sex": [2.0, 1.0]}), tmp_path / "a.xpt", variable_format={"sex": "SEXF1."}
    )
    (tmp_path / "formats.sas7bcat").write_bytes(b"damaged")
    assert "cannot be read" in notes(cfimp.read(tmp_path / "a.xpt"))
    (tmp_path / "sitecustomize.py").write_text(
        "import types, pyreadstat\n"
        "labels = types.SimpleNamespace(value_labels={'SEXF': {1.0: 'Male', 2.0: 'Female'}})\n"
        "pyreadstat.read_sas7bcat = lambda path: (None, labels)\n"
        "print('Welcome to the cluster')\n"
    )
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    assert cfimp.read(tmp_path / "a.xpt")["sex"].tolist() == ["Female", "Male"]
    (tmp_path / "sitecustomize.py").write_text("raise SystemExit('No licence for this node')")
    with pytest.raises(cfimp.CfimpError, match="No licence for this node.*may be sound"):
        cfimp.read(tmp_path / "a.xpt")


def r_text(*words):
    return [16, len(words), *(part for word in words for part in (262153, len(word), word))]


def r_attributes(**pairs):
    tagged = ([1026, 1, 262153, len(name), name, *value] for name, value in pairs.items())
    return [*(part for pair in tagged for part in pair), 254]


def read_r(tmp_path, **columns):
    """The file is R's ASCII serialization, spelled out, since no Python library writes these classes."""
    table = r_attributes(names=r_text(*columns), **{"class": r_text("data.frame")})
    parts = ["A", 3, 262914, 197888, 5, "UTF-8", 787, len(columns), *sum(columns.values(), []), *table]
    (tmp_path / "a.rds").write_bytes("".join(f"{part}\n" for part in parts).encode())
    return cfimp.read(tmp_path / "a.rds")


def test_r_times_matrices_lists_and_converted_numbers(tmp_path):
    def symbol(name):
        return [1, 262153, len(name), name]

    zone = r_attributes(tzone=r_text("Australia/Sydney"), **{"class": r_text("POSIXct", "POSIXt")})
    shape = r_attributes(
        dim=[13, 2, 2, 2], dimnames=[19, 2, 254, *r_text("time", "status")], **{"class": r_text("Surv")}
    )
    deferred = [
        238,
        2,
        *symbol("deferred_string"),
        2,
        *symbol("base"),
        2,
        13,
        1,
        16,
        254,
        2,
        14,
        2,
        1,
        "NA",
        13,
        1,
        0,
        254,
    ]
    frame = read_r(
        tmp_path,
        at=[782, 2, 1705237200, "NA", *zone],
        end=[782, 2, days("9999-12-31", "1970-01-01"), "Inf", *r_attributes(**{"class": r_text("Date")})],
        os=[782, 4, 5, 7, 1, 0, *shape],
        visits=[19, 2, 14, 1, 3, 14, 0],
        code=deferred,
    )
    assert frame.iloc[0].tolist() == [DAY("2024-01-15"), DAY("9999-12-31"), 5, 1, "1"]
    assert frame.iloc[1].isna().tolist() == [True, True, False, False, True]
    assert "'os.time', 'os.status'" in notes(frame) and "'visits' is a list" in notes(frame)


def test_an_r_workspace(tmp_path):
    first, second = pd.DataFrame({"x": [1.5]}), pd.DataFrame({"x": [2.5]})
    rdata.write_rda(tmp_path / "a.RData", {"n": np.arange(3.0), "trial": first})
    assert cfimp.read(tmp_path / "a.RData")["x"][0] == 1.5
    rdata.write_rda(tmp_path / "a.rda", {"trial": first, "cohort": second})
    with pytest.raises(cfimp.CfimpError, match="'trial', 'cohort'"):
        cfimp.read(tmp_path / "a.rda")
    assert cfimp.read(tmp_path / "a.rda", sheet="cohort")["x"][0] == 2.5


@pytest.mark.slow
def test_any_format_may_be_packed(tmp_path):
    pd.DataFrame({"x": [1.5]}).to_stata(tmp_path / "a.dta", write_index=False)
    content = (tmp_path / "a.dta").read_bytes()
    (tmp_path / "a.dta.gz").write_bytes(gzip.compress(content))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("../study/a.dta", content)
        archive.writestr("README.txt", "Read me")
    assert [cfimp.read(tmp_path / name)["x"][0] for name in ("a.dta.gz", "a.zip")] == [1.5, 1.5]


def test_long_identifiers_with_a_gap_stay_apart(tmp_path):
    ids = [None, *(2**60 + np.arange(199) % 40).tolist()]
    table = pa.table(
        {"id": ids, "y": np.arange(200.0), "w": np.arange(200) // 40 % 2, "x": np.arange(200) % 7}
    )
    parquet.write_table(table, tmp_path / "a.parquet")
    feather.write_feather(table, tmp_path / "a.feather")
    for source in (table, tmp_path / "a.parquet", tmp_path / "a.feather"):
        frame = as_frame(source)
        assert build_study("y ~ w | x", frame, cluster="id").sampling.cluster.max() + 1 == 40
    assert len(build_study("y ~ w | C(id)", frame).names.columns[0].levels) == 40


def test_output_keeps_a_carriage_return_in_its_cell_and_has_no_nat():
    table = pd.DataFrame({"day": pd.to_datetime([None])}, index=["a\r=1+1"])
    assert list(csv.reader(io.StringIO(to_csv(table), newline=""))) == [["", "day"], ["a\r=1+1", ""]]
    assert '"day": null' in to_json(table)


def test_a_separator_at_the_end_of_the_header_alone_adds_no_column(tmp_path):
    (path := tmp_path / "study.csv").write_text("site;arm;\nLeeds;drug\nYork;placebo\n")
    assert cfimp.read(path).to_dict("list") == {"site": ["Leeds", "York"], "arm": ["drug", "placebo"]}
