"""The test of proportional hazards and the ratio by period, against R's survival and statsmodels."""

import numpy as np
import pytest
from statsmodels.duration.hazard_regression import PHReg

import cfimp
from cfimp import CfimpError

from reading_back import assert_shown, page_of, rows_of, section
from support import QUICK, SHARED, needs_shared, trial


def followed(n, seed=0, early=1.0):
    """The treated have their hazard multiplied by `early` up to time 0.5."""
    data, rng = trial(n, seed=seed)
    load, ratio = rng.exponential(np.exp(-0.5 * data.x1)), np.where(data.w, early, 1)
    time = np.where(load < 0.5 * ratio, load / ratio, load + 0.5 * (1 - ratio))
    return data.assign(time=time.clip(max=2).round(2) + 0.01, event=1 * (time < 2))


@pytest.fixture(scope="module")
def data():
    return followed(900, early=0.3)


@pytest.fixture(scope="module")
def fit(data):
    return cfimp.fit("Surv(time, event) ~ w | x1", data, horizon=1.5, propensity=0.5, **QUICK)


def test_each_period_is_a_cox_model_of_those_at_risk(data, fit):
    table = fit.hazard_ratios(cuts=[0.5])
    for name, rows in (
        ("up to 0.5", data.assign(event=data.event * (data.time <= 0.5))),
        ("after 0.5", data[data.time > 0.5]),
    ):
        expected = PHReg(rows.time, rows[["w", "x1"]], rows.event, ties="efron").fit().params[0]
        assert table["estimate"][name] == pytest.approx(np.exp(expected), rel=1e-4)
    assert table["p_proportional"].iloc[0] < 0.001


def test_page_one_gives_the_ratio_by_period_where_the_check_fails(fit):
    page, (name, row) = page_of(fit), next(fit.hazard_ratios().iloc[1:].iterrows())
    cell = rows_of(page, "findings")[f"The same, {name.replace('to ', 'to time ')}"][-1]
    assert_shown(cell, row[["estimate", "conf_low", "conf_high"]])
    assert "Hazards were not proportional (p < 0.001)" in section(page, "findings")


@pytest.mark.slow
def test_repeating_each_row_in_a_cluster_adds_no_evidence(data):
    plain = followed(400, early=0.5).assign(unit=range(400))
    once, thrice = (
        cfimp.fit("Surv(time, event) ~ w | x1", rows, horizon=1.5, propensity=0.5, **more, **QUICK)
        for rows, more in ((plain, {}), (plain.loc[plain.index.repeat(3)], {"cluster": "unit"}))
    )
    assert thrice.hazard_ratios()["chi_squared"].iloc[0] == pytest.approx(
        once.hazard_ratios()["chi_squared"].iloc[0], rel=0.2
    )


@pytest.mark.slow
@needs_shared
def test_the_digitalis_trial_gives_the_figures_of_r():
    options = {"horizon": 1095, "measure": "risk", "propensity": 0.5, **QUICK, "trees": 40}
    fit = cfimp.fit(
        "Surv(DWHFDAYS, DWHF) ~ TRTMT | AGE + EJFPER + SEX", SHARED / "data/dig.csv.gz", **options
    )
    assert fit.hazard_ratios("1")["chi_squared"].iloc[0] == pytest.approx(41.47, abs=0.005)
    assert fit.hazard_ratios()["chi_squared"].iloc[0] == pytest.approx(39.775344)
    formula = "Surv(WHFDAYS, WHF, competing = DEATH == 1 & WHF == 0) ~ TRTMT | AGE"
    table = rows_of(page_of(cfimp.fit(formula, SHARED / "data/dig.csv.gz", **options)), "findings")
    assert table["Crude risk of the competing event"][:2] == ["18.5%", "15.3%"]
    assert "Cause-specific hazard ratio by Cox regression" in table


def test_other_outcomes_and_bad_cuts_are_refused(data, fit):
    for cuts in ([1, 0.5], [], [-1], "soon"):
        with pytest.raises(CfimpError, match="rising times"):
            fit.hazard_ratios(cuts=cuts)
    with pytest.raises(CfimpError, match="Surv"):
        cfimp.fit("y ~ w | x1", data, **QUICK).hazard_ratios()
