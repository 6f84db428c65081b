"""The levels that cut, factor and relevel give."""

import numpy as np
import pandas as pd
import pytest

from cfimp.base.errors import CfimpError
from cfimp.designs.build import build_study
from cfimp.study.new_rows import encode_new

# Columns called F and inf must not be mistaken for R's constants, nor the reverse.
DATA = pd.DataFrame(
    {"x": [0, 20, 40, 60, 90] * 8, "g": [0, 1, 2, 2, 1] * 8, "t": list("bacab") * 8, "w": [0, 1] * 20}
).assign(y=np.arange(40.0), F=1, inf=2)


def study_of(term):
    return build_study(f"y ~ w | {term}", DATA)


def words(study, codes):
    return " ".join("NA" if np.isnan(code) else study.names.columns[0].levels[int(code)] for code in codes)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("cut(x, [20, 60])", "<= 20 <= 20 (20, 60] (20, 60] > 60"),
        ("cut(x, breaks = c(20, 60))", "<= 20 <= 20 (20, 60] (20, 60] > 60"),
        ("cut(x, c(40), right = FALSE)", "< 40 < 40 >= 40 >= 40 >= 40"),
        ("cut(x, c(20, 60), labels = c('lo', 'mid', 'hi'))", "lo lo mid mid hi"),
        ("cut(x, breaks = c(0, 40, Inf))", "NA (0,40] (0,40] (40,Inf] (40,Inf]"),
        ("cut(x, c(-Inf, 40, +Inf))", "(-Inf,40] (-Inf,40] (-Inf,40] (40,Inf] (40,Inf]"),
        ("cut(x, c(0, 40, 60), include.lowest = T)", "[0,40] [0,40] [0,40] (40,60] NA"),
        ("cut(x, c(0, 40, 90), right = F)", "[0,40) [0,40) [40,90) [40,90) NA"),
        ("cut(x, c(0, 40, 90), right = F, include.lowest = TRUE)", "[0,40) [0,40) [40,90] [40,90] [40,90]"),
        ("cut(x, c(10, 40, 60), c('young', 'old'))", "NA young young old NA"),
        ("cut(x, 3)", "(-0.09,30] (-0.09,30] (30,60] (30,60] (60,90.1]"),
        ("cut(x, breaks = 3, right = FALSE, labels = 1:3)", "1 1 2 3 3"),
        ("factor(g, levels = 0:2, labels = c('no', 'ex', 'yes'))", "no ex yes yes ex"),
        ("factor(g, c(2, 1, 0), c('ever', 'ever', 'never'))", "never ever ever ever ever"),
        ("factor(t, labels = c('A', 'B', 'C'))", "B A C A B"),
        ("factor(t, levels = c('c', 'a'))", "NA a c a NA"),
        ("factor(x > 30, levels = c(TRUE, FALSE), labels = c('old', 'young'))", "young young old old old"),
        ("relevel(t, 'c')", "b a c a b"),
        ("I(relevel(t, 'c'))", "b a c a b"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_each_row_gets_its_level_in_the_fit_and_alone(term, expected):
    study = study_of(term)
    assert words(study, study.X[:5, 0]) == expected
    assert words(study, [encode_new(study, DATA.iloc[[row]])[0, 0] for row in range(5)]) == expected
    lost = 8 * expected.count("NA")
    assert [f"in {lost} rows" in note for note in study.notes if "as missing" in note] == [True] * bool(lost)


@pytest.mark.parametrize(
    ("term", "name", "levels", "ordered"),
    [
        ("relevel(t, 'c')", "t", "c a b", False),
        ("t + relevel(t, ref = 2)", "t", "b a c", False),
        ("t | relevel(ref = 'b', x = t)", "t", "b a c", False),
        ("relevel(factor(g), ref = '2')", "factor(g)", "2 0 1", False),
        ("relevel(x, 60)", "x", "60 0 20 40 90", False),
        ("relevel(cut(x, c(-1, 40, Inf)), '(40, Inf]')", "cut(x, c(-1, 40, Inf))", "(40,Inf] (-1,40]", False),
        ("factor(t, levels = c('c', 'b', 'z', 'a'), ordered = T)", None, "c b a", True),
        ("factor(t, ordered = TRUE)", None, "a b c", True),
    ],
)
def test_the_order_of_levels(term, name, levels, ordered):
    (column,) = study_of(term).names.columns
    assert (column.name, column.levels, column.ordered) == (name or term, tuple(levels.split()), ordered)


def test_a_reference_that_is_both_a_position_and_a_level():
    with pytest.raises(CfimpError, match="2 would be a position"):
        study_of("relevel(factor(g), ref = 2)")


def test_bands_as_codes():
    assert study_of("cut(x, c(-Inf, 20, Inf), labels = FALSE)").X[:5, 0].tolist() == [1, 1, 2, 2, 2]


def test_constants_do_not_hide_columns():
    np.testing.assert_array_equal(study_of("I(x + F + inf)").X[:, 0], DATA.x + 3)


def test_new_rows_beyond_the_bands():
    new = pd.DataFrame({"x": [-5, 45, 200]})
    assert encode_new(study_of("cut(x, 3)"), new)[:, 0].tolist() == [0, 1, 2]
    with pytest.warns(UserWarning, match="no value in 1 row"):
        assert encode_new(study_of("cut(x, c(-1, 40, Inf))"), new)[:, 0].tolist() == [np.inf, 1, 1]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("cut(x, 1)", "whole number from 2"),
        ("cut(x, 2.5)", "whole number from 2"),
        ("cut(x, g)", "whole number from 2"),
        ("cut(F, 3)", "two different values"),
        ("cut(x, c(-Inf, Inf))", "finite break"),
        ("cut(x, c(1, NA))", "list of breaks"),
        ("cut(x, c(0, 40, Inf), labels = c('a', 'b', 'c'))", "3 labels for 2 bands"),
        ("cut(x, 3, right = 'no')", "TRUE or FALSE"),
        ("factor(t, levels = c('a', 'a'))", "twice"),
        ("factor(t, labels = c('a', 'b'))", "2 labels for 3 levels"),
        ("factor(t, levels = t)", "cannot take a column"),
        ("factor(g, levels = 1:5000)", "the limit is 1,000"),
        ("relevel(t, 'z')", "No row has the level 'z'"),
        ("relevel(ref = 'b', t)", "Put it first"),
        ("relevel(t)", "a column and one level"),
        ("relevel(t, c('a', 'b'))", "one level"),
        ("relevel(t, 'a') + relevel(t, 'b')", "two reference levels"),
    ],
)
def test_mistakes(term, message):
    with pytest.raises(CfimpError, match=message):
        study_of(term)
