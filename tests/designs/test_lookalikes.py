"""A name makes a column a suspect, and the data decide."""

import numpy as np
import pandas as pd
import pytest

from cfimp.columns.doubts import Doubtful
from cfimp.columns.identifiers import is_identifier
from cfimp.designs.build import build_study
from cfimp.designs.kinds import Question

N = 2000
RNG = np.random.default_rng(0)
MARRIED, YEARS = RNG.integers(3, size=N), RNG.gamma(4, size=N)
# Both are prognostic, as baseline covariates are.
EVENT, END = RNG.exponential(np.exp(0.3 * MARRIED + 0.15 * YEARS)), RNG.uniform(1, 3, N)
TIME, DIED = np.minimum(EVENT, END), EVENT < END
MARITAL = np.array(["single", "married", "widowed"])[MARRIED]
CAUSE = np.where(DIED, 1, 2 * RNG.integers(2, size=N))  # the event has the middle code
TIMED = {"time": TIME, "died": DIED}


def doubts_of(formula, columns):
    data = pd.DataFrame({"w": np.arange(N) % 2, "x": np.arange(N) % 7, **columns})
    try:
        build_study(formula, data, question=Question(2 if "Surv" in formula else None))
    except Doubtful as error:
        return error.doubts
    return []


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("Surv(time, died) ~ w | status", TIMED | {"status": MARITAL}),
        ("Surv(time, died) ~ w | .", TIMED | {"status": MARRIED, "event": MARRIED > 0, "tenure": YEARS}),
        ("Surv(days, died) ~ w | time", {"days": TIME, "died": DIED, "time": YEARS}),
        ("died ~ w | .", {"died": DIED, "status": MARITAL, "event": MARRIED > 0, "duration": YEARS}),
        ("died ~ w | time + tenure", {"died": DIED, "time": YEARS, "tenure": YEARS}),
        ("duration ~ w | .", {"duration": EVENT, "status": MARITAL, "time": YEARS}),
        ("duration ~ w | status", {"duration": EVENT, "status": MARRIED}),
        ("time ~ w | x", {"time": EVENT, "status": MARITAL, "prior_event": MARRIED > 0}),
        ("operative_time ~ w | x", {"operative_time": EVENT, "adverse_event": MARRIED > 0}),
    ],
)
def test_a_baseline_covariate_is_not_condemned_by_its_name(formula, columns):
    assert not doubts_of(formula, columns)


@pytest.mark.parametrize(
    ("formula", "columns", "leak"),
    [
        ("Surv(time, died) ~ w | .", TIMED | {"status": CAUSE, "event": MARRIED}, "status"),
        ("Surv(time, died) ~ w | .", TIMED | {"status": np.array(["home", "gone", "away"])[CAUSE]}, "status"),
        ("Surv(time, died) ~ w | .", TIMED | {"z": np.ceil(30 * TIME), "tenure": YEARS}, "z"),
        ("Surv(time, died) ~ w | .", TIMED | {"pfs": TIME * RNG.uniform(0.1, 1, N)}, "pfs"),
        ("died ~ w | .", {"died": DIED, "tenure": TIME}, "tenure"),
        ("died ~ w | .", {"died": DIED, "futime": YEARS}, "futime"),
        ("died ~ w | .", {"died": DIED, "status": CAUSE}, "status"),
        ("numeric(time) ~ w | .", TIMED, "died"),
    ],
)
def test_the_outcomes_own_time_or_status_is_caught(formula, columns, leak):
    (doubt,) = doubts_of(formula, columns)
    assert [one.text for one in doubt.readings] == [f". - {leak}", f"{leak} + ."]
    assert not doubts_of(formula.replace("| .", f"| {leak} + ."), columns)


@pytest.mark.parametrize("died", [DIED, np.where(DIED, "Dead", "Alive"), np.where(DIED, "DOD", "NED")])
def test_a_censored_time_as_a_number_is_told_its_real_status(died):
    columns = {"time": TIME, "event": MARRIED, "status": died}
    (doubt,) = doubts_of("time ~ w | event", columns)
    assert [one.text for one in doubt.readings] == ["Surv(time, status)", "numeric(time)"]


def test_an_index_that_measures_something_is_no_identifier():
    values = np.random.default_rng(0).integers(1, 32_845, 500).astype(float)
    names = [
        "deprivation_index",
        "index_cost",
        "key_score",
        "index",
        "row_number",
        "patient_id",
        "PatientKey",
    ]
    assert [name for name in names if is_identifier(name, pd.Series(values))] == names[3:]
