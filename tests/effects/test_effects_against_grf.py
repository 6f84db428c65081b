"""From grf 2.6.1's per-row values on NHEFS, our arithmetic gives the figures that grf prints."""

import numpy as np
import pandas as pd
import pytest

import cfimp
from cfimp.columns.values import Column
from cfimp.designs.continuous import Continuous
from cfimp.designs.two_arms import TwoArms
from cfimp.effects.averages import average_effects
from cfimp.effects.calibration import calibration
from cfimp.effects.projection import project
from cfimp.study.design import Design
from cfimp.study.regression_terms import RegressionTerms, Variable
from cfimp.study.scores import Scores

from support import SHARED, needs_shared

pytestmark = needs_shared


@pytest.fixture(scope="module")
def data():
    return pd.read_csv(SHARED / "data" / "nhefs_p41.csv")


@pytest.fixture(scope="module")
def grf():
    return pd.read_csv(SHARED / "reference" / "grf_nhefs_rows.csv")


@pytest.fixture(scope="module")
def scores(data, grf):
    y, w, y_hat, w_hat, tau = (
        c.to_numpy(float) for c in (data.wt82_71, data.qsmk, grf.y_hat, grf.w_hat, grf.tau)
    )
    design = Design(Continuous(), TwoArms("1", "0"))
    return Scores(design, design.centre(y, w, y_hat, w_hat, w_hat * (1 - w_hat)), tau)


def test_scores(scores, grf):
    np.testing.assert_allclose(scores.effect, grf.score, atol=1e-9)


@pytest.mark.parametrize(
    ("target", "expected", "tolerance"),
    [
        ("all", (3.327121371, 0.4747411353), 1e-7),
        ("overlap", (3.286198107, 0.4750518155), 1e-7),
        ("treated", (3.249159669, 0.4735745196), 0.03),
        ("control", (3.355768288, 0.4868593305), 0.03),
    ],
)
def test_average_effects(scores, target, expected, tolerance):
    assert average_effects(scores)[target][:2] == pytest.approx(expected, abs=tolerance)


def test_calibration(scores):
    slopes = calibration(scores)
    assert slopes["mean"][:2] == pytest.approx((0.9930781421, 0.1440904790))
    assert slopes["differential"][:2] == pytest.approx((-0.5123171027, 0.8393874779))
    assert slopes["differential"].one_sided_p == pytest.approx(0.729, abs=5e-4)


def test_projection(scores, data):
    slopes = project(
        scores,
        RegressionTerms.of(Variable(Column(x, x), data[x].to_numpy(float)) for x in ("age", "sex", "wt71")),
    )
    expected = [
        (1.6699082636, 3.7299047556),
        (-0.0001127643, 0.0393683243),
        (0.0468615543, 1.1461677840),
        (0.0231265834, 0.0432631276),
    ]
    np.testing.assert_allclose([slope[:2] for slope in slopes.values()], expected, rtol=1e-6)


@pytest.mark.slow
def test_our_own_fit_agrees_with_grf_and_the_paper(data, grf):
    fit = cfimp.fit("wt82_71 ~ qsmk | .", data, centering="forest", inference=False, trees=4000)
    average = fit.ate().loc["all"]
    assert 3.0 < average.estimate < 3.7
    assert 0.42 < average.std_error < 0.55
    assert 0.75 < np.median(fit.predict().std_error / grf.se) < 1.33
    importance = fit.importance().importance
    assert importance.index[0] == "wt71"
    assert 0.40 < importance.iloc[0] < 0.62
