"""Those who are never in an arm are named, and nothing is claimed for them."""

import ast
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.special import expit

import cfimp

from support import assert_near, said

FORMULA = "y ~ w | age + nodes + x"


def cohort(n=2000, seed=0, never=None, always=None):
    """A confounded study with an effect of 1, but -3 where it cannot be seen."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"age": rng.integers(20, 80, n), "nodes": rng.poisson(1, n), "x": rng.normal(size=n)}
    )
    never, always = (np.zeros(n, bool) if rows is None else frame.eval(rows) for rows in (never, always))
    frame["w"] = 1 * ((rng.random(n) < expit(0.5 * frame.x)) & ~never | always)
    return frame.assign(y=frame.x + frame.w * np.where(never | always, -3, 1) + rng.normal(size=n))


@pytest.fixture(scope="module")
def untreated():
    data = cohort(never="nodes == 0")
    return data, cfimp.fit(FORMULA, data, trees=100, benefit="higher")


@pytest.mark.parametrize(
    ("never", "always", "supported"),
    [
        (None, None, "all"),
        ("age > 60", None, "treated"),
        ("age > 50 & x < 0", None, "treated"),
        (None, "age < 35", "control"),
        ("age > 65", "age < 35", "overlap"),
    ],
)
def test_the_widest_population_with_counterparts_is_supported(never, always, supported):
    fit = cfimp.fit(FORMULA, cohort(never=never, always=always), trees=50, inference=False)
    assert (fit.target, fit.supported_target) == (supported, supported)
    assert np.isnan(fit.ate().estimate["all"]) == (supported != "all")
    assert_near(fit.ate().loc[supported], 1)


@pytest.mark.slow
def test_the_caveat_counts_them_and_its_remedies_work(untreated):
    data = untreated[0]
    message = said(cfimp.fit(FORMULA, data, target="all", trees=50, inference=False), "overlap")
    assert f"None of the {(data.nodes == 0).sum()} rows in one group was exposed (nodes is 0)" in message
    assert "target='treated'" in message
    subset = ast.literal_eval(re.search(r"subset=('.*?'),", message)[1])
    narrowed = cfimp.fit(FORMULA, data, subset=subset, trees=50, inference=False)
    assert (narrowed.n, narrowed.supported_target) == ((data.nodes > 0).sum(), "all")


def test_those_who_are_always_treated_are_named():
    data = cohort(always="nodes == 0")
    message = said(cfimp.fit(FORMULA, data, trees=50, inference=False), "overlap")
    assert f"All {(data.nodes == 0).sum()} rows in one group were exposed" in message


@pytest.mark.slow
def test_the_tables_and_the_summary_describe_the_supported_population(untreated):
    data, fit = untreated
    summary = " ".join(str(fit.summary()).split())
    assert "therefore describe only the participants who were treated" in summary
    assert f"{fit.ate().estimate['treated']:.2f}" in summary
    assert -np.diff(fit.means().estimate)[0] == pytest.approx(fit.ate().estimate["treated"])
    asked = cfimp.fit(FORMULA, data, trees=100, benefit="higher", target="treated")
    assert_frame_equal(fit.importance(), asked.importance())
    assert_frame_equal(fit.heterogeneity(), asked.heterogeneity())


def test_no_direction_is_claimed_for_a_population_without_support(untreated):
    fit = cfimp.fit(FORMULA, untreated[0], trees=50, benefit="higher", target="all", inference=False)
    summary = " ".join(str(fit.summary()).split())
    assert fit.ate().conf_low["all"] > 0
    assert "The study cannot show the effect" in summary
    assert "appeared to" not in summary


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There is no effect for")
def test_those_who_are_never_treated_get_no_number_unless_the_target_includes_them(untreated, tmp_path):
    data, fit = untreated
    never, loaded = data.nodes == 0, cfimp.load(fit.save(tmp_path / "fit.cfimp"))
    for source in (fit, loaded, pickle.loads(pickle.dumps(fit.model()))):
        table = source.predict(data)
        assert (table["supported"] != never).mean() > 0.99
        assert table["estimate"].isna().equals(~table["supported"])
    assert np.isnan(loaded.subgroups("nodes > 0").estimate["False"]) and str(loaded.summary()) == str(
        fit.summary()
    )
    with pytest.warns(UserWarning, match="no effect for the target"):
        assert np.isnan(fit.transport(data).estimate["target"])
    for target in ("all", "control"):
        named = cfimp.fit(FORMULA, data, target=target, trees=50)
        assert named.predict()["supported"].all() and np.isfinite(named.ate().estimate[target])


@pytest.mark.slow
def test_extrapolation_widens_an_interval_in_proportion_to_its_share():
    rng = np.random.default_rng(1)
    data = cohort(never="nodes == 0")
    data["y"] = data.w * 2 * data.x + rng.normal(0, 0.3, len(data))
    fit = cfimp.fit(FORMULA, data, target="all", trees=100)
    errors, never = fit.ate().std_error, data.nodes == 0
    # The effects have a standard deviation of 2, and sampling adds little to that doubt.
    assert errors["all"] == pytest.approx(2 * never.mean(), rel=0.2)
    assert errors["control"] == pytest.approx(2 * never[data.w == 0].mean(), rel=0.2)
    assert errors["treated"] < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_risks_are_risks_and_all_lies_between_the_treated_and_the_controls(seed):
    data = cohort(600, seed, never="nodes == 0")
    risk = expit(-3.5 + 1.5 * data.x + 0.5 * data.nodes - 1.5 * data.w)
    data["y"] = 1 * (np.random.default_rng(seed + 100).random(len(data)) < risk)
    fit = cfimp.fit(FORMULA, data, target="all", trees=50, seed=seed)
    tables = [fit.risks()[["estimate", "conf_low", "conf_high"]]]
    tables += [fit.subgroups(by)[["mean_treated", "mean_control"]] for by in ("age", "nodes", "x")]
    assert not any(((table < 0) | (table > 1)).any(axis=None) for table in tables)
    effects = fit.ate().estimate
    assert effects["all"] == pytest.approx(
        np.average(effects[["control", "treated"]], weights=np.bincount(data.w))
    )


@pytest.mark.slow
def test_lalonde_claims_no_harm_and_holds_the_experiments_answer():
    sources = pytest.importorskip("causaldata")
    trial, survey = sources.nsw_mixtape.load_pandas().data, sources.cps_mixtape.load_pandas().data
    data = pd.concat([trial[trial.treat == 1], survey], ignore_index=True)
    formula = "re78 ~ treat | age + educ + black + hisp + marr + nodegree + re74 + re75"
    fit = cfimp.fit(formula, data, benefit="higher", trees=50, inference=False)
    assert fit.supported_target == "treated"
    assert fit.ate().conf_low["treated"] < 1794 < fit.ate().conf_high["treated"]
    assert "worse" not in str(fit.summary())


@pytest.mark.slow
def test_an_error_of_extrapolation_that_subgroups_share_does_not_hide_their_difference():
    data = cohort(never="nodes == 0")
    data["y"] += data.w * (4 * (data.x > 0) + 0.6 * (data.age > 50))
    fit = cfimp.fit(FORMULA, data, target="all", trees=100)
    table = fit.subgroups("x > 0")
    assert table.std_error.min() > 0.5
    assert table.p_interaction.iloc[0] < 1e-12
    # Here the subgroups differ in how much of them is extrapolated, so the doubt stays.
    assert fit.subgroups("nodes < 2").p_interaction.iloc[0] > 0.05


@pytest.mark.slow
def test_the_summary_says_why_it_leaves_out_those_whose_dose_is_fixed():
    data = cohort(1000)
    data["w"] = (data.nodes > 0) * np.random.default_rng(2).normal(2, 1, len(data))
    fit = cfimp.fit(FORMULA, data, trees=50, inference=False)
    assert fit.supported_target == "overlap"
    findings = " ".join(fit.summary().split("Findings:")[1].split("\n\n")[0].split())
    assert findings.index("all but fixed") < findings.index("therefore describe only")
