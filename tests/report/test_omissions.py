"""The report says so where it cannot give an exhibit."""

import re

import numpy as np
import pytest

import cfimp

from reading_back import assert_shown, page_of, rows_of, section
from support import QUICK, trial, with_effect

OPTIONS = QUICK | {"trees": 40, "threads": 1}


@pytest.mark.slow
def test_one_missing_value_leaves_the_linear_summary_in_place():
    data, _ = trial(400, p=1)
    data = with_effect(data, 2 * data.x1)
    data.loc[0, "x1"] = np.nan
    fit = cfimp.fit("y ~ w | x1", data, **OPTIONS)
    rows = rows_of(page_of(fit), "projection")
    assert_shown(rows["x1, per unit"][0], [fit.projection("x1").estimate["x1"]])
    assert len(rows) == 1  # the line of the one who lacks x1 would be of that person alone


@pytest.mark.slow
def test_what_cannot_be_estimated_is_said_to_be_missing():
    data, rng = trial(1000, p=1)
    # Nearly all have one value of x1, and the second modifier repeats the first.
    data = data.assign(
        x1=np.where(data.index % 45 == 0, 1 + data.x1.abs(), 0), w=rng.random(1000), pair=data.index // 4
    )
    data = with_effect(data, 30 * data.x1).assign(x2=2 * data.x1)
    page = page_of(cfimp.fit("y ~ w + strata(pair) | x1 + x2", data, **OPTIONS))
    assert re.search("There is no curve along x[12]", section(page, "benefit"))
