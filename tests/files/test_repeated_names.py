"""A file that gives one name to several columns."""

import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import feather, parquet

import cfimp

from r_files import frame, numbers, rds

NAMES, COLUMNS = ["DONE", "AGE", "DONE"], [[1.0, 0.0], [42.0, 36.0], [0.0, 2.0]]
ROWS = [NAMES, *zip(*COLUMNS, strict=True)]


def write_workbook(path):
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    book.save(path)


def by_pyreadstat(write):
    def patched(path):
        write(pd.DataFrame(ROWS[1:], columns=["DONE", "AGE", "DONF"]), path, column_labels=["a", "b", "c"])
        path.write_bytes(path.read_bytes().replace(b"DONF", b"DONE"))

    return patched


WRITERS = {
    ".csv": lambda path: path.write_text("\n".join(",".join(map(str, row)) for row in ROWS)),
    ".xlsx": write_workbook,
    ".parquet": lambda path: parquet.write_table(pa.table(COLUMNS, names=NAMES), path),
    ".feather": lambda path: feather.write_feather(pa.table(COLUMNS, names=NAMES), str(path)),
    ".rds": lambda path: path.write_bytes(rds(frame(list(zip(NAMES, map(numbers, COLUMNS), strict=True))))),
    ".xpt": by_pyreadstat(pyreadstat.write_xport),
    ".dta": by_pyreadstat(pyreadstat.write_dta),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_the_second_is_renamed_with_a_note(tmp_path, ending):
    WRITERS[ending](path := tmp_path / f"a{ending}")
    table = cfimp.read(path)
    assert table.to_dict("list") == dict(zip(["DONE", "AGE", "DONE_2"], COLUMNS, strict=True))
    [note] = table.attrs["notes"]
    assert "Columns 1, 3" in note and "'DONE_2'" in note
    if ending in (".xpt", ".dta"):
        assert table.attrs["labels"] == {"DONE": "a", "AGE": "b", "DONE_2": "c"}


def test_a_new_name_is_none_that_the_file_has(tmp_path):
    (path := tmp_path / "a.csv").write_text("a,a,a_2,a\n1,2,3,4\n")
    assert cfimp.read(path).iloc[0].to_dict() == {"a": 1, "a_3": 2, "a_2": 3, "a_4": 4}


@pytest.fixture(scope="module")
def form(tmp_path_factory):
    path, data = tmp_path_factory.mktemp("form") / "a.csv", cfimp.datasets.simulate(2, n=300)
    data[["y", "w", "x1", "x2", "x3"]].to_csv(path, index=False, header=["y", "w", "x1", "Done?", "Done?"])
    return cfimp.read(path)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ w | `Done?`", {}),
        ("y ~ w | abs(`done?`)", {}),
        ("`Done?` ~ w | x1", {}),
        ("y ~ w | x1", {"cluster": "Done?"}),
        ("y ~ w | x1", {"subset": "`Done?` > 0"}),
    ],
)
def test_the_name_is_refused_since_it_could_mean_either(form, formula, options):
    with pytest.raises(cfimp.CfimpError, match=r"`Done\?_1` for the first, or `Done\?_2`"):
        cfimp.fit(formula, form, **options)


@pytest.mark.parametrize(
    ("modifiers", "columns"),
    [("`Done?_1`", [3]), ("`Done?_2`", [4]), (".", [2, 3, 4]), (". - `Done?` - `Done?_2`", [2])],
)
def test_each_column_can_still_be_used_or_left_out(form, modifiers, columns):
    fit = cfimp.fit(f"y ~ w | {modifiers}", form, trees=50, inference=False, centering="forest")
    assert (form.iloc[:, columns].to_numpy() == fit.study.X).all()
    assert len(fit.predict(form[:2])) == 2
