"""A long text file, of which only some rows are looked at, gives what a reading of every cell does."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import cfimp
from cfimp.files import delimited, numerals

ROWS = 300
KINDS = [
    lambda rng: repr(float(rng.normal() * 10.0 ** rng.integers(-9, 12))),
    lambda rng: f"{rng.normal():.3f}",
    lambda rng: f"{rng.normal() * 50:.2f}".replace(".", ","),
    lambda rng: f"{rng.uniform(1, 900):.3f}",
    lambda rng: f"{rng.integers(1, 5)},{rng.integers(5, 9)}",
    lambda rng: str(rng.integers(-5, 2000)),
    lambda rng: str(rng.integers(40_000, 45_000)),
    lambda rng: str(rng.choice(["a", "b c", "é", 'say ""no""', "NA", ""])),
    lambda rng: f"2020-{rng.integers(1, 13):02}-{rng.integers(1, 29):02}",
    lambda rng: str(rng.choice(["1.5", "NA", ".", "", "-999", "+2", ".5", "5.", "1e3", "2E-2"])),
    lambda rng: f"P{rng.integers(10**6):06}",
    lambda rng: str(rng.choice(["TRUE", "FALSE", "true"])),
    lambda rng: str(rng.choice(["0", "1", "-0", "NA"])),
    lambda rng: str(rng.choice(["-1,5", "0,25", "1,5e3", "", "n/a", "0,1234567890123456789"])),
    lambda rng: f" {rng.normal():.2f}",
]
ODD_CELLS = ["007", "00", "-007", "038.9", "0", "-0", "-0.0", "+2", "+-2", "-", "+", "−3", "(3)", "3%"]
ODD_CELLS += ["1" * 15, "1" * 16, "-" + "9" * 16, "+" + "9" * 19, "-" + "9" * 25, "0." + "3" * 40]
ODD_CELLS += ["inf", "-Infinity", "INF", "nan", "-nan", "TRUE", "False", "0x1A", "1_0", "1d3", "٣", "１"]
ODD_CELLS += [
    "1e",
    "1e+",
    "e5",
    "1e 5",
    "1E5",
    "1e999",
    "-1e999",
    "1e-999",
    "5e-324",
    "1e23",
    "1e" + "9" * 20,
]
ODD_CELLS += ["1.2.3", "1.234", "1,234", "1.0", "5.", ".5", ",5", "1,3", "1,1", "1 234", "-999", "-999.0"]
ODD_CELLS += ["", " ", "NA", " NA", "NA ", "None", ".a", "#DIV/0!", "x", "x1", "x5", "Total"]
ODD_CELLS += [" 4 ", "4\t", "\t4", "\xa0", "\u200b5", "\ufeff5", "\0", "4\x005", "\x1a", "\f4", "a\rb", "4\r"]
ODD_CELLS += [
    '"',
    '""',
    '"4"',
    ' "4"',
    '  "4"',
    '" 4"',
    '"4" ',
    '"4"5',
    '4"',
    '4"5"',
    '"4""5"',
    '"a\nb"',
    '"NA"',
]
OPTIONS = [{}, {}, {}, {"decimal": "."}, {"decimal": ","}]
OPTIONS += [{"missing": [-999, "x"]}, {"missing": ["x1", 1, "inf", "-"]}]


def random_file(rng):
    separator, width = str(rng.choice([",", ";", "\t", "|"])), rng.integers(2, 6)
    kinds = [KINDS[k] for k in rng.integers(len(KINDS), size=width)]
    quoted = rng.random() < 0.3
    rows = [[str(rng.choice([f"v{j}", f"code {j}", f"date {j}"])) for j in range(width)]]
    rows += [[kind(rng) for kind in kinds] for _ in range(ROWS)]
    rows = [[f'"{c}"' if quoted or separator in c or '"' in c else c for c in row] for row in rows]
    at, oddity = rng.choice([1, ROWS // 2, ROWS // 2, ROWS]), rng.integers(12)
    if oddity < 5:
        rows[at][rng.integers(width)] = ODD_CELLS[rng.integers(len(ODD_CELLS))]
    elif oddity == 5:
        rows[at] = [rows[0], [], [""] * width, rows[at][1:], [*rows[at], "1"], ["Note: x"]][rng.integers(6)]
    elif oddity == 6:
        rows[0][0] = ""
    ending = str(rng.choice(["\n", "\r\n"]))
    text = ending.join(map(separator.join, rows)) + ending * rng.integers(3)
    return text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "cp1252"]), errors="ignore")


def outcome(path, options):
    try:
        return cfimp.read(path, **options)
    except cfimp.CfimpError as error:
        return str(error)


def split_by_python(body, separator, table, request):
    return list(np.array([row.cells for row in table.rows], dtype=object).T)


@pytest.fixture
def compare(tmp_path, monkeypatch):
    """Check that a file gives the same table or error if all rows and cells are parsed one by one."""
    path = tmp_path / "study.csv"

    def both_ways(data, label="", **options):
        path.write_bytes(data)
        found = outcome(path, options)
        with monkeypatch.context() as patch:
            patch.setattr(delimited, "may_end_in_totals", lambda rows: True)
            patch.setattr(delimited, "_columns", split_by_python)
            expected = outcome(path, options)
        if isinstance(expected, str):
            assert found == expected, label
        else:
            assert_frame_equal(found, expected, check_exact=True, obj=f"table {label}")
        return found

    return both_ways


def with_middle(header, usual, middle):
    """Put lines where only a reading of the whole file finds them."""
    half = [usual] * (ROWS // 2)
    return "\n".join([header, *half, middle, *half, ""]).encode()


@pytest.mark.slow
def test_both_ways_give_the_same_table_or_error(compare):
    tables = 0
    for seed in range(250):
        rng = np.random.default_rng(seed)
        tables += not isinstance(compare(random_file(rng), seed, **OPTIONS[rng.integers(len(OPTIONS))]), str)
    assert tables > 150


@pytest.mark.slow
@pytest.mark.parametrize("usual", ["12", "0.25", "30,25", "1,2", "2.125", "NA", "word"])
def test_one_odd_cell_is_read_as_it_is_alone(usual, compare):
    rng = np.random.default_rng(0)
    for cell in ODD_CELLS:
        options = OPTIONS[rng.integers(len(OPTIONS))]
        compare(with_middle("a;b;c", f"{usual};7;{usual}", f"{cell};7;{cell}"), repr(cell), **options)


@pytest.mark.parametrize("middle", ["", " ", ",,", '"", ,""', "a,b,c"])
def test_a_line_that_is_no_data_is_left_out_wherever_it_is(middle, compare):
    assert compare(with_middle("a,b,c", "1,2.5,3", middle)).to_numpy().tolist() == [[1, 2.5, 3]] * ROWS


@pytest.mark.parametrize("middle", ["1,2", "1,2,3,", "1,2\n1,2,3,4", '1,"2"5,3', '1,"2,3\n1,2",3'])
def test_a_ragged_line_is_found_wherever_it_is(middle, compare):
    assert f" {ROWS // 2 + 2} " in compare(with_middle("a,b,c", "1,2.5,3", middle))


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "row", ["1,-0.25,x", '"1","2.5e-3","x, ""y"""', "1;30,05;é", '1,"30,25",x', "1\t0.5\tx y"]
)
def test_pandas_converts_the_numbers(row, ending, compare, monkeypatch):
    separator, columns, kinds = next(mark for mark in ";\t," if mark in row), delimited._columns, []

    def watched(*given):
        kinds.append(list(map(type, found := columns(*given))))
        return found

    monkeypatch.setattr(delimited, "_columns", watched)
    compare(with_middle(separator.join("abc"), row, separator * 2 + "z").replace(b"\n", ending.encode()))
    assert kinds[0] == [numerals.Plain, numerals.Plain, np.ndarray]


