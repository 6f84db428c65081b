"""The example data against their definitions."""

import numpy as np
import pytest
import statsmodels.api as sm

from cfimp import CfimpError, datasets


def test_nhefs_has_the_counts_and_crude_effect_of_hernan_and_robins():
    data = datasets.nhefs()
    assert data.shape == (1566, 43)
    assert data["qsmk"].sum() == 403
    assert data.groupby("qsmk")["wt82_71"].mean().round(1).tolist() == [2.0, 4.5]
    assert {name for members in datasets.NHEFS_GROUPS.values() for name in members} <= set(data)


@pytest.mark.parametrize(("experiment", "expected"), [(1, [1, 0.6, 0, 1]), (2, [0, 0.6, 1, 1])])
def test_the_gaussian_experiments(experiment, expected):
    d = datasets.simulate(experiment, n=50_000)
    x1, x2 = d.x1.clip(lower=0), d.x2.clip(lower=0)
    model = sm.OLS(d.y, np.column_stack([x1 * d.w, x2 * d.w, x1, (d.x3 * d.x4) ** 2])).fit()
    np.testing.assert_allclose([*model.params, model.scale], [*expected, 0.1], atol=0.02)
    np.testing.assert_allclose(d.groupby(d.x1 > 0).w.mean(), [0.4, 0.6], atol=0.02)
    assert d.x1.corr(d.x5) == pytest.approx(0.9, abs=0.01)


def test_the_third_experiment():
    d = datasets.simulate(3, n=50_000)
    assert (d.y - 10 * d.x1 * (1 - d.x1) * d.w - d.x2).var() == pytest.approx(0.1, abs=0.005)
    np.testing.assert_allclose(np.polyfit(d.x1, d.w, 1), [1, 0], atol=0.03)
    assert d.x1.mean() == pytest.approx(1 / 4, abs=0.01)


@pytest.mark.parametrize("arguments", [(4,), (1, 0), (1, 2.5), (1, 10, -1)])
def test_bad_arguments(arguments):
    with pytest.raises(CfimpError):
        datasets.simulate(*arguments)


def test_decoded_nhefs_keeps_every_answer():
    coded, decoded = datasets.nhefs(), datasets.nhefs(decode=True)
    assert not decoded.isna().any(axis=None)
    assert (decoded["marital"] == "Married").equals(coded["marital"] == 2)
    assert decoded["education"].cat.codes.tolist() == (coded["education"] - 1).tolist()
    assert decoded.attrs == coded.attrs
