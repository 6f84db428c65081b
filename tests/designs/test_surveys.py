"""Design strata against R's survey package, and a prevalence against the weights that it stands for."""

import json

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from sampling import BOTH, SURVEY, case_control, survey
from scipy import stats

import cfimp
from cfimp.cli import main
from cfimp.designs.build import build_study

from support import QUICK, said

FAST = QUICK | {"trees": 50}
DATA = survey(np.random.default_rng(0)).query("stratum != 3 or psu == 1")
SAMPLE = case_control(np.random.default_rng(0))


@pytest.fixture(scope="module")
def fit():
    return cfimp.fit(BOTH, DATA, **SURVEY, **FAST)


def test_the_crude_effect_is_that_of_svyglm(fit):
    """survey 4.1.1, with nest = TRUE and survey.lonely.psu = "adjust"; then of a subset()."""
    part = cfimp.fit(BOTH, DATA, subset="x1 > 1.5", **SURVEY, **FAST)
    found = [table.iloc[0, column] for table in (fit.crude(), part.crude()) for column in (0, 1)]
    assert found == pytest.approx([1.02326313638, 0.09373259844, 0.7664674286, 0.1991605387])
    assert "single sampling unit" in said(fit, "input")


def test_a_subset_has_the_degrees_of_freedom_of_its_own_clusters():
    """R's confint(model, ddf = degf(design)), which is 9."""
    row = cfimp.fit(BOTH, DATA, subset="x1 > 1.9", **SURVEY, **FAST).regression().iloc[0]
    assert [row.conf_low, row.conf_high] == pytest.approx([0.4458526803, 1.3693797425])


def test_the_average_has_the_variance_between_clusters_within_strata(fit):
    terms = DATA.k * (fit.scores.effect - np.average(fit.scores.effect, weights=DATA.k)) / DATA.k.sum()
    sums = terms.groupby([DATA.stratum, DATA.psu]).sum().unstack(fill_value=0)
    row = fit.ate().loc["all"]
    assert row.std_error == pytest.approx(np.linalg.norm(sums[1] - sums[2]))
    assert (row.conf_high - row.estimate) / row.std_error == pytest.approx(stats.t.ppf(0.975, 29 - 15))


def test_design_strata_change_no_estimate(fit):
    unique = cfimp.fit(
        BOTH, DATA.assign(psu=DATA.stratum + 15 * DATA.psu), weights="k", cluster="psu", **FAST
    )
    assert unique.ate().estimate.tolist() == fit.ate().estimate.tolist()
    assert unique.ate().std_error["all"] > fit.ate().std_error["all"]


def test_the_remedy_for_labels_that_repeat():
    with pytest.raises(cfimp.CfimpError, match="survey_strata="):
        build_study(BOTH, DATA, weights="k", cluster="psu")
    assert list(build_study("y ~ w | .", DATA, **SURVEY).variables) == ["x1", "x2"]


@pytest.mark.slow
def test_both_are_saved_and_reported(fit, tmp_path):
    weighted = cfimp.fit(BOTH, SAMPLE, prevalence=0.08, **FAST)
    for study, words in ((fit, "15 design strata by stratum"), (weighted, "a prevalence of 8%")):
        loaded = cfimp.load(study.save(tmp_path / "a.cfimp"))
        assert_frame_equal(loaded.subgroups("x1"), study.subgroups("x1"), check_exact=True)
        assert words in loaded.report(tmp_path / "a.html").read_text("utf-8")
    page_one = fit.report(tmp_path / "a.html").read_text("utf-8").partition("<b>Average effect.")[0]
    assert "population that the weights represent" in page_one and "s design." in page_one


@pytest.mark.parametrize("options", [{}, {"subset": "x1 + y > 0"}, {"weights": "site"}])
def test_a_prevalence_is_a_weight_for_the_cases_of_the_whole_data(options):
    base = SAMPLE.site if "weights" in options else 1 + 0 * SAMPLE.site
    data = SAMPLE.assign(k=base * np.where(SAMPLE.y, 0.03, 0.97) / base.groupby(SAMPLE.y).transform("sum"))
    found = build_study(BOTH, data, prevalence=0.03, **options)
    np.testing.assert_allclose(
        found.row_weights, build_study(BOTH, data, **options | {"weights": "k"}).row_weights
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (BOTH, {"prevalence": 8}, "strictly between 0 and 1"),
        (BOTH, {"prevalence": "k"}, "strictly between 0 and 1"),
        ("x2 ~ w | x1", {"prevalence": 0.1}, "needs a yes/no outcome"),
        (BOTH, {"survey_strata": "region"}, "no column 'region'"),
        (BOTH, {"survey_strata": "site", "cluster": "site"}, "single sampling unit"),
        (BOTH, {"survey_strata": "w", "strata": "pair"}, "cross the design strata"),
    ],
)
def test_bad_input(formula, options, message):
    data = SAMPLE.assign(pair=np.arange(len(SAMPLE)) % 200)
    with pytest.raises(cfimp.CfimpError, match=message):
        cfimp.fit(formula, data, **options)


def test_a_coefficient_that_one_cluster_decides_has_no_error():
    fit = cfimp.fit("y ~ w | x1 + remote", DATA.assign(remote=DATA.stratum == 3), **SURVEY, **FAST)
    assert fit.projection("remote").std_error.isna().tolist() == [False, True]


@pytest.mark.slow
def test_the_command_line(tmp_path, capsys):
    data = SAMPLE.assign(region=SAMPLE.site // 2, psu=SAMPLE.site % 2)
    data.to_csv(tmp_path / "a.csv", index=False)
    flags = (
        "--prevalence 0.08 --survey-strata region --cluster psu --trees 50 --centering forest --no-inference"
    )
    assert main(["fit", str(tmp_path / "a.csv"), BOTH, *flags.split(), "--format", "json"]) == 0
    found = json.loads(capsys.readouterr().out)
    expected = cfimp.fit(BOTH, data, prevalence=0.08, survey_strata="region", cluster="psu", **FAST).ate()
    assert (found["prevalence"], found["survey_strata"]) == (0.08, "region")
    assert [row["std_error"] for row in found["ate"]] == pytest.approx(expected.std_error.tolist())
