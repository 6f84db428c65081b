"""Table 1 by predicted effect."""

import numpy as np
import pytest
from scipy.stats import norm

import cfimp

from support import trial, with_effect


@pytest.mark.slow
def test_the_quarters_are_those_of_the_modifier_and_alike_in_the_rest():
    data, rng = trial(4000)
    data = with_effect(data, 2 * data.x1).assign(g=rng.choice(list("ab"), 4000), size=1 + 3 * (data.x2 > 0))
    fit = cfimp.fit("y ~ w | x1 + x2 + g", data, weights="size", trees=100)
    table, quarters = fit.profile().set_index(["variable", "level"]), ["Q1", "Q2", "Q3", "Q4"]
    exact = -4 * np.diff(norm.pdf(norm.ppf([0, 0.25, 0.5, 0.75, 1])))
    assert list(table.loc[("x1", ""), quarters]) == pytest.approx(exact, abs=0.1)
    assert list(table.loc[("x2", ""), quarters]) == pytest.approx([0.6 * 2 * norm.pdf(0)] * 4, abs=0.15)
    assert list(table.loc[("g", "a"), quarters]) == pytest.approx([0.5] * 4, abs=0.07)
    assert table["std_difference"]["x1", ""] > 4 > 0.2 > abs(table["std_difference"]["g", "b"])
    assert list(fit.profile(2).columns[2:]) == ["Q1", "Q2", "Q1_sd", "Q2_sd", "std_difference"]
    with pytest.raises(cfimp.CfimpError, match="bins"):
        fit.profile(1)
