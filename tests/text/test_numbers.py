"""Number formats, against text written out by hand."""

import math

import numpy as np
import pytest

from cfimp.text import numbers
from cfimp.text.subgroups import band_names


@pytest.mark.parametrize(
    ("value", "decimals", "text"),
    [
        (-0.004, 2, "0.00"),
        (-0.006, 2, "−0.01"),
        (12345.6, -2, "12,300"),
        (math.nan, 2, "—"),
        (math.inf, 2, "—"),
        (-3.21e-11, 13, "−3.21e−11"),
    ],
)
def test_number(value, decimals, text):
    assert numbers.number(value, decimals) == text


@pytest.mark.parametrize(
    ("value", "text"),
    [(0, "<0.001"), (0.0012, "0.001"), (0.0499, "<0.050"), (0.05, "0.050"), (0.734, "0.73"), (1, ">0.99")],
)
def test_p_value(value, text):
    assert numbers.p_value(value) == text


@pytest.mark.parametrize(("std_error", "decimals"), [(0.47, 1), (0.12, 2), (0.007, 3), (12, 0), (800, -2)])
def test_digits_follow_the_error(std_error, decimals):
    assert numbers.decimals_for(std_error) == decimals


@pytest.mark.parametrize(
    ("limits", "shown"),
    [
        (
            [(-9.123, -2.515), (-2.5076, 0.1007), (0.1014, 2.8063), (2.8136, 9.2)],
            ["up to −2.51", "over −2.51 to 0.101", "over 0.101 to 2.81", "over 2.81"],
        ),
        ([(1901, 1950), (1951, 1970), (1971, 1999)], ["up to 1950", "over 1950 to 1970", "over 1970"]),
        ([(0, 2), (3, 3), (4, 9)], ["up to 2", "3", "over 3"]),
        ([], []),
    ],
)
def test_bands_do_not_overlap_and_hide_the_extreme_values(limits, shown):
    assert band_names(limits) == shown


def test_rounded_risks_always_differ_by_their_rounded_difference():
    for first, second in np.random.default_rng(0).uniform(0, 100, (500, 2)):
        shown = numbers.reconciled(first, second, first - second, 1)
        assert shown[0] - shown[1] == pytest.approx(round(first - second, 1))
        assert shown == pytest.approx((first, second), abs=0.0751)
