"""Display names of columns, expressions and levels, and the summary."""

import re

import pandas as pd
import pytest

import cfimp
from cfimp.text.wording import Wording

from small_study import study_of
from support import QUICK, trial

LABELS = {
    "labels": {"y": "Weight (kg)", "site": "Site", "age": "Age"},
    "level_labels": {"site": {"east": "Coast"}},
}


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("C(site)", "Site"),
        ("I(age > 65)", "Age > 65"),
        ("log(`age`)", "log(Age)"),
        ("site == 'north'", "Site = north"),
        ("I(site == 'east')", "Coast"),
        ("I(site == '1_yes')", "Site"),
        ("I(age / y)", "I(age / y)"),
        ("not a; formula", "not a; formula"),
    ],
)
def test_an_expression_of_one_column_keeps_its_label(name, label):
    assert Wording(study_of(options=LABELS)).label(name) == label


def test_a_transformed_outcome_loses_its_unit():
    assert [Wording(study_of(f"{y} ~ w | age", options=LABELS)).unit for y in ("y", "I(y)", "exp(y)")] == [
        "kg",
        "kg",
        "",
    ]


def test_a_dict_is_no_label_and_a_level_that_no_row_has_is_noted():
    with pytest.raises(cfimp.CfimpError, match="level_labels="):
        study_of(options={"labels": {"w": {0: "No"}}})
    assert "its values are '1', '0'" in study_of(options={"level_labels": {"w": {"yes": "Drug"}}}).notes[-1]


@pytest.mark.slow
def test_level_labels_come_from_the_file_and_are_saved(tmp_path):
    data = cfimp.datasets.simulate(2, n=200)
    data.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"w": {0: "sham", 1: "surgery"}})
    fit = cfimp.fit("y ~ w | x1", cfimp.read(tmp_path / "a.dta", value_labels=False), **QUICK)
    assert "surgery" in cfimp.load(fit.save(tmp_path / "a.cfimp")).summary()


def test_a_rule_and_a_subgroup_write_a_date_as_a_date():
    data = cfimp.datasets.simulate(2, n=400)
    data = data.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.index, "D"))
    fit = cfimp.fit(
        "y ~ w | day", data.assign(y=data.y + 9 * data.w * (data.index / 200 - 1)), benefit="higher", **QUICK
    )
    assert "day is at most 2020-0" in str(fit.policy(depth=1))
    assert fit.subgroups("day", bins=["2020-01-31"])["n"].to_dict() == {
        "up to 2020-01-31": 31,
        "over 2020-01-31": 369,
    }


@pytest.mark.slow
def test_the_summary_of_nhefs_fits_a_screen():
    data = cfimp.datasets.nhefs(decode=True)
    fit = cfimp.fit(cfimp.datasets.NHEFS_FORMULA, data, groups=cfimp.datasets.NHEFS_GROUPS, **QUICK)
    summary = fit.summary()
    assert len(summary.splitlines()) <= 40 and max(map(len, summary.splitlines())) <= 100
    for caveat in fit.caveats:
        assert caveat.code in summary
        assert (caveat.message in " ".join(summary.split())) == (caveat.level == "warning")


def test_a_currency_goes_before_its_amount():
    data, _ = trial(400)
    data = data.assign(y=1000 * (data.y - 2 * data.w + 5))
    summary = " ".join(cfimp.fit("y ~ w | .", data, labels={"y": "Earnings ($)"}, **QUICK).summary().split())
    assert re.search(r"lower Earnings by \$[\d,]+ .* Adjusted mean \$[\d,]+ \$[\d,]+ ", summary)
