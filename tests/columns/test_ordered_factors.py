"""Comparisons by a factor's order, which here is not the alphabet's."""

import json

import numpy as np
import pandas as pd
import pytest

import cfimp
from cfimp import CfimpError
from cfimp.cli import main
from cfimp.designs.build import build_study
from cfimp.files.arrow import from_polars
from cfimp.study.new_rows import encode_new

from small_study import DATA, ROW, study_of
from support import QUICK

ORDER = ["none", "slight", "moderate", "bad"]
RANK = ROW // 2 % 4
SEVERITY = pd.Categorical.from_codes(RANK, ORDER, ordered=True)
TEXT = np.array(ORDER)[RANK]
FRAME = DATA.assign(severity=SEVERITY)
OPTIONS = QUICK | {"trees": 40, "threads": 1}


def truths(study):
    return np.array(study.names.columns[0].levels)[study.X[:, 0].astype(int)] == "True"


@pytest.mark.parametrize(
    ("comparison", "expected"),
    [
        ("severity >= 'moderate'", RANK >= 2),
        ("severity < 'Moderate'", RANK < 2),
        ("'slight' >= severity", RANK <= 1),
        ("'none' < severity <= 'moderate'", (RANK > 0) & (RANK <= 2)),
        ("severity > limit", RANK > 1),
        ("severity > before", RANK[::-1] < RANK),
        (
            "factor(text, levels = c('none', 'slight', 'moderate', 'bad'), ordered = TRUE) > 'slight'",
            RANK > 1,
        ),
        ("cut(age, c(40, 60), labels = c('young', 'middle', 'old')) >= 'middle'", DATA.age > 40),
        ("visits >= 2", RANK >= 2),
        ("grade > 1.5", RANK >= 2),
    ],
)
def test_a_covariate_is_compared_in_order_and_new_text_likewise(comparison, expected):
    data = FRAME.assign(
        text=TEXT,
        before=SEVERITY[::-1],
        visits=SEVERITY.rename_categories(["0", "1", "2", "3+"]),
        grade=SEVERITY.rename_categories([0, 1, 2, 3]),
    )
    study = build_study(f"y ~ w | I({comparison})", data, context={"limit": "slight"})
    np.testing.assert_array_equal(truths(study), expected)
    plain = data.astype(dict.fromkeys(["severity", "before", "visits", "grade"], str))
    for rows in (ROW, [6], [0, 2]):
        np.testing.assert_array_equal(encode_new(study, plain.iloc[rows], {"limit": "slight"}), study.X[rows])


def test_the_outcome_the_treatment_and_the_subset():
    gap = SEVERITY.copy()
    gap[0] = np.nan
    outcome = study_of('severity >= "moderate" ~ w | age', severity=gap)
    np.testing.assert_array_equal(outcome.seen, [np.nan, *(RANK[1:] >= 2)])
    np.testing.assert_array_equal(study_of('y ~ severity > "none" | age', severity=SEVERITY).w, RANK > 0)
    subset = study_of(options={"subset": "severity <= 'slight'"}, severity=SEVERITY)
    np.testing.assert_array_equal(subset.index, ROW[RANK <= 1])


@pytest.mark.parametrize("column", ["severity", "C(severity)"])
def test_a_level_that_no_row_has_keeps_its_place(column):
    study = build_study(f"y ~ w | I({column} >= 'moderate')", FRAME, subset="severity != 'moderate'")
    np.testing.assert_array_equal(truths(study), RANK[RANK != 2] == 3)
    assert encode_new(study, pd.DataFrame({"severity": ["moderate", "slight"]})).ravel().tolist() == [1, 0]


def test_a_saved_fit_keeps_the_order(tmp_path):
    data = FRAME.assign(y=DATA.y + 5 * DATA.w * (RANK >= 2))
    fit = cfimp.fit("y ~ w | I(severity >= 'moderate') | severity", data, **OPTIONS)
    backwards = pd.Categorical(["bad", "slight"], ORDER[::-1], ordered=True)
    for copy in (fit, cfimp.load(fit.save(tmp_path / "fit.cfimp"))):
        for new in (["bad", "slight"], backwards):
            predicted = copy.predict(pd.DataFrame({"severity": new}))["estimate"]
            np.testing.assert_array_equal(predicted, fit.predict(data.iloc[[6, 2]])["estimate"])
        assert copy.subgroups("severity > 'none'")["n"].tolist() == [30, 90]
    with pytest.warns(UserWarning) as warned:
        fit.predict(pd.DataFrame({"severity": ["bad", "fatal"]}))
    assert "no value in 1 row" in str(warned[0].message)


@pytest.mark.parametrize(
    ("comparison", "severity", "message"),
    [
        ("severity >= 'modrate'", SEVERITY, "'modrate' is not a level.*Did you mean 'moderate'"),
        ("severity >= 2", SEVERITY, "'2' is not a level"),
        ("severity >= 'moderate'", TEXT, r"no order.*factor\(severity, levels = c\(\.\.\.\)"),
        ("'moderate' < severity", SEVERITY.as_unordered(), "severity is text or a factor with no order"),
        ("severity > before", SEVERITY.reorder_categories(ORDER[::-1]), "different orders"),
    ],
)
def test_what_has_no_order_is_refused(comparison, severity, message):
    with pytest.raises(CfimpError, match=message):
        study_of(f"{comparison} ~ w | age", severity=severity, before=SEVERITY)


def test_numbers_in_another_order_must_be_declared():
    grade = SEVERITY.rename_categories([3, 2, 1, 0])
    with pytest.raises(cfimp.CfimpError, match=r"write numeric\(grade\)"):
        study_of("grade >= 2 ~ w | age", grade=grade)
    np.testing.assert_array_equal(study_of("numeric(grade) >= 2 ~ w | age", grade=grade).y, RANK <= 1)


@pytest.mark.parametrize("source", ["polars", "polars.parquet", "polars.feather", "parquet", "feather"])
def test_tables_and_files_that_carry_an_order(source, tmp_path):
    columns = {"w": DATA.w.tolist(), "age": DATA.age.tolist(), "severity": TEXT.tolist()}
    order, path = [*ORDER[:2], "unused", *ORDER[2:]], tmp_path / f"study.{source}"
    frame = pd.DataFrame(columns).astype({"severity": pd.CategoricalDtype(order, ordered=True)})
    if source.startswith("polars"):
        polars = pytest.importorskip("polars")
        table = polars.DataFrame(columns, schema_overrides={"severity": polars.Enum(order)})
        (table.write_parquet if source.endswith("parquet") else table.write_ipc)(path)
    else:
        pytest.importorskip("pyarrow")
        getattr(frame, f"to_{source}")(path)
    data = from_polars(table) if source == "polars" else cfimp.read(path)
    np.testing.assert_array_equal(build_study("severity > 'unused' ~ w | age", data).y, RANK >= 2)


@pytest.mark.slow
def test_the_command_line_and_its_report(tmp_path, capsys):
    pytest.importorskip("pyarrow")
    FRAME.to_parquet(tmp_path / "study.parquet")
    flags = ["--trees", "40", "--threads", "1", "--no-inference", "--centering", "forest", "--format", "json"]
    formula, page = 'severity >= "moderate" ~ w | age', tmp_path / "study.html"
    subset = ["--subset", "severity > 'none'", "--report", str(page)]
    assert main(["fit", str(tmp_path / "study.parquet"), formula, *flags, *subset]) == 0
    assert json.loads(capsys.readouterr().out)["n"] == 90
    assert ">30/45<" in " ".join(page.read_text(encoding="utf-8").split())
