"""How each kind of outcome and treatment is recognised and coded."""

import numpy as np
import pytest

from small_study import ROW, cycle, study_of


@pytest.mark.parametrize("pair", [(1, 0), (1.0, 0.0), (True, False), ("Yes", "No"), ("1", "0")])
def test_inferred_contrasts(pair):
    study = study_of(w=cycle(pair))
    assert study.contrast == tuple(str(level).removesuffix(".0") for level in pair)
    np.testing.assert_array_equal(study.w, ROW % 2 == 0)


@pytest.mark.parametrize("levels", [(1, 2), ("drug", "placebo"), ("A", "B", "C"), (0, 1, 2)])
def test_swapping_the_contrast_swaps_the_arms(levels):
    arm = cycle(levels)
    study, swapped = (study_of(w=arm, options={"contrast": c}) for c in (levels[:2], levels[1::-1]))
    np.testing.assert_array_equal(study.w, arm[study.index] == levels[0])
    np.testing.assert_array_equal(study.w, 1 - swapped.w)
    assert study.left_out == {f"treatment '{other}', outside the contrast": 40 for other in levels[2:]}


def test_three_numbers_are_a_dose_with_a_note():
    study = study_of(w=ROW % 3 * 5)
    assert (study.design.treatment.kind, study.contrast) == ("dose", None)
    assert "dose" in study.notes[0]


def test_binary_outcomes():
    study = study_of(y=cycle(["no", "no", "yes"]))
    assert (study.design.has_risks, study.design.outcome.event, study.y.sum()) == (
        True,
        "yes",
        40,
    )
    assert "name the event" in study_of(y=cycle([1, 1, 2])).notes[0]