@pytest.mark.parametrize("decimal", [None, ".", ","])
@pytest.mark.parametrize("other", ["7", "0.5", "0,5", "1,3"])
@pytest.mark.parametrize("mark", numerals.MARKS)
def test_numbers_that_all_could_have_a_thousands_mark(mark, other, decimal, compare):
    found = compare(with_middle("a;b", f"+1{mark}005;{other}", f"-40{mark}000;{other}"), decimal=decimal)
    assert isinstance(found, str) or set(found["a"]) in ({1.005, -40}, {1005, -40000})


def test_a_number_without_the_thousands_mark_keeps_its_size(tmp_path):
    (path := tmp_path / "study.csv").write_bytes(with_middle("a;b", "1.000;0,5", "1;0,5"))
    assert set(cfimp.read(path)["a"]) == {1, 1000}


def test_every_number_with_one_thousands_mark_is_exact():
    whole = np.arange(1000, 10**6)
    assert (numerals.Plain(whole / 1000, {"."}, frozenset(), "1.000").values_if(",") == whole).all()


def test_one_cell_far_down_decides_its_columns_type(compare):
    table = compare(with_middle("a,b,c,d,e", "1,1,1,1,1", "007,TRUE,2.5,NA," + "9" * 20))
    assert table.iloc[ROWS // 2].fillna(-1).tolist() == ["007", "TRUE", 2.5, -1, "9" * 20]


@pytest.mark.parametrize("decimals", [1, 4, 8, 12])
def test_short_numbers_are_rounded_as_python_rounds_them(decimals, tmp_path):
    rng = np.random.default_rng(decimals)
    words = [f"{x:.{decimals}f}" for x in rng.uniform(-1, 1, 40_000) * 10.0 ** (13 - decimals)]
    (path := tmp_path / "study.csv").write_text("x,y\n" + "".join(f"{word},1\n" for word in words))
    assert cfimp.read(path)["x"].tolist() == list(map(float, words))


@pytest.mark.parametrize("digits", [6, 15, 16, 17, 18, 25])
def test_numbers_are_rounded_as_python_rounds_them(digits, tmp_path):
    rng = np.random.default_rng(digits)
    words = [f"{x:.{digits}g}" for x in rng.normal(size=40_000) * 10.0 ** rng.integers(-6, 6, 40_000)]
    (path := tmp_path / "study.csv").write_text("x,y\n" + "".join(f"{word},1\n" for word in words))
    assert cfimp.read(path)["x"].tolist() == list(map(float, words))
