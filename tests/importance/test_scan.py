import numpy as np
import pandas as pd
import pytest
from acic import ACTG175
from scipy import stats
from weak import RareLevel

import cfimp
from cfimp.importance.scan import scan
from cfimp.importance.verdict import joined_p

from support import QUICK, SHARED, assert_size, centred, needs_shared, trial, with_effect


def run(X, y, w, variance=0.25, **sampling):
    variables = {f"x{j}": (j,) for j in range(X.shape[1])}
    return scan(X, np.zeros(X.shape[1], bool), variables, centred(y, w, variance, **sampling))


def test_one_binary_column_gives_the_usual_test_of_two_differences():
    rng = np.random.default_rng(0)
    x, w, noise = rng.integers(2, size=800), rng.integers(2, size=800) - 0.5, rng.normal(size=800)
    for gap in (0.0, 0.15, 0.3):
        y = w * (1 + gap * x) + noise
        cells = pd.Series(y).groupby([x, w]).agg(["mean", "sem"])
        z = cells["mean"] @ [1, -1, -1, 1] / np.linalg.norm(cells["sem"])
        assert run(x[:, None] * 1.0, y, w).p_value == pytest.approx(2 * stats.norm.sf(abs(z)), rel=0.35)


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", ["plain", "clustered", "rare events in a small arm", "costs in a small arm"]
)
def test_the_scan_and_each_variables_test_keep_their_size(design):
    rejected = []
    for seed in range(1000):
        rng, sampling = np.random.default_rng(seed), {}
        X, share = rng.normal(size=(600, 3)), 0.1 if "small" in design else 0.5
        X[:, 1] = X[:, 1] > 1
        w, y = (rng.random(600) < share) - share, rng.normal(size=600)
        if design == "clustered":
            cluster = sampling["cluster"] = np.arange(600) // 15
            X[:, 0], y = X[cluster, 0], y + 2 * w * rng.normal(size=40)[cluster]
        elif design != "plain":
            y = (rng.random(600) < 0.1) * (np.exp(y - 0.5) if "costs" in design else 1) - 0.1
        result = run(X, y, w, share * (1 - share), **sampling)
        rejected.append([result.p_value < 0.05, *(p < 0.05 for p in result.variables.values())])
    assert_size(np.array(rejected)[:, 0])
    assert_size(np.array(rejected)[:, 1:].ravel())
    assert "small" in design or np.mean(rejected) > 0.025


@pytest.mark.parametrize(
    "effect",
    [
        lambda x: x[0] ** 2,
        lambda x: x[0] * x[1],
        lambda x: 2.0 * np.isnan(x[2]),
        lambda x: 3.0 * (x[1] > 1.3),
    ],
    ids=["bend", "product", "missing", "step"],
)
def test_each_kind_of_feature_is_found(effect):
    rng = np.random.default_rng(0)
    X, w = rng.normal(size=(1000, 4)), rng.integers(2, size=1000) - 0.5
    X[:200, 2] = np.nan
    assert run(X, 0.6 * w * effect(X.T) + rng.normal(size=1000), w).p_value < 1e-3


def test_a_few_clusters_limit_the_p_value():
    rng, cluster = np.random.default_rng(0), np.arange(600) // 100
    X, w = rng.normal(size=(600, 1)), rng.integers(2, size=600) - 0.5
    assert run(X, 10 * w * X[:, 0], w, cluster=cluster).p_value == pytest.approx(2 / 2**6, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0, 0.5, 0.95])
def test_joining_two_tests_keeps_their_size(correlation):
    z = np.random.default_rng(0).multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], 40_000)
    assert (
        0.04
        < np.mean([joined_p(*zip(pair, (0.85, 0.15), strict=True)) < 0.05 for pair in stats.norm.sf(z)])
        < 0.053
    )


@pytest.mark.slow
def test_a_rare_binary_modifier_comes_first_among_correlated_numbers():
    options = QUICK | {"trees": 60, "propensity": 0.5}
    fits = (cfimp.fit("y ~ w | .", RareLevel().draw([seed]).data, **options) for seed in range(10))
    assert sum(fit.interactions().index[0] == "rare" for fit in fits) >= 7


@pytest.mark.slow
def test_a_proxy_passes_the_interaction_test_and_not_the_terms():
    data, _ = trial(1500)
    data = with_effect(data.assign(x2=data.x1 + 0.5 * data.x2), data.x1)
    fit, quick = (cfimp.fit("y ~ w | .", data, trees=200, inference=on) for on in (True, False))
    table = fit.interactions()
    assert list(table.index) == ["x1", "x2", "x3"] and list(table) == ["p_value", "p_adjusted"]
    assert table["p_adjusted"]["x2"] < 1e-6 < fit.importance()["p_adjusted"]["x2"]
    tests = ["sequential", "calibration", "scan", "overall"]
    pd.testing.assert_frame_equal(fit.heterogeneity().loc[tests], quick.heterogeneity().loc[tests])


@pytest.mark.slow
@needs_shared
def test_the_seed_does_not_decide_the_verdict_on_a_real_trial():
    data = pd.read_csv(SHARED / "data" / "actg175.csv.gz")
    fits = (
        cfimp.fit(ACTG175, data, contrast=(1, 2), trees=400, seed=seed, inference=False) for seed in range(10)
    )
    p_values = [fit.heterogeneity()["p_value"]["overall"] for fit in fits]
    assert max(p_values) < min(0.05, 3 * min(p_values))
