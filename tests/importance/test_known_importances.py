"""Whole fits whose answers follow from how the data were made."""

import numpy as np
import pandas as pd
import pytest

import cfimp

from support import said


def fit(covariates, effect, rng, **options):
    frame = pd.DataFrame(covariates)
    w = rng.integers(2, size=len(frame))
    frame = frame.assign(w=w, y=w * effect + rng.normal(size=len(frame)))
    return cfimp.fit("y ~ w | .", frame, trees=300, threads=1, **options)


@pytest.mark.slow
def test_copies_hide_each_other_until_they_are_grouped():
    rng = np.random.default_rng(0)
    x, other = rng.normal(size=(2, 1000))
    result = fit({"x": x, "copy": x, "other": other}, 2 * x, rng, groups="auto")
    assert result.importance(by="variable")["importance"].abs().max() < 0.05
    group = result.importance().loc["(x + copy)"]
    assert [group["importance"], group["debiased"]] == pytest.approx([1, 1], abs=0.1)
    assert result.decomposition()["shapley"].sum() == pytest.approx(group["importance"])
    assert said(result, "correlated_inputs").startswith("Note")
    alone = fit({"x": x, "copy": x, "other": other}, 2 * x, rng, inference=False, centering="forest")
    assert list(alone.importance().index) == ["(x + copy)", "other"]
    assert "x and copy" in said(alone, "correlated_inputs")


def site_table(modifier):
    rng = np.random.default_rng(0)
    x, site = rng.normal(size=2000), rng.integers(60, size=2000)
    effect = x if modifier == "x" else rng.normal(size=60)[site]
    return fit({"x": x, "site": [f"s{k}" for k in site]}, effect, rng).importance()


@pytest.mark.slow
@pytest.mark.parametrize("modifier", ["x", "site"])
def test_a_factor_with_many_levels_comes_first_only_when_it_carries_the_effect(modifier):
    table = site_table(modifier)
    assert table.index[0] == modifier
    assert table["p_value"].iloc[0] < 0.01
    assert table["debiased"].iloc[0] > 0.85
    if modifier == "x":
        assert table.loc["site", ["importance", "debiased"]].max() < 0.05


@pytest.mark.slow
def test_a_rare_subgroup_is_found():
    rng = np.random.default_rng(0)
    rare = 1 * (rng.random(5000) < 0.04)
    noise = {f"x{j}": rng.normal(size=5000) for j in range(10)}
    row = fit({"rare": rare} | noise, 4 * rare, rng).importance().loc["rare"]
    assert min(row["importance"], row["debiased"]) > 0.85
    assert row["p_value"] < 0.01
