import numpy as np
import pandas as pd
import pytest
from scipy.stats import spearmanr
from scipy.stats.contingency import association, crosstab

from cfimp.designs.build import build_study
from cfimp.study.association import associations, column_associations, propose_groups


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    a, b, c, y = rng.normal(size=(4, 2000))
    return pd.DataFrame(
        {
            "y": y,
            "w": rng.integers(2, size=2000),
            "a": a,
            "near": np.where(rng.random(2000) < 0.2, np.nan, np.round(c / 2 - a)),
            "b": b,
            "band": np.array(list("qzam"))[np.digitize(b, [-1, 0, 1])],
            "coarse": np.array(list("uvw"))[np.digitize(b + c / 2, [-0.5, 0.5])],
            "site": [f"s{k}" for k in rng.integers(60, size=2000)],
        }
    )


def test_the_measures_match_scipy(frame):
    table = associations(build_study("y ~ w | .", frame))
    rho = spearmanr(frame["a"], frame["near"], nan_policy="omit").statistic
    cramer = association(crosstab(frame["band"], frame["coarse"]).count)
    ranks = frame["b"].rank()
    ratio = ranks.groupby(frame["band"]).transform("mean").std() / ranks.std()
    found = [table.loc[pair] for pair in [("a", "near"), ("band", "coarse"), ("b", "band")]]
    assert found == pytest.approx([-rho, cramer, ratio], abs=0.005)
    assert table["site"].drop("site").max() < 0.15
    assert np.array_equal(table, table.T)


def test_groups_join_numbers_and_factors_and_leave_noise_alone(frame):
    assert propose_groups(build_study("y ~ w | .", frame)) == {
        "(a + near)": ("a", "near"),
        "(b + band + coarse)": ("b", "band", "coarse"),
    }
    assert propose_groups(build_study("y ~ w | a + I(a**2) | near", frame)) == {}


def test_weights_act_as_repeated_rows(frame):
    X, counts = frame[["a", "near"]].to_numpy(), np.where(frame["a"] > 1, 5, 1)
    repeated = column_associations(X.repeat(counts, axis=0), np.zeros(2, bool), np.ones(counts.sum()))
    assert column_associations(X, np.zeros(2, bool), counts) == pytest.approx(repeated)


def test_constant_and_empty_columns_are_associated_with_nothing():
    X = np.column_stack([np.arange(50.0), np.ones(50), np.full(50, np.nan), np.zeros(50)])
    assert np.array_equal(column_associations(X, np.array([0, 0, 0, 1], bool), np.ones(50)), np.eye(4))
