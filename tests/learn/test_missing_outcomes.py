import numpy as np
import pandas as pd
import pytest
from censoring import COLUMNS, Case
from pandas.testing import assert_frame_equal

import cfimp

from support import QUICK, assert_near, said, trial

FORMULA = f"y ~ w | {' + '.join(COLUMNS)}"


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["continuous", "binary"])
def test_rows_stay_in_and_the_means_describe_them_all(outcome, tmp_path):
    data = Case(outcome, n=8000).draw(0)
    fit = cfimp.fit(FORMULA, data, missing_outcome="adjust", trees=60, inference=False)
    assert (fit.n, fit.study.left_out) == (8000, {})
    assert f"{data.y.isna().sum():,} of 8,000 rows lack the outcome" in said(fit, "missing_data")
    assert fit.crude()["estimate"].item() == pytest.approx(np.diff(data.groupby("w").y.mean())[0])
    assert_near(fit.means(), [Case(outcome, n=400_000).draw(1, arm)["full"].mean() for arm in (1, 0)])
    loaded = cfimp.load(fit.save(tmp_path / "study.cfimp"))
    assert_frame_equal(loaded.ate(), fit.ate())
    assert "inverse-probability" in loaded.report(tmp_path / "study.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_dropping_the_rows_would_be_biased():
    data = Case("continuous", n=8000).draw(0)
    means = cfimp.fit(FORMULA, data, missing_outcome="drop", **QUICK).means()
    assert means["conf_high"]["treated"] < Case("continuous", n=400_000).draw(1, 1)["full"].mean()


@pytest.mark.slow
def test_the_e_value_goes_by_the_spread_of_the_outcomes_that_were_seen():
    data, rng = trial(3000)
    data["y"] = (2 * data.y + 0.5 * data.w).mask(rng.random(3000) < 0.5)
    drop, adjust = (cfimp.fit("y ~ w | .", data, missing_outcome=way, **QUICK) for way in ("drop", "adjust"))
    assert adjust.sensitivity()["e_value"][0] == pytest.approx(drop.sensitivity()["e_value"][0], rel=0.05)


@pytest.mark.slow
def test_with_nothing_missing_nothing_changes():
    data, _ = trial(400)
    first, second = (cfimp.fit("y ~ w | .", data, missing_outcome=way, **QUICK) for way in ("drop", "adjust"))
    assert first.summary() == second.summary()


@pytest.mark.slow
def test_a_missing_time_is_a_loss_at_the_start():
    data = Case("rmst").draw(0)
    formula, options = "Surv(time, status) ~ w | x1 + x4", QUICK | {"horizon": 1}
    lost = data.index < 50
    untimed, options = data.assign(time=data.time.mask(lost)), options | {"missing_outcome": "adjust"}
    adjusted = cfimp.fit(formula, untimed, **options)
    assert "50 rows lack a time or a status" in said(adjusted, "input")
    censored = cfimp.fit(formula, data.assign(time=data.time * ~lost, status=data.status * ~lost), **options)
    assert_frame_equal(adjusted.ate(), censored.ate())


def test_more_columns_than_whole_pairs_cannot_fit_the_noise():
    rng, n = np.random.default_rng(0), 300
    data = pd.DataFrame(rng.normal(size=(n, 80))).add_prefix("x")
    w = np.arange(n) % 2
    y = np.where(rng.random(n) < 0.3, np.nan, data.x0 + w + rng.normal(size=n))
    data = data.assign(y=y, w=w, pair=np.arange(n) // 2)
    average = cfimp.fit("y ~ w | .", data, strata="pair", trees=50, inference=False).ate().loc["all"]
    differences = np.diff(y.reshape(-1, 2)).ravel()
    paired = np.nanstd(differences) / np.sqrt(np.isfinite(differences).sum())
    assert 0.6 * paired < average["std_error"] < 1.3 * paired
    assert abs(average["estimate"] - 1) < 3 * paired
