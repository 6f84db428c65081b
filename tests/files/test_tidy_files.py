"""The quick way through a long text file gives what the general way does."""

import re

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import cfimp
from cfimp.files import numerals, shapes, tidy
from cfimp.files.columns import Coded

ROWS = 260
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


@pytest.fixture
def compare(tmp_path, monkeypatch):
    """Check that both ways agree on a file, and return the columns of the quick way if it was taken."""
    path, columns = tmp_path / "study.csv", tidy.columns
    monkeypatch.setattr(shapes, "BLOCK_BYTES", 1500)
    monkeypatch.setattr(shapes, "COLUMN_BYTES", 1)
    monkeypatch.setattr(tidy, "CHUNK_CELLS", 1)
    monkeypatch.setattr(tidy, "MIN_CHUNK_ROWS", 130)

    def both_ways(data, label="", **options):
        path.write_bytes(data)
        quick = [None]
        monkeypatch.setattr(tidy, "columns", lambda *given: quick.append(columns(*given)) or quick[-1])
        found = outcome(path, options)
        monkeypatch.setattr(tidy, "columns", lambda *given: None)
        if isinstance(expected := outcome(path, options), str):
            assert found == expected, label
        else:
            assert_frame_equal(found, expected, check_exact=True, obj=f"table {label}")
            assert found.attrs == expected.attrs, label
            for name in expected.select_dtypes(float):
                assert found[name].to_numpy().tobytes() == expected[name].to_numpy().tobytes(), label
        return quick[-1]

    return both_ways


