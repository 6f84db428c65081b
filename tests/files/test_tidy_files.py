"""The quick way through a long text file gives what the general way does."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal

import cfimp
from cfimp.files import tidy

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
]
ODD_CELLS = [
    "007",
    "1" * 17,
    "inf",
    "1e",
    "1e+",
    "-",
    "+",
    "1.2.3",
    " 4 ",
    "4\t",
    "1_0",
    "3%",
    "x",
    "\u200b5",
    "\xa0",
]
ODD_CELLS += ['"', '"a\nb"', '"a" ', "a\rb", "\0", "1e999", "-0", "1,234", "Total", "0." + "3" * 40]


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


def test_both_ways_give_the_same_table_notes_or_error(tmp_path, monkeypatch):
    path, columns, quick = tmp_path / "study.csv", tidy.columns, []
    for seed in range(250):
        rng = np.random.default_rng(seed)
        path.write_bytes(random_file(rng))
        options = [{}, {}, {"missing": [-999, "x"]}, {"decimal": "."}, {"decimal": ","}][rng.integers(5)]
        monkeypatch.setattr(tidy, "columns", lambda *given: quick.append(columns(*given)) or quick[-1])
        found = outcome(path, options)
        monkeypatch.setattr(tidy, "columns", lambda *given: None)
        if isinstance(expected := outcome(path, options), str):
            assert found == expected, seed
        else:
            assert_frame_equal(found, expected, check_exact=True, obj=f"table {seed}")
            assert found.attrs == expected.attrs, seed
    assert sum(own is not None for own in quick) > 150


@pytest.mark.parametrize("digits", [6, 15, 16, 17, 18, 25])
def test_numbers_are_rounded_as_python_rounds_them(digits, tmp_path):
    rng = np.random.default_rng(digits)
    words = [f"{x:.{digits}g}" for x in rng.normal(size=40_000) * 10.0 ** rng.integers(-6, 6, 40_000)]
    (path := tmp_path / "study.csv").write_text("x,y\n" + "".join(f"{word},1\n" for word in words))
    assert cfimp.read(path)["x"].tolist() == list(map(float, words))
