"""Data that can be read in two ways stop the fit, and the call offered for each reading gives its result."""

import json
import re
import shlex
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import cfimp
from cfimp.cli import main

N = 1600
RNG = np.random.default_rng(7)
AGE, NOISE = RNG.normal(size=(2, N))
W, CHANCE = RNG.integers(2, size=N), RNG.random(N)
GAP = RNG.random(N) < 0.02 + 0.05 * W
SCORE, ILL = 20 + AGE + 2 * W + NOISE, 1 * (CHANCE < 0.5 - 0.2 * W)
ARM, SEX = RNG.integers(3, size=N), RNG.choice(["woman", "man"], N)
ONSET, END, DEATH = RNG.exponential([4 * 2.0**W, np.full(N, 12), 30 - 26 * W])
TIME, EVENT = np.minimum(ONSET, END), 1 * (ONSET < END)
YEARS, SOME = RNG.uniform(1, 3, N) + 2 * W, 1 * (expit(1.5 * AGE * (ARM == 0)) > CHANCE)
RISK = np.exp(-3 / 4) - np.exp(-3 / 8)  # the difference by time 3
COMPETING = 0.125 / 0.375 * -np.expm1(-3 * 0.375) - 0.25 / (0.25 + 1 / 30) * -np.expm1(-3 * (0.25 + 1 / 30))
BY_3 = {"horizon": 3, "measure": "risk"}


class Case(NamedTuple):
    """A call that must stop, and the true ``effect`` under the reading ``at`` some place."""

    formula: str
    columns: dict[str, Any]
    effect: float
    options: dict[str, Any] = {}
    row: str = "all"
    at: int = 0

    @property
    def data(self):
        data = pd.DataFrame({"w": W, "age": AGE} | self.columns)
        return data.value_counts().reset_index(name="freq") if "weights" in self.options else data


CASES = {
    "a code in an event": Case("ill ~ w | age", {"ill": np.where(GAP, 8, ILL)}, -0.2),
    "a negative code": Case("score ~ w | age", {"score": np.where(GAP, -99, SCORE)}, 2),
    "a code among changes": Case("change ~ w | age", {"change": np.where(GAP, -999, SCORE - 21)}, 2),
    "a code in the treatment": Case("score ~ w | age", {"score": SCORE, "w": np.where(GAP, 99, W)}, 2),
    "a code under the dot": Case(
        "score ~ w | .", {"score": SCORE, "bmi": np.where(GAP, 9999, NOISE[::-1])}, 2
    ),
    "numbered arms": Case("y ~ w | age", {"y": NOISE + (ARM == 1), "w": ARM + 1}, 1),
    "numbered doses": Case("y ~ w | age", {"y": NOISE + ARM, "w": ARM + 1}, 1, at=1),
    "a table of counts": Case("ill ~ w | age", {"ill": ILL, "age": ARM}, -0.2, {"weights": "freq"}),
    "the outcome again": Case("score ~ w | .", {"score": SCORE, "log score": np.log(SCORE)}, 2),
    "the treatment again": Case("score ~ w | .", {"score": SCORE, "tablets": 28 * W}, 2),
    "the status again": Case(
        "Surv(t, died) ~ w | .", {"t": TIME, "died": EVENT, "status": 2 - EVENT}, RISK, BY_3
    ),
    "a censored time": Case(
        "futime ~ w | age", {"futime": np.minimum(ONSET / 2.0**W, DEATH), "event": ONSET / 2.0**W < DEATH}, 0
    ),
    "a mark of censoring": Case(
        "Surv(t, censored) ~ w | age", {"t": TIME, "censored": 1 - EVENT}, RISK, BY_3
    ),
    "a competing death": Case(
        "Surv(t, exit == 'stroke') ~ w | age",
        {
            "t": np.minimum(TIME, DEATH),
            "exit": np.select([DEATH < TIME, EVENT > 0], ["died", "stroke"], "censored"),
        },
        COMPETING,
        BY_3,
    ),
    "events at the start": Case(
        "Surv(t, died) ~ w | age", {"t": TIME * ~GAP, "died": EVENT | GAP}, RISK, BY_3
    ),
    "a plain offset": Case(
        "n ~ w | age + offset(py)", {"py": YEARS, "n": RNG.poisson(YEARS * 0.6**W)}, 0.6, row="rate_ratio"
    ),
    "a misspelt level": Case(
        "y ~ w | age", {"y": NOISE + W * (SEX == "man"), "sex": SEX}, 0, {"subset": "sex == 'wman'"}
    ),
    "a confounder that few have": Case(
        "y ~ w | age",
        {"y": 3 * AGE * (ARM == 0) + SOME + NOISE, "age": np.where(ARM == 0, AGE, np.nan), "w": SOME},
        1,
    ),
}


def calls_in(message):
    return re.findall(r"^    (cfimp.*)$", message, re.MULTILINE)


def stopped(case):
    with pytest.raises(cfimp.CfimpError) as error:
        cfimp.fit(case.formula, case.data, trees=60, inference=False, **case.options)
    return calls_in(str(error.value))


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_each_call_runs_and_the_right_one_gives_the_truth(name):
    case = CASES[name]
    assert (calls := stopped(case))
    for at, call in enumerate(calls):
        try:
            table = eval(call, {"cfimp": cfimp, "data": case.data}).ate()
        except cfimp.CfimpError as error:  # a wrong reading may leave nobody to compare
            assert at != case.at and not calls_in(str(error))
            continue
        if at == case.at:
            row = table[table.index.get_level_values(-1) == case.row].iloc[0]
            assert abs(row.estimate - case.effect) < 3 * row.std_error < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_the_command_that_is_offered_is_the_same_analysis(name, tmp_path, capsys):
    case, file = CASES[name], str(tmp_path / "my study.csv")
    case.data.to_csv(file, index=False)
    flags = [word for name, value in case.options.items() for word in (f"--{name}", str(value))]
    assert main(["fit", file, case.formula, *flags, "--trees", "60", "--no-inference", "--format", "json"])
    assert main(shlex.split(calls_in(capsys.readouterr().err)[case.at])[1:]) == 0
    expected = eval(stopped(case)[case.at], {"cfimp": cfimp, "data": cfimp.read(file)}).ate().estimate
    found = [row["estimate"] for row in json.loads(capsys.readouterr().out)["ate"]]
    np.testing.assert_allclose(np.array(found, float), expected)


def test_all_doubts_are_listed_at_once():
    columns = {"ill": np.where(GAP, 9, ILL), "w": ARM + 1, "age": np.where(GAP[::-1], -999, AGE)}
    with pytest.raises(cfimp.CfimpError, match="3 doubts") as error:
        cfimp.fit("ill ~ w | age", pd.DataFrame(columns))
    assert len(calls_in(str(error.value))) == 6


@pytest.mark.slow
def test_codes_given_as_missing_are_as_empty_cells():
    data, options = CASES["a negative code"].data, {"trees": 60, "inference": False}
    clean = cfimp.fit("score ~ w | age", data.replace(-99, np.nan), **options).ate()
    for missing in (-99, [-99, 999], {"score": -99}):
        pd.testing.assert_frame_equal(
            cfimp.fit("score ~ w | age", data, missing=missing, **options).ate(), clean
        )
