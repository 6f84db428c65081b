"""The rows that meet a condition."""

import numpy as np
import pandas as pd
import pytest

from cfimp.base.errors import CfimpError
from cfimp.columns.covariates import lay_out
from cfimp.columns.evaluation import rows_meeting
from cfimp.columns.scope import Scope
from cfimp.formula.parser import parse_formula

DATA = pd.DataFrame({"age": [40, 50, None, 70], "sex": list("fmff"), "ok": [True, False, True, True]})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("age >= 50", [0, 1, np.nan, 1]),
        (" age > limit |\n sex == 'f' ", [1, 0, 1, 1]),
        ("!is.na(age) & ok", [1, 0, 0, 1]),
        ("ok", [1, 0, 1, 1]),
        ("age %in% 40:50", [1, 1, np.nan, 0]),
    ],
)
def test_conditions(text, expected):
    np.testing.assert_array_equal(rows_meeting(text, Scope(DATA, {"limit": 60})).data, expected)


def test_only_the_rows_in_use_count():
    scope = Scope(DATA, None)
    scope.rows = np.array([1, 3])
    assert rows_meeting("age > median(age)", scope).data.tolist() == [0, 1]


def test_its_columns_stay_in_the_dot():
    scope = Scope(DATA.assign(y=1, w=1), None)
    rows_meeting("AGE > 45 & sex == 'female'", scope)
    assert list(lay_out(parse_formula("y ~ w | ."), scope, None).terms) == ["age", "sex", "ok"]
    assert "No row has the level 'female'" in next(iter(scope.remarks.doubts))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DATA.ok, "written as text.*Series"),
        (" ", "empty"),
        ("age >", "cannot be read"),
        ("(age > 1", "cannot be read"),
        ("sex = 'f'", "write =="),
        ("agee > 50", r"Did you mean 'age'\?\n\n    agee > 50\n    \^\^\^\^$"),
        ("age", "not true or false"),
        ("sex", "not true or false"),
        ("1 > 0", "uses no column"),
    ],
)
def test_mistakes(text, message):
    with pytest.raises(CfimpError, match=f"^subset .*{message}"):
        rows_meeting(text, Scope(DATA, None))
