"""Facts and their words."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cfimp
from cfimp.base.fact import Fact
from cfimp.text.caveats import PHRASINGS

from support import QUICK, trial, with_stages


def test_every_fact_has_a_wording_and_a_documented_code():
    facts = Fact.__subclasses__()
    assert len(facts) > 15
    assert set(facts) == set(PHRASINGS)
    reference = (Path(__file__).parents[2] / "docs" / "caveats.md").read_text(encoding="utf-8")
    assert [fact.code for fact in facts if f"`{fact.code}`" not in reference] == []


@pytest.mark.slow
def test_the_summary_and_the_report_write_a_p_value_alike(tmp_path):
    fit = cfimp.fit("y ~ w | .", trial(300)[0], trees=100, centering="forest")
    near = dict.fromkeys(fit._results.deferred.sequential.term_p, 0.0497 / 3)
    fit = with_stages(fit, sequential=replace(fit._results.deferred.sequential, term_p=near))
    fit._results.evidence.p_values = near
    assert "<0.050" in fit.summary()
    assert "&lt;0.050" in fit.report(tmp_path / "out.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_no_label_can_change_which_warning_page_one_gives(tmp_path):
    frame, _ = trial(1000)
    frame.loc[frame.x1 > 1, "w"] = 0
    labels = {"high": "do not trust \ufdd0 this \ufdd1 label \ufdd2"}
    fit = cfimp.fit("y ~ w | .", frame.assign(high=frame.x1 > 1), labels=labels, **QUICK)
    assert labels["high"] in next(caveat.prose for caveat in fit.caveats if caveat.code == "overlap")
    page = fit.report(tmp_path / "out.html").read_text(encoding="utf-8")
    assert "The data say nothing of the effect in them" in page
    assert "Do not trust any estimate" not in page


def test_advice_to_refit_is_for_the_analyst_alone():
    frame, rng = trial(600)
    dose = np.exp(rng.normal(size=600))
    fit = cfimp.fit("y ~ w | .", frame.assign(w=dose, y=frame.y + 2 * np.log(dose)), **QUICK | {"trees": 60})
    advised = [caveat for caveat in fit.caveats if "Refit" in caveat.message]
    assert {"forest_noise"} <= {caveat.code for caveat in advised}
    assert not any("Refit" in caveat.prose for caveat in advised)
