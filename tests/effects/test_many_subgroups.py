import numpy as np
import pandas as pd
import pytest

import cfimp


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=1500), "site": np.arange(1500) // 25})
    data["ward"] = [f"w{k}" for k in rng.integers(55, size=1500)]
    data["w"], data["k"] = rng.integers(2, size=1500), rng.uniform(0.5, 2, 1500)
    data["y"] = rng.normal(data.x * data.w + data.site % 3)
    return cfimp.fit("y ~ w | x + ward", data, strata="site", weights="k", trees=100, inference=False)


@pytest.mark.parametrize("call", ["subgroups", "projection"])
def test_many_indicators_give_the_same_table_when_they_are_kept_sparse(fit, call, monkeypatch):
    thin = getattr(fit, call)("ward")
    monkeypatch.setattr("cfimp.effects.within_strata.MANY_INDICATORS", 1000)
    assert thin["std_error"].notna().sum() == 55
    pd.testing.assert_frame_equal(thin, getattr(fit, call)("ward"), rtol=1e-7)