def with_middle(header, usual, middle):
    """Put lines where only a reading of the whole file finds them."""
    half = [usual] * (ROWS // 2)
    return "\n".join([header, *half, middle, *half, ""]).encode()


@pytest.mark.slow
def test_both_ways_give_the_same_table_notes_or_error(compare):
    quick = 0
    for seed in range(250):
        rng = np.random.default_rng(seed)
        quick += compare(random_file(rng), seed, **OPTIONS[rng.integers(len(OPTIONS))]) is not None
    assert quick > 150


@pytest.mark.slow
@pytest.mark.parametrize("usual", ["12", "0.25", "30,25", "1,2", "2.125", "NA", "word"])
def test_one_odd_cell_is_read_as_the_general_way_reads_it(usual, compare):
    rng = np.random.default_rng(0)
    for cell in ODD_CELLS:
        options = OPTIONS[rng.integers(len(OPTIONS))]
        compare(with_middle("a;b;c", f"{usual};7;{usual}", f"{cell};7;{cell}"), repr(cell), **options)


@pytest.mark.parametrize(
    "middle",
    ["", " ", ",,", '"", ,""', "1,2", "1,2,3,", "1,2\n1,2,3,4", "a,b,c", '1,"2\n1,2",3', "1,2,3\r1,2,3"],
)
def test_a_line_that_is_not_one_row_is_left_to_the_general_way(middle, compare):
    assert compare(with_middle("a,b,c", "1,2.5,3", middle)) is None


@pytest.mark.parametrize("ending", ["\n", "\r\n"])
@pytest.mark.parametrize(
    "row",
    [
        "1,-0.25,x",
        '"1","2.5e-3","x, ""y"""',
        '1, 2.5, "x"',
        "1;30,25;é",
        '1,"30,25",x',
        "1\t0.5\tx y",
        "1|.5|",
    ],
)
def test_a_tidy_file_is_read_the_quick_way_with_its_numbers_converted_by_pandas(row, ending, compare):
    separator = next(mark for mark in ";\t|," if mark in row)
    data = with_middle(separator.join("abc"), row, separator.join(["NA", "", "z"]))
    quick = compare(data.replace(b"\n", ending.encode()))
    assert [type(column) for column in quick.values()] == [numerals.Plain, numerals.Plain, Coded]


def test_columns_with_decimal_points_and_with_commas_are_both_converted(compare):
    quick = compare(with_middle("a;b;c", "0.25;30,5;1", "1.5;0,125;2"))
    assert all(isinstance(column, numerals.Plain) for column in quick.values())


@pytest.mark.parametrize("decimal", [None, ".", ","])
@pytest.mark.parametrize("separator", [";", "\t"])
@pytest.mark.parametrize("other", ["7", "0.5", "0,5", "1,3"])
@pytest.mark.parametrize("mark", numerals.MARKS)
def test_numbers_that_all_could_have_a_thousands_mark_are_read_as_cell_by_cell(
    mark, other, separator, decimal, compare, tmp_path, monkeypatch
):
    usual, middle = (f"{cell}{separator}{other}" for cell in (f"+1{mark}005", f"-40{mark}000"))
    quick = compare(with_middle(f"a{separator}b", usual, middle), decimal=decimal)
    assert isinstance(quick["a"], numerals.Plain) or (mark, decimal) == (",", ".")
    found = outcome(tmp_path / "study.csv", {"decimal": decimal})
    plain = numerals.plain_column
    monkeypatch.setattr(
        numerals, "plain_column", lambda name, *rest: None if name == "a" else plain(name, *rest)
    )
    if isinstance(expected := outcome(tmp_path / "study.csv", {"decimal": decimal}), str):
        assert found == expected
    else:
        assert_frame_equal(found, expected, check_exact=True)
        assert found.attrs == expected.attrs


def test_a_note_quotes_the_first_doubtful_number_even_far_down(compare):
    lines = ["a;b", *["NA;0,5"] * ROWS, "2.500;0,5", *["1.250;0,5"] * ROWS]
    assert compare("\n".join(lines).encode()) is not None


def test_a_number_without_the_thousands_mark_keeps_its_size(tmp_path):
    (path := tmp_path / "study.csv").write_bytes(with_middle("a;b", "1.000;0,5", "1;0,5"))
    assert set(cfimp.read(path)["a"]) == {1, 1000}


def test_every_number_with_one_thousands_mark_is_exact():
    whole = np.arange(1000, 10**6)
    assert (numerals.Plain(whole / 1000, {"."}, frozenset(), "1.000").values_if(",") == whole).all()


@pytest.mark.parametrize("usual", ["12", "-0", "-123", "0.25", "30,25", "1,2", "2.125", "-999", "-999.0"])
def test_a_code_for_missing_is_told_from_an_equal_number(usual, compare):
    for cell in ["-999", "-999.0", '"-999"', " -999", "-999 ", "-9990", "-99.9", "-9,9", "1", "1.0", "9.999"]:
        data = with_middle("a;b;c", f"{usual};7;{usual}", f"{cell};7;-999\n{usual};7;{cell}")
        assert compare(data, repr(cell), missing=[-999, -99.9, "-9,9", 1, 9.999]) is not None


@pytest.mark.parametrize("usual", ["12", "0.25", "30,25", "2.125"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_numbers_with_a_code_for_missing_are_converted_by_pandas(usual, ending, compare):
    data = with_middle("a\tb\tc", f"{usual}\t0.5\t{usual}", "-999\t-999.0\t99")
    quick = compare(data.replace(b"\n", ending.encode()), missing=[-999, 99])
    assert all(isinstance(column, numerals.Plain) for column in quick.values())
    assert [column.absent for column in quick.values()] == [{"-999"}, set(), {"99"}]


def test_a_column_keeps_one_type_across_the_chunks_that_pandas_reads(compare):
    assert compare(with_middle("a,b,c,d,e", "1,1,1,1,1", "007,TRUE,2.5,NA," + "9" * 20)) is not None


def test_every_shape_of_every_column_is_found(monkeypatch):
    monkeypatch.setattr(shapes, "BLOCK_BYTES", 20_000)
    monkeypatch.setattr(shapes, "COLUMN_BYTES", 1)
    rng = np.random.default_rng(0)
    signs, longest = list("0000123456789.-e"), rng.integers(1, shapes.MAX_SHAPE_BYTES + 2, size=300)
    rows = [["".join(rng.choice(signs, rng.integers(size))) for size in longest] for _ in range(40)]
    data = "\n".join(map(",".join, rows)).encode()
    expected = {
        at: {re.sub(r"[1-9]|(?<=\d)0", "1", cell) for cell in cells}
        for at, cells in enumerate(zip(*rows, strict=True))
    }
    assert shapes.survey(data, 0, len(data), ",", 300, range(300))[:2] == (40, expected)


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
